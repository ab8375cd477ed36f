"""A Markov model: as the user states it, and as the printer needs it."""

from collections import Counter
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from brian2_dca.markov.expressions import (
    Apply,
    Element,
    Expression,
    LookUp,
    State,
    Temporary,
    Weight,
    states_in,
    varies,
    walk,
)
from brian2_dca.markov.functions import RANDOM_FUNCTIONS


@dataclass(frozen=True)
class Transition:
    """One kind of event that can happen to a neuron of a `MarkovGroup`.

    Parameters
    ----------
    rate : str or Quantity, optional
        How often it happens to one neuron, in hertz. Without a rate, it happens at the first moment
        at which `condition` holds.
    condition : str, optional
        A boolean expression. Where it is false the rate is zero, and is not evaluated.
    effect : str, optional
        Statements that change the neuron.
    targets : str, optional
        Statements run after `effect`, once for each outgoing connection. As in `Synapses`, they
        see `x_pre`, `x_post`, `i` and `j`; `w` is the connection's weight.
    spike : bool, optional
        Whether the event is a spike for monitors and `Synapses`.
    delay : Quantity or sparse matrix, optional
        The time after which `targets` run: one for all connections, or a matrix with the pattern of
        the connectivity. A sparse matrix is in seconds.

    Examples
    --------
    >>> fire = dca.Transition("r*exp(v)", effect="v = 0", targets="v += w", spike=True)
    >>> group = dca.MarkovGroup(2, "v : 1\\nr : Hz", {"fire": fire}, [[0, 0.5], [0.5, 0]])
    """

    rate: Any = None
    _: KW_ONLY
    condition: str | None = None
    effect: str | None = None
    targets: str | None = None
    spike: bool = False
    delay: Any = None

    def __post_init__(self) -> None:
        for part in ("condition", "effect", "targets"):
            if not isinstance(getattr(self, part), str | None):
                raise TypeError(f"{part} must be a string, got {getattr(self, part)!r}")
        if self.spike not in (True, False):
            raise TypeError(f"spike must be True or False, got {self.spike!r}")
        if self.rate is None and not (self.condition or "").strip():
            raise ValueError("a transition needs a rate, or a condition at which it happens")
        if self.delay is not None and not self.targets:
            raise ValueError("delay postpones a transition's targets, but this one has none")

    def __getstate__(self) -> dict[str, Any]:
        # Results folders hold the hash of this state, and some come from before there were delays.
        return {k: x for k, x in vars(self).items() if k != "delay" or x is not None}


@dataclass(frozen=True)
class Statement:
    target: State | Element | Temporary
    expression: Expression
    #: Whether the expression is added to the target rather than assigned to it.
    adds: bool
    #: A boolean without which the statement is left out.
    guard: State | None = None


@dataclass(frozen=True)
class Rule:
    """A checked transition."""

    rate: Expression | None
    condition: Expression
    effect: tuple[Statement, ...]
    targets: tuple[Statement, ...]
    spike: bool

    @property
    def hazards(self) -> tuple[Expression, ...]:
        return (self.condition,) if self.rate is None else (self.rate, self.condition)


@dataclass(frozen=True)
class Equation:
    """d(name)/dt = scale * (own * name + constant + each input times its coefficient)."""

    name: str
    scale: Expression
    own: Expression | None
    constant: Expression | None
    inputs: tuple[tuple[str, Expression], ...]

    @property
    def parts(self) -> tuple[Expression, ...]:
        """All coefficients. They are constant between events."""
        parts = self.scale, self.own, self.constant, *(term for _, term in self.inputs)
        return tuple(part for part in parts if part is not None)


@dataclass(frozen=True)
class Pathway:
    """What a spike does to one synapse and its target. `synapses` prefixes their arguments."""

    synapses: str
    is_post: bool
    statements: tuple[Statement, ...]
    #: The event-driven equations, each with the array that has its variable.
    equations: tuple[tuple[Equation, Element], ...] = ()
    #: Whether it needs the present values of the source.
    peeks: bool = False


