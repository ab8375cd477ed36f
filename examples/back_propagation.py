"""A spike that travels back into a dendritic tree, and its jitter under channel noise.

The script grows a tree, saves it as an SWC file, and loads it as one would a reconstruction.
"""

import argparse
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from brian2 import Network, StateMonitor, cm, ms, mV, nA, ohm, um

import brian2_dca as dca

PERIOD = 40 * ms


def grown_tree(rng):
    """Return the text of an SWC file: a soma, and an apical dendrite that forks four times."""
    rows = [(1, 0, 0, 9, -1), (4, 0, 9, 1.2, 1)]  # type, x, y, radius, parent

    def grow(parent, angle, radius, forks):
        for _ in range(6):
            angle += rng.normal(0, 0.12)
            _, x, y, _, _ = rows[parent - 1]
            rows.append((4, x + 20 * np.sin(angle), y + 20 * np.cos(angle), radius, parent))
            parent = len(rows)
        for turn in (-0.45, 0.45) if forks else ():
            grow(parent, angle + turn, 0.63 * radius, forks - 1)

    grow(2, 0.0, 1.2, forks=4)
    return "\n".join("{} {} {} {} 0 {} {}".format(k, *row) for k, row in enumerate(rows, 1))


def simulate(shape, pulses, channels):
    """Return the cell, and its voltage by compartment, pulse and time after the pulse's start."""
    stimulus = "I = 0.35*nA*int(i == 0 and t % PERIOD > 25*ms and t % PERIOD < 26.5*ms) : amp"
    constants = {"PERIOD": PERIOD, "nA": nA}
    cell = dca.CableCell(
        shape, Ri=150 * ohm * cm, equations=stimulus, namespace=constants, dt=0.025 * ms
    )
    cell.insert("hh", channels=channels, seed=1)
    monitor = StateMonitor(cell, "v", record=True)
    Network(cell, monitor).run(pulses * PERIOD, report="text")
    return cell, (monitor.v / mV).reshape(len(cell), pulses, -1)[:, :, 1000:]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="back_propagation.png")
    parser.add_argument("--quick", action="store_true", help="fewer pulses")
    args = parser.parse_args()
    pulses = 3 if args.quick else 60

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tree.swc")).write_text(grown_tree(np.random.default_rng(1)))
        shape = dca.load_morphology(path)
    _, smooth = simulate(shape, 1, None)
    cell, noisy = simulate(shape, pulses, {"ina": 60 / um**2, "ik": 18 / um**2})
    t, distance = 0.025 * np.arange(noisy.shape[2]), cell.distance[:] / um
    peaks = t[noisy.argmax(axis=2)]

    figure, (tree, traces, spread) = plt.subplots(1, 3, figsize=(14, 4.4), layout="constrained")
    dca.plotting.morphology(cell, t[smooth[:, 0].argmax(axis=1)], label="peak (ms)", ax=tree)
    tree.set_title("When the spike arrives")
    for colour, k in [("C0", 0), ("C1", distance.argmax())]:
        lines = traces.plot(t, noisy[k, :20].T, colour, lw=0.6, alpha=0.6)
        lines[0].set_label(f"{distance[k]:.0f} µm from the soma")
        (reference,) = traces.plot(t, smooth[k, 0], "k--", lw=1)
    reference.set_label("without noise")
    traces.set(xlabel="time after the pulse's start (ms)", ylabel="v (mV)", xlim=(0, 10))
    traces.legend()
    spread.plot(distance, 1000 * (peaks - peaks[0]).std(axis=1), ".")
    spread.set(xlabel="distance from the soma (µm)", ylabel="jitter of the travel time (µs)")
    figure.savefig(args.output, dpi=110)
