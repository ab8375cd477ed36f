"""What the first use of each engine costs, with an empty kernel cache and with a filled one."""

from collections.abc import Iterator

from benchmarks.harness import Table, cold_and_warm_seconds, show

BRIAN = "import brian2 as b2, brian2_dca as dca; ms = b2.ms; "
PLAIN = "import brian2_dca as dca; "
RUN = "; b2.run(ms)"
FIRST_USES = {
    "`ThreeRateGroup`": (
        BRIAN + "dca.MarkovGroup",
        "g = dca.ThreeRateGroup(9, 7, ms, ms, ms)" + RUN,
    ),
    "a leaky `MarkovGroup`": (
        BRIAN + "dca.MarkovGroup",
        "fire = dca.Transition(condition='v > 1', effect='v = 0', targets='v += w', delay=ms)\n"
        "g = dca.MarkovGroup(1, 'dv/dt = -v/ms : 1', {'fire': fire}, [[1]], refractory=ms)" + RUN,
    ),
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


def tables() -> Iterator[Table]:
    rows = [[name, *cold_and_warm_seconds(*script)] for name, script in FIRST_USES.items()]
    yield Table("Seconds for a first tiny run", ["model", "empty cache", "a later process"], rows)


if __name__ == "__main__":
    show(tables())
