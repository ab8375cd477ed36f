"""Prints what events do: their effects, their `targets`, and the pathways of synapses."""

from collections.abc import Sequence

from brian2_dca.markov.continuous.look_ahead_printer import (
    FREE,
    LAST_SPIKE,
    LookAheadPrinter,
)
from brian2_dca.markov.continuous.motion import Motion
from brian2_dca.markov.continuous.room import CHUNK
from brian2_dca.markov.expressions import Side, State, Temporary, states_in
from brian2_dca.markov.model import Model, Pathway, Rule, Statement
from brian2_dca.markov.printer import Lines, Rules, as_real, as_tuple, each, indent


class StatementPrinter(LookAheadPrinter):
    def __init__(self, model: Model, weight_index: str) -> None:
        super().__init__(model, weight_index)
        #: Of the largest matrix whose exponential is needed, by the neurons or their synapses.
        self.system_size = len(self.motion.system) + 1

    def write(self, name: str, side: Side, value: str) -> Lines:
        """A row keeps double precision, or else `last = t` could be rounded into the future."""
        if "float" not in self.dtypes[name] or name not in self.model.columns:
            return super().write(name, side, value)
        cell = "" if name in self.equations else f"{self.cell(name, side)} = "
        return [f"{side}_{name} = {cell}{as_real(value)}"]

    def run(self, side: Side, statements: Sequence[Statement], guarded: set[str]) -> Lines:
        self.stream = f"OwnStream(m.seed, m.substream, m.counts, unsigned({side}))"
        lines = []
        for statement in statements:
            guard = statement.guard
            if isinstance(statement.target, State) and statement.target.name in guarded:
                guard = State(FREE.name, side)
            assigning = self.assign(statement)
            lines += [f"if {self.show(guard)}:", *indent(assigning)] if guard else assigning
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
        self,
        side: Side,
        statements: Sequence[Statement],
        rule: Rule | None = None,
        alone: bool = False,
    ) -> Lines:
        """Run statements on one neuron. They are the `effect` of `rule`, if that is given.

        Input that comes `alone` may be within a turn, so the neuron only asks for another.
        """
        targets = [x.target for x in statements if not isinstance(x.target, Temporary)]
        written = {x.name for x in targets if isinstance(x, State)}
        read = states_in(*(x.expression for x in statements))
        read |= states_in(*(x.target for x in statements if x.adds))
        read |= {x.guard for x in statements if x.guard}
        # As in Brian2, only a reset writes through `unless refractory`.
        guarded = set() if rule and rule.spike else written & set(self.model.frozen)
        is_marked = rule and rule.spike and self.model.refractory is not None
        upsetting = set(self.model.columns) if alone else self.for_changes
        starts_anew = rule and rule.rate is None or is_marked or written & upsetting
        proof = [f"shorten(m, {side}, t, t)"] if starts_anew else self.proof(side, written)
        if proof and self.has_limits and not starts_anew:
            proof = [f"if not needs_no_proof(m, {side}, x[0]):", *indent(proof)]
        moves = proof or written & (self.model.moving | self.causes(self.coefficients))
        if moves and self.glides and rule is None and not starts_anew:
            proof = ["count = to_renew(m, post, x, count)"]

        lines = self.load([State(FREE.name, side)] if guarded else [])
        if guarded and all(isinstance(x, State) and x.name in guarded for x in targets):
            lines += [f"if not {side}_not_refractory:", f"    return {'' if rule else 'count'}"]
        moving = [State(name, side) for name in self.equations]
        x = as_tuple(map(self.show, moving))
        if moving and (moves or read & set(moving)):
            is_there = is_marked and not self.model.may_defer
            lines += [f"{x} = {'anchored(m, own)' if is_there else f'present(m, {side}, t, f)'}"]
        body = [*self.load(read - set(moving)), *self.run(side, statements, guarded)]
        if not moves:
            return [*lines, *body]
        # A value that has not moved, at rest or within an instant, may be exact, and must stay so.
        tested = {state.name for state in states_in(*self.model.hazards)}
        still = [f"({side}_{x} == {self.cell(x, side)})" for x in self.equations if x in tested]
        lines += [f"is_exact = {' | '.join([str(bool(starts_anew)), *still])}", *body, f"x = {x}"]
        return [*lines, f"keep(m, {side}, x, t, f, is_exact)", *proof]

    def effects(self, rules: Rules) -> Lines:
        lines = []
        for k, rule in rules:
            body = self.update("own", rule.effect, rule)
            lines += [f"if chosen == {k}:", *indent([*body, "return"])]
        return [*lines, "return"]

    def define_events(self, following: Lines) -> None:
        """The order is Brian2's: the threshold, monitors, `following` pathways, and the reset."""
        model, arguments = self.model, "m, own, t, f, chosen"
        body = self.dispatch("effect", arguments, self.effects)
        self.define("inline", f"effect({arguments})", body)
        self.define("inline", f"finish({arguments})", [*following, f"effect({arguments})"])
        body = ["f = moment(m, t)", f"finish({arguments})", "shorten(m, own, t, t)"]
        self.define("outline", "conclude(m, own, t, chosen)", [*body * model.may_defer, "return"])
        body = ["x = state_at(m, own, t)", *self.load_at([]), *self.note_values(self.equations)]
        self.define("outline", "note_values(m, own, t, entry)", body)

        body, spikes = [], [k for k, rule in enumerate(model.rules) if rule.spike]
        if model.refractory is not None and spikes:
            marking = ["put(m, own, present(m, own, t, f), t)"]
            marking += [f"{self.cell(LAST_SPIKE.name, 'own')} = t"]
            marking += [f"{self.cell(FREE.name, 'own')} = 0"]
            body += [f"if {' or '.join(f'chosen == {k}' for k in spikes)}:", *indent(marking)]
        if model.recorded:
            body += ["if m.is_heard[chosen]:", "    note_values(m, own, t, m.entry)"]
        if model.may_defer:
            body += ["if m.window.defers:", "    defer(m, own, t, chosen)", "    return False"]
        body += [f"finish({arguments})", "return True"]
        self.define("inline", f"happen({arguments})", body)

    def over_connections(self, start: Lines, body: Lines, receive: str, renews: bool) -> Lines:
        """Return a loop from `first` to `last`, which `body` prepares for each `receive`."""
        body = [
            "prefetch_target(m, coming, synapse - unsigned(first))",
            *body,
            f"count = {receive}",
        ]
        end = ["if count:", "    renew_listed(m, count, t)"] * renews
        body += [f"if count == {CHUNK}:", end[1], "    count = 0"] if renews else []
        return ["count = 0", *start, *each("synapse", "first", "last", body), *end]

    def deliver(self, rules: Rules) -> Lines:
        """Run `targets` for a range of connections."""
        lines = ["graph = m.graph"]
        for k, rule in rules:
            if rule.targets:
                receive, body = f"receive_{k}(m, own, post, w, t, f, count)", []
                if self.model.read_at_source & self.model.moving:
                    # This is for each connection, as the source may be its own target.
                    body = ["anchor(m, own, t)"]
                body += [*self.update("post", rule.targets), "return count"]
                self.define("inline", receive, body)
                post, weight = self.take_synapse()
                varies = self.weight_index == "synapse"
                parts = [weight] * (not varies), [post, *[weight] * varies], receive, self.glides
                lines += [f"if chosen == {k}:", *indent(self.over_connections(*parts))]
        return [*lines, "return"]

    def define_pathway(self, number: int, pathway: Pathway) -> str:
        """Return the call that runs a pathway for a range of its route."""
        name, body = pathway.synapses, []
        if pathway.is_post:
            body += [f"own = np.uint32(m.{name}_sources[s])"]
        if pathway.peeks:
            body += [f"m.{name}_peeked[0], m.{name}_peeked[1] = own, t"]
            body += [f"enter(m.{name}_peek[0, CODE], m.{name}_peek[0, FRAME])"]
        if pathway.equations:
            equations = {equation.name: equation for equation, _ in pathway.equations}
            motion = Motion(self.show, equations)
            self.system_size = max(self.system_size, len(motion.system) + 1)
            read = states_in(*(x for equation in equations.values() for x in equation.parts))
            values = [f"own_{x.name} = {as_real(self.show(y))}" for x, y in pathway.equations]
            drift = f"drift_{number}(m, own, post, s, t - m.{name}_array_lastupdate[s])"
            head = f"drift_{number}(m, own, post, s, h)"
            self.define("inline", head, [*self.load(read), *values, *motion.values()])
            body += [f"{as_tuple(f'm.{x.array}[s]' for _, x in pathway.equations)} = {drift}"]
        receive = f"transmit_{number}(m, own, post, s, t, f, count)"
        body += self.update("post", pathway.statements, alone=pathway.is_post)
        self.define("inline", receive, [*body, "return count"])
        start = [f"route = record_at(m.routes, {number})", "is_permuted = route.state.is_permuted"]
        body = ["post = route.target[synapse]"]
        body += ["s = unsigned(route.synapse[synapse]) if is_permuted else synapse"]
        loop = self.over_connections(start, body, receive, self.glides and not pathway.is_post)
        head = f"pathway_{number}(m, own, t, f, first, last, coming)"
        return self.define("outline" if pathway.is_post else "inline", head, loop)

    def define_pathways(self) -> tuple[Lines, Lines]:
        """Return what delivers an arrival, and what runs with an event of a synapse's target."""
        arriving, following = [], []
        for number, pathway in enumerate(self.model.pathways, 1):
            call = self.define_pathway(number, pathway)
            arriving += [f"if chosen == {-number}:", f"    return {call}"]
            if pathway.is_post:
                body = [f"starts = record_at(m.routes, {number}).first"]
                body += ["first, last = signed(starts[own]), signed(starts[signed(own) + 1])"]
                body += ["coming = starts[:0]", call]
                flags = f"m.at_once_{number}"  # an input's transition is beyond them
                following += [f"if chosen < len({flags}) and {flags}[chosen]:", *indent(body)]
        return arriving, following
