"""Reading gates and kinetic schemes from the blocks that BREAKPOINT solves.

Each reader emits the block without the channels' equations, and with assignments of their rates.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import networkx as nx

from brian2_dca.nmodl.analysis.algebra import (
    ONE,
    ZERO,
    binary,
    call,
    divide,
    multiply,
    product,
    split_linear,
    subtract,
    total,
)
from brian2_dca.nmodl.analysis.emitter import Emitter
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.channels.chain import Link, Part, Rate
from brian2_dca.nmodl.channels.polynomial import Expansion, Opaque, Value, is_constant, states_of
from brian2_dca.nmodl.errors import NmodlError
from brian2_dca.nmodl.syntax import tree as s

#: A rate that is a difference may fall this far below zero, relative to its terms, by rounding.
ROUNDING = 1e-13
#: An update that leaves less of the old value than this is a jump to the steady state.
LEAST_MEMORY = 1e-16


def refuse(reason: str, line: int) -> NmodlError:
    return NmodlError(f"channels= needs a Markov chain, but {reason}", line)


def connected(names: Iterable[str], groups: Iterable[Iterable[str]]) -> list[list[str]]:
    """Split `names` into the sets that `groups` tie together, all in the order of `names`."""
    sets = nx.utils.UnionFind()
    for group in groups:
        sets.union(*group)
    components: dict[str, list[str]] = {}
    for name in names:
        components.setdefault(sets[name], []).append(name)
    return list(components.values())


def species(node: s.Reaction) -> list[str]:
    return [term.species.name for term in node.left + node.right]


def _is_linear(value: Value) -> bool:
    return not isinstance(value, Opaque) and all(len(monomial) <= 1 for monomial in value)


def _nonlinearity(value: Value) -> str:
    if isinstance(value, Opaque):
        return value.reason
    return "has the nonlinear term " + next("*".join(m) for m in value if len(m) > 1)


def _line_of(state: str, body: s.Body) -> int:
    targets = (x for x in s.walk(body) if isinstance(x, s.Derivative | s.Assign))
    return next(x.line for x in targets if x.target.name == state)


class Kinetics:
    """Collects the parts that hold the states `wanted`.

    `states` are all that could be shares, and `driven` tells which block sets each of those that
    events change.
    """

    def __init__(
        self,
        out: Emitter,
        mechanism: Mechanism,
        states: Sequence[str],
        wanted: Collection[str],
        driven: Mapping[str, str],
        parameters: Mapping[str, float],
    ) -> None:
        self.out = out
        self.mechanism = mechanism
        self.states = states
        self.wanted = wanted
        self.driven = driven
        self.parameters = parameters
        self.parts: list[Part] = []
        self.hidden: list[str] = []
        self.totals: list[s.Statement] = []  # to be computed before the first draw as well
        self.exponents: dict[str, float] = {}

    def variable(self, stem: str) -> s.Name:
        self.hidden.append(f"_{stem}{len(self.hidden)}")
        return s.Name(self.hidden[-1])

    def rate(self, description: str, line: int, value: s.Expression) -> Rate:
        name = self.variable("rate")
        self.out.assign(name, value)
        return Rate(name.name, description, line)

    def expand(
        self, body: s.Body, states: Iterable[str], dropped: Collection[str] = ()
    ) -> Expansion:
        noise = Opaque("has white noise, so the file has noise of its own", 0)
        opaque = dict.fromkeys(self.mechanism.noise, noise)
        expansion = Expansion(self.out, states, self.parameters, opaque)
        expansion.refuses_draws, expansion.dropped = True, dropped
        expansion.run(body)
        self.exponents |= expansion.exponents
        return expansion

    def difference(self, terms: Sequence[s.Expression]) -> s.Expression:
        """Sum terms that may cancel. What only rounding makes negative is zero."""
        terms = [self.out.atom(term) for term in terms if term != ZERO]
        value = self.out.atom(total(terms))
        if len(terms) < 2:
            return value
        noise = multiply(-ROUNDING, total(call("fabs", term) for term in terms))
        return call("select", binary(">", value, noise), call("max", value, 0), value)

    def gate(self, state: str, line: int, opening: s.Expression, closing: s.Expression) -> None:
        forward = self.rate(f"the opening rate of {state}", line, opening)
        backward = self.rate(f"the closing rate of {state}", line, closing)
        self.parts.append(Part((None, state), (Link(0, 1, forward, backward),)))

    def read(self, body: s.Body) -> None:
        kinds = {type(node) for node in s.walk(body)}
        if s.Reaction in kinds:
            self.read_kinetic(body)
        elif s.Derivative in kinds:
            self.read_derivative(body)
        else:
            self.read_procedure(body)

    # DERIVATIVE

    def coupled_states(self, body: s.Body, own: Sequence[str]) -> list[str]:
        """The wanted states, and those with which they form a linear system, if they do."""
        with self.out.capture():
            values = self.expand(body, own).values
        found = [x for x in own if x in self.wanted]
        for state in found:
            if not _is_linear(values[f"{state}'"]):
                return [x for x in own if x in self.wanted]
            found += sorted(states_of(values[f"{state}'"]).difference(found))
        return [x for x in own if x in found]

    def refuse_filters(self, body: s.Body, own: Sequence[str]) -> None:
        """A transmitter multiplies the closed share. What events merely add to is a conductance."""
        with self.out.capture():
            values = self.expand(body, [*own, *self.driven]).values
        for state in own:
            value = values[f"{state}'"]
            if _is_linear(value) and (inputs := sorted(states_of(value).difference(own))):
                cause = f"{state} only filters {inputs[0]}, which is {self.driven[inputs[0]]}"
                raise refuse(cause, _line_of(state, body))

    def read_derivative(self, body: s.Body) -> None:
        targets = {x.target.name for x in s.walk(body) if isinstance(x, s.Derivative)}
        own = self.coupled_states(body, [x for x in self.states if x in targets])
        self.refuse_filters(body, own)
        values = self.expand(body, [*own, *self.wanted], dropped=own).values
        slopes = {}
        for state in own:
            value, line = values[f"{state}'"], _line_of(state, body)
            if isinstance(value, Opaque) or not _is_linear(value):
                raise refuse(f"the equation of {state} {_nonlinearity(value)}", line)
            if foreign := sorted(states_of(value).difference(own)):
                raise refuse(f"{state} depends on {foreign[0]}, which another block solves", line)
            slopes[state] = value
        for group in connected(own, ([x, *states_of(value)] for x, value in slopes.items())):
            self.master_equation({x: slopes[x] for x in group}, _line_of(group[0], body))

    def master_equation(self, slopes: Mapping[str, Mapping], line: int) -> None:
        """Read x' = Ax + c as transitions among the states and their rest, 1 - sum(x)."""
        names = list(slopes)

        def terms(source: str | None, target: str | None) -> list[s.Expression]:
            if target is None:
                return [subtract(ZERO, term) for x in names for term in terms(source, x)]
            return [slopes[target].get(m, ZERO) for m in ([(), (source,)] if source else [()])]

        if len(names) == 1:
            (x,) = names
            self.gate(x, line, self.difference(terms(None, x)), self.difference(terms(x, None)))
            return
        states, links = (None, *names), []
        for b, second in enumerate(states):
            for a, first in enumerate(states[:b]):
                if any(term != ZERO for term in terms(first, second) + terms(second, first)):
                    rates = (
                        self.rate(_transition(x, y), line, self.difference(terms(x, y)))
                        for x, y in ((first, second), (second, first))
                    )
                    links.append(Link(a, b, *rates))
        self.parts.append(Part(states, tuple(links)))

    # PROCEDURE

    def read_procedure(self, body: s.Body) -> None:
        """An update x = a + b*x is the step of a gate with b = exp(-(alpha + beta) dt)."""
        out = self.out
        own = [x for x in self.states if x in self.wanted and x in s.assigned_in(body)]
        old = [out.variable("old", s.Name(state)) for state in own]
        values = self.expand(body, self.wanted).values
        for state, before in zip(own, old, strict=True):
            value, line = values[state], _line_of(state, body)
            if isinstance(value, Opaque) or not _is_linear(value):
                raise refuse(f"the update of {state} {_nonlinearity(value)}", line)
            if others := sorted(states_of(value) - {state}):
                raise refuse(f"the update of {state} depends on {others[0]}", line)
            a, b = value.get((), ZERO), value[state,]
            closes = self.difference([ONE, subtract(ZERO, a), subtract(ZERO, b)])
            memory = out.atom(
                call("select", binary(">", b, -ROUNDING), call("max", b, LEAST_MEMORY), b)
            )
            speed = divide(call("log", memory), multiply(subtract(memory, 1), s.Name("dt")))
            speed = out.atom(
                call("select", binary("==", memory, 1), divide(1, s.Name("dt")), speed)
            )
            out.line = line
            overshoot = f"the update of {state} overshoots its steady state; try a smaller dt"
            out.fail_if(binary("<", memory, 0), overshoot)
            self.gate(state, line, multiply(a, speed), multiply(closes, speed))
            out.assign(s.Name(state), before)

    # KINETIC

    def read_kinetic(self, body: s.Body) -> None:
        variables = self.mechanism._variables.values()
        states = [x for v in variables if v.role == "state" for x in v.elements]
        reactions = [x for x in s.walk(body) if isinstance(x, s.Reaction)]
        ties = [[x for x in species(reaction) if x in states] for reaction in reactions]
        groups = connected((x for x in states if any(x in tie for tie in ties)), ties)
        groups = [group for group in groups if any(x in self.wanted for x in group)]
        scheme = _Scheme(self, groups, states)
        body = scheme.translate(body)
        for name in scheme.rates:
            self.out.assign(s.Name(name), ZERO)  # for a reaction under a condition
        values = self.expand(body, [*scheme.group_of, *self.wanted]).values
        for name, rate in scheme.rates.items():
            value = values.get(name, {})
            if not is_constant(value):
                states_used = ", ".join(sorted(states_of(value)))
                why = value.reason if isinstance(value, Opaque) else f"depends on {states_used}"
                raise refuse(f"the scheme is nonlinear: {rate.description} {why}", rate.line)
        if scheme.group_of and (flux := {"f_flux", "b_flux"} & s.names_in(body)):
            line = next(x.line for x in body if flux & s.names_in(x))
            raise refuse("the block uses the flux of a reaction, as a pump does", line)
        for k, group in enumerate(groups):
            amount, remainder = scheme.laws.get(k) or (self.variable("total"), None)
            self.parts.append(Part(tuple(group), tuple(scheme.links[k]), 1, amount.name, remainder))


