"""Prints a model as the functions on one row that `tabulation.py` needs."""

from brian2_dca.markov.discrete.automaton import few_weights
from brian2_dca.markov.expressions import Apply, LookUp, Side, State, Time, states_in, walk
from brian2_dca.markov.functions import RANDOM_FUNCTIONS
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.model import Model, Statement
from brian2_dca.markov.printer import Lines, Printer, Rules, as_word, indent


def may_tabulate(model: Model, graph: Graph) -> bool:
    """Whether a state alone decides all that happens to a neuron, with few kinds of input."""
    nodes = list(walk(*model.hazards, *(line.expression for line in model.statements)))
    return not (
        any(isinstance(x, LookUp) for x in nodes)
        or any(isinstance(x, State) and x.name in model.links for x in nodes)
        or Time() in nodes
        or any(isinstance(x, Apply) and x.operation in RANDOM_FUNCTIONS for x in nodes)
        or any(isinstance(x, State) and x.name == "i" for x in nodes)
        or model.read_at_source
        or any(dtype == "float32" for name, dtype in model.variables if name in model.sums)
        or (model.reads_weight and few_weights(graph) is None)
    )


class TablePrinter(Printer):
    def __init__(self, model: Model, weight_index: str) -> None:
        super().__init__(model, weight_index)
        module = "brian2_dca.markov.discrete.tabulation"
        self.lines.append(f"from {module} import fill_in, show_wanted, take_changes")

    def cell(self, name: str, side: Side) -> str:
        if name not in self.model.columns:
            return f"m.array_{name}[own]"
        view = "real" if self.dtypes[name].startswith("float") else "whole"
        return f"m.{view}[{self.model.columns.index(name)}]"

    def read(self, name: str, side: Side) -> str:
        dtype, word = self.dtypes[name], self.cell(name, side)
        return f"{word} != 0" if dtype == "bool" else f"np.{dtype}({word})"

    def sum_place(self, name: str, side: Side) -> str:
        column, row = self.model.columns.index(name), self.model.sums.index(name)
        return f"m.real[{column}:], m.carries[{row}:], 0"

    def rates(self, rules: Rules) -> Lines:
        read = states_in(*(x for _, rule in rules for x in rule.hazards))
        return [*self.load(read), *self.rate_lines(rules)]

    def run(self, statements: tuple[Statement, ...]) -> Lines:
        read = states_in(*(x.expression for x in statements), *(x.target for x in statements))
        return [*self.load(read), *(line for x in statements for line in self.assign(x))]

    def apply_to_row(self, rules: Rules) -> Lines:
        lines = ["w = m.graph_weight.dtype.type(weight)"]
        for k, rule in rules:
            for test, statements in [("not to_target", rule.effect), ("to_target", rule.targets)]:
                if statements:
                    lines += [f"if chosen == {k} and {test}:", *indent(self.run(statements))]
        return [*lines, "return"]

    def holds(self) -> Lines:
        """Return whether a neuron's variables are those of a state, bit for bit."""
        model, place = self.model, self.model.columns.index
        values = {place(name): (f"m.array_{name}[own]", dtype) for name, dtype in model.in_rows}
        carries = (f"m.carry_{name}[own, {k}]" for name in model.sums for k in range(3))
        values |= {k: (x, "float64") for k, x in enumerate(carries, len(model.columns))}
        lines = ["same = True"]
        for column, (value, dtype) in values.items():
            lines.append(f"same &= {as_word(value, dtype)} == rows[state, {column}]")
        return [*lines, "return same"]

    def note_shared(self) -> Lines:
        """Return whether the shared values are new. `m.seen` is all NaN when a run starts."""
        lines = ["new = False"]
        for k, value in enumerate(["0.0", *(f"m.value_{name}" for name, _ in self.model.values)]):
            lines += [f"new |= m.seen[{k}] != {value}", f"m.seen[{k}] = {value}"]
        return [*lines, "return new"]

    def source(self) -> str:
        model = self.model
        carries = [
            (f"m.carries[{row}, {k}]", f"m.carry_{name}[own, {k}]")
            for row, name in enumerate(model.sums)
            for k in range(3)
        ]
        reads = [(self.cell(name, "own"), f"m.array_{name}[own]") for name, _ in model.in_rows]
        writes = [(f"m.array_{x}[own]", self.read(x, "own")) for x in sorted(model.written)]
        for head, pairs in [
            ("read_row(m, own)", reads + carries),
            ("write_row(m, own)", writes + [pair[::-1] for pair in carries]),
        ]:
            self.define("inline", head, [*(" = ".join(pair) for pair in pairs), "return"])
        self.define("inline", "holds(m, own, rows, state)", self.holds())
        self.define("inline", "note_shared(m)", self.note_shared())
        rates = self.list_rates(self.in_parts("rates", "m", self.rates))
        self.define("inline", "list_rates(m, loop)", rates)
        arguments = "m, chosen, to_target, weight"
        body = self.dispatch("apply", arguments, self.apply_to_row)
        self.define("inline", f"apply({arguments})", body)
        parts = "note_shared, holds, read_row, write_row, list_rates, apply"
        body = [f"return take_changes({parts}, m, automaton, loop)"]
        self.define("kernel", "take(m, automaton, loop)", body)
        self.define("inline", "note_values(m, own, t, entry)", self.note_values())
        body = ["return fill_in(note_values, m, automaton, journal)"]
        self.define("kernel", "fill(m, automaton, journal)", body)
        self.define("kernel", "show(m, automaton)", ["return show_wanted(write_row, m, automaton)"])
        return "\n".join(self.lines) + "\n"
