"""Neurons in continuous time beside Brian2's C++ standalone mode and NEST."""

import os
from collections.abc import Iterator

import brian2 as b2
import numpy as np
from brian2 import Hz, ms, second
from scipy import sparse

import brian2_dca as dca
from benchmarks import cuba, plain_brian
from benchmarks.harness import Table, seconds, show
from benchmarks.retina import in_standalone, time_run

TAU, DELAY, DEAD_TIME, STEP = 20 * ms, 1.5 * ms, 2 * ms, 0.1 * ms
SIZE, EXCITATORY, TRIES = 100_000, 0.8, 3


def wiring(size, targets, excitation, inhibition):
    """Each neuron has the same number of random targets. The first four fifths excite."""
    columns = np.random.default_rng(1).integers(size, size=size * targets, dtype=np.int32)
    weights = np.repeat(
        np.where(np.arange(size) < EXCITATORY * size, excitation, inhibition), targets
    )
    return sparse.csr_array(
        (weights, columns, np.arange(size + 1, dtype=np.int32) * targets), (size, size)
    )


def escape_noise(matrix, r0, step=1 * ms):
    fire = dca.Transition("r0*exp(v)", targets="v_post += w", spike=True, delay=DELAY)
    options = {"refractory": DEAD_TIME, "namespace": {"tau": TAU, "r0": r0}, "seed": 1, "dt": step}
    return dca.MarkovGroup(matrix.shape[0], "dv/dt = -v/tau : 1", {"fire": fire}, matrix, **options)


def leaky(matrix, drive, jump, step=1 * ms, **more):
    """Brunel's neuron, in units of its threshold, with Poisson input from outside."""
    reset = {"effect": "v = 0.5", "targets": "v_post += w", "spike": True, "delay": DELAY}
    transitions = {
        "input": dca.Transition("drive", effect="v += jump"),
        "fire": dca.Transition(condition="v > 1", **reset),
    }
    names = {"tau": TAU, "drive": drive, "jump": jump}
    options = {"refractory": DEAD_TIME, "namespace": names, "seed": 1, "dt": step}
    model = "dv/dt = -v/tau : 1 (unless refractory)"
    return dca.MarkovGroup(matrix.shape[0], model, transitions, matrix, **options, **more)


def in_brian(matrix, duration, step, make, tries=1):
    """`make(size, options)` gives a group and any other objects. Each weight has its `Synapses`."""

    def build():
        options = {"refractory": DEAD_TIME, "dt": step, "method": "exponential_euler"}
        group, *others = make(matrix.shape[0], options)
        edges, monitor = matrix.tocoo(), b2.SpikeMonitor(group)
        for weight in np.unique(edges.data).tolist():
            delayed = {"on_pre": f"v_post += {weight}", "delay": DELAY, "clock": group.clock}
            others.append(synapses := b2.Synapses(group, group, **delayed))
            synapses.connect(i=edges.row[edges.data == weight], j=edges.col[edges.data == weight])
        return b2.Network(group, monitor, others), lambda: np.array(monitor.count[:])

    return plain_brian.standalone(build, duration, tries)


def escape_in_brian(r0, integrated):
    def make(size, options):
        model, options["namespace"] = "dv/dt = -v/tau : 1", {"tau": TAU, "r0": r0}
        if not integrated:
            return [b2.NeuronGroup(size, model, threshold="rand() < r0*exp(v)*dt", **options)]
        model += "\ndleft/dt = -r0*exp(v) : 1 (unless refractory)"
        wait = "-log(1 - rand())"
        group = b2.NeuronGroup(size, model, threshold="left < 0", reset=f"left = {wait}", **options)
        group.left.set_item(slice(None), wait, namespace={})
        return [group]

    return make


def leaky_in_brian(drive, jump):
    def make(size, options):
        model = "dv/dt = -v/tau : 1 (unless refractory)"
        options |= {"threshold": "v > 1", "reset": "v = 0.5", "namespace": {"tau": TAU}}
        group = b2.NeuronGroup(size, model, **options)
        # Input comes between the leak and the threshold, where it is the more accurate.
        outside = b2.PoissonInput(group, "v", 1000, drive / 1000, jump, when="after_groups")
        return [group, outside]

    return make


def in_nest(matrix, duration, model, parameters, outside=None):
    """Return the time of the simulation loop on one thread, and the number of spikes."""
    os.environ["PYNEST_QUIET"] = "1"
    import nest

    nest.ResetKernel()
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.resolution = float(STEP / ms)
    common = {"tau_m": float(TAU / ms), "V_m": 0.0}
    neurons = nest.Create(model, matrix.shape[0], common | parameters)
    edges, delay = matrix.tocoo(), float(DELAY / ms)
    ends = edges.row.astype(np.int64) + 1, edges.col.astype(np.int64) + 1
    nest.Connect(*ends, "one_to_one", {"weight": edges.data, "delay": np.full(edges.nnz, delay)})
    if outside:
        source = nest.Create("poisson_generator", params={"rate": float(outside[0])})
        nest.Connect(source, neurons, syn_spec={"weight": outside[1], "delay": delay})
    nest.Connect(neurons, recorder := nest.Create("spike_recorder"))
    with nest.RunManager():
        time = seconds(lambda: nest.Run(float(duration / ms)))
    return time, recorder.n_events


