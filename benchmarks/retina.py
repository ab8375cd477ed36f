"""The retina: beside Brian2's C++ standalone mode, where its time goes, and against size."""

import gc
import time
from collections.abc import Iterator
from unittest import mock

import brian2 as b2
import numpy as np
from brian2 import ms, second
from scipy import sparse

import brian2_dca as dca
from benchmarks import plain_brian
from benchmarks.harness import Table, seconds, show
from brian2_dca.jit import kernel
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.markov.discrete import stepper
from brian2_dca.markov.discrete.loop import prefetch_connections
from brian2_dca.markov.graph import as_graph
from brian2_dca.rng.stream import exponential, integer, new_stream, uniform

PARAMETERS = {"threshold": 7, "tau_p": 1 * second, "tau_f": 10 * ms, "tau_r": 1 * second}
DURATION = 14.7 * second  # about 1.5 million spikes at 512 × 512


def wiring(rows, columns=None):
    def ring(size):
        return sum(sparse.eye_array(size, k=k) for k in (1, -1, size - 1, 1 - size))

    sheet = sparse.kronsum(ring(columns or rows), ring(rows), format="csr")
    return dca.localized_connectivity(sheet, hops=4, p=0.64, seed=1)


def three_rate(matrix, step, **changes):
    parameters = PARAMETERS | changes
    return dca.ThreeRateGroup(matrix.shape[0], **parameters, connectivity=matrix, seed=1, dt=step)


def as_markov_group(matrix, step):
    """The retina as a user would first write it."""
    transitions = {
        "noise": dca.Transition(
            "1/tau_p", condition="not refractory and v < threshold", effect="v += 1"
        ),
        "fire": dca.Transition(
            "1/tau_f",
            condition="not refractory and v >= threshold",
            effect="v = 0; refractory = True",
            targets="v_post += int(not refractory_post and v_post < threshold)",
            spike=True,
        ),
        "recover": dca.Transition("1/tau_r", condition="refractory", effect="refractory = False"),
    }
    model = "v : integer\nrefractory : boolean"
    return dca.MarkovGroup(
        matrix.shape[0], model, transitions, matrix, namespace=PARAMETERS, seed=1, dt=step
    )


def time_run(make_group, duration, repeats=5, others=lambda group: []):
    """Return the best time of `run()` with an exact monitor, and that run's spikes and events."""
    times = []
    for _ in range(repeats):
        group = make_group()
        exact = dca.ExactSpikeMonitor(group)
        network = b2.Network(group, exact, others(group))
        network.run(0 * ms, namespace={})  # loads the kernel
        times.append(seconds(lambda network=network: network.run(duration, namespace={})))
    return min(times), exact.num_spikes, group.num_events


def in_standalone(make_group, duration, repeats=2, others=lambda group: []):
    """Return the best time of the program's loop with an exact monitor, and the spikes."""

    def build():
        exact = dca.ExactSpikeMonitor(group := make_group())
        return b2.Network(group, exact, others(group)), lambda: exact.num_spikes

    return plain_brian.standalone(build, duration, repeats)[::2]


def in_turns(matrix, step, tries):
    """Yield the rows for one dt. All take turns, since the machine has slow spells of seconds."""

    def build_peer():
        network, _, monitor = plain_brian.retina(matrix, step, PARAMETERS)
        return network, lambda: int(monitor.num_spikes)

    def build_ours():
        exact = dca.ExactSpikeMonitor(group := three_rate(matrix, step))
        return b2.Network(group, exact), lambda: exact.num_spikes

    def in_runtime_mode(collects):
        # From Brian2 2.11 on, this warning is the only reason why `run` collects garbage.
        b2.prefs.logging.warn_for_unused_objects = collects
        return time_run(lambda: three_rate(matrix, step), DURATION, 1)[:2]

    plain_brian.standalone(build_ours, step)  # fills the kernel cache
    with (
        plain_brian.program(build_peer, DURATION) as (peer, peer_again),
        plain_brian.program(build_ours, DURATION) as (ours, ours_again),
    ):
        rounds = [
            (peer_again(), in_runtime_mode(False), in_runtime_mode(True), ours_again())
            for _ in range(tries)
        ]
    theirs, without, whole, loop = map(min, zip(*rounds, strict=True))
    for label, (best, spikes), build in [
        ("", whole, ""),
        (", no collection", without, ""),
        (", standalone", (loop, ours.result), ours.build),
    ]:
        peers = theirs, peer.result, theirs / best, peer.build
        yield [f"{step / ms:g}{label}", best, spikes, *peers, build]


def against_standalone(matrix) -> Table:
    rows = [*in_turns(matrix, 1 * ms, 9), *in_turns(matrix, 0.1 * ms, 2)]
    columns = ["dt (ms)", "ours (s)", "spikes", "Brian2's loop (s)", "spikes", "ratio"]
    return Table("The full retina", [*columns, "Brian2's build (s)", "our build (s)"], rows)


