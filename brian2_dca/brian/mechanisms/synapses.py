"""Connections that deliver spikes to the NET_RECEIVE block of a mechanism."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import numpy as np
from brian2 import Clock, Equations, Quantity, Subgroup, usiemens
from brian2.equations.equations import PARAMETER, SingleEquation

from brian2_dca.brian.mechanisms.group import MechanismGroup
from brian2_dca.brian.mechanisms.host import brian_names, dimensions_of
from brian2_dca.brian.mechanisms.insertion import Insertion
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import record_creation_line
from brian2_dca.brian.step.pathway import IdlePathway, KernelPathway, KernelSynapses
from brian2_dca.brian.step.variables import array_of, parent_of, spike_space, value_of
from brian2_dca.checks import check_format
from brian2_dca.jit.calls import Assign, Call, Calls, growing
from brian2_dca.jit.frames import Buffer
from brian2_dca.nmodl.engine.netcons import Fan, send_crossings, send_events, spread_fan
from brian2_dca.nmodl.engine.phases import clear_all, connection_calls, event_calls, set_event_time
from brian2_dca.nmodl.syntax.tree import ConnectionInitial

__all__ = ["MechanismSynapses"]

STATE_FORMAT = 1
_ATTRIBUTES = {
    *"source target pre post equations events event_driven variables namespace lastupdate".split(),
    *"state_updater subexpression_updater summed_updaters multisynaptic_index".split(),
    *"codeobj_class indices N_incoming N_outgoing".split(),
}


class _Connections:
    """What a pathway onto a mechanism does, whoever keeps its spikes under way."""

    # What Brian2's pathway provides.
    name: str
    synapses: Any
    synapse_targets: Any
    _capture_as_brian: Any
    _adopt_as_brian: Any

    def _join(self, insertion: Insertion, names: list[str]) -> None:
        self._insertion, self._argument_names = insertion, names
        self._started = np.zeros(1, dtype=np.int64)  # connections whose INITIAL has run
        self._number = insertion.register(self)

    def arrays(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return each connection's site, and its arguments."""
        variables = [self.synapses.variables[name] for name in self._argument_names]
        for variable in variables:
            back_end().forget(variable)
        return array_of(self.synapse_targets), [array_of(variable) for variable in variables]

    def start_connections(self, anew: bool = False) -> None:
        """Run the inner INITIAL. Without one, starting `anew` clears all but the weight."""
        sites, (targets, arguments) = self._insertion.sites, self.arrays()
        if anew:
            block: Any = sites.mechanism._net_receive
            cleared = (
                [] if any(isinstance(x, ConnectionInitial) for x in block.body) else arguments[1:]
            )
            back_end().perform(
                [Assign(self._started, 0), *(Call(clear_all, (x,)) for x in cleared)]
            )
        back_end().perform(connection_calls(sites, targets, self._started, arguments, self._number))

    def _ready(self) -> None:
        if not self._insertion.active:  # like an inactive NeuronGroup, it still receives
            back_end().will_write(self.synapses.target)
            self._insertion.connect()
        self._insertion.ready()
        self.start_connections()

    def _capture(self) -> dict[str, Any]:
        pathway = self._capture_as_brian()
        return {"format": STATE_FORMAT, "pathway": pathway, "started": self._started.item()}

    def _adopt(self, state: dict[str, Any]) -> None:
        check_format(self.name, state, STATE_FORMAT)
        self._adopt_as_brian(state["pathway"])
        self._started[0] = state["started"]


