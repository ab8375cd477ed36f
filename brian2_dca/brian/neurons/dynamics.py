"""What a group's text tells, before any run, about how its neurons change between events."""

import ast
from collections.abc import Iterable, Mapping
from typing import Any

from brian2 import DEFAULT_FUNCTIONS, Equations, second
from brian2.equations.equations import (
    DIFFERENTIAL_EQUATION,
    FLOAT,
    PARAMETER,
    SUBEXPRESSION,
    parse_string_equations,
)
from brian2.equations.refractory import add_refractoriness
from brian2.units.fundamentalunits import fail_for_dimension_mismatch
from brian2.utils.stringtools import get_identifiers
from scipy import sparse

from brian2_dca.brian.step.neighbours import assigned_names
from brian2_dca.markov.continuous.delays import Delays, as_delays
from brian2_dca.markov.continuous.linear import drive_name
from brian2_dca.markov.continuous.timeline import Timeline
from brian2_dca.markov.graph import Graph, by_source
from brian2_dca.markov.model import Transition
from brian2_dca.markov.state import FITS_IN_CACHE

FROZEN = "unless refractory"


def _line(equation: Any) -> str:
    return f"d{equation.varname}/dt = {' '.join(equation.expr.code.split())}"


def _checked_equations(model: Any, is_refractory: bool) -> Equations:
    if not isinstance(model, str | Equations):
        raise TypeError(f"model must be a string or Equations, got {model!r}")
    parsed: Any = parse_string_equations(model) if isinstance(model, str) else model
    for name, equation in parsed.items():
        # Brian2 reserves these two for its refractoriness. Without that, a model can state its own.
        if is_refractory or name not in ("refractory", "not_refractory"):
            Equations.check_identifier(name)
        if equation.type == DIFFERENTIAL_EQUATION and equation.stochastic_variables:
            raise ValueError(
                f"the equation {_line(equation)!r} has white noise, under which no event time is "
                "exact; give the noise as a transition with a rate, or use a NeuronGroup"
            )
    equations = Equations(list(parsed.values())) if isinstance(model, str) else model
    equations.check_flags(
        {
            PARAMETER: ("constant", "shared", "linked"),
            SUBEXPRESSION: ("shared",),
            DIFFERENTIAL_EQUATION: (FROZEN,),
        },
        incompatible_flags=[("constant", "linked"), ("shared", "linked")],
    )
    return equations


def _checked_delay(label: str, delay: Any, graph: Graph) -> float | Delays:
    where = f"in the delay of transition {label!r}"
    if isinstance(delay, str):
        raise TypeError(
            f"{where}: a delay is a time or a matrix of times, got the string {delay!r}"
        )
    if not sparse.issparse(delay):
        fail_for_dimension_mismatch(delay, second, f"{where}: a delay must be a time")
    try:
        return as_delays(delay, graph)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


class Dynamics:
    def __init__(
        self, model: Any, transitions: Mapping[str, Transition], refractory: Any, graph: Graph
    ) -> None:
        self.refractory = None if refractory is False else refractory
        given = _checked_equations(model, self.refractory is not None)
        self.equations = given if self.refractory is None else add_refractoriness(given)
        #: Each variable that has a differential equation, with that as the user wrote it.
        self.lines = {name: _line(given[name]) for name in sorted(given.diff_eq_names)}
        flagged = (name for name in self.lines if FROZEN in given[name].flags)
        self.frozen = () if self.refractory is None else tuple(flagged)
        self.transitions = transitions
        self.delays = {
            label: _checked_delay(label, transition.delay, graph)
            for label, transition in transitions.items()
            if transition.delay is not None
        }
        rated = [x for x in transitions.values() if x.rate is not None]
        read = self._names_in(text for x in rated for text in (x.rate, x.condition))
        self.is_thinned = bool(read & {"t", *self.lines})
        self.is_continuous = bool(
            self.is_thinned
            or self.lines
            or self.delays
            or self.refractory is not None
            or len(rated) < len(transitions)
        )
        self.graph = by_source(graph) if self.is_continuous else graph
        self.columns = (*self._columns(), *map(drive_name, range(self._most_drives())))

    def _names_in(self, texts: Iterable[Any], only_real: bool = False) -> set[str]:
        """Return the names in these texts, and in the subexpressions that they name."""
        names = get_identifiers("\n".join(text for text in texts if isinstance(text, str)))
        names |= {name.removesuffix(end) for name in names for end in ("_pre", "_post")}
        for equation in reversed(self.equations.ordered):
            if equation.varname in names and equation.type == SUBEXPRESSION:
                names |= (
                    equation.identifiers if equation.var_type == FLOAT or not only_real else set()
                )
        return names

    def _columns(self) -> tuple[str, ...]:
        texts = [self.refractory, *self.lines, *self.lines.values()]
        texts += ["lastspike not_refractory"] * (self.refractory is not None)
        for x in self.transitions.values():
            texts += [x.rate, x.condition, x.effect, x.targets]
        used = [self.equations[x] for x in self._names_in(texts) & self.equations.names]
        kept = (x for x in used if x.type != SUBEXPRESSION and "shared" not in x.flags)
        # Input seldom reads lastspike, so that is the one to go into another cache line.
        return tuple(sorted((x.varname for x in kept), key=lambda x: (x == "lastspike", x)))

    def _most_drives(self) -> int:
        """Count the calls in the equations that may turn out to be timed arrays."""
        used = self._names_in(self.lines.values()) & self.equations.names
        codes = (x.expr.code for name in used if (x := self.equations[name]).expr is not None)
        calls = (node for x in codes for node in ast.walk(ast.parse(" ".join(x.split()))))
        called = (getattr(node.func, "id", None) for node in calls if isinstance(node, ast.Call))
        return sum(name not in DEFAULT_FUNCTIONS for name in called)

    def timeline(self) -> Timeline:
        delays = {k: self.delays[x] for k, x in enumerate(self.transitions) if x in self.delays}
        return Timeline(self.graph, self.columns, len(self.transitions), delays)

    def likely_method(self) -> str:
        """Rates form no small set if they follow a real number that events change. Bounds do."""
        transitions = self.transitions.values()
        written = {
            name.removesuffix("_post")
            for transition in transitions
            for name in assigned_names(transition.effect) | assigned_names(transition.targets)
        }
        read = self._names_in((x.rate for x in transitions), only_real=True)
        real = {name for name, equation in self.equations.items() if equation.var_type == FLOAT}
        if read & real & written and not self.is_thinned:
            return "composition_rejection"
        return "bulk" if len(self.graph.first) > FITS_IN_CACHE else "dca"