@kernel
def _written_by_hand(count, armed, graph, stream, log, threshold, slow, fast, until):
    """This retina and nothing else, where noise and recovery have one rate.

    A neuron is a byte, which is above the threshold while it is refractory. Any neuron can be drawn
    at the slow rate, and those at the threshold are listed in `armed`. The clock is one float.
    """
    size, waiting, spikes = len(count), 0, 0
    total = size * slow
    t = exponential(stream) / total
    while t < until:
        listed = waiting
        if uniform(stream) * total < size * slow:
            neuron = unsigned(integer(stream, size))
            before = count[neuron]
            count[neuron] = 0 if before > threshold else before + (before < threshold)
            armed[unsigned(waiting)] = neuron
            waiting += before == threshold - 1
        else:
            place = unsigned(integer(stream, waiting))
            neuron, listed = unsigned(armed[place]), waiting - 1
            armed[place], waiting = armed[unsigned(listed)], listed
            count[neuron] = threshold + 1
            log[0][unsigned(spikes)], log[1][unsigned(spikes)] = neuron, t
            spikes += 1
            for synapse in range(graph.first[neuron], graph.first[neuron + unsigned(1)]):
                target = graph.target[unsigned(synapse)]
                before = count[target]
                count[target] = before + (before < threshold)
                armed[unsigned(waiting)] = target
                waiting += before == threshold - 1
        for place in range(listed, waiting):
            prefetch_connections(graph, armed[unsigned(place)])
        total = size * slow + waiting * fast
        t += exponential(stream) / total
    return spikes


def cost_of_generality(matrix) -> Table:
    """The rows take turns, to share any disturbance."""
    size, graph = matrix.shape[0], as_graph(matrix, matrix.shape[0])
    log = np.ones(2 * 10**6, np.int32), np.ones(2 * 10**6)

    def by_hand():
        state = np.zeros(size, np.uint8), np.zeros(size + 1, np.uint32), graph, new_stream(1), log
        start = time.perf_counter()
        spikes = _written_by_hand(*state, 7, 1.0, 100.0, float(DURATION))
        return time.perf_counter() - start, spikes

    def run_of(make_group):
        return lambda: time_run(make_group, DURATION, 1)[:2]

    def general_loop():
        with mock.patch.object(stepper, "may_tabulate", return_value=False):
            return preset()

    preset = run_of(lambda: three_rate(matrix, 1 * ms))
    laps = {
        "a loop written for this model alone": by_hand,
        "`ThreeRateGroup`, dt = 1 ms": preset,
        "`ThreeRateGroup`, dt = 0.1 ms": run_of(lambda: three_rate(matrix, 0.1 * ms)),
        "the same model as a `MarkovGroup`": run_of(lambda: as_markov_group(matrix, 1 * ms)),
        "`ThreeRateGroup` on the general loop": general_loop,
        "the garbage collection that is left out above": lambda: (seconds(gc.collect), ""),
    }
    b2.prefs.logging.warn_for_unused_objects = False
    rounds = [[lap() for lap in laps.values()] for _ in range(11)]
    b2.prefs.logging.warn_for_unused_objects = True
    best = [min(results) for results in zip(*rounds, strict=True)]
    rows = [[name, *lap, lap[0] / best[0][0]] for name, lap in zip(laps, best, strict=True)]
    return Table("Where the retina's time goes", ["", "time (s)", "spikes", "relative"], rows)


def against_size() -> Iterator[Table]:
    """The work per event is constant. Its time grows as the state leaves the caches."""
    busy, dormant = [], []
    for side in (64, 128, 256, 512, 1024, 2048):
        matrix = wiring(side)
        duration = DURATION * max(1, (512 / side) ** 2)
        tries = 1 + 2 * (side < 1024)
        elapsed, _, events = time_run(lambda m=matrix: three_rate(m, 1 * ms), duration, tries)
        busy.append([f"{side}²", matrix.nnz, events, elapsed / events * 1e9])
        if side in (128, 512, 2048):
            dormant.append([f"{side}²", *active_patch(matrix, side)])
    yield Table("Cost against size", ["neurons", "synapses", "events", "ns per event"], busy)
    columns = ["neurons", "events", "alone", "with `Synapses`", "standalone", "with `Synapses`"]
    yield Table("A dormant sheet with one active patch, µs per step of 1 ms", columns, dormant)


def active_patch(matrix, side):
    """Noise on 16 × 16 neurons. The threshold is too high for a wave to leave the patch."""
    row, column = np.divmod(np.arange(side * side), side)
    patch = (row < 16) & (column < 16)

    def make_group():
        tau_p = np.where(patch, 0.05, np.inf) * second
        group = three_rate(matrix, 1 * ms, threshold=1000, tau_p=tau_p)
        group.v = 900 * patch
        return group

    def stimulus(group):
        source = b2.SpikeGeneratorGroup(1, [0], [0] * ms, period=100 * ms, clock=group.clock)
        synapses = b2.Synapses(source, group, on_pre="v_post += 1", clock=group.clock)
        synapses.connect(i=0, j=np.flatnonzero(patch))
        return [source, synapses]

    steps = 200_000
    alone, _, events = time_run(make_group, steps * ms, 1)
    driven = time_run(make_group, steps * ms, 1, stimulus)[0]
    programs = [in_standalone(make_group, steps * ms, 1, x)[0] for x in (lambda _: [], stimulus)]
    return events, *(elapsed / steps * 1e6 for elapsed in (alone, driven, *programs))


def tables() -> Iterator[Table]:
    b2.BrianLogger.suppress_name("repeated_spike")
    matrix = wiring(512)
    yield against_standalone(matrix)
    yield cost_of_generality(matrix)
    yield from against_size()


if __name__ == "__main__":
    show(tables())
