"""Leads what the rest of the network writes to a group's variables into the group's inbox.

Comparing every neuron in every step would cost what event-driven simulation saves. So each
writer is followed by a call that notes the neurons which it can have changed.
"""

import itertools
import weakref
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from brian2 import CodeRunner

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.hooks import Hook
from brian2_dca.brian.step.neighbours import Write, arrays_in_code, runs_python, writes_to
from brian2_dca.brian.step.objects import Operation, active_of
from brian2_dca.brian.step.runtime import due_synapses
from brian2_dca.brian.step.variables import OwnVariable
from brian2_dca.jit.calls import Assign, Call, stop_if
from brian2_dca.jit.frames import Now
from brian2_dca.markov.inbox import Inbox, note_all, note_from_python, note_reached


class _Loan:
    """The base of an array that Python code was given. It lives as long as any view of that."""

    def __init__(self, variable: OwnVariable) -> None:
        self.name, self._array = variable.name, variable.raw
        self.__array_interface__ = self._array.__array_interface__


def _concerns_all(variable: Any) -> bool:
    return variable.scalar or variable.constant


class OutsideWrites:
    """Follows the writers of some variables, from `start` to `stop`."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._loans: weakref.WeakSet[_Loan] = weakref.WeakSet()
        self._hooks: list[Hook] = []
        #: Set while Python has looked at a variable since the last step, or keeps its array.
        self.visited = np.zeros(1, dtype=np.int64)
        self.stop()

    def __reduce__(self) -> tuple[Any, ...]:
        return OutsideWrites, (self._inbox,)

    def start(
        self,
        variables: Collection[OwnVariable],
        prepared: list[Any],
        unprepared: list[Any],
        then: Sequence[Call],
    ) -> list[Call]:
        """Follow every write by the calls `then`. Return what must begin each step."""
        self._watched = {variable.name: variable for variable in variables}
        for writer, writes in itertools.groupby(writes_to(variables, prepared), lambda x: x.writer):
            self._follow(writer, list(writes), then)
        calls = []
        if back_end().is_live:
            calls.append(Call(stop_if, (self.visited,), self._compare))
        if any(map(runs_python, prepared + unprepared)):
            for array in arrays_in_code(prepared):
                if isinstance(array.base, _Loan):
                    self._loans.discard(array.base)
            self._on_loan = self.visited[0] = self._any_on_loan()
        back_end().perform(
            [Assign(self._inbox.state.view("everyone"), 1)]
        )  # anything may have been set
        if active_of(CodeRunner, unprepared):  # in a slot after "end", so its code is not known
            calls.append(Call(note_all, (self._inbox.state,)))
        return calls

    def stop(self) -> None:
        for hook in self._hooks:
            hook.leave()
        self._hooks, self._watched, self._on_loan = [], {}, False
        self._snapshots: dict[str, np.ndarray] = {}
        self.visited[0] = 0

    def _follow(self, writer: Any, writes: list[Write], then: Sequence[Call]) -> None:
        due = due_synapses()
        notes = [
            Call(note_all, (self._inbox.state,))
            if write.ends is None or _concerns_all(write.variable)
            else Call(note_reached, (self._inbox, write.ends, due, Now(due.used)))
            for write in writes
        ]
        if isinstance(writer, Operation):
            writer.append([notes[0], *then])
        elif any(write.ends is not None for write in writes):
            self._hooks += back_end().play_after_delivery(writer, due, [*notes, *then])
        else:
            self._hooks += back_end().play_after(writer, [notes[0], *then])

    # Python code can do anything with an array. A variable that it asks for is compared at the
    # next step, and while it keeps the array, all neurons are noted in every step.

    def lend(self, variable: OwnVariable) -> np.ndarray:
        if variable.name in self._watched and variable.name not in self._snapshots:
            self._snapshots[variable.name] = variable.raw.copy()
            self.visited[0] = 1
        loan = _Loan(variable)
        self._loans.add(loan)
        return np.asarray(loan)

    def _any_on_loan(self) -> bool:
        return any(loan.name in self._watched for loan in self._loans)

    def _compare(self, status: int) -> None:
        while self._snapshots:
            name, before = self._snapshots.popitem()
            changed = np.flatnonzero(self._watched[name].raw != before)
            note_from_python(self._inbox, changed)
            self._inbox.state.everyone |= len(changed) > 0 and _concerns_all(self._watched[name])
        self._inbox.state.everyone |= self._on_loan
        self._on_loan = self.visited[0] = self._any_on_loan()
