"""Warnings for Brian2's own objects, where the grid gives another answer than exact times would."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from brian2 import EventMonitor, StateMonitor
from brian2.synapses.synapses import SynapticPathway

from brian2_dca.brian.neurons.attachments import engine_of
from brian2_dca.brian.step.neighbours import assigned_names
from brian2_dca.brian.step.objects import logger
from brian2_dca.brian.step.pathway import END_INDICES, pathways_of
from brian2_dca.brian.step.running import on_grid
from brian2_dca.brian.step.variables import known_values

_TEXTS = {
    "future_spike": "'{other}' reads lastspike of '{group}', which can be later than its own t, "
    "the start of the step. Use ExactSynapses between event-driven groups, or a smaller dt.",
    "after_the_reset": "'{other}' meets {name} of '{group}' after the reset, where with a "
    "NeuronGroup it would come before. Use ExactSynapses between event-driven groups, or keep the "
    "value in another variable.",
    "order_within_a_step": "'{other}' runs on_pre before on_post whenever both spikes fall into "
    "one step, even if the exact times of '{group}' have the other order. Use ExactSynapses "
    "between event-driven groups, or a smaller dt.",
    "effect_before_cause": "'{other}' gets the spikes of '{group}' at the start of their step, so "
    "its target can respond before they happen. Give the group the target's dt.",
    "recorded_after_the_reset": "'{other}' records {name} of '{group}' after the reset, where with "
    "a NeuronGroup it would come before. Use ExactSpikeMonitor with variables=.",
    "sample_between_steps": "'{other}' samples '{group}' between its time steps. As for a "
    "NeuronGroup, it then sees the state at the end of the step. Give the group the monitor's dt "
    "to see the state at each sample's time.",
    "input_between_steps": "'{group}' looks at its variables once in each of its steps, but "
    "'{other}' changes them more often. Give the group the same dt, or send spikes through "
    "ExactSynapses.",
}
#: The kind of a warning, and the variable that it is about.
Finding = tuple[str, str]


def _step_of(item: Any) -> float:
    """A clock of events has none."""
    return getattr(item.clock, "dt_", 0.0)


def _is_finer(item: Any, dt: float) -> bool:
    return 0 < _step_of(item) < 0.999 * dt


def _variables_of(group: Any, user: Any, index: str | None = None) -> set[str]:
    """Return those that a prepared object uses, by this index if one is given."""
    return {
        variable.name
        for name, variable in user.codeobj.variables.items()
        if group.variables.get(getattr(variable, "name", None)) is variable
        and index in (None, user.codeobj.variable_indices[name])
    }


def _may_be_undelayed(pathway: Any) -> bool:
    delays = known_values(pathway.variables["delay"])
    return delays is None or bool(np.any(delays < 0.5 * _step_of(pathway)))


def _of_a_pathway(group: Any, pathway: Any, reset: set[str]) -> Iterator[Finding]:
    is_prepared = getattr(pathway, "codeobj", None) is not None
    if is_prepared and "lastspike" in _variables_of(group, pathway):
        yield "future_spike", ""
    if engine_of(pathway.source) is not group._engine:
        return
    used = (
        _variables_of(group, pathway, END_INDICES[pathway.prepost]) & reset if is_prepared else ()
    )
    if used and _may_be_undelayed(pathway):
        yield "after_the_reset", min(used)
    if len({x.prepost for x in pathways_of(pathway.synapses)}) > 1:
        yield "order_within_a_step", ""
    if pathway.prepost == "pre" and _is_finer(pathway.target, _step_of(group)):
        yield "effect_before_cause", ""


def _of_a_user(group: Any, user: Any, reset: set[str], dt: float) -> Iterator[Finding]:
    if isinstance(user, SynapticPathway):
        yield from _of_a_pathway(group, user, reset)
    elif isinstance(user, StateMonitor) and not (_step_of(user) and on_grid(_step_of(user), dt)):
        yield "sample_between_steps", ""
    elif isinstance(user, EventMonitor) and engine_of(user.source) is group._engine:
        if used := _variables_of(group, user) & reset:
            yield "recorded_after_the_reset", min(used)


def warn_of_partners(group: Any, users: list[Any], writers: list[Any], dt: float) -> None:
    """`users` meet the group's variables or spikes, and `writers` change what its events follow.

    `dt` is that of the steps in which the group runs.
    """
    spiking = (x for x in group._transitions.values() if x.spike)
    reset = {name for x in spiking for name in assigned_names(x.effect)}
    found = [(user, *finding) for user in users for finding in _of_a_user(group, user, reset, dt)]
    found += [(x, "input_between_steps", "") for x in writers if _is_finer(x, dt)]
    named = ((getattr(x, "synapses", x).name, kind, name) for x, kind, name in found)
    for other, kind, name in dict.fromkeys(named):
        logger.warn(_TEXTS[kind].format(other=other, group=group.name, name=name), kind, once=True)
