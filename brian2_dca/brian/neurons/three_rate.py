"""The retina neuron of Plesser and Wendt (1996), section IV, as a preset of `MarkovGroup`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from brian2 import Equations, second
from brian2.equations.equations import parse_string_equations
from brian2.units.fundamentalunits import fail_for_dimension_mismatch

from brian2_dca.brian.neurons.group import MarkovGroup
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.running import is_running
from brian2_dca.checks import check_integer
from brian2_dca.jit import inline, kernel
from brian2_dca.jit.calls import Call
from brian2_dca.markov.inbox import Inbox
from brian2_dca.markov.model import Transition

MODEL = """
v : integer
not_refractory : boolean
receptive : boolean
threshold : integer (shared, constant)
tau_p : second (constant)
tau_f : second (shared, constant)
tau_r : second (shared, constant)
"""

# `receptive` is always `not_refractory and v < threshold`. It is a variable of its own because
# Brian2 needs one to ignore input by.
TRANSITIONS = {
    "noise": Transition(
        "1/tau_p", condition="receptive", effect="v += 1; receptive = v < threshold"
    ),
    "fire": Transition(
        "1/tau_f",
        condition="not_refractory and not receptive",
        effect="v = 0; not_refractory = False",
        targets="v += int(receptive); receptive = receptive and v < threshold",
        spike=True,
    ),
    "recover": Transition(
        "1/tau_r",
        condition="not not_refractory",
        effect="v = 0; not_refractory = True; receptive = True",
    ),
}
# Entries above 1 need slower statements, which stop at the threshold.
FIRE_WITH_COUNTS = replace(
    TRANSITIONS["fire"],
    targets="v = clip(v + w*int(receptive), v, threshold); receptive = receptive and v < threshold",
)
TIME_CONSTANTS = ("tau_p", "tau_f", "tau_r")
MAX_THRESHOLD = 2**30


def _check_positive(name: str, seconds: np.ndarray) -> None:
    bad = np.flatnonzero(~(seconds > 0))
    if bad.size:
        where = f" for neuron {bad[0]}" if seconds.size > 1 else ""
        raise ValueError(f"{name} must be positive, got {seconds.flat[bad[0]]} s{where}")


def _model_with(equations: Any) -> Equations:
    """Brian2 takes `not_refractory` in a list of equations, but not in their text."""
    further = equations if isinstance(equations, Equations) else Equations(equations or "")
    for name in sorted(further.diff_eq_names):
        raise ValueError(f"{name} has a differential equation; use a MarkovGroup for that")
    return Equations([*parse_string_equations(MODEL).values(), *further.values()])


@inline
def is_receptive(v: Any, not_refractory: Any, threshold: Any) -> Any:
    return not_refractory & (v < threshold)


@kernel
def define_receptive(
    v: np.ndarray, not_refractory: np.ndarray, receptive: np.ndarray, threshold: np.ndarray
) -> int:
    for neuron in range(len(v)):
        receptive[neuron] = is_receptive(v[neuron], not_refractory[neuron], threshold[0])
    return 0


@kernel
def settle(
    inbox: Inbox,
    v: np.ndarray,
    not_refractory: np.ndarray,
    receptive: np.ndarray,
    threshold: np.ndarray,
    taus: tuple[np.ndarray, ...],
) -> int:
    """Complete what others wrote to the neurons in the inbox. Return 1 for a bad constant."""
    everyone, top = inbox.state.everyone, threshold[0]
    if everyone:
        valid = 1 <= top <= MAX_THRESHOLD
        for tau in taus:
            for k in range(len(tau)):
                valid &= tau[k] > 0.0
        if not valid:
            return 1
    for k in range(len(v) if everyone else inbox.state.listed):
        neuron = k if everyone else inbox.neurons[k]
        v[neuron] = min(v[neuron], top)
        receptive[neuron] = is_receptive(v[neuron], not_refractory[neuron], top)
    return 0


class _Receptivity:
    """Keeps `v` at or below the threshold, and `receptive` true to its definition."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self.state = [variables[x] for x in ("v", "not_refractory", "receptive", "threshold")]
        self.taus = [variables[name] for name in TIME_CONSTANTS]
        self._show = variables["receptive"].before_read

    def calls(self, inbox: Inbox) -> list[Call]:
        taus = tuple(tau.raw for tau in self.taus)
        arguments = inbox, *(x.raw for x in self.state), taus
        return [Call(settle, arguments, self.check, cause="a bad threshold or time constant")]

    def check(self, status: int = 0) -> None:
        check_integer("threshold", self.state[-1].raw.item(), 1, MAX_THRESHOLD)
        for tau in self.taus:
            _check_positive(tau.name, tau.raw)

    def refresh(self) -> None:
        """For a script that reads `receptive`. It may yet raise the threshold, so `v` stays."""
        self._show()
        v, not_refractory, receptive, threshold = (variable.raw for variable in self.state)
        receptive[:] = is_receptive(v, not_refractory, threshold)

    def follow_script(self) -> None:
        """Refresh where code can read `receptive` without asking, before the group's next step."""
        if not back_end().is_live:
            back_end().perform([Call(define_receptive, tuple(x.raw for x in self.state))])
            back_end().forget(self.state[2])
        elif is_running():
            self.refresh()


