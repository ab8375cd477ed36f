"""Prints a model as the functions that the loop in continuous time needs.

All that events read of a neuron lies in one row, seen as floats in `m.real` and as integers in
`m.whole`. A moving variable has there its value at the row's time. Brian2's arrays only show the
rows, and `m.shown` has what they were last given, so that reading changes no trajectory. The tuple
`x` holds the moving variables at the time `t`.
"""

from collections.abc import Iterable, Sequence
from functools import partial

from brian2_dca.markov.continuous.bounds import UPPER, Ranges
from brian2_dca.markov.continuous.horizon import HEAD
from brian2_dca.markov.continuous.motion import Motion
from brian2_dca.markov.expressions import Expression, Number, Side, State, Time, states_in
from brian2_dca.markov.model import Model, Rule, Statement
from brian2_dca.markov.printer import Lines, Printer, Rules, as_tuple, each, indent

_IMPORTS = """\
from brian2_dca.jit.intrinsics import float_bits
from brian2_dca.markov.continuous.agenda import send
from brian2_dca.markov.continuous.flow import (
    chain_of_three, chain_of_two, narrowed, reach, relax, solve_system, table_range,
)
from brian2_dca.markov.continuous.horizon import (
    BOUND, DUE, SINCE, bound_rate, just_after, look_ahead, mark_stale, search_trigger, thin,
)
from brian2_dca.markov.continuous.loop import AHEAD, prefetch_row, run_continuously, synchronise
from brian2_dca.rng.polynomials import exp
from brian2_dca.events.intervals import (
    MARGIN, at_least, cosine, equality, greater, magnitude, power, product, quotient, remainder,
    rough_exp, scaled, sine, tangent, thinning_bound,
)
"""
_FREE, _LAST_SPIKE = State("not_refractory"), State("lastspike")


