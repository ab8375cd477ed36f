"""Seeded random networks, built in NEURON and imported, against NEURON's own run.

    python -m benchmarks.neuron_random --count 300

They have random trees, resistivities and points of attachment, the stock mechanisms and a few of
our own, delays at half steps, sources of every kind, and all orders of integration.
"""

import argparse
import contextlib
import gc
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import Table, show

STEPS, TOLERANCE = 800, 1e-5  # mV
FILES = {
    "cal": """NEURON { SUFFIX cal  USEION ca READ cai, cao WRITE ica  RANGE p  GLOBAL half }
        PARAMETER { p = 1e-4  half = -20 (mV) } ASSIGNED { v ica cai cao } STATE { m }
        INITIAL { m = 1/(1 + exp((half - v)/6)) }
        BREAKPOINT { SOLVE gate METHOD cnexp  ica = p*m*(cai*exp(v/13) - cao)*(1.5 - v/200) }
        DERIVATIVE gate { m' = (1/(1 + exp((half - v)/6)) - m)/0.7 }""",
    "pool": """NEURON { SUFFIX pool  USEION ca READ ica WRITE cai  RANGE tau }
        PARAMETER { tau = 5 (ms) } ASSIGNED { ica } STATE { cai } INITIAL { cai = 1e-4 }
        BREAKPOINT { SOLVE fill METHOD derivimplicit }
        DERIVATIVE fill { cai' = -0.5*ica + (1e-4 - cai)/tau }""",
    "kca": """NEURON { SUFFIX kca  USEION ca READ cai  USEION k READ ek WRITE ik  RANGE gbar }
        ASSIGNED { v gbar ik ek cai } STATE { shut open } INITIAL { shut = 1  open = 0 }
        BREAKPOINT { SOLVE flip METHOD sparse  ik = gbar*open*(v - ek) }
        KINETIC flip { ~ shut <-> open (300*cai, 0.2)  CONSERVE shut + open = 1 }""",
    "Gap": """NEURON { POINT_PROCESS Gap  POINTER other  NONSPECIFIC_CURRENT i  RANGE g }
        PARAMETER { g = 1e-3 (uS) } ASSIGNED { v other i } BREAKPOINT { i = g*(v - other) }""",
    "Tiring": """NEURON { POINT_PROCESS Tiring  NONSPECIFIC_CURRENT i } ASSIGNED { v i } STATE { g }
        BREAKPOINT { SOLVE decay METHOD cnexp  i = g*v/(1 + exp(-v/16)) }
        DERIVATIVE decay { g' = -g/4 }
        NET_RECEIVE (w, last) { INITIAL { last = -20 }
            g = g + w*(1 - exp((last - t)/3))  last = t }""",
    "VecStim": """NEURON { ARTIFICIAL_CELL VecStim  POINTER train } ASSIGNED { train k etime }
        INITIAL { k = 0  element()  if (k > 0) { net_send(etime - t, 1) } }
        NET_RECEIVE (w) { net_event(t)  element()  if (k > 0) { net_send(etime - t, 1) } }
        PROCEDURE element() {
            VERBATIM
            IvocVect* all = (IvocVect*)_p_train;
            if (all && k < vector_capacity(all)) etime = vector_vec(all)[(int)k++]; else k = -1;
            ENDVERBATIM
        }
        PROCEDURE play() {
            VERBATIM
            _p_train = (double*)vector_arg(1);
            ENDVERBATIM
        }""",
}


def compile_files(folder, files):
    for name, text in files.items():
        Path(folder, f"{name}.mod").write_text(text)
    command = [Path(sys.executable).with_name("nrnivmodl")]
    done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
    if done.returncode:
        raise RuntimeError(f"nrnivmodl has failed: {done.stderr[-2000:]}")


