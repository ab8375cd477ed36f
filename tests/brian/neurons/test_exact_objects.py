"""The exact classes behave as their namesakes do, or refuse by name."""

import brian2 as b2
import hypothesis
import numpy as np
import pytest
from brian2 import DimensionMismatchError, Hz, ms, mV, second
from hypothesis import strategies as st

import brian2_dca as dca
from tests.brian.neurons.support import error_of_run, train
from tests.brian.step.support import poisson_count, warnings_of_brian

TRACE = "trace : 1\nlast : second"


def given(*times, size=1, **options):
    return dca.ExactSpikeGeneratorGroup(size, [0] * len(times), np.array(times) * ms, **options)


def joined(*arguments, kind=dca.ExactSynapses, **options):
    synapses = kind(*arguments, **options)
    synapses.connect()
    return synapses


def both(script):
    """Return what a script gives with Brian2's classes, after checking that ours give the same."""
    plain = script(lambda name: getattr(b2, name))
    exact = script(lambda name: getattr(dca, "Exact" + name))
    for a, b in zip(plain, exact, strict=True):
        np.testing.assert_allclose(b, a, rtol=1e-9)
    return plain


def test_an_instant_has_the_order_of_a_step(run):
    """Both neurons cross together, see each other before the reset, and lose that input."""

    def script(kind):
        start = kind("SpikeGeneratorGroup")(1, [0], [1] * ms)
        model, options = "v : 1\nx : 1", {"threshold": "v > 1", "reset": "v = 0.25; x *= 0.5"}
        group = kind("NeuronGroup")(2, model, **options)
        group.x = [1, 2]
        push = joined(start, group, on_pre="v += 2", kind=kind("Synapses"))
        on_pre, on_post = "seen = x_pre; rank = 10*rank + 1; v -= 5", "rank = 10*rank + 2; u = v"
        mutual = kind("Synapses")(
            group, group, "seen : 1\nrank : 1\nu : 1", on_pre, on_post=on_post
        )
        mutual.connect("i != j")
        monitor = kind("SpikeMonitor")(group, ["v", "x"])
        run(3, start, group, push, mutual, monitor)
        return [
            np.array(x[:])
            for x in (group.v, mutual.seen, mutual.rank, mutual.u, monitor.v, monitor.x)
        ]

    assert [x.tolist() for x in both(script)] == [
        [0.25] * 2,
        [1, 2],
        [12] * 2,
        [-3] * 2,
        [2, 2],
        [1, 2],
    ]


def test_input_of_one_instant_is_summed_and_a_cascade_goes_round_by_round(run):
    def script(kind):
        start, late = (kind("SpikeGeneratorGroup")(1, [0], [t] * ms) for t in (2, 3))
        a, b, c = (kind("NeuronGroup")(1, "v : 1", threshold="v > 1", reset="v = 0") for _ in "abc")
        parts = [
            (start, a, "v += 2", 1 * ms),  # cancels the next
            (late, a, "v -= 1.5", 0 * ms),
            (late, b, "v += 2", 0 * ms),
            (late, c, "v += 2", 0 * ms),
            (b, c, "v -= 9", 0 * ms),  # comes too late
            (c, a, "v += 0.125", 0 * ms),
        ]
        synapses = [joined(x, y, on_pre=z, delay=d, kind=kind("Synapses")) for x, y, z, d in parts]
        monitors = [kind("SpikeMonitor")(x) for x in (a, b, c)]
        run(5, start, late, a, b, c, synapses, monitors)
        return [x.num_spikes for x in monitors], [x.v[0] for x in (a, b, c)]

    assert both(script) == ([0, 1, 1], [0.625, 0, 0])


