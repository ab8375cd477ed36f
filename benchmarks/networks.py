"""Networks with `ExactSynapses`: plasticity beside Brian2, the cost of a cut, and memory."""

import gc
import tracemalloc
from collections.abc import Iterator
from functools import partial

import brian2 as b2
import numpy as np
from brian2 import Hz, ms, second

import brian2_dca as dca
from benchmarks import continuous, cuba, plain_brian, retina
from benchmarks.harness import Table, seconds, show
from examples import stdp

TRIES = 9


def time_network(build, duration):
    """Return the time of `run()`, and the number of spikes."""
    network, count = build()
    network.run(0 * ms, namespace={})  # loads the kernels
    return seconds(lambda: network.run(duration, namespace={})), count()


def song(prefix):
    b2.seed(1)
    network, _, spikes = stdp.build(prefix)
    return network, lambda: int(spikes.num_spikes)


def plasticity() -> Table:
    duration, ours = 100 * second, partial(song, "Exact")
    with (
        plain_brian.program(partial(song, ""), duration) as (peer, peer_again),
        plain_brian.program(ours, duration) as (built, ours_again),
    ):
        rounds = [(peer_again(), time_network(ours, duration), ours_again()) for _ in range(TRIES)]
    theirs, runtime, loop = map(min, zip(*rounds, strict=True))
    rows = [
        [mode, time, spikes, theirs, peer.result, theirs / time]
        for mode, (time, spikes) in [("runtime", runtime), ("standalone", (loop, built.result))]
    ]
    columns = ["our mode", "ours (s)", "spikes", "Brian2's loop (s)", "spikes", "ratio"]
    return Table("The STDP neuron for 100 s", columns, rows)


