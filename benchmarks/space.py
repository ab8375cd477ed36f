"""Wiring by distance and finding waves, at the size of the full retina."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Table, show, whole_process

SCRIPT = """
import time, brian2 as b2, numpy as np, brian2_dca as dca
n = 512
xy = {positions}
start = time.perf_counter()
W = dca.spatial_connectivity(xy, radius=3.6, p=0.64, seed=1, box=n)
wired = time.perf_counter() - start
retina = dca.ThreeRateGroup(n*n, 7, b2.second, 10*b2.ms, b2.second, W, seed=1, dt=b2.ms)
spikes = dca.ExactSpikeMonitor(retina)
b2.run(15*b2.second)
start = time.perf_counter()
dca.find_waves(spikes.i, spikes.t, xy, radius=3.6, gap=50*b2.ms, box=n)
open({file!r}, "w").write(f"{{W.nnz}} {{wired}} {{len(spikes)}} {{time.perf_counter() - start}}")
"""
LAYERS = {
    "a grid": "np.indices((n, n)).reshape(2, -1).T",
    "scattered": "np.random.default_rng(1).uniform(0, n, (n*n, 2))",
}


def tables() -> Iterator[Table]:
    rows = []
    for name, positions in LAYERS.items():
        with tempfile.TemporaryDirectory() as folder:
            script = SCRIPT.format(positions=positions, file=f"{folder}/figures")
            peak = whole_process(script)[1]
            links, wired, spikes, found = Path(folder, "figures").read_text().split()
        rows.append([name, int(links), float(wired), int(spikes), float(found), peak])
    columns = ["positions", "connections", "wiring (s)", "spikes", "`find_waves` (s)", "peak (MB)"]
    yield Table("262,144 neurons in space", columns, rows)


if __name__ == "__main__":
    show(tables())
