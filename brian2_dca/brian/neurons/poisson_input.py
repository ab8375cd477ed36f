"""Poisson input that arrives at exact times."""

import contextlib
import math
from typing import Any

import numpy as np
from brian2 import BrianObject, Hz, Quantity
from brian2.units.fundamentalunits import fail_for_dimension_mismatch

from brian2_dca.brian.neurons.attachments import Input, engine_of
from brian2_dca.brian.neurons.language import GroupScope, Translator
from brian2_dca.brian.neurons.scope import UnknownName, blame
from brian2_dca.brian.step.objects import IDLE, record_creation_line
from brian2_dca.brian.step.variables import parent_of
from brian2_dca.checks import check_integer
from brian2_dca.markov import expressions as x
from brian2_dca.markov.model import Rule, Statement


class ExactPoissonInput(Input, BrianObject):
    """A `PoissonInput` whose events reach each neuron one by one, at exact times.

    Parameters
    ----------
    target : an event-driven group or a subgroup of one
    target_var : str
        The variable to which each event adds `weight`.
    N : int
        The number of inputs to each neuron.
    rate : Quantity
        The rate of each.
    weight : Quantity or str
        An expression is evaluated for each event, and may read the target's variables.
    when, order : optional
        As for `PoissonInput`. They have no effect.

    Examples
    --------
    >>> neuron = dca.ExactNeuronGroup(1, "v : 1", seed=1)
    >>> drive = dca.ExactPoissonInput(neuron, "v", N=100, rate=50*Hz, weight=0.001)
    >>> Network(neuron, drive).run(2*second)
    >>> print(round(neuron.v[0]))
    10
    """

    add_to_magic_network = True
    run = IDLE  # it is a transition of the target

    def __init__(
        self,
        target: Any,
        target_var: str,
        N: int,
        rate: Any,
        weight: Any,
        when: str = "synapses",
        order: int = 0,
    ) -> None:
        if not isinstance(target, BrianObject) or not (engine := engine_of(target)):
            raise TypeError(
                "the target of ExactPoissonInput must be event-driven, like an ExactNeuronGroup, "
                f"got {type(target).__name__}; use PoissonInput for a clock-driven target"
            )
        if target_var not in target.variables:
            raise KeyError(f"{target_var} is not a variable of {target.name}")
        fail_for_dimension_mismatch(rate, Hz, "rate must be in hertz, got {x}", x=rate)
        if np.ndim(rate) or not 0 <= float(rate) < math.inf:
            raise ValueError(f"rate must be one finite, non-negative value, got {rate!r}")
        self._engine, self._target, self._target_var = engine, target, target_var
        self._count, self._rate, self._weight = (
            check_integer("N", N, 0),
            rate,
            getattr(weight, "code", weight),
        )
        with contextlib.suppress(UnknownName):  # the run's namespace may have it
            self._rule(Translator(parent_of(target), {}))
        super().__init__(clock=target.clock, when=when, order=order, name="exactpoissoninput*")
        record_creation_line(self)
        self.add_dependency(target)

    target_var = property(lambda self: self._target_var, doc="The variable that it adds to.")  # type: ignore[assignment]
    N = property(lambda self: self._count, doc="The number of inputs to each neuron.")
    rate = property(lambda self: self._rate, doc="The rate of each input.")
    weight = property(lambda self: self._weight, doc="What each event adds.")

    def _rule(self, translator: Translator) -> Rule:
        scope, name, weight = GroupScope(translator, "own", True), self.target_var, self.weight
        with blame(f"in the ExactPoissonInput to {name}"):
            if isinstance(weight, str):
                lines = scope.statements(f"{name} += {' '.join(weight.split())}")
            else:
                unit = Quantity(1, dim=scope.find(name).dim)
                fail_for_dimension_mismatch(weight, unit, "the weight must have that one's unit")
                if np.ndim(weight) or not math.isfinite(weight):
                    raise ValueError(f"the weight must be one finite value, got {weight!r}")
                lines = (Statement(scope.target(name), x.Number(float(weight)), adds=True),)  # type: ignore[arg-type]
        start, stop, condition = self._target.start, self._target.stop, x.Number(True)
        inside = (
            x.Apply(">=", (x.State("i"), x.Number(int(start)))),
            x.Apply("<", (x.State("i"), x.Number(int(stop)))),
        )
        is_whole = stop - start == self._engine.size
        rate = x.Number(self.N * float(self.rate))
        effect = translator.from_outside(lines)
        return Rule(rate, condition if is_whole else x.Apply("and", inside), effect, (), False)