def test_statements_see_what_those_of_synapses_see(run):
    def script(kind):
        skip = int(kind("Synapses") is dca.ExactSynapses)  # Brian2's generator has no subgroups
        indices = np.array([0, 1, 2, 1]) + skip
        source = kind("SpikeGeneratorGroup")(3 + skip, indices, [1, 2, 2, 4] * ms)
        model = (
            "total : 1\ngain : 1 (constant)\ntwice = 2*gain : 1\nlevel : 1 (shared)\nn : integer"
        )
        target = kind("NeuronGroup")(6, model)
        target.gain, target.level = "1 + i", 7
        model = "w : 1\ncalls : integer\nodd : boolean\nhalf = w/2 : 1\nscale : 1 (shared)"
        paths = {
            "slow": "total = 2*total + half*twice*scale + i + 10*j + k + level + N_incoming",
            "fast": """step = table(t + 0.05*ms); calls += 1; odd = not odd
                       total += step + N_pre + N; n += 1""",
        }
        names = {"table": b2.TimedArray(np.arange(9.0), dt=1 * ms)}
        options = {"multisynaptic_index": "k", "namespace": names, "delay": {"fast": 0.5 * ms}}
        synapses = kind("Synapses")(
            source[1:] if skip else source, target[2:5], model, paths, **options
        )
        synapses.connect(i=[2, 0, 0, 1, 1], j=[0, 2, 2, 1, 0])
        synapses.w, synapses.scale, synapses.slow.delay = "1 + i + k", 3, "(1 + 0.2*k + 0.1*i)*ms"
        run(8, source, target, synapses)
        return [
            np.array(x[:], float) for x in (target.total, target.n, synapses.calls, synapses.odd)
        ]

    assert both(script)[1].tolist() == [0, 0, 3, 2, 2, 0]


def test_spikes_under_way_keep_their_synapses_and_times(run):
    def script(kind):
        source = kind("SpikeGeneratorGroup")(2, [1, 0, 1], [1, 1, 4] * ms)
        target = kind("NeuronGroup")(3, TRACE)
        synapses = kind("Synapses")(source, target, on_pre="trace = 10*trace + 1 + i; last = t")
        synapses.connect(i=[1, 1], j=[2, 1])
        synapses.delay = [3.5, 2] * ms
        network = run(2, source, target, synapses)
        synapses.connect(i=[0, 1], j=[0, 0])
        synapses.delay = 0.2 * ms
        network.store()
        run(4, network)
        network.restore()
        run(4, network)
        return target.trace[:].copy(), target.last_[:].copy()

    trace, last = both(script)
    assert trace.tolist() == [2, 22, 22] and last == pytest.approx([0.0042, 0.0042, 0.0045])


def test_inactive_synapses_hold_their_spikes(run):
    source, target = given(1), dca.ExactNeuronGroup(1, TRACE)
    synapses = joined(source, target, on_pre="last = t", delay=2.25 * ms)
    network = run(2, source, target, synapses)
    for synapses.active in (False, True):
        run(10, network)
    assert target.last_[0] == pytest.approx(0.01325)
    target.active = False
    assert "inactive" in str(error_of_run(network))


def test_a_delayed_statement_reads_its_source_on_arrival(run):
    source = dca.ExactNeuronGroup(
        1, "dv/dt = (2 - v)/(10*ms) : 1", threshold="v > 1", reset="v = 0"
    )
    target = dca.ExactNeuronGroup(1, TRACE)
    synapses = joined(source, target, on_pre="trace = v_pre", delay=3 * ms)
    run(12, source, target, synapses)
    assert target.trace[0] == pytest.approx(2 - 2 * np.exp(-0.3), rel=1e-12)


