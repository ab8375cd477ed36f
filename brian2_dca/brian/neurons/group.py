"""Event-driven neurons whose model is a set of transitions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import Equations, Group, SpikeSource, Subgroup, get_logger
from brian2.core.variables import Subexpression, Variable, Variables
from brian2.equations.equations import (
    DIFFERENTIAL_EQUATION,
    FLOAT,
    PARAMETER,
    SUBEXPRESSION,
    parse_string_equations,
)
from brian2.groups.group import get_dtype
from brian2.groups.neurongroup import to_start_stop
from brian2.units.fundamentalunits import DIMENSIONLESS
from brian2.utils.stringtools import get_identifiers

from brian2_dca.brian.neurons.language import MAX_TRANSITIONS, Translator
from brian2_dca.brian.neurons.operation import MarkovOperation
from brian2_dca.brian.step.internals import (
    assigned_names,
    record_creation_line,
    require_runtime_device,
    restoring_random_state,
)
from brian2_dca.brian.step.outside_writes import WatchedVariable
from brian2_dca.checks import check_choice, check_integer
from brian2_dca.markov import checkpoint
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.graph import as_graph
from brian2_dca.markov.model import Transition
from brian2_dca.markov.spike_grid import SpikeGrid
from brian2_dca.rng.seeds import resolve_seed
from brian2_dca.sampling.methods import METHODS

logger = get_logger("brian2.brian2_dca")


class MarkovGroup(Group, SpikeSource):
    """Neurons that change state at random, exact times, at a cost that follows their events.

    Parameters
    ----------
    N : int
        The number of neurons.
    model : str or Equations
        Parameters, which may be ``(constant)``, ``(shared)`` or ``(linked)``, and subexpressions.
    transitions : dict of str to Transition
        What can happen to a neuron, by name.
    connectivity : sparse matrix, array or networkx graph, optional
        The connections within the group, which are copied. Rows are presynaptic.
    method : str, optional
        The sampler. "auto" takes "dca" while the rates form a small set, and otherwise
        "composition_rejection".
    seed : int, optional
        By default drawn from NumPy's global stream.
    dt, clock, when, order : optional
        When the group meets the rest of the network. They do not affect its own events.
    namespace, dtype, name : optional
        As for `NeuronGroup`.
    """

    add_to_magic_network = True

    def __init__(
        self,
        N: int,
        model: Any,
        transitions: Mapping[str, Transition],
        connectivity: Any = None,
        *,
        method: str = "auto",
        seed: int | None = None,
        dt: Any = None,
        clock: Any = None,
        when: str = "thresholds",
        order: int = 0,
        namespace: dict[str, Any] | None = None,
        dtype: Any = None,
        name: str = "markovgroup*",
    ) -> None:
        require_runtime_device(type(self).__name__)
        self._N = check_integer("N", N, 1, 2**31 - 2)
        check_choice("method", method, ("auto", *METHODS))
        self._transitions = _checked_transitions(transitions)
        self.equations = _checked_equations(model)
        graph = as_graph(connectivity, self._N)
        self._adapt_to_weights(graph.weight)
        unit = getattr(connectivity, "dim", DIMENSIONLESS)
        self._weight = Variable("w", unit, dtype=graph.weight.dtype)
        self._seed, self._seed_was_given = resolve_seed(seed), seed is not None
        self._trial, self._needs_seed = 0, False

        Group.__init__(
            self, dt=dt, clock=clock, when=when, order=order, namespace=namespace, name=name
        )
        self.start, self.stop = 0, self._N
        self.events = {"spike": "False"}
        self.codeobj_class = None
        self._create_variables(dtype)
        translator = Translator(self, self._weight, {})
        for label, transition in self._transitions.items():
            translator.rule(label, transition, complete=False)

        first_method = self._likely_method() if method == "auto" else method
        self._engine = Engine(self.name, list(transitions), graph, first_method, method == "auto")
        self._engine.reseed(self._seed)
        self._grid = SpikeGrid(self.variables["_spikespace"].get_value())
        self._operation = MarkovOperation(self, self._engine, self._grid)
        self.contained_objects.append(self._operation)
        record_creation_line(self, self._operation)
        self._enable_group_attributes()

    def _create_variables(self, dtype: Any) -> None:
        self.variables = variables = Variables(self)
        variables.add_constant("N", self._N)
        variables.add_arange("i", self._N, constant=True, read_only=True)
        variables.add_array("_spikespace", size=self._N + 1, dtype=np.int32)
        variables.create_clock_variables(self._clock)
        self._linked_variables = set()
        for name, equation in self.equations.items():
            self._check_name(name)
            shared = "shared" in equation.flags
            options = {"dimensions": equation.dim, "dtype": get_dtype(equation, dtype)}
            if equation.type == SUBEXPRESSION:
                variables.add_subexpression(name, str(equation.expr), scalar=shared, **options)
            elif "linked" in equation.flags:
                self._linked_variables.add(name)
            else:
                variable = WatchedVariable(
                    name,
                    owner=variables.owner,
                    size=1 if shared else self._N,
                    device=variables.device,
                    constant="constant" in equation.flags,
                    scalar=shared,
                    **options,
                )
                variables._add_variable(name, variable)
                variables.device.init_with_zeros(variable, variable.dtype)

    def _check_name(self, name: str) -> None:
        if callable(getattr(type(self), name, None)):
            logger.warn(
                f"'{name}' is also a method of '{self.name}'; read the variable as '{name}_'.",
                "variable_hides_method",
            )
        elif hasattr(type(self), name) or name in vars(self) or name == "indices":
            raise ValueError(f"a variable cannot be called {name!r}, an attribute of every group")

    def _likely_method(self) -> str:
        """Rates form no small set if they follow the time, or a real number that events change."""
        transitions = self._transitions.values()
        written = {
            name.removesuffix("_post")
            for transition in transitions
            for name in assigned_names(transition.effect) | assigned_names(transition.targets)
        }
        read = get_identifiers(" ".join(t.rate for t in transitions if isinstance(t.rate, str)))
        for equation in reversed(self.equations.ordered):
            if equation.varname in read and equation.var_type == FLOAT:
                read |= equation.identifiers
        real = {name for name, equation in self.equations.items() if equation.var_type == FLOAT}
        return "composition_rejection" if read & ({"t"} | (real & written)) else "dca"

    def _check_model(self, run_namespace: Mapping[str, Any]) -> Translator:
        for name in self._linked_variables:
            if name not in self.variables:
                raise TypeError(f"{name!r} is (linked), but has not been set with linked_var")
            if isinstance(self.variables[name], Subexpression):
                raise TypeError(f"{name!r} must be linked to a variable, not to a subexpression")
        self.equations.check_units(self, run_namespace)
        return Translator(self, self._weight, run_namespace)

    def _adapt_to_weights(self, weights: np.ndarray) -> None:
        """Let a preset check the weights and choose its statements by them."""

    def _settle(self, neurons: np.ndarray | None) -> None:
        """Let a preset check or complete what others wrote to these neurons, or to all."""

    def before_run(self, run_namespace: Mapping[str, Any]) -> None:
        require_runtime_device(type(self).__name__)
        if self._needs_seed:
            self._seed, self._needs_seed = resolve_seed(None), False
            self._engine.reseed(self._seed)

    @property
    def method(self) -> str:
        """The sampler in use."""
        return self._engine.method

    @property
    def seed(self) -> int:
        """The seed in use. Setting it starts that seed's stream from the present state."""
        return self._seed

    @seed.setter
    def seed(self, seed: int | None) -> None:
        self._seed, self._seed_was_given = resolve_seed(seed), seed is not None
        self._trial, self._needs_seed = 0, False
        self._engine.reseed(self._seed)

    @property
    def event_counts(self) -> dict[str, int]:
        """How often each transition has happened."""
        return dict(zip(self._transitions, self._engine.work.events.tolist(), strict=True))

    @property
    def num_events(self) -> int:
        """How many transitions have happened."""
        return sum(self.event_counts.values())

    @property
    def spikes(self) -> np.ndarray:
        """The neurons that spiked in the latest step."""
        return self._grid.space[: self._grid.space[-1]]

    def __getitem__(self, item: Any) -> Subgroup:
        return Subgroup(self, *to_start_stop(item, self._N))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} of {self._N} neurons>"

    def _full_state(self) -> dict[str, Any]:
        return {
            **checkpoint.capture(self._engine, self._grid),
            "variables": super()._full_state(),
            "seed": self._seed,
            "trial": self._trial,
            "needs_seed": self._needs_seed,
        }

    def _restore_from_full_state(self, state: dict[str, Any]) -> None:
        ours = {name: size for name, (_, size) in super()._full_state().items()}
        checkpoint.restore(self._engine, self._grid, state, variable_sizes=ours)
        super()._restore_from_full_state(state["variables"])
        if restoring_random_state():
            self._seed, self._needs_seed = state["seed"], state["needs_seed"]
            self._trial = max(self._trial, state["trial"])
        elif self._seed_was_given:
            # Each fresh trial takes the seed's next substream, so a script stays repeatable.
            self._trial = max(self._trial, state["trial"]) + 1
            self._needs_seed = False
            self._engine.reseed(self._seed, self._trial)
        else:
            self._needs_seed = True  # drawn at the next run, after any call of brian2.seed


