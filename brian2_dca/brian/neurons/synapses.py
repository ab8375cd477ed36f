"""Synapses that act at the exact times of spikes."""

from typing import Any

import numpy as np
from brian2 import Equations, SpikeGeneratorGroup, SpikeSource, Synapses
from brian2.equations.equations import DIFFERENTIAL_EQUATION
from brian2.synapses.synapses import SynapticPathway

from brian2_dca.brian.neurons.attachments import ExactPathway, engine_of
from brian2_dca.brian.neurons.language import Translator
from brian2_dca.brian.neurons.synaptic_language import SynapseTranslator
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import Operation, record_creation_line
from brian2_dca.brian.step.pathway import IdlePathway, OwnSynapses, ends_of, pathways_of
from brian2_dca.brian.step.running import is_running
from brian2_dca.brian.step.variables import array_of, parent_of
from brian2_dca.checks import check_format
from brian2_dca.jit.calls import Call
from brian2_dca.markov.continuous.wiring import Wiring
from brian2_dca.sampling.algorithm import stored

FORMAT = 1
_INSTEAD = {
    "summed": "is summed in each time step; let on_pre add to a variable of the target that has "
    "the equation, or give this one to plain Synapses",
    "constant over dt": "follows a time step; compute it in on_pre or on_post",
    "linked": "is linked; link it in the target, and read it there",
    "clock-driven": "has an equation that is not (event-driven); add that flag, or let on_pre add "
    "to a variable of the target that has the equation",
}


def _checked_model(model: Any) -> Equations:
    equations = model if isinstance(model, Equations) else Equations(model or "")
    for name, equation in equations.items():
        flags = set(equation.flags)
        if equation.type == DIFFERENTIAL_EQUATION and "event-driven" not in flags:
            flags.add("clock-driven")
        for flag in (flag for flag in _INSTEAD if flag in flags):
            raise ValueError(f"in ExactSynapses, {name!r} cannot be exact: it {_INSTEAD[flag]}")
        if equation.stochastic_variables:
            raise ValueError(f"in ExactSynapses, {name!r} cannot have white noise; use randn()")
    return equations


class Pathway(IdlePathway, ExactPathway):
    """The kernel of the synapses' target runs it."""

    def __init__(
        self, synapses: Any, code: str, prepost: str, objname: str, delay: Any, event: str
    ) -> None:
        group = parent_of(synapses.source if prepost == "pre" else synapses.target)
        self._sender, self._receiver = engine_of(group), parent_of(synapses.target)._engine
        if self._sender:
            is_heard = group._transitions_of(event)
        elif event in group.events:
            is_heard = np.ones(1, dtype=bool)
        else:
            raise ValueError(f"{group.name!r} has no event {event!r}; does it lack a threshold?")
        self._wiring = Wiring(len(group), self._receiver.size, is_heard, prepost == "post")
        on_the_grid = "spike" if self._sender else event
        SynapticPathway.__init__(self, synapses, code, prepost, objname, delay, on_the_grid)
        self.event = event
        if not self._sender:
            self._watch(group, synapses.target.clock)

    def _watch(self, group: Any, clock: Any) -> None:
        """Add an operation that takes the spikes, and one for the target's steps to follow it.

        Their names put them just after what makes the spikes, and so before any monitor.
        """
        maker = getattr(group, "thresholder", {}).get(self.event, group)
        is_known = maker is not group or isinstance(group, SpikeGeneratorGroup)
        when, order = (maker.when, maker.order) if is_known else ("thresholds", 0)
        self._taking = Operation(group.clock, when, order, f"{maker.name}_to_{self.name}")
        self._stepping = Operation(clock, when, order, f"{self._taking.name}_step")
        self.contained_objects.extend([self._taking, self._stepping])

    def _arranging(self) -> Call:
        ends = self.synapse_sources, ends_of(self.synapses)[1]
        return self._wiring.arranging(self.name, *map(array_of, (*ends, self.variables["delay"])))

    def _capture(self) -> dict[str, Any]:
        delays = np.array(self.variables["delay"].get_value(), dtype=np.float64)
        return {"format": FORMAT, "delays": delays, **self._wiring.capture()}

    def _adopt(self, state: dict[str, Any]) -> None:
        check_format(self.name, state, FORMAT)
        variable = self.variables["delay"]
        delays = stored(state, "delays", np.float64, (1,) if variable.scalar else None)
        if (is_under_way := is_running()) and not np.array_equal(delays, variable.get_value()):
            raise ValueError(f"{self.name} cannot be restored to other delays during a run")
        self._wiring.restore(state)
        variable.resize(len(delays))
        variable.set_value(delays)
        if is_under_way:
            back_end().perform([self._arranging()])