@pytest.mark.parametrize(("source_dt", "target_dt"), [(0.1, 0.1), (0.1, 5), (1, 0.1)])
def test_spikes_from_the_grid_count_at_their_grid_times(run, source_dt, target_dt):
    model = "x : 1"
    source = b2.NeuronGroup(
        1, model, threshold="x > 0 and t > 2.95*ms", reset="x = 0", dt=source_dt * ms
    )
    source.x = 2
    target = dca.ExactNeuronGroup(1, "v : 1", threshold="v > 1", reset="v = 0", dt=target_dt * ms)
    synapses = joined(source, target, on_pre="v += x_pre")
    exact, grid = dca.ExactSpikeMonitor(target), b2.SpikeMonitor(target)
    with warnings_of_brian() as said:
        run(10, source, target, synapses, exact, grid)
    assert exact.t_ == pytest.approx([0.003]) and not said
    assert grid.t_[:] == pytest.approx([0.003 if target_dt < 1 else 0.005])


def test_a_three_rate_group_counts_exact_input_until_its_threshold(run):
    times = {"tau_p": np.inf * second, "tau_f": 1e9 * second, "tau_r": 1 * second}
    source, group = given(1, 2), dca.ThreeRateGroup(3, 5, **times)
    group.not_refractory[2] = False
    network = run(0.5, source, group)
    network.store()
    synapses = joined(source, group, on_pre="v += 1 + 2*j")
    network.add(synapses)
    run(3, network)
    assert group.v[:].tolist() == [2, 5, 0] and group.receptive[:].tolist() == [True, False, False]
    network.remove(synapses)
    network.restore()
    run(3, network)
    assert not group.v[:].any()


def test_a_moved_group_is_restored_into_a_new_script(run, tmp_path):
    def script():
        group = dca.ExactPoissonGroup(20, 100 * Hz, seed=1, name="group")
        synapses = joined(group, group, "n : 1", on_post="n += 1", name="synapses")
        return b2.Network(group, synapses), synapses

    network, synapses = script()
    run(50, network).store(filename=tmp_path / "state")
    expected = run(50, network)["synapses"].n[:].copy()
    del network, synapses
    network, synapses = script()
    network.restore(filename=tmp_path / "state", restore_random_state=True)
    assert (run(50, network)["synapses"].n[:] == expected).all() and expected.sum() > 3000


def test_a_given_train_keeps_its_times(run):
    times = np.array([7.0000001, 0, 7, 3.3, 1e-6])
    group = dca.ExactSpikeGeneratorGroup(3, [2, 1, 2, 0, 1], times * ms, dt=5 * ms)
    exact = dca.ExactSpikeMonitor(group)
    network = run(7, group, exact)
    assert len(exact) == 3
    run(3, network)
    assert exact.t_.tolist() == sorted(np.asarray(times * ms)) and exact.i.tolist() == [
        1,
        1,
        0,
        2,
        2,
    ]
    group.set_spikes([0, 1], [0, 0.1] * ms, period=0.3 * ms)
    run(1, network)
    assert exact.t_[5:] * 1e3 == pytest.approx([10, 10.2, 10.3, 10.5, 10.6, 10.8, 10.9])
    group.set_spikes([0, 1], [2, 16] * ms)
    with warnings_of_brian() as said:
        run(9, network)
    assert train(exact)[12:] == [(1, 0.016)] and "leaves out 1 spike" in said[0]
    assert group._engine.timeline.counts.sum() < 30


def test_poisson_rates_may_read_the_time(run):
    group = dca.ExactPoissonGroup(1000, "(i % 2)*t*4000*Hz/second", seed=1, dt=100 * ms)
    exact = dca.ExactSpikeMonitor(group)
    run(100, group, exact)
    assert len(exact) == poisson_count(500 * 2000 * 0.01) and (exact.i % 2).all()
    assert exact.t_.mean() == pytest.approx(0.2 / 3, rel=0.02)


def test_events_and_further_transitions_of_a_neuron_group(run):
    leak = {"leak": dca.Transition("1*kHz", effect="n += 1")}
    model = "dv/dt = 1/ms : 1\nn : integer\nturns : integer"
    group = dca.ExactNeuronGroup(
        100, model, "euler", events={"wrap": "v > 2.5"}, transitions=leak, seed=1
    )
    group.run_on_event("wrap", "v = 0; turns += 1")
    wraps = dca.ExactSpikeMonitor(group[3:4], "turns", event="wrap")
    run(101, group, wraps)
    assert wraps.t_ == pytest.approx(np.arange(1, 41) * 0.0025) and group.n[
        :
    ].sum() == poisson_count(10_100)
    assert wraps.turns.tolist() == list(range(40))


