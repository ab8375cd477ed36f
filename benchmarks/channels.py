"""Channel noise in Hodgkin-Huxley cells, beside NEURON's single-channel mode."""

import importlib.util
import tracemalloc
from collections.abc import Iterator

import numpy as np
from brian2 import Network, NeuronGroup, cm, mS, ms, mV, uA, uF

import brian2_dca as dca
from benchmarks.harness import Table, best_seconds, seconds, show

CELLS, DT = 100, 0.025
SETTLING = 5.0  # ms, not timed
POTASSIUM_PER_SODIUM = 0.3
LEAK = {"g": 0.3 * mS / cm**2, "e": -54.3 * mV}
#: The injected current, in µA/cm², of cells that fire.
FIRING = 10.0


def network_of(sodium: int, method: str, drive: float, kinetic: bool = False) -> Network:
    cells = NeuronGroup(
        CELLS,
        "dv/dt = (drive - i_m)/c_m : volt\ni_m : amp/meter**2",
        namespace={"drive": drive * uA / cm**2, "c_m": uF / cm**2},
        method="euler",
        dt=DT * ms,
    )
    cells.v = -65 * mV
    options = {"current": "i_m", "method": method, "seed": 1}
    counts = {"ina": sodium, "ik": round(sodium * POTASSIUM_PER_SODIUM)}
    if not kinetic:
        return Network(cells, dca.MechanismGroup("hh", cells, channels=counts, **options))
    return Network(
        cells,
        dca.MechanismGroup("hh_na_kinetic", cells, channels=counts["ina"], **options),
        dca.MechanismGroup("hh_k_kinetic", cells, channels=counts["ik"], **options),
        dca.MechanismGroup("pas", cells, current="i_m", parameters=LEAK),
    )


def microseconds(network: Network, duration: float) -> float:
    """Return the time of `run()` per cell and step, less what starting a run takes."""
    network.run(SETTLING * ms)
    start = best_seconds(lambda: network.run(0 * ms), 2)
    whole = best_seconds(lambda: network.run(duration * ms), 2)
    return (whole - start) / (CELLS * duration / DT) * 1e6


def ours(sodium: int, method: str, drive: float, kinetic: bool = False) -> float:
    duration = min(100.0, max(15.0, 1e5 / sodium)) if method == "exact" else 150.0
    return microseconds(network_of(sodium, method, drive, kinetic), duration)


class Neuron:
    """The same cells with KSChan, which simulates a number of single channels event by event."""

    # (form, A, k, d). With x = k(v - d), form 2 is A exp(x), 3 is A x/(1 - exp(-x)), and 4 is
    # A/(1 + exp(x)).
    GATES = {
        "m": ((3, 1.0, 0.1, -40), (2, 4.0, -1 / 18, -65)),
        "h": ((2, 0.07, -1 / 20, -65), (4, 1.0, -0.1, -35)),
        "n": ((3, 0.1, 0.1, -55), (2, 0.125, -1 / 80, -65)),
    }

    def __init__(self) -> None:
        from neuron import h

        self.h = h
        sodium = [(4 * j + k, 4 * j + k + 1, "m", 3 - k, k + 1) for j in (0, 1) for k in range(3)]
        sodium += [(k, k + 4, "h", 1, 1) for k in range(4)]
        potassium = [(k, k + 1, "n", 4 - k, k + 1) for k in range(4)]
        self.schemes = [self._scheme("na", 8, sodium), self._scheme("k", 5, potassium)]

    def _scheme(self, ion: str, size: int, links: list[tuple[int, int, str, int, int]]) -> object:
        scheme = self.h.KSChan(1)
        scheme.name(f"single_{ion}")
        scheme.ion(ion)
        scheme.iv_type(0)
        states = [scheme.add_ksstate(None, "s0")]
        states += [scheme.add_ksstate(states[0].gate(), f"s{k}") for k in range(1, size)]
        for state in states:
            state.frac(state is states[-1])
        for source, target, gate, *multiples in links:
            transition = scheme.add_transition(states[source], states[target])
            transition.type(0)
            for way, (form, scale, *shape) in enumerate(self.GATES[gate]):
                transition.set_f(way, form, self.h.Vector([multiples[way] * scale, *shape]))
        scheme.single(1)
        return scheme

    def microseconds(self, sodium: int, drive: float, duration: float) -> float:
        h, kept = self.h, []
        for _ in range(CELLS):
            cell = h.Section()
            cell.L = cell.diam = np.sqrt(100 / np.pi)  # 100 µm², where 1 S/cm² is 1 µS
            cell.insert("pas")
            cell.g_pas, cell.e_pas = 3e-4, -54.3 + drive / 0.3
            na, k = h.single_na(cell(0.5)), h.single_k(cell(0.5))
            na.Nsingle, k.Nsingle = sodium, round(sodium * POTASSIUM_PER_SODIUM)
            na.gmax, k.gmax = 0.12 / na.Nsingle, 0.036 / k.Nsingle
            kept.append((cell, na, k))
        h.dt = DT
        context = h.ParallelContext()
        context.set_maxstep(10)
        h.finitialize(-65)
        return seconds(lambda: context.psolve(duration)) / (CELLS * duration / DT) * 1e6


def peak_kilobytes(sodium: int) -> float:
    tracemalloc.start()
    network_of(sodium, "auto", 0.0).run(1 * ms)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1000


def tables() -> Iterator[Table]:
    neuron = Neuron() if importlib.util.find_spec("neuron") else None
    rows = []
    for sodium, drive in [(10, 0), (100, 0), (600, 0), (6000, 0), (6000, FIRING), (6_000_000, 0)]:
        exact = ours(sodium, "exact", drive) if sodium <= 6000 else ""
        diffusion = ours(sodium, "diffusion", drive) if sodium >= 600 else ""
        multinomial, auto = (ours(sodium, x, drive) for x in ("multinomial", "auto"))
        kinetic = ours(sodium, "auto", drive, kinetic=True)
        peer = neuron.microseconds(sodium, drive, 15.0) if neuron and sodium <= 6000 else ""
        times = exact, multinomial, diffusion, auto, kinetic, peer, peer and peer / auto
        rows.append([f"{sodium:,}{', firing' * bool(drive)}", *times, peak_kilobytes(sodium)])
    methods = ["exact", "multinomial", "diffusion", "auto", "auto, KINETIC"]
    columns = ["sodium channels", *methods, "NEURON", "NEURON / auto", "peak memory (kB)"]
    yield Table("Channel noise: µs per cell and step", columns, rows)


if __name__ == "__main__":
    show(tables())
