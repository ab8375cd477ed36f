"""Turns all mechanisms of one host into one list of calls for each slot of the schedule."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from brian2_dca.brian.mechanisms.differences import warn_once
from brian2_dca.brian.mechanisms.insertion import CURRENTS, STATES, Insertion
from brian2_dca.brian.mechanisms.lanes import Lanes
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.neighbours import writes_to
from brian2_dca.brian.step.objects import Operation, Planner, logger, record_creation_line
from brian2_dca.brian.step.running import Run
from brian2_dca.brian.step.variables import array_of
from brian2_dca.jit.calls import Call
from brian2_dca.nmodl.engine.exchange import Share, clear_left, summation, zero
from brian2_dca.nmodl.engine.phases import closing_calls
from brian2_dca.rng.located import MECHANISM_ID

#: In these slots a sum has been made, and the host has not yet used it.
_SUM_IS_FRESH = ("start", "after_start", "before_groups")

#: For each variable that receives a sum, who adds what.
Terms = dict[Any, list[tuple[Insertion, Share]]]
#: For each mechanism, the sums to which it is the last to add.
Sums = dict[Insertion, dict[Any, list[Share]]]


class HasInsertion:
    """An object of the network that a `HostPlanner` runs."""

    _insertion: Insertion
    _planner: HostPlanner


class HostPlanner(Planner):
    """Lives in the host, and so can clear the current of a mechanism that has left the network."""

    def __init__(self, host: Any) -> None:
        super().__init__(host.clock, 0, f"{host.name}_dca_mechanisms")
        self._operations: dict[tuple[str, int], Operation] = {}
        self._insertions: list[Insertion] = []
        #: For each variable that receives sums, what mechanisms left in it; NaN if not known.
        self._left: list[tuple[Any, np.ndarray]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_insertions": []}

    @classmethod
    def of(cls, host: Any) -> HostPlanner:
        if not any(isinstance(item, cls) for item in host.contained_objects):
            host.contained_objects.append(cls(host))
        return next(item for item in host.contained_objects if isinstance(item, cls))

    def make_room(self, insertion: Insertion, place: int) -> None:
        """Provide the insertion's operations, no later than `place` within their slots."""
        for slot in insertion.slots:
            if (slot, insertion.order) not in self._operations:
                order = f"_{insertion.order}".replace("-", "minus_") if insertion.order else ""
                operation = Operation(self.clock, slot, place, f"{self.name}_{slot}{order}")
                self._operations[slot, insertion.order] = operation
                self.contained_objects.append(operation)
                record_creation_line(self, operation)
            operation = self._operations[slot, insertion.order]
            operation.order = min(operation.order, place)

    def plan(self, run: Run) -> None:
        self._clear()  # the last run may have ended in an error
        groups: list[Any] = [x for x in run.objects if isinstance(x, HasInsertion)]
        self._insertions = [x._insertion for x in groups if x._planner is self and x.active]
        if any(insertion.rank for insertion in self._insertions):
            self._insertions.sort(key=lambda x: (not x.writes_ions, x.rank))
        # Not by `order` itself: a writer of ions moves its operation forward, perhaps into a tie.
        self._insertions.sort(key=lambda x: run.objects.index(self._operations[CURRENTS, x.order]))
        prepared, _ = run.around(self)
        self._check_writers_of_channels(prepared)
        self._check_writers_of_links(prepared)
        sums = self._terms()
        for variable, terms in sums.items():
            self._check_other_writers(variable, terms, prepared)
        self._clear_what_was_left(sums)
        self._plan_operations(sums)

    def _terms(self) -> Terms:
        terms: Terms = {}
        for insertion in self._insertions:
            for variable, share in insertion.shares().items() if insertion.active else ():
                terms.setdefault(variable, []).append((insertion, share))
        return terms

    def _plan_operations(self, all_terms: Terms) -> None:
        # A sum follows the last mechanism that adds to it. Its terms are ordered by mechanism, so
        # that the rounding does not depend on the groups' names.
        sums: Sums = {}
        for variable, terms in all_terms.items():
            last = terms[-1][0]
            terms.sort(key=lambda x: len(x[0].name))  # for a tie: a group _10 is made after _9
            terms.sort(key=lambda x: (x[0].sites.mechanism.name, x[0].sites.counters[MECHANISM_ID]))
            sums.setdefault(last, {})[variable] = [share for _, share in terms]
        for (slot, order), operation in self._operations.items():
            insertions = [insertion for insertion in self._insertions if insertion.order == order]
            made = sums if slot == CURRENTS else {}
            for insertion in insertions:
                operation.reads |= insertion.reads
                operation.writes |= {x.variable for x in insertion.linked(written=True)}
                operation.writes |= set(made.get(insertion, ()))
                if insertion.interior and slot == CURRENTS:
                    operation.writes |= insertion.interior.writes
            if calls := _calls_of(slot, insertions, made):
                operation.plan([*(insertion.guard for insertion in insertions), *calls])

    def switch(self, insertion: Insertion, active: bool) -> None:
        """Take an insertion's currents out of the sums, or put them back, at once."""
        insertion.active = active
        for variable, share in insertion.shares().items() if not active else ():
            back_end().perform([Call(zero, (share.array, share.covered))])
            back_end().forget(variable)
        if insertion in self._insertions:
            self._plan_operations(self._terms())

    # What other objects write

    def _check_writers_of_channels(self, prepared: list[Any]) -> None:
        guarded = {variable for insertion in self._insertions for variable in insertion.guarded}
        for write in writes_to(guarded, prepared):
            logger.warn(
                f"What '{write.writer.name}' writes to {write.variable.owner.name}."
                f"{write.variable.name} is lost, since with channels= only Python code can set "
                "it. Use a network operation.",
                "overwritten",
                once=True,
            )

    def _check_writers_of_links(self, prepared: list[Any]) -> None:
        for insertion in self._insertions:
            for write in writes_to(set(insertion.fetched), prepared):
                text = f"what {write.writer.name} writes to {write.variable.name} is lost"
                warn_once(insertion, f"{text}, since that is linked; write to the variable itself")

    def _check_other_writers(
        self, variable: Any, terms: list[tuple[Insertion, Share]], prepared: list[Any]
    ) -> None:
        covered, last = _covered(variable, terms), terms[-1][0]
        made = prepared.index(self._operations[CURRENTS, last.order])
        for write in writes_to({variable}, prepared):
            if not write.reaches(covered):
                continue
            target = f"{variable.owner.name}.{variable.name}"
            if write.is_sum:
                raise ValueError(
                    f"{target} is a (summed) variable of {write.writer.group.name}, which would "
                    f"replace what {last.name} puts there; give each a variable of its own"
                )
            if write.writer.when not in _SUM_IS_FRESH or prepared.index(write.writer) < made:
                logger.warn(
                    f"What '{write.writer.name}' writes to {target} is lost, since '{last.name}' "
                    "sets that variable at the start of each step. Use two variables.",
                    "overwritten",
                    once=True,
                )

    # Currents of mechanisms that no longer run

    def _left_in(self, variable: Any) -> np.ndarray:
        if not any(known is variable for known, _ in self._left):
            self._left.append((variable, np.zeros(len(array_of(variable)))))
        return next(left for known, left in self._left if known is variable)

    def note_restored(self, insertion: Insertion) -> None:
        for variable, share in insertion.shares().items():
            self._left_in(variable)[share.covered] = np.nan

    def _clear_what_was_left(self, terms: Terms) -> None:
        """A value that the user has set since then stays."""
        for variable in terms:
            self._left_in(variable)
        for variable, left in self._left:
            covered = _covered(variable, terms.get(variable, []))
            back_end().perform([Call(clear_left, (array_of(variable), left, covered, True))])
            back_end().forget(variable)

    def after_run(self) -> None:
        for variable, left in self._left:
            nowhere = _covered(variable, [])
            back_end().perform([Call(clear_left, (array_of(variable), left, nowhere, False))])
        for insertion in self._insertions:
            insertion.seed.stop_using()
        self._clear()

    def _clear(self) -> None:
        for insertion in self._insertions:
            insertion.end_run()
        self._insertions = []
        for operation in self._operations.values():
            operation.clear()