@pytest.mark.parametrize("method", ["dca", "composition_rejection"])
def test_a_monitor_records_values_before_the_effect_and_changes_no_spike(run, method):
    def outcome(*arguments, **options):
        fire = {"fire": dca.Transition("90*Hz", effect="n = (n + 1) % 3", spike=True)}
        model = "n : integer\nplace : meter\nboth = n*mV + place*volt/meter : volt"
        group = dca.MarkovGroup(7, model, fire, method=method, seed=1, dt=7 * ms)
        group.place = "i*meter"
        monitor = dca.ExactSpikeMonitor(group[2:], *arguments, **options)
        network = run(100, group, monitor)
        network.store()
        run(20, network).restore(restore_random_state=True)
        return run(400, network), monitor

    (_, plain), (network, full), (_, counter) = (
        outcome(),
        outcome(["n", "both"]),
        outcome(record=False),
    )
    assert train(full) == train(plain) and len(counter) == len(plain) > 150
    assert (counter.count == plain.count).all() and counter._i.used[0] < len(plain)
    for k, values in full.values("n").items():
        assert values.tolist() == [n % 3 for n in range(len(values))]
        assert full.all_values()["both"][k] / mV == pytest.approx(values + 1000 * (k + 2))
    states = network.get_states()[full.name]
    assert states.keys() == {"i", "t", "n", "both", "N", "count"} and (states["t"] == full.t).all()
    assert (full.get_states(["both"], units=False)["both"] == full.both_).all()
    with pytest.raises(AttributeError, match="record=False"):
        counter.t  # noqa: B018


def test_a_fault_in_one_group_names_it_and_the_network_goes_on(run):
    source = given(1, 30)
    fire = {"odd": dca.Transition("r")}
    group = dca.MarkovGroup(2, "r : Hz\nn : 1", fire, name="faulty")
    synapses = joined(source, group, on_pre="r -= j*Hz*int(t < 9*ms); n += 1", delay=1 * ms)
    network = b2.Network(source, group, synapses)
    assert "faulty: transition 'odd' of neuron 1" in str(error_of_run(network, 50 * ms))
    group.r = 0 * Hz
    run(50, network)
    assert group.n[:].tolist() == [2, 2]


def test_equal_seeds_and_undelayed_cycles_are_reported(run):
    a, b = (dca.ExactNeuronGroup(2, "v : 1", threshold="v > 1", seed=1, threads=2) for _ in "ab")
    synapses = [joined(x, y, on_pre="v += rand()") for x, y in [(a, b), (b, a)]]
    with warnings_of_brian() as said:
        run(1, a, b, synapses)
    assert ["same seed" in x for x in said] == [True, False, False] and "one thread" in said[1]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"model": "g_post = 1 : 1 (summed)"}, ValueError, "summed.*on_pre"),
        ({"model": "dx/dt = -x/ms : 1"}, ValueError, "event-driven"),
        ({"model": "x = rand() : 1 (constant over dt)"}, ValueError, "time step"),
        ({"model": "dx/dt = -x**2/ms : 1 (event-driven)"}, ValueError, "linear"),
        ({"model": "dx/dt = (v_post - x)/ms : 1 (event-driven)"}, ValueError, "changes between"),
        ({"model": "dx/dt = (v_pre - x)/ms : 1 (event-driven)"}, ValueError, "changes between"),
        ({"model": "dx/dt = -x : 1 (event-driven)"}, DimensionMismatchError, "equation for x"),
        ({"on_pre": "v_pre = 0"}, ValueError, "belongs to the source"),
        ({"on_pre": "v += 1*mV"}, DimensionMismatchError, "pathway 'pre'"),
        ({"on_pre": "delay = 1*ms"}, ValueError, "constant"),
        ({"on_pre": "vv += 1"}, ValueError, "cannot assign to 'vv'"),
        ({"on_pre": "v += unknown"}, NameError, "unknown"),
        ({"on_event": "burst"}, ValueError, "no event 'burst'"),
        ({"delay": -1 * ms}, ValueError, "not negative"),
        ({"delay": np.nan * ms}, ValueError, "finite"),
    ],
)
def test_what_cannot_be_exact_is_refused(run, options, error, words):
    group = dca.ExactNeuronGroup(2, "dv/dt = -v/ms : 1\ng : 1", threshold="v > 1", reset="v = 0")
    with pytest.raises(error, match=words):
        run(1, group, joined(group, group, **{"on_pre": "v += 1"} | options))


