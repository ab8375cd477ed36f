"""Brian2's groups without a time step, as presets of `MarkovGroup`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from brian2 import Hz, StateUpdateMethod, second
from brian2.units.fundamentalunits import fail_for_dimension_mismatch

from brian2_dca.brian.neurons.group import MarkovGroup
from brian2_dca.brian.neurons.language import Translator
from brian2_dca.brian.step.objects import logger
from brian2_dca.brian.step.running import is_running, run_being_prepared
from brian2_dca.checks import check_integer
from brian2_dca.events.instants import start_of
from brian2_dca.markov.continuous.given import as_train
from brian2_dca.markov.model import Transition
from brian2_dca.sampling.algorithm import stored


def _text(code: Any) -> Any:
    """Brian2 also takes its `Expression` and `Statements`."""
    return getattr(code, "code", code)


class ExactNeuronGroup(MarkovGroup):
    """A `NeuronGroup` with linear equations, whose neurons spike at exact times.

    Parameters
    ----------
    N, model, threshold, reset, namespace, dtype, order, name : optional
        As for `NeuronGroup`.
    refractory : Quantity or str, optional
        A time. A condition has no exact end.
    events : dict of str, optional
        Further conditions. Each needs code from `run_on_event` that makes it false.
    transitions : dict of str to Transition, optional
        What else can happen to a neuron, as in a `MarkovGroup`.
    method, method_options, codeobj_class : optional
        Any of Brian2's methods gives the exact solution.
    seed, threads, dt, clock : optional
        As for `MarkovGroup`.

    Examples
    --------
    >>> model = "dv/dt = (2 - v)/(10*ms) : 1"
    >>> neuron = dca.ExactNeuronGroup(1, model, threshold="v > 1", reset="v = 0")
    >>> Network(neuron, spikes := dca.ExactSpikeMonitor(neuron)).run(10*ms)
    >>> print(spikes.t[0])  # 10 ms times log(2)
    6.93147181 ms
    """

    def __init__(
        self,
        N: int,
        model: Any,
        method: Any = "exact",
        method_options: Any = None,
        threshold: Any = None,
        reset: Any = None,
        refractory: Any = False,
        events: Mapping[str, str] | None = None,
        namespace: dict[str, Any] | None = None,
        dtype: Any = None,
        dt: Any = None,
        clock: Any = None,
        order: int = 0,
        name: str = "exactneurongroup*",
        codeobj_class: Any = None,
        *,
        transitions: Mapping[str, Transition] | None = None,
        seed: int | None = None,
        threads: int = 1,
    ) -> None:
        for word in [method] if isinstance(method, str) else ():
            if word.lower() not in StateUpdateMethod.stateupdaters:
                raise ValueError(f"Brian2 has no method {word!r}")
        conditions = dict(events or {})
        if threshold is not None and "spike" in conditions:
            raise ValueError("the event 'spike' is given twice, as an event and as the threshold")
        conditions = conditions if threshold is None else {"spike": threshold} | conditions
        if reset is not None and "spike" not in conditions:
            raise ValueError("a reset needs a threshold")
        own = {
            x: Transition(condition=_text(conditions[x]), spike=x == "spike") for x in conditions
        }
        if reset is not None:
            own["spike"] = replace(own["spike"], effect=_text(reset))
        for twice in sorted(own.keys() & (transitions or {})):
            raise ValueError(f"{twice!r} is the name of both an event and a transition")
        every = own | dict(transitions or {}) or {
            "spike": Transition(condition="False", spike=True)
        }
        options = {"dt": dt, "clock": clock, "order": order, "namespace": namespace, "dtype": dtype}
        options |= {"refractory": _text(refractory), "seed": seed, "threads": threads, "name": name}
        super().__init__(N, model, every, **options)
        self.codeobj_class = codeobj_class

    def run_on_event(self, event: str, code: Any, when: str = "", order: Any = None) -> None:
        """Give one of the `events` its statements. They run at its time, so it has no slot."""
        if event not in self._transitions:
            raise ValueError(f"{self.name} has no event {event!r}")
        if self._transitions[event].effect:
            raise ValueError(f"the event {event!r} of {self.name} has statements already")
        transition = replace(self._transitions[event], effect=_text(code))
        Translator(self, {}).rule(event, transition, complete=False)
        self._transitions[event] = transition


class ExactPoissonGroup(MarkovGroup):
    """A `PoissonGroup` whose spikes have exact times, at any rate.

    Parameters
    ----------
    N : int
    rates : Quantity or str
        One rate, one for each neuron, or an expression, which may read ``t`` and ``i``.
    dt, clock, when, order, namespace, name, codeobj_class : optional
        As for `PoissonGroup`.
    seed, threads : optional
        As for `MarkovGroup`.

    Examples
    --------
    >>> inputs = dca.ExactPoissonGroup(100, rates=50*Hz, seed=1)
    >>> Network(inputs, spikes := dca.ExactSpikeMonitor(inputs)).run(2*second)
    >>> round(spikes.num_spikes, -3)
    10000
    """

    def __init__(
        self,
        N: int,
        rates: Any,
        dt: Any = None,
        clock: Any = None,
        when: str = "thresholds",
        order: int = 0,
        namespace: dict[str, Any] | None = None,
        name: str = "exactpoissongroup*",
        codeobj_class: Any = None,
        *,
        seed: int | None = None,
        threads: int = 1,
    ) -> None:
        N, rates = check_integer("N", N, 1), _text(rates)
        if not isinstance(rates, str):
            fail_for_dimension_mismatch(rates, Hz, "rates must be in hertz, got {x}", x=rates)
            if np.shape(rates) not in [(), (1,), (N,)]:
                raise ValueError(f"rates must be one value or {N}, got the shape {np.shape(rates)}")
        model = (
            f"rates = {' '.join(rates.split())} : Hz" if isinstance(rates, str) else "rates : Hz"
        )
        options = {"dt": dt, "clock": clock, "when": when, "order": order, "namespace": namespace}
        spike = {"spike": Transition("rates", spike=True)}
        super().__init__(N, model, spike, seed=seed, threads=threads, name=name, **options)
        self.codeobj_class = codeobj_class
        if not isinstance(rates, str):
            self.rates = rates


class ExactSpikeGeneratorGroup(MarkovGroup):
    """A `SpikeGeneratorGroup` whose spikes keep the times that they were given.

    Parameters
    ----------
    N : int
    indices, times : array and Quantity
        Any times, in any order, as close together as you like.
    period : Quantity, optional
        If it is not 0, the spikes are repeated.
    dt, clock, when, order, sorted, name, codeobj_class : optional
        As for `SpikeGeneratorGroup`.
    seed, threads : optional
        As for `MarkovGroup`. The seed serves ``rand()`` in synapses that end here.

    Examples
    --------
    >>> given = dca.ExactSpikeGeneratorGroup(1, [0, 0], [1.01, 1.02]*ms)
    >>> Network(given, spikes := dca.ExactSpikeMonitor(given)).run(2*ms)
    >>> print(spikes.t/ms)
    [1.01 1.02]
    """

    def __init__(
        self,
        N: int,
        indices: Any,
        times: Any,
        dt: Any = None,
        clock: Any = None,
        period: Any = 0 * second,
        when: str = "thresholds",
        order: int = 0,
        sorted: bool = False,
        name: str = "exactspikegeneratorgroup*",
        codeobj_class: Any = None,
        *,
        seed: int | None = None,
        threads: int = 1,
    ) -> None:
        self._give(check_integer("N", N, 1), indices, times, period)
        spike = {"spike": Transition(condition="False", effect="last_given = t", spike=True)}
        options = {"dt": dt, "clock": clock, "when": when, "order": order, "name": name}
        options |= {"seed": seed, "threads": threads, "dtype": np.float64}
        super().__init__(N, "last_given : second", spike, **options)
        self.codeobj_class, self.last_given = codeobj_class, -1 * second

    def _give(self, size: int, indices: Any, times: Any, period: Any) -> None:
        for name, value in [("times", times), ("period", period)]:
            if np.size(value):
                fail_for_dimension_mismatch(value, second, f"{name} must have the unit second")
        indices, times = (np.atleast_1d(np.asarray(x, dtype=np.float64)) for x in (indices, times))
        self._train, self._is_new = as_train(size, indices, times, float(period)), True

    def set_spikes(
        self, indices: Any, times: Any, period: Any = 0 * second, sorted: bool = False
    ) -> None:
        """Replace the spikes from the next run on. The times count from 0, not from the present."""
        self._give(len(self), indices, times, period)

    def _translator(self, run_namespace: Mapping[str, Any]) -> Translator:
        translator, train = super()._translator(run_namespace), self._train
        translator.others["train"] = train
        start = max(run_being_prepared().start, self._engine.time)
        if self._is_new and not train.period and (early := (train.times < start_of(start)).sum()):
            logger.warn(
                f"'{self.name}' leaves out {early} spike(s) before {start} s, where it stands.",
                "ignored_spikes",
            )
        self._is_new = False
        return translator

    def _capture(self) -> dict[str, Any]:
        first, times, period = self._train
        indices = np.repeat(np.arange(len(self)), np.diff(first))
        return super()._capture() | {"indices": indices, "given": times.copy(), "period": period}

    def _adopt(self, state: dict[str, Any]) -> None:
        given = stored(state, "indices", np.int64, None), stored(state, "given", np.float64, None)
        train = as_train(len(self), *given, state["period"])
        pairs: Any = zip(train, self._train, strict=True)
        if is_running() and not all(np.array_equal(*pair) for pair in pairs):
            raise ValueError(f"{self.name} cannot be restored to other spikes during a run")
        super()._adopt(state)
        self._train, self._is_new = train, False