class _Delivery(_Connections, KernelPathway):
    def __init__(self, group: MechanismGroup, names: list[str], synapses: Any, delay: Any) -> None:
        KernelPathway.__init__(self, synapses, delay)
        self._join(group._insertion, names)

    def start_connections(self, anew: bool = False) -> None:
        if anew:
            back_end().drop_spikes(self)
        super().start_connections(anew)

    def _list_calls(self, targets: np.ndarray) -> Calls:
        insertion, sites = self._insertion, self._insertion.sites
        self._ready()
        arguments = self.arrays()[1]
        t, now = (value_of(x.clock.variables["t"]) for x in (insertion, self))
        slack = Clock.epsilon_dt * min(insertion.clock.dt_, self.clock.dt_)
        when = Call(set_event_time, (sites.times, t, insertion.clock.dt_, now, slack, sites.origin))
        return [when, *event_calls(sites, "receive", targets, self._due, arguments, self._number)]

    def _adopt(self, state: dict[str, Any]) -> None:
        super()._adopt(state)
        self.player = None  # in the middle of a run, connections may need their INITIAL again


class _TimedDelivery(_Connections, IdlePathway):
    """Its calls are part of the lists of the mechanisms at its ends."""

    rests = np.zeros(1)

    def __init__(self, group: MechanismGroup, names: list[str], synapses: Any, delay: Any) -> None:
        IdlePathway.__init__(self, synapses, "", "pre", delay=delay)  # type: ignore[call-arg]
        self._join(group._insertion, names)
        self._insertion.has_inlets = True
        group._planner.make_room(self._insertion, group.order)

    def before_run(self, run_namespace: Any) -> None:
        super().before_run(run_namespace)
        self._ready()
        source, sites = parent_of(self.source), self._insertion.sites
        queue, following = sites.events.queue, Buffer(np.zeros(64, dtype=np.int32))  # type: ignore[union-attr]
        arrays = self.arrays()[0], array_of(self.variables["delay"])
        fan = Fan(
            np.zeros(len(source), dtype=np.int32), following, *arrays, self.rests, self._number
        )
        arguments = fan, array_of(self.synapse_sources)
        back_end().perform([Call(spread_fan, arguments, self._refuse, growing(following))])
        remedies = growing(queue.heap)
        if isinstance(source, MechanismGroup):
            spikes = source._sites.events.queue  # type: ignore[union-attr]
            call = Call(send_events, (queue, fan, spikes), None, remedies)
            source._insertion.outlets[self.name] = call
        else:
            arguments = queue, fan, array_of(spike_space(source)), sites.times  # type: ignore[assignment]
            self._insertion.inlets[self.name] = Call(send_crossings, arguments, None, remedies)

    def _refuse(self, status: int) -> None:
        raise ValueError(f"a delay of {self.synapses.name} is negative or NaN")


class MechanismSynapses(KernelSynapses):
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

    Examples
    --------
    >>> source, cell = SpikeGeneratorGroup(1, [0], [1]*ms), dca.CellGroup(1, area=1000*um**2)
    >>> synapses = dca.MechanismSynapses(source, cell.place("expsyn"), delay=1*ms)
    >>> synapses.connect()
    >>> synapses.weight = 10*nS
    >>> Network(source, cell, synapses).run(3*ms)
    >>> print(cell.v[0] > -65*mV)
    True
    """

    _kind_of_pathway: ClassVar[type] = _Delivery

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
        group = parent_of(target)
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
        super().__init__(
            partial(self._kind_of_pathway, group, names),
            source,
            target,
            Equations(model),
            delay=delay,
            multisynaptic_index=multisynaptic_index,
            namespace=namespace,
            clock=source.clock,
            dtype=dict.fromkeys(names, np.float64),
            name=name,
        )
        if names[0] != "weight":
            self._add_alias("weight", names[0])
        record_creation_line(self, self.pre)

    def __setattr__(self, key: str, value: Any, level: int = 0) -> None:
        """The weight of a shipped synapse is a plain number of microsiemens, or a conductance."""
        if key == "weight" and isinstance(value, Quantity) and value.dim is usiemens.dim:
            mechanism = parent_of(self.target).mechanism
            if mechanism.name in ("expsyn", "exp2syn") and mechanism._arguments[0].unit is None:
                value = value / usiemens
        super().__setattr__(key, value, level=level + 1)


class NetCons(MechanismSynapses):
    """The connections of an imported model, whose spike times and delays are not rounded."""

    _kind_of_pathway = _TimedDelivery
