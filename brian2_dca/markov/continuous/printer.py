"""Prints a model as the functions that `neuron.py` and `lanes.py` need.

All that events read of a neuron lies in one row, `m.real`, which holds integers by their
bits. A moving variable has there its value at the row's time, which may be an epoch. Brian2's
arrays only show the rows, and `m.shown` has what they were last given, so that reading changes no
trajectory. The tuple `x` holds the moving variables at the time `t`.
"""

from collections.abc import Sequence

from brian2_dca.markov.continuous.look_ahead_printer import (
    FREE,
    LAST_SPIKE,
    LookAheadPrinter,
    in_room,
)
from brian2_dca.markov.continuous.room import CHUNK, ELAPSED, NEURON, SURE, VALUES
from brian2_dca.markov.expressions import Number, Side, State, Time, states_in
from brian2_dca.markov.model import Rule, Statement
from brian2_dca.markov.printer import Lines, Rules, as_tuple, each, indent


def _from_word(word: str, kind: str) -> str:
    if "float" in kind:
        return f"bits_float({word})"
    return f"{word} != 0" if kind == "bool" else f"np.{kind}({word})"


class ContinuousPrinter(LookAheadPrinter):
    def write(self, name: str, side: Side, value: str) -> Lines:
        """A row keeps double precision, or else `last = t` could be rounded into the future."""
        if "float" not in self.dtypes[name]:
            return super().write(name, side, value)
        cell = "" if name in self.equations else f"{self.cell(name, side)} = "
        return [f"{side}_{name} = {cell}np.float64({value})"]

    def run(self, side: Side, statements: Sequence[Statement], guarded: set[str]) -> Lines:
        self.stream = f"OwnStream(m.seed, m.substream, m.counts, unsigned({side}))"
        lines = []
        for statement in statements:
            if isinstance(statement.target, State) and statement.target.name in guarded:
                lines += [f"if {side}_not_refractory:", *indent(self.assign(statement))]
            else:
                lines += self.assign(statement)
        return lines

    def proof(self, side: Side, written: set[str]) -> Lines:
        """Shorten a neuron's horizon to the time until which it and the bound stand."""
        horizon, lines = f"m.real[{side}, HORIZON]", []
        if written & self.for_rates and side == "post" and not self.model.has_triggers:
            return ["if not bound_stands(m, post, x, t):", "    rebound(plan, m, post, t, f)"]
        if written & self.for_triggers:
            lines += [f"clear = clear_until(m, {side}, x, t, {horizon})"]
        if written & self.for_rates:
            standing = "clear" if lines else "math.inf"
            lines += [f"clear = {standing} if bound_stands(m, {side}, x, t) else -math.inf"]
        return lines and [*lines, f"if clear < {horizon}:", f"    shorten(m, {side}, t, clear)"]

    def update(
        self, side: Side, statements: Sequence[Statement], rule: Rule | None = None
    ) -> Lines:
        """Run statements on one neuron. They are the `effect` of `rule`, if given."""
        written = {x.target.name for x in statements if isinstance(x.target, State)}
        read = states_in(*(x.expression for x in statements))
        read |= states_in(*(x.target for x in statements if x.adds))
        # As in Brian2, only a reset writes through `unless refractory`.
        guarded = set() if rule and rule.spike else written & set(self.model.frozen)
        starts_anew = rule and rule.rate is None or written & self.for_changes
        proof = [f"shorten(m, {side}, t, t)"] if starts_anew else self.proof(side, written)
        if proof and self.has_limits and not starts_anew:
            proof = [f"if not needs_no_proof(m, {side}, x[0]):", *indent(proof)]
        used = written | {state.name for state in read if state.side == side}
        moves = proof or used & self.model.moving or written & self.causes(self.coefficients)
        if moves and self.glides and rule is None and not starts_anew:
            proof = ["count = to_renew(m, post, x, count)"]

        lines = self.load([State(FREE.name, side)] if guarded else [])
        if guarded and guarded == written:
            lines += [f"if not {side}_not_refractory:", f"    return {'' if rule else 'count'}"]
        if self.model.read_at_source & self.model.moving and side == "post":
            lines += ["anchor(m, own, t)"]  # for each connection, as it may be its own target
        moving = [State(name, side) for name in self.equations] if moves else []
        body = [*self.load(read - set(moving)), *self.run(side, statements, guarded)]
        if not moves:
            return [*lines, *body]
        # A value that has not moved, at rest or within an instant, may be exact, and must stay so.
        tested = {state.name for state in states_in(*self.model.hazards)}
        still = [f"({side}_{x} == {self.cell(x, side)})" for x in self.equations if x in tested]
        x = as_tuple(map(self.show, moving))
        lines += [f"{x if moving else '_'} = present(m, {side}, t, f)"]
        lines += [f"is_exact = {' | '.join([str(bool(starts_anew)), *still])}", *body, f"x = {x}"]
        return [*lines, f"keep(m, {side}, x, t, f, is_exact)", *proof]

    def happen(self, rules: Rules) -> Lines:
        lines = []
        for k, rule in rules:
            effect = rule.effect
            if rule.spike and self.model.refractory is not None:
                start = Statement(LAST_SPIKE, Time(), False), Statement(FREE, Number(False), False)
                effect = (*start, *effect)
            lines += [f"if chosen == {k}:", *indent([*self.update("own", effect, rule), "return"])]
        return [*lines, "return"]

    def deliver(self, rules: Rules) -> Lines:
        """Run `targets` for a range of connections."""
        lines = []
        for k, rule in rules:
            if rule.targets:
                receive = f"receive_{k}(m, own, post, w, t, f, count)"
                self.define("inline", receive, [*self.update("post", rule.targets), "return count"])
                post, weight = self.take_synapse()
                start = ["count = 0", *[weight] * (self.weight_index != "synapse")]
                body = ["if ahead:", "    prefetch_target(m, graph, synapse, ahead)", post]
                body += [*[weight] * (self.weight_index == "synapse"), f"count = {receive}"]
                end = ["if count:", "    renew_listed(m, count, t)"] * self.glides
                body += [f"if count == {CHUNK}:", end[1], "    count = 0"] if end else []
                loop = [*start, *each("synapse", "first", "last", body), *end]
                lines += [f"if chosen == {k}:", *indent(loop)]
        return [*lines, "return"]

    def define_gliding(self) -> None:
        """The parts that `gliding.py` needs. A neuron has the place `k` in the room."""
        count = len(self.equations)
        places = [in_room(VALUES + CHUNK * n) for n in range(count + len(self.fixed))]
        kinds = [self.dtypes.get(state.name, "int64") for state in self.fixed]
        x = as_tuple(f"bits_float({place})" for place in places[:count])
        c = as_tuple(map(_from_word, places[count:], kinds))
        put_x = [f"{place} = float_bits(x[{n}])" for n, place in enumerate(places[:count])]
        put_c = [
            f"{places[count + n]} = {'float_bits' * ('float' in kind)}(c[{n}])"
            for n, kind in enumerate(kinds)
        ]
        start = ["room, c = m.room, fixed(m, own)", *put_x, *put_c]
        elapsed = f"{in_room(ELAPSED)} = float_bits(t - m.real[own, SINCE])"
        self.define("inline", "pick_up(m, own, k, t)", ["x = anchored(m, own)", *start, elapsed])
        body = ["k = unsigned(count)", *start, f"{in_room(NEURON)} = own", "return count + 1"]
        self.define("inline", "to_renew(m, own, x, count)", body)
        body = [f"x = moved(m, {c}, {x}, bits_float({in_room(ELAPSED)}))", *put_x]
        self.define("inline", "move(m, room, k)", body)
        body = [f"{in_room(SURE)} = float_bits(sure_from(m, {c}, {x}, t))"]
        self.define("inline", "foresee(m, room, k, t)", body)

        self.define("inline", "is_free(m, own)", [f"return {self.is_free('own')}"])
        body = ["return True"]
        if (period := self.model.refractory) is not None:
            is_over = "(period >= 0.0) & (own_lastspike + period <= end_of(t))"
            body = self.load(states_in(period, FREE, LAST_SPIKE))
            body += [f"period = {self.present(period)}", f"return own_not_refractory & {is_over}"]
        self.define("inline", "stays_free(m, own, t)", body)
        body = ["renew_all(foresee, is_free, stays_free, m, count, t)"]
        self.define("outline", "renew_listed(m, count, t)", body)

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
        taking = ["put(m, own, x, t)", *taking, "x = anchored(m, own)"]
        return [
            *lines,
            "is_there = t <= m.real[own, SINCE] <= within_reach(within_reach(t))",
            "x = anchored(m, own) if is_there else state_at(m, own, t)",
            "if any_new:",
            *indent([*taking, "wake(m.real, own, t)"]),
            *showing,
            "return any_new",
        ]

    def source(self) -> str:
        self.lines.append(f"SYSTEM_SIZE = {len(self.motion.system) + 1}")
        self.define_motion()
        self.define_hazards()
        self.define_plan()
        if self.glides:
            self.define_gliding()
        arguments = "m, own, t, f, chosen"
        body = self.dispatch("happen", arguments, self.happen)
        self.define("inline", f"happen({arguments})", body)
        body = [
            f"return take_turn(propose, plan, happen, {self.has_rates}, m, own, t, wait, pick, f)"
        ]
        self.define("inline", "turn(m, own, t, wait, pick, k)", ["f = prepared(m, k)", *body])
        body = [f"return take_turns(turn, explain, prepare, {self.has_rates}, m, count, limit)"]
        if self.glides:
            self.define("outline", "full_turns(m, count, limit)", body)
            parts = "pick_up, stays_free, move, foresee, full_turns"
            body = [f"return glide_or_turn({parts}, m, count, limit, reach)"]
        self.define("outline", "turns(m, count, limit, reach)", body)
        body = self.dispatch(
            "deliver", "m, graph, own, t, f, chosen, first, last, ahead", self.deliver
        )
        body = ["f = moment(m, t)", *body]
        self.define("inline", "deliver(m, graph, own, t, chosen, first, last, ahead)", body)

        body = [f"return run_lane(turns, deliver, {self.glides}, m, graph, agenda)"]
        self.define("kernel", "in_a_window(m, graph, agenda)", body)
        arguments = "m, graph, loop, agenda, lanes, only_close"
        body = [f"return run_strictly(turns, deliver, {arguments})"]
        self.define("kernel", f"in_order({arguments})", body)
        self.define("inline", "exchange(m, own, t, before_step, anew)", self.exchange())
        arguments = "m, window, listed, inbox, before_step"
        self.define("kernel", f"show({arguments})", [f"return synchronise(exchange, {arguments})"])
        return "\n".join(self.lines) + "\n"
