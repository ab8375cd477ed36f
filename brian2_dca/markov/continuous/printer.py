"""Prints a model as the functions that `neuron.py` and `lanes.py` need.

All that events read of a neuron lies in one row, seen as floats in `m.real` and as integers in
`m.whole`. A moving variable has there its value at the row's time, which may be an epoch. Brian2's
arrays only show the rows, and `m.shown` has what they were last given, so that reading changes no
trajectory. The tuple `x` holds the moving variables at the time `t`.
"""

from collections.abc import Sequence

from brian2_dca.markov.continuous.lanes import CHUNK
from brian2_dca.markov.continuous.look_ahead_printer import FREE, LAST_SPIKE, LookAheadPrinter
from brian2_dca.markov.expressions import Number, Side, State, Time, states_in
from brian2_dca.markov.model import Rule, Statement
from brian2_dca.markov.printer import Lines, Rules, as_tuple, each, indent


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
        if written & self.for_triggers and self.renews and written <= self.model.moving:
            return [f"count = to_renew(m, {side}, x, count)"]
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
        """Run statements on one neuron, and return. They are the `effect` of `rule`, if given."""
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

        done = "return" if rule else "return count"
        lines = self.load([State(FREE.name, side)] if guarded else [])
        if guarded and guarded == written:
            lines += [f"if not {side}_not_refractory:", f"    {done}"]
        if self.model.read_at_source & self.model.moving and side == "post":
            lines += ["anchor(m, own, t)"]  # for each connection, as it may be its own target
        moving = [State(name, side) for name in self.equations] if moves else []
        body = [*self.load(read - set(moving)), *self.run(side, statements, guarded)]
        if not moves:
            return [*lines, *body, done]
        # A value that has not moved, at rest or within an instant, may be exact, and must stay so.
        still = [f"({side}_{x} == {self.cell(x, side)})" for x in self.equations if x in written]
        x = as_tuple(map(self.show, moving))
        lines += [f"{x if moving else '_'} = present(m, {side}, t, f)"]
        lines += [f"is_exact = {' | '.join([str(bool(starts_anew)), *still])}", *body, f"x = {x}"]
        return [*lines, f"keep(m, {side}, x, t, f, is_exact)", *proof, done]

    def happen(self, rules: Rules) -> Lines:
        lines = []
        for k, rule in rules:
            effect = rule.effect
            if rule.spike and self.model.refractory is not None:
                start = Statement(LAST_SPIKE, Time(), False), Statement(FREE, Number(False), False)
                effect = (*start, *effect)
            lines += [f"if chosen == {k}:", *indent(self.update("own", effect, rule))]
        return [*lines, "return"]

    def deliver(self, rules: Rules) -> Lines:
        """Run `targets` for a range of connections."""
        lines, ahead = [], "prefetch_target(m, graph, synapse, ahead)"
        for k, rule in rules:
            if rule.targets:
                receive = f"receive_{k}(m, own, post, w, t, f, count)"
                self.define("inline", receive, self.update("post", rule.targets))
                body = [ahead, *self.take_synapse(), f"count = {receive}"]
                body += [f"if count == {CHUNK}:", "    count = renew_listed(m, count, t)"]
                body = ["count = 0", *each("synapse", "first", "last", body)]
                body += ["if count:", "    renew_listed(m, count, t)"]
                lines += [f"if chosen == {k}:", *indent(body)]
        return [*lines, "return"]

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
            "x = state_at(m, own, t) if m.real[own, SINCE] < t else anchored(m, own)",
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
        body = ["renew_all(foresee, m, count, t)"] if self.renews else []
        self.define("outline", "renew_listed(m, count, t)", [*body, "return 0"])
        arguments = "m, own, t, f, chosen"
        body = self.dispatch("happen", arguments, self.happen)
        self.define("inline", f"happen({arguments})", body)
        body = ["return take_turn(propose, plan, happen, m, own, t, wait, pick, f)"]
        self.define("inline", "turn(m, own, t, wait, pick, k)", ["f = prepared(m, k)", *body])
        body = [f"return take_turns(turn, explain, prepare, {self.has_rates}, m, count, limit)"]
        self.define("outline", "turns(m, count, limit)", body)
        body = self.dispatch(
            "deliver", "m, graph, own, t, f, chosen, first, last, ahead", self.deliver
        )
        body = ["f = moment(m, t)", *body]
        self.define("inline", "deliver(m, graph, own, t, chosen, first, last, ahead)", body)

        body = ["return run_lane(turns, deliver, m, graph, agenda)"]
        self.define("kernel", "in_a_window(m, graph, agenda)", body)
        arguments = "m, graph, loop, agenda, lanes, only_close"
        body = [f"return run_strictly(turns, deliver, {arguments})"]
        self.define("kernel", f"in_order({arguments})", body)
        self.define("inline", "exchange(m, own, t, before_step, anew)", self.exchange())
        arguments = "m, window, listed, inbox, before_step"
        self.define("kernel", f"show({arguments})", [f"return synchronise(exchange, {arguments})"])
        return "\n".join(self.lines) + "\n"
