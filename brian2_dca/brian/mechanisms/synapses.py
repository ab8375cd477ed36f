"""Connections that deliver spikes to the NET_RECEIVE block of a mechanism."""

from __future__ import annotations

from typing import Any

import numpy as np
from brian2 import Equations, Quantity, Subgroup, Synapses
from brian2.equations.equations import PARAMETER, SingleEquation
from brian2.synapses.synapses import SynapticPathway

from brian2_dca.brian.mechanisms.group import MechanismGroup
from brian2_dca.brian.mechanisms.host import brian_names, dimensions_of
from brian2_dca.brian.step.internals import record_creation_line, require_runtime_device

__all__ = ["MechanismSynapses"]

STATE_FORMAT = 1
_ATTRIBUTES = {
    *"source target pre post equations events event_driven variables namespace lastupdate".split(),
    *"state_updater subexpression_updater summed_updaters multisynaptic_index".split(),
    *"codeobj_class indices N_incoming N_outgoing".split(),
}


class _Delivery(SynapticPathway):
    """Brian2's pathway, with its delays and queue, that calls a kernel in place of `on_pre`."""

    def __init__(self, synapses: Synapses, group: Any, names: list[str], delay: Any) -> None:
        self._group, self._argument_names = group, names
        self._handle: Any = None
        self._started = 0  # the connections for which the inner INITIAL has run
        super().__init__(synapses, "", "pre", delay=delay)

    def before_run(self, run_namespace: Any) -> None:
        self.initialise_queue()
        self._handle = None
        if not self._group.active:
            return
        sites, variables = self._group._sites, self.synapses.variables
        targets = variables["_synaptic_post"].get_value()
        arguments = tuple(variables[name].get_value() for name in self._argument_names)
        new = np.arange(self._started, len(targets), dtype=np.int32)
        if start := sites.event_handler("connect", targets, arguments):
            start(new, len(new))
        self._started = len(targets)
        self._handle = sites.event_handler("receive", targets, arguments)

    def run(self) -> None:
        self.push_spikes()
        events = self.queue.peek()
        if len(events) and self._handle and self._group._active:
            self._handle(events, len(events))
        self.queue.advance()

    def _full_state(self) -> dict[str, Any]:
        return {"format": STATE_FORMAT, "pathway": super()._full_state(), "started": self._started}

    def _restore_from_full_state(self, state: dict[str, Any]) -> None:
        if state.get("format") != STATE_FORMAT:
            raise ValueError(
                f"the stored state of {self.name} has format {state.get('format')!r}, but this "
                f"version of brian2_dca reads format {STATE_FORMAT}"
            )
        super()._restore_from_full_state(state["pathway"])
        self._started = state["started"]


class MechanismSynapses(Synapses):
    """Brian2 `Synapses` whose spikes run the NET_RECEIVE block of the target's sites.

    Each argument of NET_RECEIVE is a variable of each connection, in the unit that the file
    declares for it. The first one is also called ``weight``. All start at 0. `connect`, ``delay``
    and monitors work as for any `Synapses`.

    Parameters
    ----------
    source : SpikeSource
    target : MechanismGroup, or a subgroup of one
        ``j`` is the index of a site.
    delay : Quantity, optional
        One delay for all connections. Without it each has its own.
    multisynaptic_index, namespace, name : optional
        As for `Synapses`.
    """

    def __init__(
        self,
        source: Any,
        target: MechanismGroup | Subgroup,
        *,
        delay: Quantity | None = None,
        multisynaptic_index: str | None = None,
        namespace: dict[str, Any] | None = None,
        name: str = "mechanismsynapses*",
    ) -> None:
        require_runtime_device("MechanismSynapses")
        group = target.source if isinstance(target, Subgroup) else target
        if not isinstance(group, MechanismGroup):
            raise TypeError(f"the target must be a MechanismGroup, got {target!r}")
        mechanism = group.mechanism
        if mechanism._net_receive is None:
            raise ValueError(f"{mechanism.name} has no NET_RECEIVE block to deliver spikes to")
        if "spike" not in getattr(source, "events", ()):
            raise TypeError(f"the source must be a group that spikes, got {source!r}")

        arguments = mechanism._arguments
        taken = _ATTRIBUTES.union(dir(type(self)), source.variables, target.variables)
        taken = taken - {"weight"} if arguments[0].name == "weight" else taken | {"weight"}
        names = list(brian_names([x.name for x in arguments], mechanism.name, taken).values())
        model = [
            SingleEquation(PARAMETER, spelling, dimensions_of(argument))
            for spelling, argument in zip(names, arguments, strict=True)
        ]
        self._receiver = group, names
        super().__init__(
            source,
            target,
            Equations(model),
            on_pre="# NET_RECEIVE",
            delay=delay,
            multisynaptic_index=multisynaptic_index,
            namespace=namespace,
            clock=source.clock,
            dtype=dict.fromkeys(names, np.float64),
            name=name,
        )
        if names[0] != "weight":
            self.variables._variables.pop("weight", None)  # the source's or the target's
            self.variables.add_reference("weight", self, names[0], index="_idx")
        record_creation_line(self, self.pre)

    def _add_updater(self, code: str, prepost: str, *, delay: Any = None, **_: Any) -> str:
        """Brian2 calls this for `on_pre`."""
        self.pre = _Delivery(self, *self._receiver, delay)
        self._synaptic_updaters.append("pre")
        self._pathways.append(self.pre)
        self.contained_objects.append(self.pre)
        return "pre"