def _checked_transitions(transitions: Any) -> dict[str, Transition]:
    if not isinstance(transitions, Mapping):
        raise TypeError(f"transitions must be a dict of names to Transition, got {transitions!r}")
    if not 1 <= len(transitions) <= MAX_TRANSITIONS:
        raise ValueError(f"a model has 1 to {MAX_TRANSITIONS} transitions, got {len(transitions)}")
    for name, transition in transitions.items():
        if not isinstance(name, str) or not isinstance(transition, Transition):
            raise TypeError(
                f"transitions maps a name to a Transition, got {name!r}: {transition!r}"
            )
    return dict(transitions)


def _checked_equations(model: Any) -> Equations:
    if not isinstance(model, str | Equations):
        raise TypeError(f"model must be a string or Equations, got {model!r}")
    equations: Any = model
    if isinstance(model, str):
        equations = Equations(list(parse_string_equations(model).values()))
    for name, equation in equations.items():
        # Brian2 reserves these two for NeuronGroup's refractoriness; here the model states its own.
        if name not in ("refractory", "not_refractory"):
            Equations.check_identifier(name)
        if equation.type == DIFFERENTIAL_EQUATION:
            raise ValueError(
                f"{name!r} has a differential equation, but these neurons change only at events; "
                "state it as a transition, or link to a variable of a NeuronGroup"
            )
    equations.check_flags(
        {PARAMETER: ("constant", "shared", "linked"), SUBEXPRESSION: ("shared",)},
        incompatible_flags=[("constant", "linked"), ("shared", "linked")],
    )
    return equations