class ThreeRateGroup(MarkovGroup):
    """Neurons that count inputs up to a threshold, fire, and recover, all at exact random times.

    `v` rises by one for each spike received and for each event of Poisson noise. At `threshold`
    the neuron fires after an exponential wait and `v` returns to 0. It ignores all input from
    reaching the threshold until it recovers, after another exponential wait.

    Parameters
    ----------
    N : int
        The number of neurons.
    threshold : int
        The number of inputs that makes a neuron fire.
    tau_p : Quantity
        The mean time between noise events: one value or one per neuron. Infinity means no noise.
    tau_f : Quantity
        The mean time from reaching the threshold to firing.
    tau_r : Quantity
        The mean time from firing to recovery.
    connectivity : sparse matrix, array or networkx graph, optional
        Entry (i, j) is the number of synapses from i to j.
    equations : str or Equations, optional
        Further variables and subexpressions, such as ``"x : meter"``. The events ignore them.
    method, seed, threads, dt, clock, when, order, name : optional
        As for `MarkovGroup`.

    Examples
    --------
    >>> group = dca.ThreeRateGroup(1000, 3, tau_p=300*ms, tau_f=10*ms, tau_r=90*ms, seed=1)
    >>> Network(group, spikes := dca.ExactSpikeMonitor(group)).run(100*second)
    >>> round(spikes.num_spikes/1000/100, 1)  # a cycle takes a second
    1.0
    """

    _after_input = """v -= (v - threshold)*int(v > threshold)
                      receptive = not_refractory and v < threshold"""

    def __init__(
        self,
        N: int,
        threshold: int,
        tau_p: Any,
        tau_f: Any,
        tau_r: Any,
        connectivity: Any = None,
        *,
        equations: Any = None,
        method: str = "auto",
        seed: int | None = None,
        threads: int = 1,
        dt: Any = None,
        clock: Any = None,
        when: str = "thresholds",
        order: int = 0,
        name: str = "threerategroup*",
    ) -> None:
        N = check_integer("N", N, 1)
        threshold = check_integer("threshold", threshold, 1, MAX_THRESHOLD)
        times = dict(zip(TIME_CONSTANTS, (tau_p, tau_f, tau_r), strict=True))
        for label, value in times.items():
            if isinstance(value, str):
                raise TypeError(f"{label} must be a time, got the string {value!r}")
            fail_for_dimension_mismatch(value, second, label + " must be a time, got {x}", x=value)
            if np.shape(value) not in ([(), (N,)] if label == "tau_p" else [()]):
                allowed = f"one value or {N} values" if label == "tau_p" else "one value"
                raise ValueError(f"{label} must be {allowed}, got shape {np.shape(value)}")
            _check_positive(label, np.asarray(value, dtype=np.float64))
        super().__init__(
            N,
            _model_with(equations),
            TRANSITIONS,
            connectivity,
            method=method,
            seed=seed,
            threads=threads,
            dt=dt,
            clock=clock,
            when=when,
            order=order,
            dtype={"v": np.int32, **dict.fromkeys(TIME_CONSTANTS, np.float64)},
            name=name,
        )
        self.set_states({"threshold": threshold, "not_refractory": True, **times})
        self._planner.invariant = self._receptivity = _Receptivity(self.variables)
        self.variables["receptive"].before_read = self._receptivity.refresh
        for variable in self._receptivity.state:
            variable.after_set = self._receptivity.follow_script
        self._receptivity.follow_script()
        self.variables["receptive"].read_only = True
        self.variables["v"].set_conditional_write(self.variables["receptive"])

    def _adapt_to_weights(self, weights: np.ndarray) -> None:
        bad = weights[(weights < 0) | (weights != np.rint(weights)) | (weights >= 2**31)]
        if bad.size:
            raise ValueError(
                f"connectivity counts synapses, so its entries must be whole and not negative, got "
                f"{bad[0]}; pass `connectivity != 0`, or use a MarkovGroup for real weights"
            )
        if (weights != 1).any():
            self._transitions["fire"] = FIRE_WITH_COUNTS

    def before_run(self, run_namespace: Mapping[str, Any]) -> None:
        if self._back_end.is_live:  # elsewhere only the kernel sees the values
            self._receptivity.check()
        super().before_run(run_namespace)