def cut_in_two(matrix, make_group, on_pre, delay):
    """The first four fifths excite. `make_group(neurons, seed)` gives a group and its inputs."""
    size, matrix = matrix.shape[0], matrix.tocsr()
    parts = [slice(0, size * 4 // 5), slice(size * 4 // 5, size)]
    made = [make_group(part, seed) for seed, part in enumerate(parts)]
    monitors = [dca.ExactSpikeMonitor(group) for group, *_ in made]
    network = b2.Network(made, monitors)
    for a, (source, *_), text in zip(parts, made, on_pre, strict=True):
        for b, (target, *_) in zip(parts, made, strict=True):
            network.add(synapses := dca.ExactSynapses(source, target, on_pre=text, delay=delay))
            block = matrix[a, b].tocoo()
            synapses.connect(i=block.row, j=block.col)
    return network, lambda: sum(map(len, monitors))


def cuba_part(neurons, seed):
    options = {"threshold": cuba.THRESHOLD, "reset": cuba.RESET, "refractory": 5 * ms}
    group = dca.ExactNeuronGroup(neurons.stop - neurons.start, cuba.MODEL, **options)
    group.v = cuba.START[neurons] * b2.mV
    return [group]


def escape_part(neurons, seed):
    fire = {"fire": dca.Transition("2*Hz*exp(v)", spike=True)}
    options = {"transitions": fire, "refractory": continuous.DEAD_TIME, "seed": seed}
    return [dca.ExactNeuronGroup(neurons.stop - neurons.start, "dv/dt = -v/(20*ms) : 1", **options)]


def brunel_part(neurons, seed):
    options = {"threshold": "v > 1", "reset": "v = 0.5", "refractory": continuous.DEAD_TIME}
    model, size = "dv/dt = -v/(20*ms) : 1 (unless refractory)", neurons.stop - neurons.start
    group = dca.ExactNeuronGroup(size, model, seed=seed, **options)
    return [group, dca.ExactPoissonInput(group, "v", 1000, 20 * Hz, 0.005)]


def cuts() -> Iterator[list]:
    delay, jumps = continuous.DELAY, [f"{x} += {y}*mV" for x, y in cuba.JUMPS.items()]
    for name, duration, matrix, whole, parts in [
        ("CUBA", 5 * second, cuba.wiring, cuba.here, (cuba_part, jumps, 1 * ms)),
        (
            "escape noise",
            1 * second,
            partial(continuous.wiring, continuous.SIZE, 100, 0.1, -0.45),
            partial(continuous.escape_noise, r0=2 * Hz),
            (escape_part, ["v += 0.1", "v -= 0.45"], delay),
        ),
        (
            "Brunel's",
            100 * ms,
            partial(continuous.wiring, 12_500, 1250, 0.005, -0.025),
            partial(continuous.leaky, drive=20_000 * Hz, jump=0.005),
            (brunel_part, ["v += 0.005", "v -= 0.025"], delay),
        ),
    ]:
        matrix = matrix()
        sides = continuous.monitored(partial(whole, matrix)), partial(cut_in_two, matrix, *parts)
        built = [side() for side in sides]
        runs = [partial(network.run, duration, namespace={}) for network, _ in built]
        rounds = [[seconds(run) for run in runs] for _ in range(1 + TRIES)]
        one, two = np.min(rounds[1:], axis=0) / float(duration)  # the first makes the tables
        spikes, others = (count() for _, count in built)
        yield [name, one, spikes, two, others, two / one]


def retina_with_a_projection() -> Table:
    matrix = retina.wiring(512)

    def build(projects):
        sheet = retina.three_rate(matrix, 1 * ms)
        network = b2.Network(sheet, exact := dca.ExactSpikeMonitor(sheet))
        if projects:
            cells = stdp.neurons(dca.ExactNeuronGroup, len(sheet) // 1024)
            network.add(cells, synapses := stdp.plastic(dca.ExactSynapses, sheet, cells))
            synapses.connect(j="i // 1024")
            synapses.w = 0.005
        return network, lambda: len(exact)

    rounds = [
        [time_network(partial(build, x), retina.DURATION) for x in (False, True)] for _ in range(5)
    ]
    best = map(min, zip(*rounds, strict=True))
    rows = [[name, *found] for name, found in zip(["alone", "with STDP"], best, strict=True)]
    return Table("The full retina as a source", ["retina", "time (s)", "its spikes"], rows)


def memory() -> Iterator[list]:
    """Count what stays allocated, as the growth from 2 to 4 million connections."""

    def held(fan_out, weighted, shuffled, through_synapses):
        matrix = continuous.wiring(20_000, fan_out, 0.01, 0.01)
        matrix.sort_indices()
        matrix.data *= 1 + weighted * np.random.default_rng(1).random(matrix.nnz)
        edges = matrix.tocoo()
        order = np.random.default_rng(2).permutation(edges.nnz) if shuffled else slice(None)
        tracemalloc.start()
        brian = 0
        if through_synapses:
            (group,) = escape_part(slice(0, 20_000), 1)
            model, on_pre = ("w : 1", "v += w") if weighted else ("", "v += 0.01")
            synapses = dca.ExactSynapses(group, group, model, on_pre, delay=continuous.DELAY)
            synapses.connect(i=edges.row[order], j=edges.col[order])
            gc.collect()
            network, before = b2.Network(group, synapses), tracemalloc.get_traced_memory()[0]
            arrays = [synapses.i, synapses.j, *([synapses.w] if weighted else [])]
            brian = sum(x[:].nbytes for x in arrays)
        else:
            before, network = 0, b2.Network(continuous.escape_noise(matrix, 2 * Hz))
        network.run(1 * ms, namespace={})
        gc.collect()
        ours = tracemalloc.get_traced_memory()[0] - before
        tracemalloc.stop()
        return np.array([ours, brian])

    for name, *case in [
        ("one weight", False, False),
        ("one weight, made in random order", False, True),
        ("a weight each", True, False),
        ("a weight each, made in random order", True, True),
    ]:
        held(10, *case, False), held(10, *case, True)  # loads the kernels
        sides = ((held(200, *case, x) - held(100, *case, x)) / 2e6 for x in (False, True))
        (matrix, _), (ours, brian) = np.round(list(sides), 1).tolist()
        yield [name, matrix, ours, brian]


def tables() -> Iterator[Table]:
    b2.prefs.logging.warn_for_unused_objects = False  # the retina's table has its cost
    yield plasticity()
    columns = ["network", "one group", "spikes", "two groups", "spikes", "ratio"]
    yield Table("A network cut in two: wall time per model time", columns, list(cuts()))
    yield retina_with_a_projection()
    columns = ["connections", "`connectivity=`", "`ExactSynapses`", "Brian2's own arrays"]
    yield Table("Bytes for a static connection", columns, list(memory()))


if __name__ == "__main__":
    show(tables())
