"""Prints what a neuron does between its events: how it moves, and what it looks ahead for."""

from collections.abc import Iterable
from functools import partial

from brian2_dca.markov.continuous.bounds import UPPER, Ranges
from brian2_dca.markov.continuous.curvature import Curvature
from brian2_dca.markov.continuous.linear import ZERO, NotLinear, terms_of
from brian2_dca.markov.continuous.motion import Amplitudes, Motion
from brian2_dca.markov.continuous.neuron import HEAD
from brian2_dca.markov.continuous.room import CHUNK, MAP, NOW
from brian2_dca.markov.expressions import (
    Expression,
    Side,
    State,
    Temporary,
    Time,
    replaced,
    states_in,
    walk,
)
from brian2_dca.markov.model import Model
from brian2_dca.markov.printer import KNOWN, Lines, Printer, Rules, as_real, as_tuple, indent

_IMPORTS = """\
from brian2_dca.events.instants import end_of, later, within_reach
from brian2_dca.events.intervals import (
    MARGIN, at_least, cosine, equality, greater, magnitude, power, product, quotient, remainder,
    rough_exp, scaled, sine, tangent, thinning_bound,
)
from brian2_dca.jit.intrinsics import bits_float, seldom, whole
from brian2_dca.markov.continuous.curvature import first_touch, highest, slopes
from brian2_dca.markov.continuous.flow import (
    chain_of_three, chain_of_two, epoch_of, narrowed, reach, relax, solve_system, stretch,
    table_range,
)
from brian2_dca.jit.calls import CODE, FRAME, enter
from brian2_dca.jit.records import record_at
from brian2_dca.markov.continuous.given import next_given
from brian2_dca.markov.continuous.gliding import glide_or_turn, renew_all
from brian2_dca.markov.continuous.horizon import bound_rate, clear_of, just_after, search_trigger
from brian2_dca.markov.continuous.limits import find_limits, limits_place
from brian2_dca.markov.continuous.neuron import (
    BOUND, HORIZON, NOTHING, SINCE, defer, look_ahead, rebound, shorten, take_turn, thin, wake,
)
from brian2_dca.markov.continuous.showing import synchronise
from brian2_dca.markov.continuous.turns import (
    draw_for_turn, prefetch_target, serve_lane, take_turns,
)
from brian2_dca.rng.own import OwnStream
from brian2_dca.rng.polynomials import exp, maximum, minimum, select
"""
FREE, LAST_SPIKE = State("not_refractory"), State("lastspike")


def in_room(start: int) -> str:
    return f"room[unsigned({start}) + k]"


