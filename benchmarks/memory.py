"""Wall time and peak memory of whole scripts, with a filled kernel cache."""

from collections.abc import Iterator

from benchmarks.harness import Table, show, whole_process

RETINA = """
import runpy, sys, tempfile
with tempfile.TemporaryDirectory() as folder:
    sys.argv = ["", "--output", folder + "/waves.png", *{}]
    runpy.run_path("examples/retina_waves.py")
"""
SCRIPTS = {
    "`examples/retina_waves.py`": RETINA.format([]),
    "the same with `--standalone`": RETINA.format(["--standalone"]),
    "a million escape-noise neurons of 100 targets, for 0.1 s": """
from benchmarks.continuous import *
matrix = wiring(1_000_000, 100, 0.1, -0.45)
exact = dca.ExactSpikeMonitor(group := escape_noise(matrix, 2 * Hz))
b2.Network(group, exact).run(100 * ms, namespace={})
""",
    "a million `ou_input` sites, for 10 ms": """
import brian2 as b2, brian2_dca as dca
b2.Network(dca.MechanismGroup("ou_input", 1_000_000, seed=1)).run(10 * b2.ms)
""",
}


def tables() -> Iterator[Table]:
    rows = [[name, *whole_process(script)] for name, script in SCRIPTS.items()]
    yield Table("Whole scripts", ["script", "wall time (s)", "peak memory (MB)"], rows)


if __name__ == "__main__":
    show(tables())
