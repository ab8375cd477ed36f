"""A Markov model: as the user states it, and as the printer needs it."""

from collections import Counter
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from brian2_dca.markov.expressions import (
    Expression,
    LookUp,
    State,
    Temporary,
    Time,
    follows_time,
    states_in,
    walk,
)


@dataclass(frozen=True)
class Transition:
    """One kind of random event that can happen to a neuron of a `MarkovGroup`.

    Parameters
    ----------
    rate : str or Quantity
        How often it happens to one neuron, in hertz.
    condition : str, optional
        A boolean expression. Where it is false the rate is zero, and is not evaluated.
    effect : str, optional
        Statements that change the neuron.
    targets : str, optional
        Statements run after `effect`, once for each outgoing connection. As in `Synapses`, they
        see `x_pre`, `x_post`, `i` and `j`; `w` is the connection's weight.
    spike : bool, optional
        Whether the event is a spike for monitors and `Synapses`.
    """

    rate: Any
    _: KW_ONLY
    condition: str | None = None
    effect: str | None = None
    targets: str | None = None
    spike: bool = False

    def __post_init__(self) -> None:
        for part in ("condition", "effect", "targets"):
            if not isinstance(getattr(self, part), str | None):
                raise TypeError(f"{part} must be a string, got {getattr(self, part)!r}")
        if self.spike not in (True, False):
            raise TypeError(f"spike must be True or False, got {self.spike!r}")


@dataclass(frozen=True)
class Statement:
    target: State | Temporary
    expression: Expression
    #: Whether the expression is added to the target rather than assigned to it.
    adds: bool


@dataclass(frozen=True)
class Rule:
    """A checked transition."""

    rate: Expression
    condition: Expression
    effect: tuple[Statement, ...]
    targets: tuple[Statement, ...]
    spike: bool


@dataclass(frozen=True)
class Model:
    rules: tuple[Rule, ...]
    #: The name of the NumPy type of each per-neuron variable in use.
    variables: tuple[tuple[str, str], ...]
    #: The per-neuron variables that no event changes.
    constants: tuple[str, ...]
    values: tuple[str, ...]
    tables: tuple[str, ...]

    @cached_property
    def hazards(self) -> tuple[Expression, ...]:
        """All rates and conditions."""
        return tuple(part for rule in self.rules for part in (rule.rate, rule.condition))

    @cached_property
    def statements(self) -> tuple[Statement, ...]:
        return tuple(line for rule in self.rules for line in rule.effect + rule.targets)

    @cached_property
    def sums(self) -> tuple[str, ...]:
        """The real variables to which connections add input that another statement removes."""
        adding = Counter(line.target for line in self.statements if line.adds)
        return tuple(
            name
            for name, dtype in self.variables
            if dtype.startswith("float") and adding[State(name, "post")]
            if adding[State(name, "post")] + adding[State(name, "own")] > 1
        )

    @cached_property
    def follows_time(self) -> bool:
        """Whether rates can differ in every step, rather than only when a timed array moves on."""
        return any(map(follows_time, self.hazards))

    @cached_property
    def clocked_tables(self) -> tuple[str, ...]:
        """The timed arrays that rates or conditions read at the present time."""
        look_ups = [node for node in walk(*self.hazards) if isinstance(node, LookUp)]
        return tuple(sorted({node.table for node in look_ups if node.arguments[0] == Time()}))

    @cached_property
    def timers(self) -> frozenset[str]:
        """The variables that may hold an event's time, and that rates compare with the time.

        The time that rates see is held from the start of a step, so after `last = t` the age
        `t - last` would be negative. Writing a timer therefore moves that neuron's held time on.
        """
        if Time() not in walk(*(line.expression for line in self.statements)):
            return frozenset()
        read = {state.name for state in states_in(*filter(follows_time, self.hazards))}
        written = {line.target.name for line in self.statements if isinstance(line.target, State)}
        return frozenset(read & written)