def _transition(source: str | None, target: str | None) -> str:
    return f"the rate from {source or 'the rest'} to {target or 'the rest'}"


class _Scheme:
    """Turns the reactions among `groups` of states into links, and leaves the others alone."""

    def __init__(self, kinetics: Kinetics, groups: list[list[str]], states: list[str]) -> None:
        self.kinetics = kinetics
        self.groups = groups
        self.states = states
        self.group_of = {x: k for k, group in enumerate(groups) for x in group}
        self.links: list[list[Link]] = [[] for _ in groups]
        self.rates: dict[str, Rate] = {}
        self.laws: dict[int, tuple[s.Name, int]] = {}

    def translate(self, body: s.Body) -> s.Body:
        result: list[s.Statement] = []
        for node in body:
            if isinstance(node, s.If):
                then, otherwise = self.translate(node.then), self.translate(node.otherwise)
                result.append(replace(node, then=then, otherwise=otherwise))
            elif isinstance(node, s.Reaction) and self.group_of.keys() & species(node):
                result += self.reaction(node)
            elif isinstance(node, s.Conserve) and self.group_of.keys() & s.names_in(node.left):
                result.append(self.conserve(node))
            elif isinstance(node, s.Flux) and node.target.name in self.group_of:
                raise refuse(f"a flux adds to {node.target.name}", node.line)
            elif isinstance(node, s.Compartment) and self.group_of.keys() & node.species:
                raise refuse(f"COMPARTMENT makes {node.species[0]} a concentration", node.line)
            else:
                result.append(node)
        return tuple(result)

    def reaction(self, node: s.Reaction) -> list[s.Statement]:
        ends, speeds = [], []
        for side, constant in ((node.left, node.forward), (node.right, node.backward)):
            factors = [term.species for term in side for _ in range(term.count)]
            states = [x.name for x in factors if x.name in self.states]
            if len(states) > 1:
                raise refuse(f"the scheme is nonlinear: {' + '.join(states)} react", node.line)
            if not states:
                raise refuse("this reaction creates or removes channels", node.line)
            if states[0] not in self.kinetics.states:
                cause = f"{states[0]} is a concentration or is set outside the scheme"
                raise refuse(cause, node.line)
            ends.append(states[0])
            speeds.append(product([constant, *(x for x in factors if x.name not in self.states)]))
        names = [self.kinetics.variable("rate") for _ in ends]
        rates = [
            Rate(name.name, _transition(*way), node.line)
            for name, way in zip(names, (ends, ends[::-1]), strict=True)
        ]
        self.rates |= {rate.variable: rate for rate in rates}
        k = self.group_of[ends[0]]
        source, target = map(self.groups[k].index, ends)
        self.links[k].append(Link(source, target, *rates))
        return [s.Assign(x, value, line=node.line) for x, value in zip(names, speeds, strict=True)]

    def conserve(self, node: s.Conserve) -> s.Statement:
        k = next(self.group_of[x] for x in sorted(s.names_in(node.left)) if x in self.group_of)
        group = self.groups[k]
        terms, rest = split_linear(node.left, self.states) or ({}, ONE)
        if terms != dict.fromkeys(group, ONE) or rest != ZERO or k in self.laws:
            raise refuse(f"CONSERVE is not the plain sum of {', '.join(group)}", node.line)
        if any("." in name for name in s.names_in(node.total)):
            raise refuse("the total of CONSERVE is computed inside the block", node.line)
        amount = self.kinetics.variable("total")
        self.laws[k] = amount, group.index(list(terms)[-1])
        self.kinetics.totals.append(s.Assign(amount, node.total, line=node.line))
        return self.kinetics.totals[-1]
