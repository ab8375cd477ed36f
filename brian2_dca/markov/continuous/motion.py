"""Prints how the variables with equations move: their values at a later time, and their ranges.

A variable is its own relaxation plus a term for each chain of variables that drives it. Where
variables drive each other, or a chain is longer than three, the system's matrix is exponentiated.
"""

from collections.abc import Callable, Iterator, Mapping

import networkx as nx

from brian2_dca.markov.continuous.bounds import LOWER, UPPER, Ranges
from brian2_dca.markov.continuous.linear import ZERO, right_side, sum_of
from brian2_dca.markov.expressions import Expression, State
from brian2_dca.markov.model import Equation
from brian2_dca.markov.printer import Lines, as_tuple, indent

#: Stands first in a chain that starts from a constant term, which is a variable that stays at 1.
_CONSTANT = ""


class Motion:
    """The code reads `own_x` for the value of x at the start of a time `h`."""

    def __init__(self, show: Callable[[Expression], str], equations: Mapping[str, Equation]):
        self.show, self.equations = show, equations
        drives = nx.DiGraph((x, name) for name, eq in equations.items() for x, _ in eq.inputs)
        drives.add_nodes_from(equations)
        merged = nx.condensation(drives)
        members = {k: sorted(merged.nodes[k]["members"]) for k in merged}
        #: Groups of variables that drive each other, after those that drive them.
        self.blocks = [members[k] for k in nx.lexicographical_topological_sort(merged, members.get)]
        hard = {name for name in equations if any(len(x) > 3 for x in self.chains([name]))}
        self.system = sorted(hard.union(*(nx.ancestors(drives, name) for name in hard)))
        self.hard = hard

    def chains(self, chain: list[str]) -> Iterator[list[str]]:
        """Yield the longer chains that end in this one, up to a length of four."""
        equation = self.equations[chain[0]]
        if equation.constant is not None:
            yield [_CONSTANT, *chain]
        for name, _ in equation.inputs:
            yield [name, *chain]
            if len(chain) < 3:
                yield from self.chains([name, *chain])

    def real(self, node: Expression | None) -> str:
        return f"np.float64({self.show(node or ZERO)})"

    def coefficient(self, source: str, name: str) -> str:
        term = right_side(self.equations[name]).get(State(source) if source else None)
        return f"scale_{name} * {self.real(term)}" if term else "0.0"

    def scales(self) -> Lines:
        return [f"scale_{name} = {self.real(eq.scale)}" for name, eq in self.equations.items()]

    def term(self, chain: list[str]) -> str:
        links = zip(chain, chain[1:], strict=False)
        factors = [f"({self.coefficient(source, name)})" for source, name in links]
        growths = [f"growth_{name}" if name else "0.0" for name in chain]
        if len(chain) == 2:
            kernel = f"chain_of_two({', '.join(growths)}, exp_{chain[0]}, exp_{chain[1]}, h)"
        else:
            kernel = f"chain_of_three({', '.join(growths)}, h)"
        return " * ".join([f"own_{chain[0]}" if chain[0] else "1.0", *factors, kernel])

    def value(self, name: str) -> str:
        if name in self.hard:
            return f"m.vectors[0, {self.system.index(name)}]"
        equation = self.equations[name]
        alone = f"own_{name} * exp_{name}"
        if equation.constant is not None:
            terms = f"{self.real(equation.own)}, {self.real(equation.constant)}"
            alone = f"relax(own_{name}, scale_{name}, {terms}, h)"
        chains = [chain for chain in self.chains([name]) if chain != [_CONSTANT, name]]
        return " + ".join([alone, *map(self.term, chains)])

    def values(self) -> Lines:
        """Return the body of a function that gives all variables at the end of `h`."""
        lines = self.scales()
        for name in self.equations:
            lines.append(f"growth_{name} = {self.coefficient(name, name)}")
            lines.append(f"exp_{name} = exp(growth_{name} * h)")
        if self.system:
            lines.append("m.matrices[0] = 0.0")
            for i, name in enumerate(self.system):
                for j, source in enumerate([*self.system, _CONSTANT]):
                    if (entry := self.coefficient(source, name)) != "0.0":
                        lines.append(f"m.matrices[0, {i}, {j}] = {entry}")
                lines.append(f"m.vectors[0, {i}] = own_{name}")
            lines.append(f"m.vectors[0, {len(self.system)}] = 1.0")
            lines.append("solve_system(m.matrices, m.vectors, h)")
        return [*lines, f"return {as_tuple(map(self.value, self.equations))}"]

    def widen(self, ranges: Ranges, name: str, low: str, high: str) -> Lines:
        """Find a variable's range from the ranges of those that drive it."""
        equation = self.equations[name]
        rest = sum_of({key: x for key, x in right_side(equation).items() if key != State(name)})
        start = f"own_{name}, scale_{name}, {self.real(equation.own)}"
        ends = [
            f"reach({start}, {ranges.real(rest, ranges.by_sign(equation.scale, end))}, h, {end})"
            for end in (LOWER, UPPER)
        ]
        return [*ranges.take_lines(), f"{low}_{name}, {high}_{name} = {', '.join(ends)}"]

    def ranges(self) -> Lines:
        """Return the body of a function that gives the range of each variable over `h`."""
        lines, ranges = self.scales(), Ranges(self.show, self.equations)
        for block in self.blocks:
            sweep = [line for x in block for line in self.widen(ranges, x, "low", "high")]
            if len(block) == 1:
                lines += sweep
                continue
            # Guess a box. If the variables cannot leave it while all are in it, it holds them.
            lines += [f"low_{x} = high_{x} = own_{x}" for x in block]
            lines += [f"for _ in range({len(block)}):", *indent(sweep)]
            lines += [
                f"low_{x}, high_{x} = 2*low_{x} - high_{x}, 2*high_{x} - low_{x}" for x in block
            ]
            lines += [line for x in block for line in self.widen(ranges, x, "least", "most")]
            tests = " and ".join(f"low_{x} <= least_{x} <= most_{x} <= high_{x}" for x in block)
            lines.append(f"inside = {tests}")
            lines += [
                f"low_{x}, high_{x} = (least_{x}, most_{x}) if inside else (-math.inf, math.inf)"
                for x in block
            ]
        return [*lines, f"return {as_tuple(f'low_{x}, high_{x}' for x in self.equations)}"]
