"""The whole state of a group of event-driven neurons, apart from its variables."""

import math
from collections.abc import Sequence

import numpy as np

from brian2_dca.events.journal import new_journal
from brian2_dca.events.spike_grid import new_grid, new_log
from brian2_dca.jit.calls import Assign
from brian2_dca.jit.frames import Now
from brian2_dca.markov.continuous.timeline import Timeline
from brian2_dca.markov.discrete.automaton import Automaton, new_automaton
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.inbox import new_inbox
from brian2_dca.markov.state import LoopState, Progress
from brian2_dca.rng.stream import HEADER, SEED, new_stream
from brian2_dca.sampling.interface import Sampler
from brian2_dca.sampling.methods import DISCRETE_METHODS, empty_sampler


class Method:
    """A named sampler, until it retires. The flag is an array, so that compiled code can set it.

    If it goes `by_state`, the engine's automaton has the bulk, and the sampler is always "dca".
    In continuous time there is no sampler, and the name has no effect.
    """

    def __init__(self, name: str, sampler: Sampler, by_state: bool = False) -> None:
        self.name, self.sampler, self.by_state = name, sampler, by_state
        self.retired = np.zeros(1, dtype=bool)
        self.successor: Method | None = None

    def in_use(self) -> "Method":
        return self.successor.in_use() if self.retired[0] and self.successor else self


class Engine:
    """Runs a model's neurons. Times are in seconds, and `name` prefixes error messages.

    With `may_switch`, the engine goes from discrete to logarithmic classes if the rates need it.
    """

    def __init__(
        self,
        name: str,
        transitions: Sequence[str],
        columns: Sequence[str],
        graph: Graph,
        timeline: Timeline | None,
        method: str,
        may_switch: bool,
        threads: int,
    ) -> None:
        self.name = name
        self.transitions, self.columns = tuple(transitions), tuple(columns)
        self.graph = graph
        self.size = len(graph.first) - 1
        self.may_switch, self.threads = may_switch, threads
        by_state = timeline is None and method in DISCRETE_METHODS
        sampler = None if timeline else empty_sampler("dca" if by_state else method, self.size)
        self._method = Method(method, sampler, by_state)
        self.inbox, self.grid = new_inbox(self.size), new_grid(self.size)
        self.carries: dict[str, np.ndarray] = {}
        #: Only a model in continuous time has one, or one that has been moved to that engine.
        self.timeline, self.is_moved = timeline, False
        #: Made when a model first turns out to fit one.
        self.automaton: Automaton | None = None
        # One event lists the neuron itself and each of its targets.
        longest_list = max(self.size, int(np.diff(graph.first).max())) + 2
        self.loop = LoopState(
            stream=new_stream(0),
            progress=Progress(),
            events=np.zeros(len(transitions), dtype=np.int64),
            changed=np.zeros(longest_list, dtype=np.uint32),
            rates=np.zeros(len(transitions)),
            log=new_log(),
            journal=new_journal(len(transitions)),
        )

    @property
    def time(self) -> float:
        """The time up to which all events have been run."""
        return self.loop.progress.reached

    @property
    def method(self) -> Method:
        return self._method.in_use()

    def reseeding(self, seed: int | Now, substream: int = 0) -> list[Assign]:
        """Switch to another stream. The pending event is drawn again, as waits have no memory."""
        stream = self.loop.stream
        return [
            Assign(stream[:HEADER], new_stream(0, substream)[:HEADER]),
            Assign(stream[SEED:][:1], seed),
            Assign(self.loop.progress.view("next_high"), math.nan),
        ]

    def move_to(self, timeline: Timeline) -> None:
        """Go on with a stream for each neuron, from the values in Brian2's arrays."""
        self.timeline, self.is_moved, self.automaton = timeline, True, None
        self.replace_method(Method(self.method.name, None))

    def require_automaton(self) -> Automaton:
        if self.automaton is None:
            self.automaton = new_automaton(self.graph, len(self.columns), len(self.transitions))
            self.automaton.status.active = self.method.by_state
        return self.automaton

    def replace_method(self, method: Method) -> None:
        """Calls that were made with the former method are led to this one."""
        former, self._method = self.method, method
        former.retired[0], former.successor = True, method
