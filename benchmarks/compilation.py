"""What the first use of each engine costs, what a change of the model costs, and a later use."""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Table, last_number, show

BRIAN = "import brian2 as b2, brian2_dca as dca; ms = b2.ms; "
PLAIN = "import brian2_dca as dca; "
RUN = "; b2.run(ms)"
LEAKY = """
fire = dca.Transition(condition="v > 1", effect="v = 0", targets="{1} += w", delay=ms)
g = dca.MarkovGroup(1, {0!r}, {{"fire": fire}}, [[1]], refractory=ms)
b2.run(ms)"""
#: The change gives it a synaptic current.
PLAIN_LEAK = LEAKY.format("dv/dt = -v/ms : 1", "v")
CHANGED_LEAK = LEAKY.format("dv/dt = (I - v)/ms : 1\ndI/dt = -I/(5*ms) : 1", "I")
FIRST_USES = {
    "`ThreeRateGroup`": (
        BRIAN + "dca.MarkovGroup",
        "g = dca.ThreeRateGroup(9, 7, ms, ms, ms)" + RUN,
    ),
    "a leaky `MarkovGroup`": (BRIAN + "dca.MarkovGroup", PLAIN_LEAK),
    "`ou_input`": (BRIAN + "dca.MechanismGroup", "g = dca.MechanismGroup('ou_input', 9)" + RUN),
    "`hh`": (BRIAN + "dca.MechanismGroup", "g = dca.MechanismGroup('hh', 9)" + RUN),
    "`hh` with `channels`": (
        BRIAN + "dca.MechanismGroup",
        "g = dca.MechanismGroup('hh', 9, channels=600)" + RUN,
    ),
    "`Epitaxy`": (PLAIN + "dca.lattice", "dca.lattice.Epitaxy(16).run(events=9)"),
    "a reaction network": (
        PLAIN + "dca.reactions",
        "dca.ReactionNetwork([('X ->', 1)]).simulate({'X': 9}, [1])",
    ),
}


# A ring of states. Each transition has a condition, its own constant, an effect and targets.
RING = """
ring = {{
    f"leave_{{k}}": dca.Transition(
        f"r{{k}}*(1 + s)", condition=f"x == {{k}}",
        effect=f"x = {{(k + 1) % {0}}}", targets="s += w",
    )
    for k in range({0})
}}
rates = {{f"r{{k}}": 1/ms for k in range({0})}}
g = dca.MarkovGroup(9, "x : integer\\ns : 1", ring, namespace=rates)
b2.run(ms)"""


# Gates that do not depend on each other, each with its own constants.
GATES = """
import pathlib, tempfile
names = [f"x{{k}}" for k in range({0})]
lines = [f"{{x}}' = (1/(1 + exp((v + {{k}})/9)) - {{x}})/{{k + 1}}" for k, x in enumerate(names)]
path = pathlib.Path(tempfile.mkdtemp(), "gates.mod")
path.write_text(
    "NEURON {{ SUFFIX gates }} STATE {{ " + " ".join(names) + " }}"
    + " BREAKPOINT {{ SOLVE d METHOD cnexp }} DERIVATIVE d {{ " + " ".join(lines) + " }}"
)
g = dca.MechanismGroup(path, 9)
b2.run(ms)"""


FIRST_USES |= {
    f"a `MarkovGroup` of {n} transitions": (BRIAN + "dca.MarkovGroup", RING.format(n))
    for n in (25, 125)
} | {
    f"a mechanism of {n} states": (BRIAN + "dca.MechanismGroup", GATES.format(n))
    for n in (100, 300)
}


def in_a_row(prepare: str, *works: str, folder: str | None = None) -> list[float]:
    """Time each in a process of its own. They share a kernel cache that starts empty."""
    timed = "{}\nfrom time import perf_counter as now\nstart = now()\n{}\nprint(now() - start)"
    with tempfile.TemporaryDirectory() as cache:
        return [
            last_number(timed.format(prepare, work), folder, BRIAN2_DCA_CACHE=cache)
            for work in works
        ]


def changed_leak(folder: str | None = None) -> list[float]:
    """Return the seconds for the changed model, and for that once more."""
    return in_a_row(BRIAN + "dca.MarkovGroup", PLAIN_LEAK, *[CHANGED_LEAK] * 2, folder=folder)[1:]


def tables() -> Iterator[Table]:
    rows = [[name, *in_a_row(first, work, work)] for name, (first, work) in FIRST_USES.items()]
    rows.insert(2, ["a current added to it, after that run", *changed_leak()])
    yield Table("Seconds for a first tiny run", ["model", "first run", "a later process"], rows)


def beside(commit: str, tries: int = 3) -> Iterator[Table]:
    """Both sides take turns."""
    cases = {
        "a changed leaky `MarkovGroup`": changed_leak,
        "`hh` with `channels`": lambda x: in_a_row(*FIRST_USES["`hh` with `channels`"], folder=x),
    }
    rows = []
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", commit])
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        for name, case in cases.items():
            rounds = [(case(None)[0], case(other)[0]) for _ in range(tries)]
            here, there = map(min, zip(*rounds, strict=True))
            rows.append([name, here, there, here / there])
    yield Table("Seconds to compile", ["model", "here", commit, "share"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="COMMIT", help="compare with another commit instead")
    commit = parser.parse_args().beside
    show(beside(commit) if commit else tables())
