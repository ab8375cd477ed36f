"""Prints a model that changes only at events, as the functions that `loop.py` needs."""

from collections.abc import Callable, Sequence

from brian2_dca.markov.discrete.gates import gate_of
from brian2_dca.markov.expressions import Expression, Side, State, states_in
from brian2_dca.markov.model import Model, Rule, Statement
from brian2_dca.markov.printer import Lines, Printer, Rules, each, indent

#: With more conditions to test than this, it is as quick to compute a neuron's rate again.
MOST_TESTS = 6


class DiscretePrinter(Printer):
    def __init__(self, model: Model, weight_index: str) -> None:
        super().__init__(model, weight_index)
        self.lines.append("from brian2_dca.markov.discrete.loop import run_events")
        #: For each variable, the transitions whose rate or whose condition reads it.
        self.rate_readers = self.readers(lambda rule: rule.hazards[0])
        self.condition_readers = self.readers(lambda rule: rule.condition)

    def readers(self, part: Callable[[Rule], Expression]) -> dict[str, set[int]]:
        found: dict[str, set[int]] = {name: set() for name in ("i", *self.dtypes)}
        for k, rule in enumerate(self.model.rules):
            for state in states_in(part(rule)):
                found[state.name].add(k)
        return found

    def cell(self, name: str, side: Side) -> str:
        mask = f" & m.mask_{name}" if name in self.model.constants else ""
        return f"m.array_{name}[{side}{mask}]"

    def sum_place(self, name: str, side: Side) -> str:
        return f"m.array_{name}, m.carry_{name}, {side}"

    def update(self, side: Side, statements: Sequence[Statement]) -> Lines:
        """Run statements on one neuron, and list it in `loop.changed` if its rate can have changed.

        A rate that reads none of the written variables changes only when its condition does.
        """
        written = {line.target.name for line in statements if isinstance(line.target, State)}
        rates = {k for name in written for k in self.rate_readers[name]}
        affected = rates.union(*(self.condition_readers[name] for name in written))
        tested = [] if len(affected) > MOST_TESTS else sorted(affected)
        conditions = {k: self.model.rules[k].condition for k in tested}

        read = {State(state.name, side) for state in states_in(*conditions.values())}
        read |= states_in(*(x.expression for x in statements))
        read |= states_in(*(x.target for x in statements if x.adds))
        lines = self.load(read)
        lines += [f"was_{k} = {self.show(node, side)}" for k, node in conditions.items()]
        for statement in statements:
            lines += self.assign(statement)
        if affected:
            tests = [
                f"(was_{k} {'|' if k in rates else '!='} {self.show(node, side)})"
                for k, node in conditions.items()
            ]
            lines.append(f"loop.changed[unsigned(changed)] = {side}")
            lines.append(f"changed += {' | '.join(tests) or 1}")
        return lines

    def deliver(self, statements: Sequence[Statement]) -> Lines:
        """Run statements on each target. Those that pass a gate wait in `loop.changed`."""

        outgoing = "graph.first[own]", "graph.first[own + 1]"
        body = [*self.take_synapse(), *self.update("post", statements)]
        booleans = (name for name, dtype in self.model.variables if dtype == "bool")
        gate = gate_of(statements, booleans)
        if gate is None:
            return each("synapse", *outgoing, body)
        test = [
            self.take_synapse()[0],
            *self.load(states_in(gate)),
            "loop.changed[passed] = synapse",
        ]
        return [
            "passed = unsigned(changed)",
            *each("synapse", *outgoing, [*test, f"passed += unsigned({self.show(gate)})"]),
            *each("k", "changed", "passed", ["synapse = unsigned(loop.changed[k])", *body]),
        ]

    # The bodies of functions, for some of the transitions

    def rates(self, rules: Rules) -> Lines:
        read = states_in(*(x for _, rule in rules for x in rule.hazards))
        return [*self.load(read), *self.rate_lines(rules)]

    def count_open(self, rules: Rules) -> Lines:
        """Count the transitions whose condition holds, and add up their places."""
        lines = self.load(states_in(*(rule.condition for _, rule in rules)))
        lines += [f"open_{k} = signed({self.show(rule.condition, 'own')})" for k, rule in rules]
        lines.append(f"count += {' + '.join(f'open_{k}' for k, _ in rules)}")
        return [*lines, f"chosen += {' + '.join(f'{k} * open_{k}' for k, _ in rules)}"]

    def happen(self, rules: Rules) -> Lines:
        lines = ["changed = 0"]
        for k, rule in rules:
            body = self.update("own", rule.effect)
            body += self.deliver(rule.targets) if rule.targets else []
            noting = [f"place = enter_event(loop.journal, t, own, {k})"]
            noting += ["note_values(m, own, t, loop.journal.entries[place:])"]
            body = [f"if loop.journal.is_kept[{k}]:", *indent(noting), *body]
            body = [f"loop.events[{k}] += 1", *body, f"return changed, {rule.spike}"]
            lines += [f"if chosen == {k}:", *indent(body)]
        # Reached only if no rate is positive after all: the sampler's is stale.
        return [*lines, "loop.changed[0] = own", "return 1, False"]

    # Whole functions

    def fire(self, rates: Lines) -> Lines:
        """Choose one of the neuron's transitions and make it happen."""

        def counting(rules: Rules) -> Lines:
            return [*self.count_open(rules), "return count, chosen"]

        count = self.count_open(self.parts[0])
        if len(self.parts) > 1:
            calls = self.in_parts("count_open", "m, own, count, chosen", counting)
            count = [f"count, chosen = {call}" for call in calls]
        happen = self.dispatch("happen", "m, graph, loop, own, t, chosen", self.happen)
        draw = [*self.list_rates(rates), "chosen = choose(loop.rates, loop.stream)"]
        return ["count = chosen = signed(0)", *count, "if count != 1:", *indent(draw), *happen]

    def prefetch(self) -> Lines:
        model = self.model
        changing = [name for name in self.dtypes if name not in model.constants]
        lines = [f"prefetch(m.array_{name}, own)" for name in changing]
        lines += [f"prefetch(m.carry_{name}, 3 * own + {k})" for name in model.sums for k in (0, 2)]
        return [*lines, "return"]

    def may_send(self) -> Lines:
        conditions = [rule.condition for rule in self.model.rules if rule.targets]
        if len(conditions) > MOST_TESTS:
            return ["return True"]
        test = " | ".join(self.show(condition, "own") for condition in conditions)
        return [*self.load(states_in(*conditions)), f"return {test or False}"]

    def source(self) -> str:
        self.define("inline", "note_values(m, own, t, entry)", self.note_values())
        rates = self.in_parts("rates", "m, own", self.rates)
        self.define("inline", "neuron_rate(m, own)", self.total(rates))
        self.define("inline", "fire(m, graph, loop, own, t)", self.fire(rates))
        self.define("inline", "prefetch_neuron(m, own)", self.prefetch())
        self.define("inline", "may_send(m, own)", self.may_send())
        targets = states_in(*(line.target for rule in self.model.rules for line in rule.targets))
        inputs_change_rates = any(self.rate_readers[state.name] for state in targets)
        parts = f"neuron_rate, fire, prefetch_neuron, may_send, {inputs_change_rates}"
        body = [f"return run_events({parts}, m, graph, loop, sampler, retired)"]
        self.define("kernel", "advance(m, graph, loop, sampler, retired)", body)
        body = ["own = np.uint32(loop.progress.culprit)"]
        self.define("kernel", "list_culprit(m, loop)", [*body, *self.list_rates(rates), "return 1"])
        return "\n".join(self.lines) + "\n"
