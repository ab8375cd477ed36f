"""From a deterministic mechanism to its Markov chains, and to the mechanism that goes with them.

BREAKPOINT tells what a channel is. Each current is expanded to a polynomial in the states, and the
gates and schemes that meet in one term belong to one channel: m³h is a channel with three m and
one h. In the new mechanism each term is the share of channels that conduct, and the solved blocks
compute rates in place of states.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from brian2_dca.nmodl.analysis.algebra import product
from brian2_dca.nmodl.analysis.flatten import Flattener, flatten
from brian2_dca.nmodl.analysis.model import Mechanism, Variable
from brian2_dca.nmodl.channels.chain import Chain, Part
from brian2_dca.nmodl.channels.kinetics import Kinetics, connected, refuse, species
from brian2_dca.nmodl.channels.polynomial import (
    Expansion,
    Monomial,
    Opaque,
    Polynomial,
    is_constant,
    states_of,
)
from brian2_dca.nmodl.errors import NmodlError, in_file
from brian2_dca.nmodl.solvers.lowering import lower
from brian2_dca.nmodl.solvers.methods import solve
from brian2_dca.nmodl.syntax import tree as s

MAX_STATES = 1024


@dataclass(frozen=True)
class Extraction:
    """`exponents` holds the parameters on whose values the chains rest, in the file's units."""

    mechanism: Mechanism
    chains: tuple[Chain, ...]
    exponents: Mapping[str, float]


