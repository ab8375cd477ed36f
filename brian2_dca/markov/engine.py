"""The whole state of a group of event-driven neurons, apart from its variables."""

import math
from collections.abc import Sequence

import numpy as np

from brian2_dca.events.spike_grid import new_grid
from brian2_dca.jit.calls import Assign
from brian2_dca.jit.frames import Buffer, Now
from brian2_dca.markov.continuous.timeline import Timeline
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.inbox import new_inbox
from brian2_dca.markov.state import BEGUN, NEXT_HIGH, REACHED, Work
from brian2_dca.rng.stream import HEADER, SEED, new_stream
from brian2_dca.sampling.interface import Sampler
from brian2_dca.sampling.methods import empty_sampler

SPIKE_CAPACITY = 1024
#: Times that differ by less than this share of a step are the same point of the grid.
SLACK = 1e-3


class Holder:
    """A sampler until it retires. The flag is an array, so that compiled code can set it."""

    def __init__(self, method: str, sampler: Sampler) -> None:
        self.method, self.sampler = method, sampler
        self.retired = np.zeros(1, dtype=bool)
        self.successor: Holder | None = None

    def in_use(self) -> "Holder":
        return self.successor.in_use() if self.retired[0] and self.successor else self


class Engine:
    """Runs a model's neurons. Times are in seconds, and `name` prefixes error messages.

    With `may_switch`, the engine goes from discrete to logarithmic classes if the rates need it.
    """

    def __init__(
        self, name: str, transitions: Sequence[str], graph: Graph, method: str, may_switch: bool
    ) -> None:
        self.name = name
        self.transitions = tuple(transitions)
        self.graph = graph
        self.size = len(graph.first) - 1
        self.may_switch = may_switch
        self._holder = Holder(method, empty_sampler(method, self.size))
        self.inbox, self.grid = new_inbox(self.size), new_grid(self.size)
        self.carries: dict[str, np.ndarray] = {}
        #: Only a model in continuous time has one.
        self.timeline: Timeline | None = None
        #: Where the last run ended, if the engine has gone past that to finish a step.
        self.shown_until = math.inf
        # One event lists the neuron itself and each of its targets.
        longest_list = max(self.size, int(np.diff(graph.first).max())) + 2
        self.work = Work(
            stream=new_stream(0),
            times=np.array([0.0, math.nan, 0.0]),
            span=np.zeros(3),
            status=np.zeros(4, dtype=np.int64),
            events=np.zeros(len(transitions), dtype=np.int64),
            changed=np.zeros(longest_list, dtype=np.uint32),
            rates=np.zeros(len(transitions)),
            spike_i=Buffer(np.zeros(SPIKE_CAPACITY, dtype=np.int32)),
            spike_t=Buffer(np.zeros(SPIKE_CAPACITY)),
        )

    @property
    def time(self) -> float:
        """The time up to which all events have been run."""
        return self.work.span.item(REACHED)

    @property
    def holder(self) -> Holder:
        return self._holder.in_use()

    def reseeding(self, seed: int | Now, substream: int = 0) -> list[Assign]:
        """Switch to another stream. The pending event is drawn again, as waits have no memory."""
        stream = self.work.stream
        return [
            Assign(stream[:HEADER], new_stream(0, substream)[:HEADER]),
            Assign(stream[SEED:][:1], seed),
            Assign(self.work.times[NEXT_HIGH:][:1], math.nan),
        ]

    def rewinding(self, time: float, dt: float) -> list[Assign]:
        """Follow a clock that was set back to before the latest step or the last run's end."""
        work = self.work
        if not time < work.span[BEGUN] - SLACK * dt:
            return []
        work.span[:] = time  # also where the array is only a mirror
        return [Assign(work.span, time), Assign(work.times, [time, math.nan, 0.0])]

    def replace_sampler(self, method: str, sampler: Sampler) -> None:
        """Calls that were made with the former sampler are led to this one."""
        former, self._holder = self.holder, Holder(method, sampler)
        former.retired[0], former.successor = True, self._holder
