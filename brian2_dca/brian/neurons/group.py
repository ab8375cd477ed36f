"""Event-driven neurons whose model is a set of transitions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from brian2 import DimensionMismatchError, SpikeSource, Synapses
from brian2.core.variables import Subexpression, Variable
from brian2.equations.equations import (
    SUBEXPRESSION,
)
from brian2.groups.group import get_dtype
from brian2.units.fundamentalunits import DIMENSIONLESS
from scipy import sparse

from brian2_dca.brian.neurons.attachments import Attachments
from brian2_dca.brian.neurons.dynamics import Dynamics
from brian2_dca.brian.neurons.language import MAX_TRANSITIONS, Translator
from brian2_dca.brian.neurons.planner import MarkovPlanner
from brian2_dca.brian.step.objects import KernelGroup, logger
from brian2_dca.brian.step.running import objects_being_prepared
from brian2_dca.brian.step.seeds import Seed
from brian2_dca.brian.step.variables import OwnVariable, add_spike_space, linked_names
from brian2_dca.brian.step.writes import OutsideWrites
from brian2_dca.checks import check_choice, check_integer, check_threads
from brian2_dca.markov import checkpoint
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.graph import as_graph
from brian2_dca.markov.model import Transition
from brian2_dca.rng.seeds import resolve_seed
from brian2_dca.sampling.methods import METHODS

#: The values with which a `NeuronGroup` starts.
NEVER_SPIKED = {"lastspike": np.float64(-1e4), "not_refractory": np.True_}


class MarkovGroup(KernelGroup, SpikeSource):
    """Neurons that change state at random, exact times, at a cost that follows their events.

    Parameters
    ----------
    N : int
        The number of neurons.
    model : str or Equations
        Parameters, which may be ``(constant)``, ``(shared)`` or ``(linked)``, subexpressions, and
        linear differential equations, which may be ``(unless refractory)``.
    transitions : dict of str to Transition
        What can happen to a neuron, by name.
    connectivity : sparse matrix, array or networkx graph, optional
        The connections within the group, which are copied. Rows are presynaptic.
    refractory : Quantity or str, optional
        The time after a spike for which transitions that spike are closed.
    method : str, optional
        The sampler. "auto" takes "dca", or "bulk" for a large group, while the rates form a small
        set, and otherwise "composition_rejection". A model in continuous time needs none.
    seed : int, optional
        By default drawn from NumPy's global stream, when the first run starts.
    threads : int, optional
        The number of threads, or -1 for one on each core. It never changes a result. Only a model
        in continuous time whose connections all have a delay can use more than one.
    dt, clock, when, order : optional
        When the group meets the rest of the network. They do not affect its own events.
    namespace, dtype, name : optional
        As for `NeuronGroup`.

    Examples
    --------
    >>> opening = dca.Transition("1/ms", condition="not is_open", effect="is_open = True")
    >>> closing = dca.Transition("3/ms", condition="is_open", effect="is_open = False")
    >>> gates = dca.MarkovGroup(10**5, "is_open : boolean", {"a": opening, "b": closing}, seed=1)
    >>> Network(gates).run(5*ms)
    >>> print(round(gates.is_open[:].mean(), 2))
    0.25
    """

    #: Statements by which a preset completes what synapses or an input have written.
    _after_input: str | None = None

    def __init__(
        self,
        N: int,
        model: Any,
        transitions: Mapping[str, Transition],
        connectivity: Any = None,
        *,
        refractory: Any = False,
        method: str = "auto",
        seed: int | None = None,
        threads: int = 1,
        dt: Any = None,
        clock: Any = None,
        when: str = "thresholds",
        order: int = 0,
        namespace: dict[str, Any] | None = None,
        dtype: Any = None,
        name: str = "markovgroup*",
    ) -> None:
        N = check_integer("N", N, 1, 2**31 - 2)
        threads = check_threads(threads)
        check_choice("method", method, ("auto", *METHODS))
        self._transitions = _checked_transitions(transitions)
        if isinstance(connectivity, Synapses):
            raise TypeError(
                "connectivity takes a matrix or a graph, not Synapses; make the group without it, "
                "and connect it with ExactSynapses"
            )
        graph = as_graph(connectivity, N)
        self._adapt_to_weights(graph.weight)
        self._dynamics = Dynamics(model, self._transitions, refractory, graph)
        graph = self._dynamics.graph
        self.equations = self._dynamics.equations
        unit = getattr(connectivity, "dim", DIMENSIONLESS)
        self._weight = Variable("w", unit, dtype=graph.weight.dtype)
        seed = None if seed is None else resolve_seed(seed)
        first_method = self._dynamics.likely_method() if method == "auto" else method

        KernelGroup.__init__(
            self, N, dt=dt, clock=clock, when=when, order=order, namespace=namespace, name=name
        )
        timeline = self._dynamics.timeline() if self._dynamics.is_continuous else None
        parts = list(transitions), self._dynamics.columns, graph, timeline
        self._engine = Engine(self.name, *parts, first_method, method == "auto", threads)
        writes = OutsideWrites(self._engine.inbox)
        self._create_variables(dtype, writes)
        self._check_early(connectivity)
        self._seed, self._trial = Seed(seed, self._engine.reseeding), 0
        self._has_warned = False
        self._planner = MarkovPlanner(self, self._engine, self._seed, writes)
        self.contained_objects.append(self._planner)
        self._open()

    def _create_variables(self, dtype: Any, writes: OutsideWrites) -> None:
        add_spike_space(self)
        initial = {} if self._dynamics.refractory is None else NEVER_SPIKED
        for name, equation in self.equations.items():
            self._check_name(name)
            shared, kind = "shared" in equation.flags, get_dtype(equation, dtype)
            options = {"dimensions": equation.dim, "scalar": shared}
            if equation.type == SUBEXPRESSION:
                self.variables.add_subexpression(name, str(equation.expr), dtype=kind, **options)
            elif "linked" in equation.flags:
                linked_names(self).add(name)
            else:
                value = initial.get(name, np.zeros((), dtype=kind))
                data = np.full((1, 1 if shared else len(self)), value)
                constant = "constant" in equation.flags
                OwnVariable(self, name, data, constant=constant, **options).lender = writes.lend
        for name in self._dynamics.frozen:
            self.variables[name].set_conditional_write(self.variables["not_refractory"])

    def _check_name(self, name: str) -> None:
        if callable(getattr(type(self), name, None)):
            logger.warn(
                f"'{name}' is also a method of '{self.name}'; read the variable as '{name}_'.",
                "variable_hides_method",
            )
        elif hasattr(type(self), name) or name in vars(self) or name == "indices":
            raise ValueError(f"a variable cannot be called {name!r}, an attribute of every group")

    def _adapt_to_weights(self, weights: np.ndarray) -> None:
        """Let a preset check the weights and choose its statements by them."""

    def _check_early(self, connectivity: Any) -> None:
        try:
            Translator(self, {}).check_early(self._transitions)
        except DimensionMismatchError as error:
            if not (sparse.issparse(connectivity) and "in the targets" in error.desc):
                raise
            hint = (
                "; note that a sparse matrix keeps no unit: times mV it holds volts, as plain "
                "numbers, for which targets need w*volt"
            )
            raise DimensionMismatchError(error.desc + hint, *error.dims) from None
        if len(self._engine.graph.target) and not any(
            x.targets for x in self._transitions.values()
        ):
            logger.warn(
                f"The connectivity of '{self.name}' does nothing, since no transition has targets.",
                "idle_connectivity",
            )

    def _transitions_of(self, event: str) -> np.ndarray:
        """Return for each transition whether it is such an event."""
        items = self._transitions.items()
        found = np.array([name == event or event == "spike" and x.spike for name, x in items], bool)
        if not found.any():
            known = ", ".join(map(repr, self._transitions))
            raise ValueError(f"{self.name!r} has no event {event!r}; its transitions are {known}")
        return found

    def _translator(self, run_namespace: Mapping[str, Any]) -> Translator:
        return Translator(self, run_namespace)

    def before_run(self, run_namespace: Mapping[str, Any]) -> None:
        self._back_end.will_write(self)
        for name in linked_names(self):
            if name not in self.variables:
                raise TypeError(f"{name!r} is (linked), but has not been set with linked_var")
            if isinstance(self.variables[name], Subexpression):
                raise TypeError(f"{name!r} must be linked to a variable, not to a subexpression")
        self.equations.check_units(self, run_namespace)
        attached = Attachments(self, objects_being_prepared())
        translator = self._translator(run_namespace)
        model = translator.model(self._transitions, partial(attached.translate, translator))
        self._planner.load(self, attached, translator, model)
        self._seed.start_using()

    def _review(self) -> None:
        self._planner.review()
        repeater = self._engine.grid.state.repeater
        if repeater and self._planner.grid.is_wanted and not self._has_warned:
            self._has_warned = True
            logger.warn(
                f"Neuron {repeater - 1} of '{self.name}' fired more than once in a time step. "
                "ExactSpikeMonitor has the true times; SpikeMonitor and Synapses get the extra "
                f"spikes in the following steps. Use a smaller dt than {self.clock.dt}.",
                "repeated_spike",
            )

    @property
    def method(self) -> str:
        """The sampler in use."""
        return self._engine.method.name

    @property
    def seed(self) -> int:
        """The seed in use. Setting it starts that seed's stream from the present state."""
        return self._seed.get()

    @seed.setter
    def seed(self, seed: int | None) -> None:
        self._seed.set(seed)
        self._trial = 0

    @property
    def event_counts(self) -> dict[str, int]:
        """How often each transition has happened."""
        self._back_end.require_results("the number of events")
        return dict(zip(self._transitions, self._engine.loop.events.tolist(), strict=True))

    @property
    def num_events(self) -> int:
        """How many transitions have happened."""
        return sum(self.event_counts.values())

    @property
    def spikes(self) -> np.ndarray:
        """The neurons that spiked in the latest step."""
        return self._planner.grid.latest()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} of {len(self)} neurons>"

    def _capture(self) -> dict[str, Any]:
        seed = self._seed.next_value
        return {
            "variables": self._capture_as_brian(),  # first, which brings them up to date
            **checkpoint.capture(self._engine),
            "seed": seed,
            "trial": self._trial,
            "needs_seed": seed is None,
        }

    def _adopt(self, state: dict[str, Any]) -> None:
        ours = {name: size for name, (_, size) in self._capture_as_brian().items()}
        checkpoint.restore(self._engine, state, ours, self._dynamics.timeline)
        self._planner.grid.forget_readers()
        self._adopt_as_brian(state["variables"])
        self._trial = max(self._trial, state["trial"])
        replay = self._seed.restore(None if state["needs_seed"] else state["seed"])
        if not replay and self._seed.is_given:
            # Each fresh trial takes the seed's next substream, so a script stays repeatable.
            self._trial += 1
            self._back_end.perform(self._engine.reseeding(self._seed.get(), self._trial))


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