class _Extractor:
    def __init__(self, mechanism: Mechanism, overrides: Mapping[str, float]) -> None:
        self.mechanism = mechanism
        self.phases = lower(mechanism).phases
        written = {name for phase in self.phases.values() for name in phase.outputs}
        parameters = {**mechanism.parameters, **overrides}
        self.parameters = {k: x for k, x in parameters.items() if k not in written and x == x}
        self.exponents: dict[str, float] = {}
        self.breakpoint = flatten(mechanism, solve, mechanism._breakpoint)
        self.out = Flattener(mechanism, solve)
        self.solved: list[tuple[s.Solve, s.Block, s.Body]] = []
        for node in mechanism._advance:
            assert isinstance(node, s.Solve)
            block = mechanism._blocks[node.block]
            with self.out.capture() as body:
                self.out.inline(block, [])
            self.solved.append((node, block, tuple(body)))
        self.variables = {x: v for v in mechanism._variables.values() for x in v.elements}
        self.driven: dict[str, str] = {}
        self.unclear: dict[str, Opaque] = {}
        self.obstacles = {
            x: self.obstacle(x) for x, v in self.variables.items() if v.role == "state"
        }
        self.states = [x for x, obstacle in self.obstacles.items() if not obstacle]

    def follow(
        self, body: s.Body, states: Collection[str], opaque: Mapping[str, Opaque] | None = None
    ) -> Expansion:
        expansion = Expansion(Flattener(self.mechanism, solve), states, self.parameters, opaque)
        expansion.run(body)
        return expansion

    def obstacle(self, state: str) -> str | None:
        """Why a state is no share of channels, and so stays deterministic.

        One that may well be meant as a gate also goes into `unclear`, so that a current which uses
        it is refused, and does not silently lack its noise.
        """
        variable = self.variables[state]

        def set_in(phase: str) -> bool:
            return phase in self.phases and bool(
                {state, variable.name} & self.phases[phase].outputs
            )

        if state in self.mechanism._ions:
            return "is a concentration"
        for phase, name in (("receive", "NET_RECEIVE"), ("post", "POST_EVENT")):
            if set_in(phase):
                self.driven[state] = f"set by {name}"
                return f"is set by {name}, so it is no share of a fixed number of channels"
        homes = ["BREAKPOINT"] * set_in("current")
        for node, block, body in self.solved:
            nodes = list(s.walk(body))
            reacts = any(isinstance(x, s.Reaction) and state in species(x) for x in nodes)
            flows = any(isinstance(x, s.Derivative) and x.target.name == state for x in nodes)
            assigned = state in s.assigned_in(body)
            if (flows or assigned) and variable.unit and any(variable.unit.powers):
                return "has a unit, so it is no share of channels"
            if reacts or flows:
                if node.steady_state:
                    return "follows its inputs at once"
                homes += [f"the equations of {block.name}"] + ["an assignment"] * assigned
            elif assigned:
                if is_constant(self.follow(body, [state]).values.get(state, {})):
                    return "follows its inputs at once"
                homes.append(block.name)
        if len(homes) > 1:
            reason = f"is set both by {homes[0]} and by {homes[1]}"
            self.unclear[state] = Opaque(f"uses {state}, which {reason}", variable.line)
            return reason
        return "has no kinetics" if homes in ([], ["BREAKPOINT"]) else None

    def currents(self, names: Collection[str]) -> dict[str, Polynomial]:
        """Expand these currents, and return those that depend on a state."""
        carried = dict(self.unclear)
        for _, block, body in self.solved:
            for name, value in self.follow(body, self.states).values.items():
                if name in self.variables and name not in self.states and not is_constant(value):
                    if not isinstance(value, Opaque):
                        reason = f"uses {name}, which {block.name} computes from the states"
                        value = Opaque(f"{reason}; move that to BREAKPOINT", block.line)
                    carried[name] = value
        expansion = self.follow(self.breakpoint, self.states, carried)
        self.exponents |= expansion.exponents
        gated = {}
        for name in names:
            value = expansion.values.get(name, {})
            if isinstance(value, Opaque):
                raise refuse(f"the current {name} {value.reason}", value.line)
            if not is_constant(value):
                gated[name] = value
        return gated

    def explain_absence(self) -> NmodlError:
        first = min((node.line for node in self.mechanism._breakpoint), default=1)
        if not self.mechanism.currents:
            return refuse("the mechanism has no membrane current", first)
        read = s.names_in(self.breakpoint)
        for state, obstacle in self.obstacles.items():
            if obstacle and state in read:
                return refuse(f"the state {state} {obstacle}", self.variables[state].line)
        return refuse("no current depends on a gate or a kinetic scheme", first)

    def chains(self, parts: list[Part], currents: Mapping[str, Polynomial]) -> list[Chain]:
        order = list(self.variables)
        parts = sorted(parts, key=lambda part: order.index(part.states[-1] or ""))
        part_of = {x: part for part in parts for x in part.states if x}
        monomials = list(dict.fromkeys(m for value in currents.values() for m in value if m))
        chains: list[Chain] = []
        for group in connected(part_of, [*monomials, *(filter(None, p.states) for p in parts)]):
            own = [m for m in monomials if m[0] in group]
            members = []
            for part in dict.fromkeys(part_of[x] for x in group):
                power = max(1, *(sum(x in part.states for x in m) for m in own))
                line = part.links[0].forward.line
                if power > 1 and not part.is_gate:
                    names = ", ".join(filter(None, part.states))
                    raise refuse(f"a current is not linear in the scheme of {names}", line)
                members.append(replace(part, subunits=power))
            size = math.prod(part.size for part in members)
            if size > MAX_STATES:
                cause = f"a channel would have {size} states, more than the limit of {MAX_STATES}"
                raise NmodlError(cause, line)
            index = len(chains)
            products: dict[str, Monomial] = {x: (x,) for x in group}
            products |= {f"_open{index}_{k}": m for k, m in enumerate(own) if len(m) > 1}
            carried = tuple(x for x, value in currents.items() if states_of(value) & set(group))
            chains.append(Chain(tuple(members), carried, products, f"_number{index}"))
        return chains

    def rewritten_breakpoint(self, chains: list[Chain]) -> s.Body:
        variables = {m: name for chain in chains for name, m in chain.products.items()}
        totals = {x: part.total for chain in chains for part in chain.parts for x in part.states}

        def share(monomial: Monomial) -> s.Expression:
            if len(monomial) > 1 and monomial in variables:
                names = [variables[monomial], *filter(None, map(totals.get, monomial))]
                return product(map(s.Name, names))
            return product(map(s.Name, monomial))

        out = Flattener(self.mechanism, solve)
        with out.capture() as body:
            out.routine(self.mechanism._breakpoint)
        expansion = Expansion(out, filter(None, totals), self.parameters)
        expansion.product = share
        expansion.run(tuple(body))
        return tuple(out.statements)

    def extract(self, deterministic: Collection[str]) -> Extraction:
        mechanism = self.mechanism
        currents = self.currents([x for x in mechanism.currents if x not in deterministic])
        if not currents:
            raise self.explain_absence()
        wanted = [x for x in self.states if any(x in states_of(c) for c in currents.values())]
        kinetics = Kinetics(self.out, mechanism, self.states, wanted, self.driven, self.parameters)
        blocks, advance = dict(mechanism._blocks), []
        for k, (node, block, body) in enumerate(self.solved):
            known = len(kinetics.parts)
            with self.out.capture() as statements:
                kinetics.read(body)
            if len(kinetics.parts) > known:
                # INITIAL may still solve the file's own block for its steady state.
                node = replace(node, block=f"_rates{k}")
                blocks[node.block] = replace(block, name=node.block, body=tuple(statements))
            advance.append(node)
        for state in wanted:
            if not any(state in part.states for part in kinetics.parts):
                cause = f"{state} is assigned among the equations of other states"
                raise refuse(cause, self.variables[state].line)
        chains = self.chains(kinetics.parts, currents)
        plain = self.follow(self.breakpoint, wanted).values
        for name in sorted(deterministic):
            if not is_constant(plain.get(name, {})):
                raise ValueError(
                    f"{name} and another current of {mechanism.name} flow through the same gates, "
                    f"so {name} cannot stay deterministic"
                )

        hidden = [*kinetics.hidden, *(chain.number for chain in chains)]
        hidden += [x for chain in chains for x, m in chain.products.items() if len(m) > 1]
        counts = [name for chain in chains for name in chain.counts]
        for name, times in Counter([*mechanism._variables, *hidden, *counts]).items():
            if times > 1:
                line = self.variables[name].line if name in self.variables else 1
                raise NmodlError(f"channels= needs the name {name}, which is taken", line)
        variables = {x: Variable(x, "hidden") for x in hidden}
        variables |= {x: Variable(x, "assigned") for x in counts}
        blocks["_initial"] = s.Block("PROCEDURE", "_initial", (), mechanism._initial)
        rewritten = replace(
            mechanism,
            _variables={**mechanism._variables, **variables},
            _blocks=blocks,
            _initial=(s.Evaluate(s.Call("_initial", ())), *kinetics.totals),
            _advance=tuple(advance),
            _breakpoint=self.rewritten_breakpoint(chains),
        )
        return Extraction(rewritten, tuple(chains), self.exponents | kinetics.exponents)


@functools.lru_cache(maxsize=32)
def _extract(
    mechanism: Mechanism, deterministic: frozenset[str], parameters: frozenset[tuple[str, float]]
) -> Extraction:
    with in_file(mechanism.file):
        return _Extractor(mechanism, dict(parameters)).extract(deterministic)


def extract(
    mechanism: Mechanism,
    deterministic: Collection[str] = (),
    parameters: Mapping[str, float] | None = None,
) -> Extraction:
    """Find the chains behind all currents but those in `deterministic`.

    `parameters` replaces defaults, in the file's units; NaN stands for a value that differs
    between sites. What has no Markov reading raises an `NmodlError` with the reason.
    """
    return _extract(mechanism, frozenset(deterministic), frozenset((parameters or {}).items()))