def test_bad_arguments_are_refused(run):
    plain, exact = b2.NeuronGroup(1, "v : 1"), dca.ExactNeuronGroup(1, "v : 1")
    for make, error, words in [
        (lambda: dca.ExactSynapses(exact, plain), TypeError, "use Synapses"),
        (lambda: dca.ExactSynapses(plain, exact, on_pre="v += 1"), ValueError, "threshold"),
        (lambda: dca.ExactPoissonInput(plain, "v", 1, 1 * Hz, 1), TypeError, "use PoissonInput"),
        (
            lambda: dca.ExactPoissonInput(exact, "v", 1, 1 * Hz, 1 * mV),
            DimensionMismatchError,
            "unit",
        ),
        (lambda: dca.ExactPoissonInput(exact, "v", 1, -1 * Hz, 1), ValueError, "non-negative"),
        (lambda: dca.ExactPoissonGroup(3, [1, 2] * Hz), ValueError, "one value or 3"),
        (lambda: dca.ExactNeuronGroup(1, "v : 1", "eulr"), ValueError, "no method"),
        (lambda: dca.ExactNeuronGroup(1, "v : 1", reset="v = 0"), ValueError, "threshold"),
        (lambda: dca.ExactSpikeGeneratorGroup(2, [2], [1] * ms), ValueError, "from 0 to 1"),
        (lambda: dca.ExactSpikeGeneratorGroup(2, [0, 1], [1] * ms), ValueError, "one length"),
        (lambda: dca.ExactSpikeMonitor(exact, "u"), ValueError, "not a variable"),
        (lambda: given(1, 1), ValueError, "two spikes"),
        (lambda: given(-1), ValueError, "not negative"),
        (lambda: given(3, period=2 * ms), ValueError, "period"),
        (lambda: run(1, exact, dca.ExactSynapses(exact, on_pre="v += 1")), TypeError, "connect"),
    ]:
        with pytest.raises(error, match=words):
            make()


def test_synapses_cannot_be_made_during_a_run(run):
    source, target = given(1), dca.ExactNeuronGroup(1, TRACE)
    synapses = joined(source, target, on_pre="trace += 1")
    with pytest.raises(RuntimeError, match="during a run"):
        run(1, source, target, synapses, b2.NetworkOperation(lambda: synapses.connect()))


SYNAPSE = st.tuples(st.integers(0, 3), st.integers(0, 2), st.sampled_from([0, 0.5, 1.25, 3.5, 7]))