class ContinuousPrinter(Printer):
    def __init__(self, model: Model, one_weight: bool) -> None:
        super().__init__(model, one_weight)
        self.lines += _IMPORTS.splitlines()
        self.equations = {equation.name: equation for equation in model.equations}
        self.present = partial(self.show, of="own")
        self.motion = Motion(self.present, self.equations)
        self.coefficients = [part for equation in model.equations for part in equation.parts]
        rated = [rule for rule in model.rules if rule.rate is not None]
        self.is_single = len(rated) == 1 and not model.is_thinned
        #: The variables on which the rates, and the conditions without one, come to depend.
        self.for_rates = self.causes(x for rule in rated for x in rule.hazards)
        self.for_triggers = self.causes(r.condition for r in model.rules if r.rate is None)
        self.for_period: set[str] = set()
        if model.refractory is not None:
            self.for_period = self.causes([model.refractory, _LAST_SPIKE])

    def causes(self, expressions: Iterable[Expression]) -> set[str]:
        names = {state.name for state in states_in(*expressions)}
        for _ in self.equations:
            for equation in [self.equations[x] for x in names if x in self.equations]:
                names |= {state.name for state in states_in(*equation.parts)}
                names |= {name for name, _ in equation.inputs}
        return names

    # Rows

    def cell(self, name: str, side: Side) -> str:
        rows = "real" if self.dtypes[name].startswith("float") else "whole"
        return f"m.{rows}[{side}, {HEAD + self.model.columns.index(name)}]"

    def read(self, name: str, side: Side) -> str:
        kind, cell = self.dtypes[name], self.cell(name, side)
        if kind == "bool":
            return f"{cell} != 0"
        return cell if "float" in kind else f"np.{kind}({cell})"

    def write(self, name: str, side: Side, value: str) -> Lines:
        """A row keeps double precision, or else `last = t` could be rounded into the future."""
        if "float" in self.dtypes[name]:
            return [f"{side}_{name} = {self.cell(name, side)} = np.float64({value})"]
        return super().write(name, side, value)

    def sum_place(self, name: str, side: Side) -> str:
        column = HEAD + self.model.columns.index(name)
        return f"m.real[{side}, {column}:], m.carry_{name}[{side}:], 0"

    def shared(self, name: str, of: Side | None) -> str:
        if of is None:
            return super().shared(name, of)
        kind = dict(self.model.values)[name]
        return f"(m.known_{name} != 0)" if kind == "bool" else f"np.{kind}(m.known_{name})"

    def load_at(self, expressions: Iterable[Expression], box: bool = False) -> Lines:
        """Load what these read: the moving variables from `x`, and their ranges from `box`."""
        states = states_in(*expressions, *(self.coefficients if box else ()))
        lines = self.load(state for state in states if state.name not in self.equations)
        for k, name in enumerate(self.equations):
            lines.append(f"own_{name} = x[{k}]")
            lines += [f"low_{name}, high_{name} = box[{2 * k}], box[{2 * k + 1}]"] if box else []
        return lines

    def define_motion(self) -> None:
        cells = [self.cell(name, "own") for name in self.equations]
        self.define("inline", "anchored(m, own)", [f"return {as_tuple(cells)}"])
        start = ["x, h = anchored(m, own), t - m.real[own, SINCE]"]
        given = self.load_at(self.coefficients)
        self.define("inline", "state_at(m, own, t)", [*start, *given, *self.motion.values()])
        self.define("inline", "enclose(m, own, x, h)", [*given, *self.motion.ranges()])
        stores = [f"{cell} = x[{k}]" for k, cell in enumerate(cells)]
        body = ["x = state_at(m, own, t)", *stores, "m.real[own, SINCE] = t"]
        self.define("inline", "anchor(m, own, t)", body)

    # Rates and conditions, for some of the transitions

    def rates(self, rules: Rules) -> Lines:
        rated = [x for _, rule in rules if rule.rate is not None for x in rule.hazards]
        return [*self.load_at(rated), *self.rate_lines(rules)]

    def tops(self, rules: Rules) -> Lines:
        """The top of each rate's range, and whether none can be negative."""
        ranges = Ranges(self.present, self.equations)
        lines = self.load_at((x for _, rule in rules for x in rule.hazards), box=True)
        lines.append("valid = True")
        for k, rule in rules:
            lines.append(f"top_{k} = 0.0")
            if rule.rate is not None:
                may_be_open = ranges.end(rule.condition, UPPER)
                lines += [*ranges.take_lines(), f"if {may_be_open}:"]
                top, valid = ranges.top_of_rate(rule.rate), ranges.is_never_negative(rule.rate)
                body = [f"top_{k} = 0.0 if {top} < 0.0 else {top}", f"valid &= {valid}"]
                lines += indent([*ranges.take_lines(), *body])
        return [*lines, f"return {as_tuple(f'top_{k}' for k, _ in rules)}, valid"]

    def doubts(self, rules: Rules) -> Lines:
        """Whether each transition is one without a rate whose condition may come to hold."""
        ranges = Ranges(self.present, self.equations)
        tests = [ranges.end(r.condition, UPPER) if r.rate is None else "False" for _, r in rules]
        lines = self.load_at((rule.condition for _, rule in rules), box=True)
        return [*lines, *ranges.lines, f"return {as_tuple(f'bool({x})' for x in tests)}"]

    def triggered(self, rules: Rules) -> Lines:
        lines = self.load_at(rule.condition for _, rule in rules if rule.rate is None)
        for k, rule in rules:
            if rule.rate is None:
                lines += [f"if {self.present(rule.condition)}:", f"    return {k}"]
        return [*lines, "return -1"]

    def define_hazards(self) -> None:
        rates = self.in_parts("rates", "m, own, x, t", self.rates)
        self.define("inline", "rate_at(m, own, x, t)", self.total(rates))
        lines = []
        for call in self.in_parts("triggered", "m, own, x, t", self.triggered):
            lines += [f"k = {call}", "if k >= 0:", "    return k"]
        self.define("inline", "trigger_at(m, own, x, t)", [*lines, "return -1"])
        body = ["return trigger_at(m, own, state_at(m, own, t), t)"]
        self.define("inline", "first_trigger(m, own, t)", body)

        box = "box = enclose(m, own, x, end - t)"
        doubts = self.in_parts("doubts", "m, own, x, box, t, end", self.doubts)
        test = " or ".join(f"any_of({call})" for call in doubts)
        self.define("inline", "may_trigger(m, own, x, t, end)", [box, f"return {test}"])
        tops = self.in_parts("tops", "m, own, x, box, t, end", self.tops)
        lines = [box, "high, all_valid = 0.0, True"]
        for call in tops:
            lines += [f"tops, valid = {call}", "high = add_rates(high, tops)", "all_valid &= valid"]
        self.define("inline", "rate_range(m, own, x, t, end)", [*lines, "return high, all_valid"])

        listing = ["x = state_at(m, own, t)", *self.list_rates(rates)]
        chosen = "thin(loop.rates, rate_at(m, own, x, t), m.real[own, BOUND], loop.stream)"
        if self.is_single:
            chosen = str(next(k for k, r in enumerate(self.model.rules) if r.rate is not None))
        body = [*([] if self.is_single else listing), f"return {chosen}"]
        self.define("inline", "propose(m, loop, own, t)", body)

        lines = ["own, t = np.uint32(loop.progress.culprit), agenda.present[0]", *listing]
        lines += ["end = just_after(t)", box]
        for rules, top, doubt in zip(self.parts, tops, doubts, strict=True):
            lines += [f"tops, doubts = {top}[0], {doubt}"]
            lines += [f"m.tops[{k}] = tops[{n}] + doubts[{n}]" for n, (k, _) in enumerate(rules)]
        self.define("kernel", "list_culprit(m, loop, agenda)", [*lines, "return 1"])

    def free_from(self) -> Lines:
        """Bring `not_refractory` up to date, and return the time at which it next changes."""
        if (period := self.model.refractory) is None:
            return ["return math.inf"]
        return [
            *self.load(states_in(period, _FREE, _LAST_SPIKE)),
            f"period = np.float64({self.present(period)})",
            "end = own_lastspike + period",
            "if not (period >= 0.0 and end == end):",
            "    return math.nan",
            "if own_not_refractory != (t >= end):",
            "    anchor(m, own, t)",
            f"    {self.cell(_FREE.name, 'own')} = t >= end",
            "return math.inf if t >= end else end",
        ]

    def define_plan(self) -> None:
        self.define("inline", "free_from(m, own, t)", self.free_from())
        body = ["return rate, limit"]
        if self.model.is_thinned:
            found = "bound_rate(state_at, rate_at, rate_range, m, own, x, t, limit, rate, step)"
            body = [f"high, end = {found}"]
            body += ["return thinning_bound(high) if high < 1e300 else math.inf, end"]
        self.define("inline", "find_bound(m, own, x, t, limit, rate, step)", body)
        found = "search_trigger(state_at, trigger_at, may_trigger, m, own, x, t, limit, step)"
        if not any(
            rule.rate is None and self.model.varies(rule.condition) for rule in self.model.rules
        ):
            found = "limit, step"
        self.define("inline", "find_trigger(m, own, x, t, limit, step)", [f"return {found}"])
        parts = "free_from, state_at, rate_at, trigger_at, find_bound, find_trigger"
        self.define("outline", "plan(m, own, t)", [f"return look_ahead({parts}, m, own, t)"])

        body = ["return rate_at(m, own, anchored(m, own), t) == m.real[own, BOUND]"]
        if self.model.is_thinned:
            body = ["high, valid = rate_range(m, own, anchored(m, own), t, m.real[own, DUE])"]
            body += ["return valid & (MARGIN * high <= m.real[own, BOUND])"]
        self.define(self.part_decorator, "bound_stands(m, own, t)", body)
        body = ["return not may_trigger(m, own, anchored(m, own), t, m.real[own, DUE])"]
        self.define(self.part_decorator, "horizon_stands(m, own, t)", body)

    # Events

    def update(
        self, side: Side, statements: Sequence[Statement], rule: Rule | None = None
    ) -> Lines:
        """Run statements on one neuron, and list it if its bound or its horizon no longer stands.

        They are the `effect` of `rule`, if that is given.
        """
        written = {x.target.name for x in statements if isinstance(x.target, State)}
        read = states_in(*(x.expression for x in statements))
        read |= states_in(*(x.target for x in statements if x.adds))
        # As in Brian2, only a reset writes through `unless refractory`.
        guarded = set() if rule and rule.spike else written & set(self.model.frozen)
        tests = [f"bound_stands(m, {side}, t)"] if written & self.for_rates else []
        tests += [f"horizon_stands(m, {side}, t)"] if written & self.for_triggers else []
        if written & self.for_period or rule and rule.rate is None:
            tests = ["False"]
        used = written | {state.name for state in read if state.side == side}
        moves = tests or used & set(self.equations) or written & self.causes(self.coefficients)
        lines = [f"anchor(m, {side}, t)"] if moves else []
        lines += self.load([*read, State(_FREE.name, side)] if guarded else read)
        for statement in statements:
            if isinstance(statement.target, State) and statement.target.name in guarded:
                lines += [f"if {side}_not_refractory:", *indent(self.assign(statement))]
            else:
                lines += self.assign(statement)
        if tests:
            listing = [f"loop.changed[unsigned(changed)] = {side}", "changed += 1"]
            lines += [f"if not ({' and '.join(tests)}):", f"    mark_stale(m.real, {side})"]
            lines += indent(listing)
        return lines

    def reach_targets(self, k: int, rule: Rule, start: str, stop: str) -> Lines:
        """Run `targets` for some connections, which are in order of delay if each has its own."""
        synapse = f"m.order_{k}[{{}}]" if rule.delay == "each" else "{}"
        target = f"graph.target[{synapse}]".format
        read = states_in(*(x.expression for x in rule.targets))
        source_moves = any(x.side == "own" and x.name in self.equations for x in read)
        ahead = f"prefetch_row(m.real, {target('min(k + unsigned(AHEAD), stop - unsigned(1))')})"
        body = [ahead, f"synapse = {synapse.format('k')}", *self.take_synapse()]
        return [
            *(["anchor(m, own, t)"] if source_moves else []),
            f"for n in range(signed({start}), min(signed({start}) + AHEAD, signed({stop}))):",
            f"    prefetch_row(m.real, {target('unsigned(n)')})",
            *each("k", start, stop, [*body, *self.update("post", rule.targets)]),
        ]

    def happen(self, rules: Rules) -> Lines:
        lines = ["changed, first, last = 0, signed(graph.first[own]), signed(graph.first[own + 1])"]
        for k, rule in rules:
            effect = rule.effect
            if rule.spike and self.model.refractory is not None:
                start = (
                    Statement(_LAST_SPIKE, Time(), False),
                    Statement(_FREE, Number(False), False),
                )
                effect = (*start, *effect)
            body = [f"loop.events[{k}] += 1", *self.update("own", effect, rule)]
            if rule.targets and rule.delay:
                lag = f"m.delay_{k}{'[first]' if rule.delay == 'each' else ''}"
                body += ["if first < last:", f"    send(agenda, own, {k}, first, t, {lag})"]
            elif rule.targets:
                body += self.reach_targets(k, rule, "first", "last")
            lines += [f"if chosen == {k}:", *indent([*body, f"return changed, {rule.spike}"])]
        return [*lines, "return 0, False"]

    def arrive(self, rules: Rules) -> Lines:
        lines = ["changed, last = 0, signed(graph.first[own + 1])"]
        for k, rule in rules:
            body = ["reached, later = last, math.inf"]
            if rule.delay == "each":
                body += [
                    "reached = cursor + 1",
                    f"while reached < last and sent + m.delay_{k}[reached] <= t:",
                    "    reached += 1",
                    "if reached < last:",
                    f"    later = sent + m.delay_{k}[reached]",
                    f"    prefetch_row(m.real, graph.target[m.order_{k}[reached]])",
                ]
            if rule.delay:
                body += self.reach_targets(k, rule, "cursor", "reached")
                lines += [f"if chosen == {k}:", *indent([*body, "return changed, reached, later"])]
        return [*lines, "return 0, last, math.inf"]

    def exchange(self) -> Lines:
        """Take in the values that differ from those shown, then show the present ones."""
        lines, taking, showing = ["any_new = anew"], [], []
        for name, dtype in self.model.variables:
            array, cell = f"m.array_{name}[own]", self.cell(name, "own")
            bits = f"float_bits(np.float64({array}))" if dtype.startswith("float") else array
            shown = f"m.shown[own, {self.model.columns.index(name)}]"
            is_link = name in self.model.links
            lines.append(f"new_{name} = {'before_step and ' * is_link}signed({bits}) != {shown}")
            lines.append(f"any_new |= new_{name}")
            taking += [f"if new_{name}:", f"    {cell}, {shown} = {array}, signed({bits})"]
            if not (is_link or name in self.model.constants):
                moving = list(self.equations)
                value = f"x[{moving.index(name)}]" if name in moving else self.read(name, "own")
                showing += [f"{array} = {value}", f"{shown} = signed({bits})"]
        stores = [f"{self.cell(name, 'own')} = x[{k}]" for k, name in enumerate(self.equations)]
        taking = [*stores, "m.real[own, SINCE] = t", *taking, "x = anchored(m, own)"]
        return [
            *lines,
            "x = state_at(m, own, t) if m.real[own, SINCE] < t else anchored(m, own)",
            "if any_new:",
            *indent([*taking, "mark_stale(m.real, own)"]),
            *showing,
            "return any_new",
        ]

    def source(self) -> str:
        self.lines.append(f"SYSTEM_SIZE = {len(self.motion.system) + 1}")
        self.define_motion()
        self.define_hazards()
        self.define_plan()
        arguments = "m, graph, loop, agenda, own, t, chosen"
        self.define(
            "inline", f"happen({arguments})", self.dispatch("happen", arguments, self.happen)
        )
        arguments = "m, graph, loop, own, t, chosen, cursor, sent"
        self.define(
            "inline", f"arrive({arguments})", self.dispatch("arrive", arguments, self.arrive)
        )
        parts = (
            f"plan, anchor, propose, first_trigger, happen, arrive, {3 if self.is_single else 4}"
        )
        arguments = "m, graph, loop, agenda, sampler, retired"
        body = [f"return run_continuously({parts}, {arguments})"]
        self.define("kernel", f"advance({arguments})", body)
        self.define("inline", "exchange(m, own, t, before_step, anew)", self.exchange())
        arguments = "m, agenda, listed, inbox, before_step"
        self.define("kernel", f"show({arguments})", [f"return synchronise(exchange, {arguments})"])
        return "\n".join(self.lines) + "\n"
