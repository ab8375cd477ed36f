"""What the rest of the package asks of a device. Callers never ask which one they have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from brian2_dca.brian.step.hooks import Hook
from brian2_dca.brian.step.running import Run
from brian2_dca.jit.calls import Assign, Call, Calls
from brian2_dca.jit.frames import Buffer, Now
from brian2_dca.jit.team import Threads


class BackEnd(ABC):
    """Plays lists of calls on one of Brian2's devices."""

    #: Whether kernels run as the script goes, on Python's own arrays, so that Python can act
    #: during a run. Otherwise those arrays are mirrors, on which no decision may depend.
    is_live: ClassVar[bool]

    # Memory

    @abstractmethod
    def array_of(self, variable: Any) -> np.ndarray:
        """Return the argument that stands for a variable of one of Brian2's objects."""

    @abstractmethod
    def values_of(self, timed_array: Any) -> np.ndarray:
        """Return the argument that stands for a timed array's values."""

    @abstractmethod
    def contents_of(self, buffer: Buffer) -> np.ndarray:
        """Return the argument that stands for a buffer's vector, which has stopped growing."""

    @abstractmethod
    def share(self, variable: Any) -> None:
        """Give Brian2's code the memory of one of our variables."""

    @abstractmethod
    def forget(self, variable: Any) -> None:
        """Note that kernels will write a variable."""

    @abstractmethod
    def will_write(self, group: Any) -> None:
        """Note that kernels will run for a group."""

    # Between runs

    @abstractmethod
    def perform(self, actions: Sequence[Call | Assign]) -> None:
        """Do something once, at this point of the script."""

    @abstractmethod
    def draw_seed(self, seed: np.ndarray) -> None:
        """Fill an array of one word from Brian2's random numbers."""

    @abstractmethod
    def random_state(self) -> Any:
        """Return something that changes when Brian2's next random numbers do."""

    @abstractmethod
    def drop_spikes(self, pathway: Any) -> None:
        """Empty the queue of one of Brian2's pathways."""

    # During a run

    @abstractmethod
    def play_in(self, operation: Any, calls: Calls) -> None:
        """Make the calls all that one of our operations does in a step."""

    @abstractmethod
    def play_for(self, pathway: Any, due: Buffer, calls: Callable[[], Calls], names: Any) -> None:
        """Prepare one of our pathways, and make the calls all that it does to the `due` synapses.

        `calls()` can be asked for once the pathway has its queue. `names` is the run's namespace.
        """

    @abstractmethod
    def team(self, threads: int) -> np.ndarray:
        """Return the argument that stands for so many threads, or one for each core if fewer."""

    def threads(self, count: int) -> Threads:
        return Threads(count, self.team(count))

    @abstractmethod
    def end_of(self, run: Run) -> float | Now:
        """Return the argument that stands for the time at which the coming run will end."""

    @abstractmethod
    def after_error(self, operation: Any, run: Run, calls: Calls) -> None:
        """Make the calls if an error ends the run in an operation. They may set its clock."""

    @abstractmethod
    def on_demand(self, calls: Calls) -> Callable[[], None]:
        """Return what makes the calls when Python asks for a variable before the run has ended."""

    @abstractmethod
    def play_before(self, host: Any, calls: Calls) -> list[Hook]:
        """Make the calls each time that one of Brian2's objects is about to run."""

    @abstractmethod
    def play_after(self, host: Any, calls: Calls) -> list[Hook]:
        """Make the calls each time that one of Brian2's objects has run."""

    @abstractmethod
    def play_before_delivery(self, pathway: Any, due: Buffer, calls: Calls) -> list[Hook]:
        """Make the calls each time that a pathway is to run some synapses, with those in `due`."""

    @abstractmethod
    def play_after_delivery(self, pathway: Any, due: Buffer, calls: Calls) -> list[Hook]:
        """Make the calls each time that a pathway has run some synapses, with those in `due`."""

    # Results

    @abstractmethod
    def read_results(self) -> None:
        """Bring Python's arrays up to date after a run, and raise the error that ended it."""

    @abstractmethod
    def refuse_stale(self, what: str) -> None:
        """Refuse to read `what` if the latest run has left no results, or only earlier ones."""

    @abstractmethod
    def require_results(self, what: str) -> None:
        """Refuse to read `what` if Python's arrays do not hold it."""