@dataclass(frozen=True)
class Model:
    rules: tuple[Rule, ...]
    #: The name of the NumPy type of each per-neuron variable in use.
    variables: tuple[tuple[str, str], ...]
    #: The per-neuron variables that no event changes.
    constants: tuple[str, ...]
    #: The shared numbers, each with "bool", "int64" or "float64".
    values: tuple[tuple[str, str], ...]
    tables: tuple[str, ...]
    #: The variables in a neuron's row, in order.
    columns: tuple[str, ...] = ()
    links: tuple[str, ...] = ()
    #: The values that go into the journal with an event.
    recorded: tuple[Expression, ...] = ()
    #: The rest is for models in continuous time.
    equations: tuple[Equation, ...] = ()
    refractory: Expression | None = None
    #: The timed arrays in equations, each with the hidden variable that holds its present value.
    drives: tuple[tuple[str, LookUp], ...] = ()
    #: The variables that stand still, and ignore input, while a neuron is refractory.
    frozen: tuple[str, ...] = ()
    #: Those that lead to the group, and the further arguments that they name.
    pathways: tuple[Pathway, ...] = ()
    arrays: tuple[str, ...] = ()
    #: Whether others must be able to act between an event and its effect.
    may_defer: bool = False
    #: Whether the first transition happens at given times. The variable `last_given` has the last.
    is_given: bool = False

    @cached_property
    def in_rows(self) -> tuple[tuple[str, str], ...]:
        """The variables that are columns. Others, which no rule has, stay in Brian2's arrays."""
        return tuple(x for x in self.variables if x[0] in self.columns)

    @cached_property
    def hazards(self) -> tuple[Expression, ...]:
        """All rates and conditions."""
        return tuple(part for rule in self.rules for part in rule.hazards)

    @cached_property
    def between_events(self) -> tuple[Expression, ...]:
        """All that is read other than at an event."""
        period = () if self.refractory is None else (self.refractory,)
        parts = (x for equation in self.equations for x in equation.parts)
        return *self.hazards, *period, *parts, *(drive for _, drive in self.drives)

    @cached_property
    def moving(self) -> frozenset[str]:
        return frozenset(equation.name for equation in self.equations)

    def varies(self, node: Expression) -> bool:
        return varies(node, self.moving)

    @cached_property
    def is_thinned(self) -> bool:
        """Whether any rate varies between events."""
        rated = (rule for rule in self.rules if rule.rate is not None)
        return any(self.varies(part) for rule in rated for part in rule.hazards)

    @cached_property
    def statements(self) -> tuple[Statement, ...]:
        own = (line for rule in self.rules for line in rule.effect + rule.targets)
        return *own, *(line for pathway in self.pathways for line in pathway.statements)

    @cached_property
    def triggered(self) -> frozenset[int]:
        """The transitions that happen when a condition comes to hold."""
        found = frozenset(k for k, rule in enumerate(self.rules) if rule.rate is None)
        return found - {0} if self.is_given else found

    @cached_property
    def is_random(self) -> bool:
        nodes = walk(*(line.expression for line in self.statements))
        draws = any(isinstance(x, Apply) and x.operation in RANDOM_FUNCTIONS for x in nodes)
        return draws or any(rule.rate is not None for rule in self.rules)

    @cached_property
    def has_triggers(self) -> bool:
        return any(rule.rate is None for rule in self.rules)

    @cached_property
    def written(self) -> frozenset[str]:
        """The variables that events write."""
        names = {line.target.name for line in self.statements if isinstance(line.target, State)}
        return frozenset(names | ({"lastspike", "not_refractory"} if self.refractory else set()))

    @cached_property
    def read_at_source(self) -> frozenset[str]:
        """The variables that `targets` read as `x_pre`."""
        read = states_in(*(line.expression for rule in self.rules for line in rule.targets))
        return frozenset(state.name for state in read if state.side == "own")

    @cached_property
    def reads_weight(self) -> bool:
        return Weight() in walk(*(line.expression for line in self.statements))

    @cached_property
    def sums(self) -> tuple[str, ...]:
        """The real variables to which connections add input that another statement removes."""
        adding = Counter(line.target for line in self.statements if line.adds)
        return tuple(
            name
            for name, dtype in self.in_rows
            if dtype.startswith("float") and adding[State(name, "post")] and name not in self.moving
            if adding[State(name, "post")] + adding[State(name, "own")] > 1
        )
