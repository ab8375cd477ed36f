"""Neurons in continuous time beside Brian2's C++ standalone mode and NEST."""

import os
from collections.abc import Iterator
from functools import partial

import brian2 as b2
import numpy as np
from brian2 import Hz, ms, second
from scipy import sparse

import brian2_dca as dca
from benchmarks import cuba, plain_brian
from benchmarks.harness import Table, seconds, show
from benchmarks.retina import in_standalone, time_run

TAU, DELAY, DEAD_TIME, STEP = 20 * ms, 1.5 * ms, 2 * ms, 0.1 * ms
SIZE, EXCITATORY, TRIES = 100_000, 0.8, 5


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


def in_brian(matrix, make, step=STEP, delay=DELAY):
    """`make(size, options)` gives a group and any other objects. Each weight has its `Synapses`."""

    def build():
        options = {"refractory": DEAD_TIME, "dt": step, "method": "exponential_euler"}
        group, *others = make(matrix.shape[0], options)
        edges, monitor = matrix.tocoo(), b2.SpikeMonitor(group)
        for weight in np.unique(edges.data).tolist():
            delayed = {"on_pre": f"v_post += {weight}", "delay": delay, "clock": group.clock}
            others.append(synapses := b2.Synapses(group, group, **delayed))
            synapses.connect(i=edges.row[edges.data == weight], j=edges.col[edges.data == weight])
        return b2.Network(group, monitor, others), lambda: np.array(monitor.count[:])

    return build


def hawkes(matrix):
    """Without a delay there is no window."""
    fire = dca.Transition("5*Hz + 100*Hz*v", targets="v_post += w", spike=True)
    return dca.MarkovGroup(
        matrix.shape[0], "dv/dt = -v/(10*ms) : 1", {"fire": fire}, matrix, seed=1
    )


def hawkes_in_brian(size, options):
    model = "dv/dt = -v/(10*ms) : 1\ndleft/dt = -5*Hz - 100*Hz*v : 1"
    wait, options = "-log(1 - rand())", options | {"refractory": False, "method": "euler"}
    group = b2.NeuronGroup(size, model, threshold="left < 0", reset=f"left = {wait}", **options)
    group.left.set_item(slice(None), wait, namespace={})
    return [group]


def escape_in_brian(r0):
    """With an integrated hazard, which is quicker than `rand()` in each step."""

    def make(size, options):
        model = "dv/dt = -v/tau : 1\ndleft/dt = -r0*exp(v) : 1 (unless refractory)"
        wait, options["namespace"] = "-log(1 - rand())", {"tau": TAU, "r0": r0}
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


def in_turns(name, size, duration, ours, peer, nest=None, tries=TRIES):
    """Return the rows of both modes. All take turns, since the machine has slow spells of seconds.

    `ours` gives a group, and `nest` is a time for each second and a rate. A peer's rate shows that
    it did the same work.
    """
    with (
        plain_brian.program(peer, duration) as (brian, brian_again),
        plain_brian.program(monitored(ours), duration) as (built, ours_again),
    ):
        rounds = [
            (brian_again(), time_run(ours, duration, 1)[0], ours_again()) for _ in range(tries)
        ]
    theirs, *costs = np.min(rounds, axis=0) / float(duration)
    rate = built.result / size / float(duration)
    peers = [(theirs, brian.result.sum() / size / float(duration)), *([nest] if nest else [])]
    if any(abs(their_rate / rate - 1) > 0.1 for _, their_rate in peers):
        raise AssertionError(f"{name}: the peers have {peers}, but our rate is {rate}")
    blank = ["", ""] * (not nest)
    return [
        [label, rate, cost, *(x for time, _ in peers for x in (time, time / cost)), *blank]
        for label, cost in zip([name, "the same, standalone"], costs, strict=True)
    ]


def monitored(make_group):
    def build():
        exact = dca.ExactSpikeMonitor(group := make_group())
        return b2.Network(group, exact), lambda: exact.num_spikes

    return build


def per_second(time, spikes, size, duration):
    return time / float(duration), spikes / size / float(duration)


def cuba_network():
    matrix = cuba.wiring()
    nest = per_second(*cuba.in_nest(matrix, second), cuba.SIZE, second)
    ours, peer = partial(cuba.here, matrix), cuba.in_brian(matrix)
    return in_turns("CUBA", cuba.SIZE, 5 * second, ours, peer, nest, tries=15)


def escape_network():
    matrix, r0 = wiring(SIZE, 100, 0.1, -0.45), 2 * Hz
    parameters = {"c_1": 0.0, "c_2": float(r0), "c_3": 1.0, "with_reset": False}
    parameters["dead_time"] = float(DEAD_TIME / ms)
    nest = per_second(*in_nest(matrix, 300 * ms, "pp_psc_delta", parameters), SIZE, 300 * ms)
    ours, peer = partial(escape_noise, matrix, r0), in_brian(matrix, escape_in_brian(r0))
    return in_turns("escape noise", SIZE, second, ours, peer, nest)


def high_rate():
    """The weights are smaller, so that the potential keeps its spread."""
    matrix, r0 = wiring(SIZE, 100, 0.1 / 8, -0.45 / 8), 128 * Hz
    ours, peer = partial(escape_noise, matrix, r0), in_brian(matrix, escape_in_brian(r0))
    return in_turns("escape noise", SIZE, 200 * ms, ours, peer)


def hawkes_network():
    matrix = wiring(20_000, 20, 0.04, 0.04)
    peer = in_brian(matrix, hawkes_in_brian, delay=0 * ms)
    return in_turns("Hawkes, no delay", 20_000, 2 * second, partial(hawkes, matrix), peer)


def brunel():
    """Model A with g = 5 and twice the threshold drive, but a fixed number of targets.

    Return its rows, and those of the table of threads.
    """
    jump, drive, duration, size = 0.1 / 20, 20_000 * Hz, 300 * ms, 12_500
    matrix = wiring(size, 1250, jump, -5 * jump)
    parameters = {"E_L": 0.0, "V_th": 1.0, "V_reset": 0.5, "t_ref": float(DEAD_TIME / ms)}
    nest = in_nest(matrix, duration, "iaf_psc_delta", parameters, (drive, jump))
    ours, peer = partial(leaky, matrix, drive, jump), in_brian(matrix, leaky_in_brian(drive, jump))
    rows = in_turns("Brunel's", size, duration, ours, peer, per_second(*nest, size, duration))
    threads = []
    for (_, _, one, *_), run in zip(rows, (time_run, in_standalone), strict=True):
        two = run(partial(ours, threads=2), duration, TRIES)[0] / float(duration)
        threads.append(["runtime" if run is time_run else "standalone", one, two, one / two])
    return rows, threads


def tables() -> Iterator[Table]:
    b2.BrianLogger.suppress_name("repeated_spike")
    b2.prefs.logging.warn_for_unused_objects = False  # the retina's table has its cost
    columns = ["network", "rate (Hz)", "ours", "Brian2", "ratio", "NEST", "ratio"]
    rows = [*cuba_network(), *escape_network(), *high_rate(), *hawkes_network()]
    last, threads = brunel()
    yield Table("Neurons in continuous time: wall time per model time", columns, rows + last)
    columns = ["mode", "one thread", "two threads", "ratio"]
    yield Table("Brunel's network on threads: wall time per model time", columns, threads)


if __name__ == "__main__":
    show(tables())
