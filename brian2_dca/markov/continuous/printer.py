"""Prints a model as the functions that `neuron.py` and `turns.py` need.

All that events read of a neuron lies in one row, `m.real`, which holds integers by their bits. A
moving variable has there its value at the row's time, which may be an epoch. Brian2's arrays only
show the rows, and `m.shown` has what they were last given, so that reading changes no trajectory.
The tuple `x` holds the moving variables at the time `t`.
"""

from brian2_dca.markov.continuous.look_ahead_printer import (
    FREE,
    LAST_SPIKE,
    in_room,
)
from brian2_dca.markov.continuous.room import CHUNK, ELAPSED, NEURON, SURE, VALUES
from brian2_dca.markov.continuous.statement_printer import StatementPrinter
from brian2_dca.markov.expressions import State, states_in
from brian2_dca.markov.printer import Lines, as_tuple, as_word, indent


def _from_word(word: str, kind: str) -> str:
    if "float" in kind:
        return f"bits_float({word})"
    return f"{word} != 0" if kind == "bool" else f"np.{kind}({word})"


class ContinuousPrinter(StatementPrinter):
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
        lines, taking, showing = ["any_new, shown = anew, m.shown[own]"], [], []
        for name, dtype in self.model.in_rows:
            array, given, cell = f"array_{name}[own]", f"given_{name}", self.cell(name, "own")
            shown = f"shown[{self.model.columns.index(name)}]"
            is_link = name in self.model.links
            lines += [f"array_{name} = m.array_{name}", f"{given} = {array}"]
            lines.append(f"word_{name} = {as_word(given, dtype)}")
            lines.append(f"new_{name} = {'before_step and ' * is_link}word_{name} != {shown}")
            lines.append(f"any_new |= new_{name}")
            taking += [f"if new_{name}:", f"    {cell}, {shown} = {given}, word_{name}"]
            if not (is_link or name in self.model.constants):
                moving = list(self.equations)
                value = f"x[{moving.index(name)}]" if name in moving else self.read(name, "own")
                showing += [f"{array} = {value}", f"{shown} = {as_word(array, dtype)}"]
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

    def peek(self) -> Lines:
        """Put a neuron's present values after its index and the time, in `peeked`."""
        lines = ["own = np.uint32(peeked[0])", "x = state_at(m, own, peeked[1])"]
        lines += self.load_at(State(name) for name, _ in self.model.in_rows)
        places = ((2 + self.model.columns.index(name), name) for name, _ in self.model.in_rows)
        return [*lines, *(f"peeked[{k}] = own_{name}" for k, name in places), "return 0"]

    def source(self) -> str:
        self.define_motion()
        self.define_hazards()
        self.define_plan()
        if self.glides:
            self.define_gliding()
        arriving, following = self.define_pathways()
        self.define_events(following)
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
        body = self.dispatch("deliver", "m, own, t, f, chosen, first, last, coming", self.deliver)
        body = ["f = moment(m, t)", *arriving, *body]
        self.define("inline", "deliver(m, own, t, chosen, first, last, coming)", body)

        self.define("kernel", "serve(m)", ["return serve_lane(turns, deliver, conclude, m)"])
        self.define("kernel", "peek(m, peeked)", self.peek())
        self.define("inline", "exchange(m, own, t, before_step, anew)", self.exchange())
        arguments = "m, window, listed, inbox, before_step"
        self.define("kernel", f"show({arguments})", [f"return synchronise(exchange, {arguments})"])
        facts = [f"SYSTEM_SIZE = {self.system_size}", f"GLIDES = {self.glides}"]
        return "\n".join([*self.lines, "", "", *facts]) + "\n"
