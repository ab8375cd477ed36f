"""Gives each thread whole cells, for as many mechanisms in a row as keep to their own cell."""

import itertools
from collections.abc import Callable, Sequence

from brian2_dca.brian.step.devices import back_end
from brian2_dca.jit.calls import Call, Calls
from brian2_dca.jit.team import side_by_side


class Lanes:
    """Collects the calls of a slot. `edges` are where each thread's compartments start and end."""

    def __init__(self, edges: Sequence[int]) -> None:
        self.edges, self._calls = edges, list[Call]()
        self._lanes: list[list[Call]] = [[] for _ in edges[1:]]

    def spread(self, calls: Callable[[int, int], Calls], cuts: Sequence[int] = ()) -> None:
        """Add `calls(start, stop)` to each lane, for its compartments or between these `cuts`."""
        for lane, ends in zip(self._lanes, itertools.pairwise(cuts or self.edges), strict=True):
            lane += calls(*ends)

    def add(self, calls: Calls) -> None:
        """Add calls that wait for all lanes."""
        if calls:
            self._calls = [*self.joined(), *calls]
            self._lanes = [[] for _ in self._lanes]

    def joined(self) -> list[Call]:
        if len(self._lanes) == 1 or not any(self._lanes):
            return [*self._calls, *self._lanes[0]]
        lanes = [*filter(None, self._lanes)]
        return [*self._calls, *side_by_side(back_end().team(len(lanes)), lanes)]
