"""The retina: beside Brian2's C++ standalone mode, where its time goes, and against size."""

import gc
from collections.abc import Iterator

import brian2 as b2
import numpy as np
from brian2 import ms, second
from scipy import sparse

import brian2_dca as dca
from benchmarks import plain_brian
from benchmarks.harness import Table, best_seconds, seconds, show
from brian2_dca.events.clock import next_event_time
from brian2_dca.jit import kernel
from brian2_dca.jit.intrinsics import prefetch, signed, unsigned
from brian2_dca.markov.discrete.loop import prefetch_connections
from brian2_dca.markov.graph import as_graph
from brian2_dca.rng.stream import exponential, new_stream
from brian2_dca.sampling import interface as samplers
from brian2_dca.sampling import make_sampler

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

    return min(plain_brian.standalone(build, duration) for _ in range(repeats))[::2]


def against_standalone(matrix) -> Table:
    rows = []
    for step, peer_repeats in ((1 * ms, 2), (0.1 * ms, 1)):

        def build(step=step):
            network, _, monitor = plain_brian.retina(matrix, step, PARAMETERS)
            return network, lambda: int(monitor.num_spikes)

        peer = min(plain_brian.standalone(build, DURATION) for _ in range(peer_repeats))
        for warn in (True, False):
            # From Brian2 2.11 on, this warning is the only reason why `run` collects garbage.
            b2.prefs.logging.warn_for_unused_objects = warn
            ours, spikes, _ = time_run(lambda step=step: three_rate(matrix, step), DURATION, 7)
            label = f"{step / ms:g}" + ("" if warn else ", no collection")
            rows.append(
                [label, ours, spikes, peer.loop, peer.result, peer.loop / ours, peer.build, ""]
            )
        b2.prefs.logging.warn_for_unused_objects = True

        def build_ours(step=step):
            group = three_rate(matrix, step)
            exact = dca.ExactSpikeMonitor(group)
            return b2.Network(group, exact), lambda: exact.num_spikes

        plain_brian.standalone(build_ours, step)  # fills the kernel cache
        here = min(plain_brian.standalone(build_ours, DURATION) for _ in range(3))
        peers = peer.loop, peer.result, peer.loop / here.loop, peer.build
        rows.append([f"{step / ms:g}, standalone", here.loop, here.result, *peers, here.build])
    columns = ["dt (ms)", "ours (s)", "spikes", "Brian2's loop (s)", "spikes", "ratio"]
    return Table("The full retina", [*columns, "Brian2's build (s)", "our build (s)"], rows)


@kernel
def _written_by_hand(sampler, stream, graph, v, reached, spike_i, spike_t, threshold, rates, until):
    """Three-rate neurons and nothing else, in one array: above the threshold is refractory."""
    noise, fire, recover = rates
    t, low, spikes = 0.0, 0.0, 0
    while True:
        total = samplers.total_rate(sampler)
        t, low = next_event_time(t, low, exponential(stream), total)
        if t > until:
            return spikes
        i = unsigned(samplers.draw(sampler, total, stream))
        likely = samplers.foresee(sampler, total, stream, 1)
        samplers.prefetch_item(sampler, likely)
        prefetch(v, likely)
        count = 0
        if v[i] < threshold:
            reached[0], count = i, signed(v[i] == threshold - 1)
            v[i] += 1
        elif v[i] == threshold:
            v[i] += 1
            samplers.set_rate(sampler, signed(i), recover)
            spike_i[spikes], spike_t[spikes] = i, t
            spikes += 1
            for synapse in range(graph.first[i], graph.first[i + unsigned(1)]):
                j = graph.target[synapse]
                before = v[j]
                v[j] = before + (before < threshold)
                reached[unsigned(count)] = j
                count += before == threshold - 1
        else:
            v[i] = 0
            samplers.set_rate(sampler, signed(i), noise)
        for k in range(count):
            samplers.set_rate(sampler, signed(reached[k]), fire)
            prefetch_connections(graph, reached[k])


def cost_of_generality(matrix) -> Table:
    """`ThreeRateGroup` is a preset of `MarkovGroup`, since a loop of its own would gain little."""
    size, graph = matrix.shape[0], as_graph(matrix, matrix.shape[0])
    preset = time_run(lambda: three_rate(matrix, 1 * ms), DURATION)[0]
    general = time_run(lambda: as_markov_group(matrix, 1 * ms), DURATION)[0]

    log, rates = (np.ones(2 * 10**6, np.int32), np.ones(2 * 10**6)), (1.0, 100.0, 1.0)

    def by_hand():
        state = np.zeros(size, np.int32), np.zeros(size, np.uint32)
        start = make_sampler("dca", np.ones(size)), new_stream(1), graph
        return seconds(lambda: _written_by_hand(*start, *state, *log, 7, rates, float(DURATION)))

    def generated():
        group = three_rate(matrix, DURATION)
        for buffer in (group._engine.loop.log.neurons, group._engine.loop.log.times):
            buffer.reserve(len(log[0]))
        network = b2.Network(group)
        network.run(0 * ms, namespace={})
        network.run(DURATION, namespace={}, profile=True)
        return float(dict(network.profiling_info)[f"{group.name}_events"])

    special, loop = (min(work() for _ in range(5)) for work in (by_hand, generated))
    rows = [
        ["`ThreeRateGroup`", preset, 1.0],
        ["the same model as a `MarkovGroup`", general, general / preset],
        ["`ThreeRateGroup`'s event loop alone", loop, loop / preset],
        ["a loop written for this model alone", special, special / preset],
        [
            "the garbage collection that starts each `run()`",
            (t := best_seconds(gc.collect)),
            t / preset,
        ],
    ]
    return Table("Where the retina's time goes, dt = 1 ms", ["", "time (s)", "relative"], rows)


def against_size() -> Iterator[Table]:
    """The work per event is constant. Its time grows as the state leaves the caches."""
    busy, dormant = [], []
    for side in (64, 128, 256, 512, 1024, 2048):
        matrix = wiring(side)
        # Steps of about 400 events each keep Brian2's share the same at all sizes.
        step = 1 * ms * (512 / side) ** 2
        duration = DURATION * max(1, (512 / side) ** 2)
        time, _, events = time_run(
            lambda m=matrix, dt=step: three_rate(m, dt), duration, 1 + 2 * (side < 1024)
        )
        busy.append([f"{side}²", matrix.nnz, events, time / events * 1e9])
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
    return events, *(time / steps * 1e6 for time in (alone, driven, *programs))


def tables() -> Iterator[Table]:
    b2.BrianLogger.suppress_name("repeated_spike")
    matrix = wiring(512)
    yield against_standalone(matrix)
    yield cost_of_generality(matrix)
    yield from against_size()


if __name__ == "__main__":
    show(tables())