class ExactSynapses(OwnSynapses):
    """`Synapses` whose statements run at the exact times of events, after exact delays.

    It takes the arguments of `Synapses`, and `connect`, indexing and monitors are Brian2's own.
    At one instant the order is Brian2's too: threshold, ``on_pre``, ``on_post``, reset.

    Parameters
    ----------
    source : SpikeSource
        An event-driven group or a subgroup of one. Any other group's spikes count at their grid
        times.
    target : an event-driven group or a subgroup of one, optional
        By default the source.
    model : str or Equations, optional
        Parameters, subexpressions, and linear equations that are ``(event-driven)``.
    on_pre, on_post : str or dict of str, optional
        They may write the variables of the synapse and of its target.
    on_event : str or dict of str, optional
        "spike", or the name of any transition.
    delay, multisynaptic_index, namespace, dtype, order, name : optional
        As for `Synapses`.
    dt, clock : optional
        The default for monitors of these synapses. By default the target's.
    pre, post, connect, codeobj_class, method, method_options : optional
        As for `Synapses`. Any method gives the exact solution.

    Examples
    --------
    >>> given = dca.ExactSpikeGeneratorGroup(1, [0], [1.01]*ms)
    >>> target = dca.ExactNeuronGroup(1, "arrival : second")
    >>> synapses = dca.ExactSynapses(given, target, on_pre="arrival = t", delay=0.02*ms)
    >>> synapses.connect()
    >>> Network(given, target, synapses).run(2*ms)
    >>> print(target.arrival[0])
    1.03 ms
    """

    def __init__(
        self,
        source: Any,
        target: Any = None,
        model: Any = None,
        on_pre: Any = None,
        pre: Any = None,
        on_post: Any = None,
        post: Any = None,
        connect: Any = None,
        delay: Any = None,
        on_event: Any = "spike",
        multisynaptic_index: str | None = None,
        namespace: dict[str, Any] | None = None,
        dtype: Any = None,
        codeobj_class: Any = None,
        dt: Any = None,
        clock: Any = None,
        order: int = 0,
        method: Any = "exact",
        method_options: Any = None,
        name: str = "exactsynapses*",
    ) -> None:
        back_end("ExactSynapses")
        if not isinstance(source, SpikeSource):
            raise TypeError(f"the source must be a group with spikes, got {type(source).__name__}")
        end = source if target is None else target
        if not isinstance(end, SpikeSource) or not engine_of(end):
            raise TypeError(
                "the target of ExactSynapses must be event-driven, like an ExactNeuronGroup, got "
                f"{type(end).__name__}; use Synapses for a clock-driven target"
            )
        equations = _checked_model(model)
        self._own_names = {*equations.names, multisynaptic_index, "j", "delay", "lastupdate"}
        self._own_names |= {"N_incoming", "N_outgoing"}
        self._drifting = {x: equations[x].expr.code for x in sorted(equations.diff_eq_names)}
        Synapses.__init__(
            self,
            source,
            target,
            equations,
            **{"on_pre": on_pre, "pre": pre, "on_post": on_post, "post": post, "connect": connect},
            **{"delay": delay, "on_event": on_event, "multisynaptic_index": multisynaptic_index},
            **{"namespace": namespace, "dtype": dtype, "codeobj_class": codeobj_class, "dt": dt},
            clock=end.clock if dt is None and clock is None else clock,
            **{"order": order, "method": method, "method_options": method_options, "name": name},
        )
        record_creation_line(self, *pathways_of(self))
        group = parent_of(end)
        SynapseTranslator(self, Translator(group, {}), "s", (), ()).check_early()

    def _new_pathway(self, code: str, prepost: str, name: str, delay: Any, event: str) -> Pathway:
        return Pathway(self, code, prepost, name, delay, event)

    def _let_go(self, what: str) -> None:
        """Kernels hold the addresses of the arrays that are about to be resized."""
        if is_running():
            raise RuntimeError(f"{self.name} cannot {what} during a run")
        parent_of(self.target)._planner.reads.stop()

    def connect(self, *arguments: Any, level: int = 0, **options: Any) -> None:
        """As `Synapses.connect`. Spikes that are under way do not take the new synapses."""
        self._let_go("make synapses")
        super().connect(*arguments, level=level + 1, **options)

    def _before_other_synapses(self) -> None:
        self._let_go("be restored to other synapses")
