"""Brings variables that change between events up to date, for those who are about to use them.

Doing so for every neuron in every step would cost what event-driven simulation saves. So each user
is preceded by a call that notes the neurons which it can reach, and one that shows them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from brian2 import CodeRunner, EventMonitor, StateMonitor

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.hooks import Hook
from brian2_dca.brian.step.neighbours import ends_used, users_of
from brian2_dca.brian.step.objects import Operation, active_of
from brian2_dca.brian.step.runtime import due_synapses
from brian2_dca.brian.step.variables import (
    OwnVariable,
    array_of,
    linked_names,
    parent_of,
    spike_space,
)
from brian2_dca.jit.calls import Call
from brian2_dca.jit.frames import Now
from brian2_dca.markov.inbox import Inbox, note_all, note_if, note_listed, note_reached


class OutsideReads:
    """Serves the users of a group's variables, from `start` to `stop`."""

    def __init__(self, variables: Sequence[OwnVariable]) -> None:
        self._variables = variables
        self._hooks: list[Hook] = []
        self._show_all: Callable[[], None] | None = None
        self._finish: list[Call] = []
        for variable in variables:
            variable.before_read = self._serve_python

    def __getstate__(self) -> dict[str, Any]:
        self._serve_python()
        return vars(self) | {"_hooks": [], "_show_all": None, "_finish": []}

    def start(
        self,
        group: Any,
        wanted: Inbox,
        show: Call,
        settle: Sequence[Call],
        on_loan: np.ndarray,
        prepared: list[Any],
        unprepared: list[Any],
    ) -> list[Call]:
        """Let `show` serve the neurons in `wanted`. Return what must end each step.

        Python and the next run may come after an interrupt, so for them `settle` comes first.
        """
        everyone = Call(note_all, (wanted.state,))
        users = list(users_of(set(self._variables), prepared))
        for user in active_of(CodeRunner, users):
            if ends := ends_used(user, self._variables):
                due = due_synapses()
                notes = [Call(note_reached, (wanted, end, due, Now(due.used))) for end in ends]
                self._hooks += back_end().play_before_delivery(user, due, [*notes, show])
            else:
                note = _note_monitored(user, group, wanted) or everyone
                self._hooks += back_end().play_before(user, [note, show])
        self._finish = [*settle, everyone, show]
        self._show_all = back_end().on_demand(self._finish)
        if active_of(Operation, users) or active_of(CodeRunner, unprepared):
            return [everyone, show]
        return [Call(note_if, (wanted.state, on_loan)), show]

    def _serve_python(self) -> None:
        if self._show_all:
            self._show_all()

    def stop(self) -> None:
        """Between runs, the variables are up to date."""
        if self._show_all:
            back_end().perform(self._finish)
        for hook in self._hooks:
            hook.leave()
        self._hooks, self._show_all, self._finish = [], None, []


def _note_monitored(user: Any, group: Any, wanted: Inbox) -> Call | None:
    """Return the call that notes a monitor's neurons, if it reads the variables of no others."""
    if not isinstance(user, StateMonitor | EventMonitor) or linked_names(group):
        return None
    source = parent_of(user.source)
    if source.name != group.name:
        return None
    if isinstance(user, EventMonitor):
        space = array_of(spike_space(group))
        return Call(note_listed, (wanted, space, Now(space[-1:])))
    neurons = (user.source.start + np.asarray(user.record)).astype(np.int32)
    return Call(note_listed, (wanted, neurons, len(neurons))) if len(neurons) < len(group) else None