class RandomModel:
    def __init__(self, h, seed, is_passive=False):
        self.h, self.rng, self.kept, self.watchers = h, np.random.default_rng(seed), [], []
        h.dt, h.secondorder = self.pick(0.025, 0.05, 0.02), self.pick(0, 0, 1, 2)
        h.celsius, h.usetable_hh = self.rng.uniform(6, 16), 0
        h.half_cal, self.v_init = self.rng.uniform(-30, -10), self.rng.uniform(-70, -60)
        self.cells = [self.tree(is_passive) for _ in range(self.rng.integers(1, 5))]
        self.sections = [section for cell in self.cells for section in cell]
        for cell in self.cells:
            self.make(h.IClamp(cell[0](0.5)), delay=self.time(40), dur=self.time(800), amp=0.4)
            self.stimulate()
        if not is_passive:
            self.connect()

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def time(self, steps):
        """Mostly a whole number of half steps, where rounding decides."""
        halves = int(self.rng.integers(2 * steps)) * self.h.dt / 2
        return self.pick(halves, round(halves, 6), self.rng.uniform(0, steps * self.h.dt))

    def place(self, sections=None):
        return self.pick(*sections or self.sections)(self.pick(0, 1, 0.5, self.rng.random()))

    def make(self, item, **values):
        for name, value in values.items():
            setattr(item, name, value)
        self.kept.append(item)
        return item

    def tree(self, is_passive):
        rng, sections = self.rng, []
        for k in range(rng.integers(1, 8)):
            section = self.h.Section()
            section.nseg, section.Ra = int(rng.integers(1, 6)), rng.uniform(40, 300)
            section.L, section.diam = (rng.uniform(20, 150), rng.uniform(0.6, 3)) if k else (25, 18)
            if k and rng.random() < 0.4:
                for x in np.sort(rng.uniform(0, 150, 4)):
                    section.pt3dadd(x, *rng.normal(0, 9, 2), rng.uniform(0.6, 3))
            if k:
                section.connect(self.place(sections), self.pick(0, 0, 0, 1))
            names = (
                ["pas"]
                if is_passive
                else self.pick(["hh"], ["hh", "cal", "pool", "kca"], ["pas", "cal"])
            )
            for name in {*names, *["hh"] * (not (k or is_passive))}:
                section.insert(name)
            for segment in section:
                segment.cm = rng.uniform(0.7, 1.5)
                for name, low, high in [
                    ("g_pas", 1e-5, 3e-4),
                    ("gbar_kca", 0, 3e-3),
                    ("ek", -85, -72),
                ]:
                    if hasattr(segment, name):
                        setattr(segment, name, rng.uniform(low, high))
            if "pool" in names and rng.random() < 0.3:
                self.h.ion_style("ca_ion", 3, 1, 0, 0, 1, sec=section)
            sections.append(section)
        return sections

    def stimulate(self):
        h, rng = self.h, self.rng
        kind = self.pick("alpha", "clamp", "steps", "ramp", "regular")
        if kind == "alpha":
            self.make(h.AlphaSynapse(self.place()), onset=self.time(400), tau=0.8, gmax=0.003, e=-9)
        elif kind == "clamp":
            levels = {f"amp{k}": rng.uniform(-80, -30) for k in (1, 2, 3)}
            levels |= {f"dur{k}": self.time(100) for k in (1, 2, 3)}
            self.make(h.SEClamp(self.place()), rs=rng.uniform(100, 300), **levels)
        else:
            target = self.make(h.IClamp(self.place()), dur=1e9)._ref_amp
            times = self.make(h.Vector(sorted({self.time(STEPS) for _ in range(5)} | {999})))
            timing = [0.35] if kind == "regular" else [times, kind == "ramp"]
            self.make(h.Vector(rng.uniform(-0.02, 0.05, len(times)))).play(target, *timing)

    def connect(self):
        h, rng = self.h, self.rng
        train = self.make(h.VecStim())
        train.play(self.make(h.Vector(sorted(self.time(STEPS) for _ in range(4)))))
        inputs = [
            train,
            self.make(h.NetStim(), start=self.time(99), interval=2 + self.time(80), number=4),
        ]
        relay = self.make(h.IntFire1(), tau=5, refrac=1 + self.time(40))
        waiting = self.make(h.NetStim(), start=-1, interval=1.5, number=2)
        for source in inputs:
            self.make(h.NetCon(source, relay), delay=self.pick(0, self.time(40))).weight[0] = 0.7
        self.make(h.NetCon(relay, waiting), delay=h.dt + self.time(40)).weight[0] = 1
        for _ in range(rng.integers(3, 12)):
            kind = self.pick(h.ExpSyn, h.Exp2Syn, h.Tiring)
            target, segment = self.make(kind(self.place())), self.place()
            if rng.random() < 0.4:
                link = h.NetCon(self.pick(*inputs, relay, waiting), target)
            else:
                is_gate = 0 < segment.x < 1 and hasattr(segment, "hh") and rng.random() < 0.2
                variable = segment.hh._ref_m if is_gate else segment._ref_v
                link = h.NetCon(variable, target, sec=segment.sec)
                link.threshold = 0.6 if is_gate else rng.uniform(-30, 0)
            self.make(link, delay=self.pick(0, self.time(60), self.time(60))).weight[0] = 0.003
        ends = [self.pick(*self.sections)(0.5) for _ in range(2)]
        for here, there in (ends, ends[::-1]):
            self.make(h.Gap(here))._ref_other = there._ref_v
        for cell in self.cells:
            self.watchers.append(h.NetCon(cell[0](0.5)._ref_v, None, sec=cell[0]))