def row(name, size, duration, ours, brian, nest=None):
    """`ours` is a time and a number of spikes. A peer's rate shows that it did the same work."""
    peers = [(brian.loop, brian.result.sum(), duration), *([nest] if nest else [])]
    cost, cells = ours[0] / float(duration), []
    for time, spikes, length in peers:
        if abs(spikes / length / (ours[1] / duration) - 1) > 0.1:
            raise AssertionError(f"{name}: {spikes} spikes in {length}, but ours has {ours[1]}")
        cells += [time / float(length), time / float(length) / cost]
    return [name, ours[1] / size / float(duration), cost, *cells, *["", ""] * (not nest)]


def cuba_network():
    matrix, duration = cuba.wiring(), 5 * second
    brian, nest = cuba.in_brian(matrix, duration, TRIES), (*cuba.in_nest(matrix, second), second)
    for name, run in [("CUBA", time_run), ("the same, standalone", in_standalone)]:
        ours = run(lambda: cuba.here(matrix), duration, TRIES)[:2]
        yield row(name, cuba.SIZE, duration, ours, brian, nest)


def escape_network():
    """Of Brian2's two forms, the one with `rand()` in each step is slower, and has one try."""
    matrix, r0, duration = wiring(SIZE, 100, 0.1, -0.45), 2 * Hz, 1 * second
    forms = [(escape_in_brian(r0, True), TRIES), (escape_in_brian(r0, False), 1)]
    brian = min(in_brian(matrix, duration, STEP, *form) for form in forms)
    parameters = {"c_1": 0.0, "c_2": float(r0), "c_3": 1.0, "with_reset": False}
    parameters["dead_time"] = float(DEAD_TIME / ms)
    nest = *in_nest(matrix, 300 * ms, "pp_psc_delta", parameters), 300 * ms
    for name, run in [("escape noise", time_run), ("the same, standalone", in_standalone)]:
        ours = run(lambda: escape_noise(matrix, r0), duration, TRIES)[:2]
        yield row(name, SIZE, duration, ours, brian, nest)


def high_rate():
    """The weights are smaller, so that the potential keeps its spread."""
    matrix, r0, duration = wiring(SIZE, 100, 0.1 / 8, -0.45 / 8), 128 * Hz, 200 * ms
    ours = time_run(lambda: escape_noise(matrix, r0), duration, TRIES)[:2]
    brian = in_brian(matrix, duration, STEP, escape_in_brian(r0, integrated=True), TRIES)
    return row("escape noise", SIZE, duration, ours, brian)


def brunel():
    """Model A with g = 5 and twice the threshold drive, but a fixed number of targets.

    Return its row, and those of the table of threads.
    """
    jump, drive, duration = 0.1 / 20, 20_000 * Hz, 300 * ms
    matrix = wiring(12_500, 1250, jump, -5 * jump)
    times = {
        mode: [
            run(lambda k=k: leaky(matrix, drive, jump, threads=k), duration, TRIES)[:2]
            for k in (1, 2)
        ]
        for mode, run in [("runtime", time_run), ("standalone", in_standalone)]
    }
    brian = in_brian(matrix, duration, STEP, leaky_in_brian(drive, jump), TRIES)
    parameters = {"E_L": 0.0, "V_th": 1.0, "V_reset": 0.5, "t_ref": float(DEAD_TIME / ms)}
    nest = *in_nest(matrix, duration, "iaf_psc_delta", parameters, (drive, jump)), duration
    threads = [
        [mode, one[0] / float(duration), two[0] / float(duration), one[0] / two[0]]
        for mode, (one, two) in times.items()
    ]
    return row("Brunel's", matrix.shape[0], duration, times["runtime"][0], brian, nest), threads


def tables() -> Iterator[Table]:
    b2.BrianLogger.suppress_name("repeated_spike")
    b2.prefs.logging.warn_for_unused_objects = False  # the retina's table has its cost
    columns = ["network", "rate (Hz)", "ours", "Brian2", "ratio", "NEST", "ratio"]
    rows, (last, threads) = [*cuba_network(), *escape_network(), high_rate()], brunel()
    yield Table("Neurons in continuous time: wall time per model time", columns, [*rows, last])
    columns = ["mode", "one thread", "two threads", "ratio"]
    yield Table("Brunel's network on threads: wall time per model time", columns, threads)


if __name__ == "__main__":
    show(tables())