def _calls_of(slot: str, insertions: list[Insertion], sums: Sums) -> list[Call]:
    """As in NEURON, all mechanisms compute before any of them gets the events that are then due."""
    interior = next((x.interior for x in insertions if x.interior), None)
    lanes = Lanes(interior.edges if interior else [0, 0])
    if slot == CURRENTS:
        lanes.add([call for insertion in insertions for call in insertion.opening_calls()])
        if interior:
            lanes.spread(interior.calls)
    for insertion in insertions:
        made = [*sums.get(insertion, {}).values()]
        if slot not in (CURRENTS, STATES) or len(lanes.edges) == 2:
            lanes.add(insertion.calls(slot, made))
            continue
        if cuts := insertion.cuts(lanes.edges):
            lanes.spread(partial(insertion.part, slot), cuts)
        else:
            lanes.add(insertion.calls(slot, []))
        for shares in made:
            lanes.spread(partial(summation, shares))
    if slot == STATES:
        lanes.add([call for insertion in insertions for call in closing_calls(insertion.sites)])
    return lanes.joined()


def _covered(variable: Any, terms: list[tuple[Insertion, Share]]) -> np.ndarray:
    covered = np.zeros(len(array_of(variable)), dtype=bool)
    for _, share in terms:
        covered[share.covered] = True
    return covered
