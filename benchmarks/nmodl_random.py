"""Compares small random mechanisms with NEURON, by the experiment of `brian2-dca check`."""

import argparse
import random
import tempfile
from pathlib import Path

from benchmarks.harness import show
from benchmarks.nmodl_corpus import summary, survey

#: Each keeps arguments from -1 to 1 in that range, so that no mechanism diverges.
FORMS = [
    "({} + {})/2",
    "({} - {})/2",
    "{}*{}",
    "(-{})",
    "tanh(3*{})",
    "sin(2*{})",
    "fabs({})",
    "exp({} - 1)",
    "log(2 + {})/2",
    "sqrt(1.5 + {})/2",
    "(1/(2 + {}))",
    "((1.5 + {})^{}/3)",
    "(-{}^2)",
    "blend({}, {})",
    "(1/(1 + exp(900*{})))",
]


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.kind = self.pick(
            "SUFFIX", "SUFFIX", "POINT_PROCESS", "POINT_PROCESS", "ARTIFICIAL_CELL"
        )
        self.is_cell = self.kind == "ARTIFICIAL_CELL"
        self.ion = None if self.is_cell else self.pick(None, "k", "ca")
        self.has_current = not self.is_cell and self.chance(0.8)
        self.writes = self.ion and self.kind == "SUFFIX" and self.chance(0.4)
        self.inputs = ["p", "q", "sin(t/3)"] + ["tanh(v/60)", "(celsius/40)"] * (not self.is_cell)
        self.inputs += [f"tanh(e{self.ion}/99)", f"tanh({self.ion}i/50)"] * bool(self.ion)

    def pick(self, *options):
        return self.random.choice(options)

    def chance(self, p):
        return self.random.random() < p

    def value(self, *more, depth=2):
        if depth == 0 or self.chance(0.2):
            return self.pick(*self.inputs, *more, *more, f"{self.random.uniform(0.1, 1):.3f}")
        form = self.pick(*FORMS)
        return form.format(*(self.value(*more, depth=depth - 1) for _ in range(form.count("{}"))))

    def rate(self, *more):
        return f"(1.2 + {self.value(*more, depth=1)})"

    def assign(self, name, *more):
        first, second = (f"{name} = {self.value(*more)}" for _ in range(2))
        return self.pick(
            first,
            f"if (p*sin(t/2) > 0.1 && !(q < 0)) {{ {first} }} else {{ {second} }}",
            f"{first}  FROM k = 1 TO 3 {{ {name} = blend({name}, 1/k) }}",
        )

    def solved(self):
        """Return a SOLVE statement and its block, for the states a and b."""
        states, method = (
            ("tanh(a)", "tanh(b)"),
            self.pick("cnexp", "euler", "runge", "derivimplicit", "sparse", ""),
        )
        if method == "sparse":
            lines = [self.assign("y", *states), f"~ a <-> b ({self.rate()}, {self.rate()})"]
            lines += [self.pick("", "z = tanh(f_flux - b_flux)")]
            lines += [
                self.pick("CONSERVE a + b = 1", "~ a << (0.1*p)  ~ b -> (q)", "~ 2a <-> b (p, q)")
            ]
            return "SOLVE move METHOD sparse", "KINETIC move {\n" + "\n".join(lines) + "\n}"
        if not method:
            lines = [f"{x} = {x} + dt*({self.value(*states)} - {x})" for x in "ab"]
            return "SOLVE move", "PROCEDURE move() {\n" + "\n".join(
                [*lines, self.assign("y", *states)]
            ) + "\n}"
        others = () if method == "cnexp" else states
        lines = [self.assign("y", *others)]
        # Steep terms in the states would leave Newton's method several solutions to choose from.
        coupling = self.pick("0" if others else "y", "tanh(b)")
        # NEURON's parser for differential equations takes no powers.
        lines[:0] = ["LOCAL c, d, e, f", f"c = {self.value()}  d = {self.rate()}"]
        lines += [f"e = {self.value()}  f = {self.rate()}", f"a' = (c + {coupling} - a)/d"]
        lines += [f"b' = e - b*f{self.pick('', ' + tanh(a)')}"]
        lines += [f"{self.ion}i' = {self.ion}i*0.01*p"] * bool(self.writes and not self.has_current)
        return f"SOLVE move METHOD {method}", "DERIVATIVE move {\n" + "\n".join(lines) + "\n}"

    def net_receive(self):
        seen = "tanh(a)", "tanh(n)"
        self.inputs = [x for x in self.inputs if not x.startswith("tanh(e")]  # NEURON refuses it
        outside = [
            f"a = a + {self.pick('w', '0.3')}",
            f"n = n + {self.value(*seen)}",
            "r = tanh(n)",
        ]
        outside += [f"net_send({self.rate()}*{self.pick(0.003, 1, 4)}, 2)"] * self.chance(0.7)
        outside += ["FOR_NETCONS (w1, n1) { n1 = n1*0.5 + w1  r = r + n1 }"] * self.chance(0.3)
        timer = self.chance(0.7)
        outside += [f"net_move(t + {self.rate()})"] * (timer and self.chance(0.5))
        again = [f"net_send(1 + {self.rate()}, 1)", self.assign("r"), self.pick("", "net_event(t)")]
        own = ["n = n/2", f"r = {self.value(*seen)}", self.pick("", "net_event(t)")]
        text = "NET_RECEIVE (w, n) {\n" + self.pick("", "INITIAL { n = p }\n")
        for flag, lines in enumerate([outside, again, own]):
            text += f"{' else ' * bool(flag)}if (flag == {flag}) {{\n" + "\n".join(lines) + "\n}"
        return f"net_send({self.pick(0, 1.703137)}, 1)" * timer, text + "\n}"

    def text(self):
        x, solve, block = self.ion, *(("", "") if self.is_cell else self.solved())
        writes_inside = f"{x}i'" in block
        current = f"i{x}" if x and self.chance(0.5) else "i"
        written = [current] * (self.has_current and current != "i") + [f"{x}i"] * writes_inside
        use = f"USEION {x} READ e{x}{f', {x}i' * (not writes_inside)}" * bool(x)
        use += f" WRITE {', '.join(written)}" * bool(written)
        use += f" {self.pick('NONSPECIFIC', 'ELECTRODE')}_CURRENT i" * (
            self.has_current and current == "i"
        )
        first = self.value()
        start, receive = ("", "") if self.kind == "SUFFIX" else self.net_receive()
        assigned = ["y z r h", *["v celsius"] * (not self.is_cell), *[current] * self.has_current]
        assigned += [f"e{x}", *[f"{x}i"] * (not writes_inside)] if x else []
        body = (
            f"{current} = 0.001*(a*a + {self.rate('tanh(b)')})*(v - {f'e{x}' if x else 9})"
            * self.has_current
        )
        hook = self.pick("", "", "BEFORE BREAKPOINT", "AFTER SOLVE", "BEFORE STEP", "AFTER INITIAL")
        hook = "" if self.is_cell or not hook else f"{hook} {{ h = tanh(a*p) + h/2 }}"
        return f"""NEURON {{ {self.kind} random {use} RANGE p, q, y, z, r, h }}
PARAMETER {{ p = {self.random.uniform(0.2, 0.9):.3f}  q = {self.random.uniform(0.2, 0.9):.3f} }}
ASSIGNED {{ {" ".join(assigned)} }}
{"STATE" if "METHOD" in solve else "ASSIGNED"} {{ a b {f"{x}i" * writes_inside} }}
INITIAL {{ a = 0.5 + {first}/3  b = 1 - a  y = 0  z = 0  r = 0  h = 0  {start} }}
{"" if self.is_cell else f"BREAKPOINT {{ {solve}  {body} }}"}
{block}
{receive}
{hook}
FUNCTION blend(x, v) {{ LOCAL share  share = 0.25  blend = share*x + (1 - share)*v }}
"""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the files")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, seeds = (
            options.keep or Path(name),
            range(options.first_seed, options.first_seed + options.count),
        )
        folder.mkdir(exist_ok=True)
        for seed in seeds:
            (folder / f"seed{seed}.mod").write_text(Writer(seed).text())
        paths = [folder / f"seed{seed}.mod" for seed in seeds]
        show(summary(f"{len(paths)} random mechanisms", survey(paths, folder)))
