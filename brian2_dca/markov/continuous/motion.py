"""Prints how the variables with equations move: their values at a later time, and their ranges.

A variable is its own relaxation plus a term for each chain of variables that drives it. Where
variables drive each other, or a chain is longer than three, the system's matrix is exponentiated.
"""

from collections.abc import Callable, Iterator, Mapping

from brian2_dca.markov.continuous.bounds import LOWER, UPPER, Ranges
from brian2_dca.markov.continuous.linear import ZERO, right_side, sum_of
from brian2_dca.markov.expressions import Expression, State
from brian2_dca.markov.model import Equation
from brian2_dca.markov.printer import Lines, as_real, as_tuple, indent

#: Stands first in a chain that starts from a constant term, which is a variable that stays at 1.
_CONSTANT = ""


class Motion:
    """The code reads `own_x` for the value of x at the start of a time `h`."""

    def __init__(self, show: Callable[[Expression], str], equations: Mapping[str, Equation]):
        self.show, self.equations = show, equations
        #: For each variable, all that drive it, however indirectly, and itself.
        self.sources = {name: {name} for name in equations}
        for _ in equations:
            for name, equation in equations.items():
                self.sources[name].update(*(self.sources[x] for x, _ in equation.inputs))
        ordered = sorted(equations, key=lambda name: (len(self.sources[name]), name))
        blocks = (tuple(x for x in ordered if self.sources[x] == self.sources[y]) for y in ordered)
        #: Groups of variables that drive each other, after those that drive them.
        self.blocks = list(dict.fromkeys(blocks))
        self.hard = {name for name in equations if any(len(x) > 3 for x in self.chains([name]))}
        self.system = sorted(self.hard.union(*(self.sources[name] for name in self.hard)))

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
        return as_real(self.show(node or ZERO))

    def coefficient(self, source: str, name: str) -> str:
        term = right_side(self.equations[name]).get(State(source) if source else None)
        return f"scale_{name} * {self.real(term)}" if term else "0.0"

    def scales(self) -> Lines:
        return [f"scale_{name} = {self.real(eq.scale)}" for name, eq in self.equations.items()]

    def gain(self, chain: list[str]) -> str:
        """Return what the last variable of a chain gets from a unit of the first."""
        links = zip(chain, chain[1:], strict=False)
        factors = [f"({self.coefficient(source, name)})" for source, name in links]
        growths = [f"growth_{name}" if name else "0.0" for name in chain]
        if len(chain) == 2:
            kernel = f"chain_of_two({', '.join(growths)}, exp_{chain[0]}, exp_{chain[1]}, h)"
        else:
            kernel = f"chain_of_three({', '.join(growths)}, h)"
        return f"scaled({' * '.join(factors)}, {kernel})"

    def relaxed(self, name: str, start: str) -> str:
        equation = self.equations[name]
        if equation.constant is None:
            return f"scaled({start}, exp_{name})"
        terms = f"{self.real(equation.own)}, {self.real(equation.constant)}"
        return f"relax({start}, scale_{name}, {terms}, h)"

    def driving(self, name: str) -> list[list[str]]:
        return [chain for chain in self.chains([name]) if chain != [_CONSTANT, name]]

    def value(self, name: str) -> str:
        if name in self.hard:
            return f"m.vectors[0, {self.system.index(name)}]"
        terms = [
            f"scaled(own_{chain[0]}, {self.gain(chain)})" if chain[0] else self.gain(chain)
            for chain in self.driving(name)
        ]
        return " + ".join([self.relaxed(name, f"own_{name}"), *terms])

    def growths(self) -> Lines:
        return [*self.scales(), *(f"growth_{x} = {self.coefficient(x, x)}" for x in self.equations)]

    def exponentials(self) -> Lines:
        return [f"exp_{name} = exp(growth_{name} * h)" for name in self.equations]

    def values(self) -> Lines:
        """Return the body of a function that gives all variables at the end of `h`."""
        lines = [*self.growths(), *self.exponentials()]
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


class Amplitudes:
    """Prints the same motion where all neurons share it, as an affine map from a shared epoch.

    A neuron's amplitudes `c` are the values that it would have at the epoch. The tuple `f` has
    the epoch and the map's entries for one time, so it serves all targets of a spike.
    """

    def __init__(self, motion: Motion) -> None:
        self.motion, self.names = motion, list(motion.equations)
        self.entries = ["epoch"]
        #: For each variable, the terms that others and the constants add to it.
        self.others: dict[str, list[str]] = {}
        self.own: dict[str, tuple[str, str]] = {}
        for name in self.names:
            self.own[name] = self.entry(f"exp_{name}"), self.entry(f"1.0 / exp_{name}")
            gains: dict[str, list[str]] = {}
            if motion.equations[name].constant is not None:
                gains[_CONSTANT] = [motion.relaxed(name, "0.0")]
            for chain in motion.driving(name):
                gains.setdefault(chain[0], []).append(motion.gain(chain))
            self.others[name] = [
                self.entry(" + ".join(terms)) + (f" * c_{source}" if source else "")
                for source, terms in gains.items()
            ]

    def entry(self, text: str) -> str:
        self.entries.append(text)
        return f"f[{len(self.entries) - 1}]"

    def moment(self) -> Lines:
        lines = [*self.motion.growths(), "low, high, driven = math.inf, -math.inf, 0.0"]
        for name in self.names:
            lines.append(f"low, high = minimum(low, growth_{name}), maximum(high, growth_{name})")
            lines += [f"driven = maximum(driven, abs(growth_{name}))"] * bool(self.others[name])
        is_coupled = any(equation.inputs for equation in self.motion.equations.values())
        rates = "maximum(abs(low), abs(high)), high - low, driven + maximum(high, 0.0)"
        lines.append(f"epoch = epoch_of(t, {rates}, {is_coupled})")
        lines.append("h = t - epoch")
        return [*lines, *self.motion.exponentials(), f"return {as_tuple(self.entries)}"]

    def forward(self) -> str:
        terms = ([f"{self.own[x][0]} * c_{x}", *self.others[x]] for x in self.names)
        return as_tuple(map(" + ".join, terms))

    def backward(self) -> Lines:
        lines = []
        for (name,) in self.motion.blocks:
            rest = " - ".join([f"x[{self.names.index(name)}]", *self.others[name]])
            lines.append(f"c_{name} = ({rest}) * {self.own[name][1]}")
        return lines