class LookAheadPrinter(Printer):
    rate_list = "m.rates"

    def __init__(self, model: Model, weight_index: str) -> None:
        super().__init__(model, weight_index)
        self.lines += _IMPORTS.splitlines()
        self.equations = {equation.name: equation for equation in model.equations}
        self.present = partial(self.show, of="own")
        self.motion = Motion(self.present, self.equations)
        self.coefficients = [part for equation in model.equations for part in equation.parts]
        rated = [rule for rule in model.rules if rule.rate is not None]
        self.has_rates = bool(rated)
        self.is_single = len(rated) == 1 and not model.is_thinned
        #: The variables on which the rates, and the conditions without one, come to depend.
        self.for_rates = self.causes(x for rule in rated for x in rule.hazards)
        self.triggers = [rule.condition for rule in model.rules if rule.rate is None]
        self.for_triggers = self.causes(self.triggers)
        #: Those on which the times depend at which a neuron's equations change.
        period = [] if model.refractory is None else [model.refractory, LAST_SPIKE]
        self.for_changes = self.causes([*period, *(drive for _, drive in model.drives)])
        self.dtypes |= {name: "float64" for name, _ in model.drives}
        fixed = states_in(*self.coefficients, *self.triggers)
        self.fixed = sorted((x for x in fixed if x.name not in self.equations), key=repr)
        self.sure = self.sure_until()
        self.glides = bool(self.sure and self.equations and not (self.has_rates or model.drives))
        own = states_in(*self.coefficients) - ({FREE} if model.frozen else set())
        is_shared = model.equations and not (own or self.motion.system)
        self.amplitudes = Amplitudes(self.motion) if is_shared else None
        alike = all(
            node != Time()
            and (not isinstance(node, State) or node.name in model.moving or node == FREE)
            for node in walk(*model.hazards)
        )
        self.has_limits = bool(
            is_shared and alike and len(model.equations) == 1 and not model.tables
        )
        self.has_limits &= model.refractory is not None or FREE not in states_in(*model.hazards)

    def causes(self, expressions: Iterable[Expression]) -> set[str]:
        names = {state.name for state in states_in(*expressions)}
        for _ in self.equations:
            for equation in [self.equations[x] for x in names if x in self.equations]:
                names |= {state.name for state in states_in(*equation.parts)}
                names |= {name for name, _ in equation.inputs}
        return names

    # Rows

    def cell(self, name: str, side: Side) -> str:
        if name not in self.model.columns:
            return f"m.array_{name}[{side}]"
        rows = "m.real" if self.dtypes[name].startswith("float") else "whole(m.real)"
        return f"{rows}[{side}, {HEAD + self.model.columns.index(name)}]"

    def read(self, name: str, side: Side) -> str:
        kind, cell = self.dtypes[name], self.cell(name, side)
        if kind == "bool":
            return f"{cell} != 0"
        return cell if "float" in kind else f"np.{kind}({cell})"

    def is_free(self, side: Side) -> str:
        return "True" if self.model.refractory is None else self.read(FREE.name, side)

    def sum_place(self, name: str, side: Side) -> str:
        column = HEAD + self.model.columns.index(name)
        return f"m.real[{side}, {column}:], m.carry_{name}[{side}:], 0"

    def shared(self, name: str, of: Side | None) -> str:
        if of is None:
            return super().shared(name, of)
        kind, field = dict(self.model.values)[name], f"m.{KNOWN}{name}"
        if kind == "bool":
            return f"({field} != 0)"
        return field if kind == "float64" else f"np.{kind}({field})"

    def load_at(self, expressions: Iterable[Expression], box: bool = False) -> Lines:
        """Load what these read: the moving variables from `x`, and their ranges from `box`."""
        states = states_in(*expressions, *(self.coefficients if box else ()))
        lines = self.load(state for state in states if state.name not in self.equations)
        for k, name in enumerate(self.equations):
            lines.append(f"own_{name} = x[{k}]")
            lines += [f"low_{name}, high_{name} = box[{2 * k}], box[{2 * k + 1}]"] if box else []
        return lines

    def define_fixed(self) -> None:
        """The tuple `c` has the other variables on which the motion and the conditions depend."""
        values = as_tuple(map(self.present, self.fixed))
        self.define("inline", "fixed(m, own)", [*self.load(self.fixed), f"return {values}"])

    def unpack(self) -> Lines:
        """Load from `c` and `x`."""
        lines = [f"{self.present(state)} = c[{k}]" for k, state in enumerate(self.fixed)]
        return [*lines, *self.load_at([])]

    def define_motion(self) -> None:
        cells = [self.cell(name, "own") for name in self.equations]
        self.define("inline", "anchored(m, own)", [f"return {as_tuple(cells)}"])
        self.define_fixed()
        self.define("inline", "moved(m, c, x, h)", [*self.unpack(), *self.motion.values()])
        body = ["return moved(m, fixed(m, own), anchored(m, own), t - m.real[own, SINCE])"]
        body = ["if m.real[own, SINCE] == t:", "    return anchored(m, own)", *body]
        self.define("inline", "state_at(m, own, t)", body)
        given = self.load_at(self.coefficients)
        self.define("inline", "enclose(m, own, x, h)", [*given, *self.motion.ranges()])
        stores = [f"{cell} = x[{k}]" for k, cell in enumerate(cells)]
        self.define("inline", "put(m, own, x, t)", [*stores, "m.real[own, SINCE] = t"])
        self.define("inline", "anchor(m, own, t)", ["put(m, own, state_at(m, own, t), t)"])

        moment, present, keep = (
            ["return (t,)"],
            ["return state_at(m, own, t)"],
            ["put(m, own, x, t)"],
        )
        if amplitudes := self.amplitudes:
            c = as_tuple(f"c_{name}" for name in self.equations)
            free = self.read(FREE.name, "own") if self.model.frozen else "True"
            moment = ["own_not_refractory = True", *amplitudes.moment()]
            fast = [f"{c} = anchored(m, own)", f"return {amplitudes.forward()}"]
            present = [
                f"if seldom(m.real[own, SINCE] != f[0] or not {free}):",
                *indent(present),
                *fast,
            ]
            fast = [*amplitudes.backward(), f"put(m, own, {c}, f[0])"]
            keep = [f"if seldom(is_exact or not {free}):", *indent(keep), "else:", *indent(fast)]
        self.define("inline", "moment(m, t)", moment)
        size = len(amplitudes.entries) if amplitudes else 1
        self.lines += ["", "", f"MAP_SIZE = {max(size, len(self.equations) + len(self.fixed))}"]
        places = [in_room(MAP + CHUNK * n) for n in range(size)]
        body = [f"f = moment(m, bits_float({in_room(NOW)}))"]
        body += [f"{place} = float_bits(f[{n}])" for n, place in enumerate(places)]
        values = [f"bits_float(m.{place})" for place in places]
        if self.glides:  # their few turns are mostly far from any epoch
            body, values = ["return"], ["math.nan"] * size
        drawing = ["draw_for_turn(m, room, k)"] * self.has_rates
        self.define("inline", "prepare(m, room, k)", [*drawing, *body])
        self.define("inline", "prepared(m, k)", [f"return {as_tuple(values)}"])
        self.define("inline", "present(m, own, t, f)", present)
        self.define("inline", "keep(m, own, x, t, f, is_exact)", keep)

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
            if rule.rate is None:
                lines.append(f"top_{k} = 0.0")
            else:
                may_be_open = ranges.end(rule.condition, UPPER)
                top, valid = ranges.top_of_rate(rule.rate), ranges.is_never_negative(rule.rate)
                lines += [*ranges.take_lines(), f"is_open = bool({may_be_open})"]
                lines += [f"top_{k} = select(is_open & (not {top} < 0.0), {top}, 0.0)"]
                lines += [f"valid &= (not is_open) | ({valid})"]
        return [*lines, f"return {as_tuple(f'top_{k}' for k, _ in rules)}, valid"]

    def doubts(self, rules: Rules) -> Lines:
        """Whether each transition is one without a rate whose condition may come to hold."""
        ranges = Ranges(self.present, self.equations)
        tests = [ranges.end(r.condition, UPPER) if r.rate is None else "False" for _, r in rules]
        lines = self.load_at((rule.condition for _, rule in rules), box=True)
        return [*lines, *ranges.lines, f"return {as_tuple(f'bool({x})' for x in tests)}"]

    def clears(self, rules: Rules) -> Lines:
        ranges = Ranges(self.present, self.equations)
        ends = [ranges.clear(rule.condition) for _, rule in rules if rule.rate is None]
        lines = [*self.load_at((rule.condition for _, rule in rules), box=True), *ranges.lines]
        return [*lines, f"return min({', '.join(['end', 'end', *ends])})"]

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

        box = "box = enclose(m, own, x, end - t)"
        doubts = self.in_parts("doubts", "m, own, x, box, t, end", self.doubts)
        clears = self.in_parts("clears", "m, own, x, box, t, end", self.clears)
        lines = [box, f"if not ({' or '.join(f'any_of({x})' for x in doubts)}):", "    return end"]
        lines.append(f"return min({', '.join(['end', *clears])})")
        self.define("inline", "clear_until(m, own, x, t, end)", lines)
        tops = self.in_parts("tops", "m, own, x, box, t, end", self.tops)
        lines = [box, "high, all_valid = 0.0, True"]
        for call in tops:
            lines += [f"tops, valid = {call}", "high = add_rates(high, tops)", "all_valid &= valid"]
        self.define("inline", "rate_range(m, own, x, t, end)", [*lines, "return high, all_valid"])
        if self.has_limits:
            self.define_limits(lines[1:], doubts)

        body = ["x = present(m, own, t, f)", *self.list_rates(rates)]
        body.append("return thin(m.rates, rate_at(m, own, x, t), m.real[own, BOUND], pick)")
        if self.is_single:
            body = [
                f"return {next(k for k, x in enumerate(self.model.rules) if x.rate is not None)}"
            ]
        body = body if self.has_rates else ["return NOTHING"]
        self.define("inline", "propose(m, own, t, f, pick)", body)

        def noting(rules: Rules) -> Lines:
            part = self.parts.index(list(rules))
            lines = [f"rates, tops, doubts = {rates[part]}, {tops[part]}[0], {doubts[part]}"]
            for n, (k, _) in enumerate(rules):
                lines += [f"m.notes[0, {k}], m.notes[1, {k}] = rates[{n}], tops[{n}] + doubts[{n}]"]
            return lines

        lines = ["x, end = state_at(m, own, t), just_after(t)", box]
        lines += self.in_parts("note", "m, own, x, box, t, end", noting)
        self.define("outline", "explain(m, own, t)", [*lines, "m.notes[2, 0] = m.real[own, BOUND]"])

    def define_limits(self, rate_range: Lines, doubts: Lines) -> None:
        """The range of a condition must not count on `x`, so that is NaN."""
        ((name, equation),) = self.equations.items()
        lines = ["box, x, t, end = (low, high), (math.nan,), 0.0, math.inf", *rate_range]
        bounded = "all_valid and MARGIN * high <= m.real[own, BOUND]"
        tests = [bounded] * self.model.is_thinned + [f"not any_of({call})" for call in doubts]
        self.define(
            "outline", "is_safe(m, own, low, high)", [*lines, f"return {' and '.join(tests)}"]
        )
        rest = f"-{self.motion.real(equation.constant)} / {self.motion.real(equation.own)}"
        lines = ["own_not_refractory = True", *self.motion.growths()]
        lines += [f"rest = {rest} if growth_{name} < 0.0 else math.nan"]
        self.define(
            "outline", "fill(m, own, place)", [*lines, "find_limits(is_safe, m, own, rest, place)"]
        )
        bound = "m.real[own, BOUND]" if self.model.is_thinned else "0.0"
        inside = "(m.limits[place] <= x) & (x <= m.limits[place + unsigned(1)])"
        lines = [
            f"place = limits_place({bound}, {self.is_free('own')})",
            f"if {inside}:",
            "    return True",
        ]
        lines += ["if math.isnan(m.limits[place]):", "    fill(m, own, place)", f"return {inside}"]
        self.define("inline", "needs_no_proof(m, own, x)", lines)

    def settle(self) -> Lines:
        """Bring `not_refractory` and the drives up to date.

        Return the time of that change, which may be just after `t`, and the time of the next.
        """
        lines = ["now, limit = t, math.inf"]
        if (period := self.model.refractory) is not None:
            lines += [
                *self.load(states_in(period, FREE, LAST_SPIKE)),
                f"period = {as_real(self.present(period))}",
                "end = later(own_lastspike, period)",
                "if not (period >= 0.0 and end == end):",
                "    return t, math.nan",
                "limit = math.inf if end <= within_reach(t) else end",
                "if own_not_refractory != (end <= within_reach(t)):",
                "    now = t if own_not_refractory else max(t, end)",
                "    anchor(m, own, now)",
                f"    {self.cell(FREE.name, 'own')} = not own_not_refractory",
            ]
        for name, drive in self.model.drives:
            time, column = (*drive.arguments, ZERO)[:2]
            arguments = f"m.table_{drive.table}, within_reach(t) + shift, np.float64(column)"
            lines += [
                *self.load(states_in(drive)),
                f"shift = np.float64({self.present(terms_of(time, ()).get(None, ZERO))})",
                f"column = {self.present(column)}",
                f"value, since, until = stretch({arguments})",
                f"if value != {self.cell(name, 'own')}:",
                "    now = max(now, later(since, -shift))",
                "    anchor(m, own, now)",
                f"    {self.cell(name, 'own')} = value",
                "limit = min(limit, later(until, -shift))",
            ]
        return [*lines, "return now, limit"]

    def sure_until(self) -> Lines | None:
        """A quicker way to a horizon, for a few linear conditions and no cycle of variables."""
        if self.motion.system or len(self.parts) > 1:
            return None
        curvature = Curvature(self.motion)
        lines = self.unpack()
        # With the flag a constant, shared coefficients are computed once for all targets.
        lines += ["is_in_force = True"]
        if self.model.frozen:
            lines += ["is_in_force = tmp_free = own_not_refractory", "own_not_refractory = True"]
        lines += [*curvature.lines(), "clear = math.inf"]

        def fixed(node: Expression) -> str:
            is_there = self.model.frozen and FREE in states_in(node)
            return self.present(replaced(node, FREE, Temporary("free")) if is_there else node)

        try:
            lines += [f"clear = minimum(clear, {curvature.clear(x, fixed)})" for x in self.triggers]
        except NotLinear:
            return None
        return [*lines, "return clear"]

    def define_plan(self) -> None:
        model = self.model
        self.define("inline", "sure_from(m, c, x, t)", self.sure or ["return -math.inf"])
        body = ["return sure_from(m, fixed(m, own), x, t)"]
        self.define("inline", "sure_until(m, own, x, t)", body)
        self.define("inline", "settle(m, own, t)", self.settle())
        body = ["return rate, limit"]
        if model.is_thinned:
            body = [
                "high, end = bound_rate(state_at, rate_at, rate_range, m, own, x, t, limit, rate)"
            ]
            body += ["return thinning_bound(high) if high < 1e300 else math.inf, end"]
        self.define("inline", "find_bound(m, own, x, t, limit, rate)", body)
        found = "limit"
        if any(rule.rate is None and model.varies(rule.condition) for rule in model.rules):
            found = (
                "search_trigger(state_at, trigger_at, sure_until, clear_until, m, own, x, t, limit)"
            )
        self.define("inline", "find_trigger(m, own, x, t, limit)", [f"return {found}"])
        parts = "settle, state_at, present, rate_at, trigger_at, find_bound, find_trigger"
        body = [f"return look_ahead({parts}, {model.has_triggers}, m, own, t, f, wait)"]
        if model.is_given:
            body = [f"due = next_given(m.train, own, t, {self.read('last_given', 'own')})"]
            body += ["wake(m.real, own, max(due, t))", "return 0 if due <= end_of(t) else NOTHING"]
        self.define("outline", "plan(m, own, t, f, wait)", body)

        body = ["return rate_at(m, own, x, t) == m.real[own, BOUND]"]
        if model.is_thinned:
            body = ["high, valid = rate_range(m, own, x, t, m.real[own, HORIZON])"]
            body += ["return valid & (MARGIN * high <= m.real[own, BOUND])"]
        self.define(self.part_decorator, "bound_stands(m, own, x, t)", body)