def compare(h, seed, is_passive=False, **options):
    """Return the largest difference in mV, the number of spikes, and whether their steps agree.

    With ``state="current"``, the import is a third of the way through.
    """
    import brian2 as b2

    import brian2_dca as dca

    made = RandomModel(h, seed, is_passive)
    segments = [segment for section in made.sections for segment in section]
    traces = [h.Vector().record(segment._ref_v, sec=segment.sec) for segment in segments]
    trains = [h.Vector() for _ in made.watchers]
    for watcher, train in zip(made.watchers, trains, strict=True):
        watcher.record(train)
    first = STEPS // 3 * (options.get("state") == "current")
    for step in range(STEPS + 1):
        if step == first:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore" if first else "error", dca.NmodlWarning)
                model = dca.from_neuron(v_init=made.v_init * b2.mV, **options)
        if not step:
            h.finitialize(made.v_init)
        h.fadvance()
    ours = b2.StateMonitor(model.cells.compartments, "v", [*map(model.compartment, segments)])
    spikes = b2.SpikeMonitor(model.cells)
    b2.Network(model, ours, spikes).run((STEPS - first) * h.dt * b2.ms, namespace={})
    gap = np.abs(ours.v / b2.mV - np.array(traces)[:, first:STEPS]).max()
    theirs = {
        (model.cell(x[0]), round(t / h.dt))
        for x, y in zip(made.cells, trains, strict=False)
        for t in y
    }
    found = {*zip(spikes.i[:], np.rint(spikes.t / b2.ms / h.dt) + first + 1, strict=True)}
    return float(gap), len(found), is_passive or found == {x for x in theirs if x[1] > first}


@contextlib.contextmanager
def neuron_with(files):
    """Give NEURON with these mechanisms. A process can do that once."""
    os.environ["NEURON_MODULE_OPTIONS"] = "-nogui"
    with tempfile.TemporaryDirectory() as folder:
        compile_files(folder, files)
        with contextlib.chdir(folder):
            from neuron import h
        yield h


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, results = parser.parse_args(), []
    import brian2

    brian2.prefs.codegen.target = "numpy"  # the models are too small to be worth compiling
    with neuron_with(FILES) as h:
        for seed in range(options.first, options.first + options.count):
            results.append(compare(h, seed, seed % 10 == 9))
            print(seed, json.dumps(results[-1]), file=sys.stderr, flush=True)
            gc.collect()
    gaps, counts, same = map(np.array, zip(*results, strict=True))
    good = int((same & (gaps <= TOLERANCE)).sum())
    row = [len(gaps), good, int(counts.sum()), f"{np.median(gaps):.1e}", f"{gaps.max():.1e}"]
    columns = ["networks", "agree", "spikes", "median difference (mV)", "largest difference (mV)"]
    show([Table("Random networks of NEURON's", columns, [row])])
    return int(good < len(gaps))


if __name__ == "__main__":
    sys.exit(main())