@hypothesis.given(
    st.lists(st.lists(SYNAPSE, min_size=1, max_size=9), min_size=1, max_size=3), st.booleans()
)
@hypothesis.settings(max_examples=25)
def test_each_spike_reaches_each_synapse_that_it_was_sent_to_once(batches, stores):
    """Between runs of 2 ms, synapses are added and all delays are shifted."""
    times = np.arange(12) * 0.49 + 0.1
    source = dca.ExactSpikeGeneratorGroup(4, np.arange(12) % 4, times * ms)
    target = dca.ExactNeuronGroup(3, "total : 1")
    synapses = dca.ExactSynapses(source, target, "heard : 1", "heard += t/ms; total += 1 + i")
    network, made, heard, total = (
        b2.Network(source, target, synapses),
        [],
        np.zeros(27),
        np.zeros(3),
    )
    for k, batch in enumerate(batches):
        made += batch
        i, j, delays = np.array(made).T
        synapses.connect(i=i[-len(batch) :].astype(int), j=j[-len(batch) :].astype(int))
        synapses.delay = (delays + 0.25 * k) * ms
        is_last = k == len(batches) - 1
        for n, time in enumerate(times):
            for m in (
                np.flatnonzero(i == n % 4)
                if 2 * k <= time and (is_last or time < 2 * k + 2)
                else ()
            ):
                heard[m] += time + delays[m] + 0.25 * k
                total[int(j[m])] += 1 + i[m]
        if stores:
            network.store()
            network.run(1 * ms, namespace={})
            network.restore()
        network.run((20 if is_last else 2) * ms, namespace={})
    assert (
        synapses.heard[:] == pytest.approx(heard[: len(made)]) and (target.total[:] == total).all()
    )


def test_a_new_network_starts_the_same_objects_again(run):
    source, target = given(1, 4), dca.ExactNeuronGroup(1, TRACE)
    synapses = joined(source, target, on_pre="trace = 10*trace + t/ms", delay=2 * ms)
    run(5, source, target, synapses)
    for item in (source, target, synapses):
        for part in [item, *item.contained_objects, *item.contained_objects[0].contained_objects]:
            part._network = None
    run(4, source, target, synapses)
    assert target.trace[0] == pytest.approx(313)


def test_cells_and_further_events_of_brian_are_sources(run):
    cells = dca.CellGroup(2, area=100 * b2.um**2, dt=0.025 * ms)
    cells.insert("hh")
    cells.I = [0, 10] * b2.pA
    plain = b2.NeuronGroup(1, "x : 1", events={"tick": "timestep(t, dt) == 28"}, dt=0.025 * ms)
    target = dca.ExactNeuronGroup(2, TRACE)
    synapses = [joined(cells[1:], target[:1], on_pre="last = t")]
    synapses.append(joined(plain, target[1:], on_pre="last = t", on_event="tick", delay=0.01 * ms))
    spikes = b2.SpikeMonitor(cells)
    run(5, cells, plain, target, synapses, spikes)
    assert target.last_[:] == pytest.approx([spikes.t_[0], 0.00071])


def test_a_script_of_brian_runs_in_the_magic_network():
    tau, jump = 10 * ms, 0.5 * mV  # noqa: F841
    group = dca.ExactNeuronGroup(
        10, "dv/dt = (2*mV - v)/tau : volt", threshold="v > mV", reset="v = 0*mV"
    )
    first, rest = group[:2], group[2:]
    synapses = dca.ExactSynapses(first, rest, on_pre="v += jump", delay=1 * ms)
    synapses.connect("i == 0 and j < 3")
    spikes = dca.ExactSpikeMonitor(rest)
    b2.run(14 * ms, profile=True)
    assert spikes.count.tolist() == [2] * 8 and spikes.t[8] < spikes.t[-1]
    assert "exactsynapses" in str(b2.scheduling_summary())


def test_a_network_operation_can_restore_spikes_under_way(run):
    source, target = given(1), dca.ExactNeuronGroup(2, TRACE)
    synapses = joined(source, target, on_pre="trace += 1")
    synapses.delay, seen = [2, 4] * ms, []
    network = b2.Network(source, target, synapses)

    def again(t):
        if t > 3.5 * ms and not seen:
            seen.append(target.trace[:].tolist())
            network.restore()

    network.add(b2.NetworkOperation(again, dt=1 * ms))
    run(2, network).store()
    run(6, network)
    assert seen == [[1, 0]] and target.trace[:].tolist() == [1, 1]
