"""The bases of everything that this package puts into a Brian2 network."""

import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from brian2 import BrianObject, Group, NetworkOperation, Subgroup, get_logger
from brian2.core.variables import Variable, Variables
from brian2.groups.neurongroup import to_start_stop

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.running import Run, run_being_prepared
from brian2_dca.brian.step.runtime import Player
from brian2_dca.jit.calls import Calls

logger = get_logger("brian2.brian2_dca")

#: The `run` of an object that has nothing to do in a step. Brian2 calls every object in every
#: step, and this call is over without entering Python.
IDLE: Any = tuple


def record_creation_line(*objects: BrianObject) -> None:
    """Make Brian2's messages about these objects quote the user's line, not one of ours."""
    package = Path(__file__).parents[2]
    for frame in reversed(traceback.extract_stack()):
        if not Path(frame.filename).is_relative_to(package):
            for item in objects:
                item._creation_stack = "".join(traceback.format_list([frame])).rstrip()
            return


class Stored:
    """Takes part in `store` and `restore` through `_capture` and `_adopt`."""

    def _capture(self) -> dict[str, Any]:
        raise NotImplementedError

    def _adopt(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def _full_state(self) -> dict[str, Any]:
        return self._capture()

    def _restore_from_full_state(self, state: dict[str, Any]) -> None:
        self._adopt(state)

    def _capture_as_brian(self) -> dict[str, Any]:
        return super()._full_state()  # type: ignore[misc]

    def _adopt_as_brian(self, state: dict[str, Any]) -> None:
        super()._restore_from_full_state(state)  # type: ignore[misc]


class Stateless:
    """Has nothing to store, since each step computes it all afresh."""

    def _capture(self) -> dict[str, Any]:
        return {}

    def _adopt(self, state: dict[str, Any]) -> None:
        """Nothing to take."""


class Reviewed:
    """A group that looks at what a run has left."""

    def _check_for_invalid_states(self) -> None:
        """Brian2 calls this when a run, or a standalone program, has ended."""
        back_end().read_results()
        self._review()
        super()._check_for_invalid_states()  # type: ignore[misc]

    def _review(self) -> None:
        """Warn of what has happened in the run."""


class KernelGroup(Stored, Group):
    """A group whose steps are lists of calls, played by the operations that it contains."""

    add_to_magic_network = True
    run = IDLE

    def __init__(self, size: int, **options: Any) -> None:
        self._back_end = back_end(type(self).__name__)
        Group.__init__(self, **options)
        self.start, self.stop, self.codeobj_class = 0, size, None
        self.events: dict[str, str] = {}
        self._linked_variables: set[str] = set()
        self.variables = Variables(self)
        self.variables.add_constant("N", size)
        self.variables.add_arange("i", size, constant=True, read_only=True)
        self.variables.create_clock_variables(self.clock)

    def _open(self) -> None:
        """End the construction: from here on, variables are attributes."""
        record_creation_line(self, *self.contained_objects)
        self._enable_group_attributes()

    def _check_for_invalid_states(self) -> None:
        """Brian2 calls this when a run, or a standalone program, has ended."""
        self._back_end.read_results()
        self._review()

    def _review(self) -> None:
        """Warn of what has happened in the run."""

    def _is_open(self) -> bool:
        return "_group_attribute_access_active" in self.__dict__

    def __setattr__(self, key: str, value: Any, level: int = 0) -> None:
        # Brian2 would read a property before setting it, and reading a seed draws it.
        if isinstance(getattr(type(self), key, None), property):
            return object.__setattr__(self, key, value)
        return super().__setattr__(key, value, level=level + 1)

    def __len__(self) -> int:
        return self.stop

    def __getitem__(self, item: Any) -> Subgroup:
        return Subgroup(self, *to_start_stop(item, len(self)))


class _Helper(BrianObject):
    """A contained object without stored state, which is prepared even if its owner is inactive."""

    add_to_magic_network = False
    invalidates_magic_network = False
    run = IDLE

    @property
    def active(self) -> bool:
        return True

    @active.setter
    def active(self, active: bool) -> None:
        """The planner decides what there is to do."""

    def __del__(self) -> None:
        """Only the owner warns if it was never used."""


class Operation(_Helper, NetworkOperation):
    """A slot of the schedule, in which a list of calls is played.

    `reads` and `writes` are the variables of other groups that the calls use.
    """

    def __init__(self, clock: Any, when: str, order: int, name: str) -> None:
        super().__init__(None, clock=clock, when=when, order=order, name=name)
        self.clear()

    def clear(self) -> None:
        self.reads: set[Variable] = set()
        self.writes: set[Variable] = set()
        self._calls: Calls = ()
        self._appended: Calls = ()
        self.player: Player | None = None
        self.code_objects.clear()
        self.run = IDLE

    def plan(self, calls: Calls) -> None:
        """Set the list, before a run or in the middle of one."""
        self._calls = calls
        back_end().play_in(self, [*calls, *self._appended])

    def append(self, calls: Calls) -> None:
        """Add another group's calls to the list, for this run."""
        self._appended = [*self._appended, *calls]
        self.plan(self._calls)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_calls": (), "_appended": (), "player": None, "run": IDLE}


class Stage(Stored, Operation):
    """An operation that plans itself, and is switched off with its owner."""

    active = BrianObject.active

    def after_run(self) -> None:
        self.clear()


class Planner(_Helper):
    """Decides the lists of a run. It comes last in the schedule, so all else has been prepared."""

    def __init__(self, clock: Any, rank: int, name: str) -> None:
        super().__init__(clock=clock, when="after_end", order=2**62 + rank, name=name)

    def plan(self, run: Run) -> None:
        raise NotImplementedError

    def before_run(self, run_namespace: Mapping[str, Any]) -> None:
        self.plan(run_being_prepared())


def active_of(kind: Any, objects: Iterable[Any]) -> list[Any]:
    return [item for item in objects if isinstance(item, kind) and item.active]
