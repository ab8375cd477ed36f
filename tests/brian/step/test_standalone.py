"""One script gives the same results in runtime mode and in C++ standalone mode."""

import contextlib
import copy
from functools import partial

import brian2 as b2
import numpy as np
import pytest
from brian2 import Hz, ms, mV, second
from brian2.devices.cpp_standalone.device import CPPStandaloneDevice

import brian2_dca as dca
from brian2_dca.sampling import METHODS, TooManyRatesError
from examples import wilson_cowan
from tests.brian.mechanisms.files import GAP, GENERATOR
from tests.brian.mechanisms.test_events import plastic, with_pending_events
from tests.brian.mechanisms.test_group import CHANNEL, DEPRESSING, POOL
from tests.brian.neurons import test_windows
from tests.brian.neurons.support import retina
from tests.brian.neurons.test_exact_networks import noisy_network
from tests.brian.neurons.test_thresholds import driven_by_sources, relay
from tests.brian.neurons.test_varying_rates import escape_network
from tests.brian.step.support import poisson_count, poisson_group, train, warnings_of_brian


@contextlib.contextmanager
def standalone(**options):
    b2.set_device("cpp_standalone", **{"build_on_run": False} | options)
    try:
        yield b2.get_device()
    finally:
        b2.prefs.devices.cpp_standalone.openmp_threads = 0
        b2.device.reinit()
        b2.set_device("runtime")


def on_both_devices(script, folder, threads=0, tolerance=None):
    """`script` builds and runs, and returns a function that reads the results."""
    observe = script()
    expected = copy.deepcopy(observe())  # a monitor's arrays do not outlive it
    with standalone() as device:
        b2.prefs.devices.cpp_standalone.openmp_threads = threads
        observe = script()
        device.build(directory=str(folder), with_output=False)
        found = observe()
    assert found.keys() == expected.keys()
    for name in expected:
        if tolerance:
            np.testing.assert_allclose(found[name], expected[name], tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], expected[name], err_msg=name)
    return found


def driven_retina():
    group, exact, network = retina(name="sheet")
    source = b2.SpikeGeneratorGroup(
        256, np.arange(256), np.arange(256) % 7 * ms, period=70 * ms, dt=0.5 * ms
    )
    inputs = b2.Synapses(source, group[16:], on_pre="v_post += 1", dt=0.5 * ms)
    inputs.connect("i - 16 == j or i == j")
    inputs.delay = "(j % 5)*ms"
    sink = b2.NeuronGroup(256, "n : integer", dt=1 * ms)
    outputs = b2.Synapses(group, sink, on_pre="n_post += 1", dt=1 * ms)
    outputs.connect(j="i")
    group[:4].run_regularly("v += 1", dt=50 * ms)
    grid, samples = b2.SpikeMonitor(group), b2.StateMonitor(group, ["v", "receptive"], [0, 99])
    part = dca.ExactSpikeMonitor(group[40:90])
    network.add(source, inputs, sink, outputs, grid, samples, part)
    group.v = "i % 4"
    group.tau_p = "(0.5 - 0.25*int(receptive))*second"
    network.run(400.4 * ms, namespace={}, report="text")
    group.active = False
    network.run(20 * ms, namespace={}, report="text")
    group.active, group.tau_r, group.seed = True, 50 * ms, 7
    network.run(600 * ms, namespace={}, report="text")
    return lambda: {
        "exact": train(exact),
        "part": train(part),
        "grid": train(grid),
        "samples": [samples.v[:], samples.receptive[:]],
        "state": [group.v[:], group.not_refractory[:], group.receptive[:], sink.n[:]],
        "counts": [*group.event_counts.values(), group.seed],
        "spikes": group.spikes,
    }


@pytest.mark.parametrize("threads", [0, 2])
def test_a_retina_among_brians_objects_through_several_runs(tmp_path, threads):
    assert len(on_both_devices(driven_retina, tmp_path, threads)["exact"]) > 2000


def test_groups_that_skip_steps(tmp_path):
    """Making each of the fine clock's steps would take hours."""

    def script():
        group, exact, network = retina(name="sheet", dt=1e-8 * ms)
        other = poisson_group(50, 20 * Hz, dt=3e-8 * ms)
        samples = b2.StateMonitor(group, "v", True, dt=30 * ms)
        second_exact = dca.ExactSpikeMonitor(other)
        other.run_regularly("rate += 5*Hz", dt=300 * ms)
        network.add(other, samples, second_exact)
        network.run(450 * ms, namespace={})
        group.tau_p = 0.3 * second
        network.run(550 * ms, namespace={})
        return lambda: {
            "exact": train(exact) + train(second_exact),
            "samples": samples.v[:],
            "state": [*group.v[:], *group.event_counts.values(), float(group.t[:])],
        }

    assert len(on_both_devices(script, tmp_path)["exact"]) > 1500


def test_models_with_sums_timers_tables_links_and_a_change_of_sampler(tmp_path):
    def script():
        weights = np.fromfunction(lambda i, j: (3 * i + j) % 4 == 1, (60, 60)) * np.linspace(
            -0.1, 0.3, 60
        )
        model = wilson_cowan.MODEL, wilson_cowan.TRANSITIONS, weights
        cowan = dca.MarkovGroup(60, *model, namespace=wilson_cowan.PARAMETERS, seed=1)
        cowan.s = 0.1
        grow = dca.Transition("(n + 1)*60*Hz", effect="n += 1")
        yule = dca.MarkovGroup(3000, "n : integer", {"grow": grow}, seed=2, dt=20 * ms)
        table = b2.TimedArray(np.arange(8.0).reshape(4, 2), dt=10 * ms)
        fire = dca.Transition(
            "table(t, i % 2)*(t - last)*(gain + x + total)/(10*ms)**2",
            effect="last = t; y += randn() + poisson(40)",
            spike=True,
        )
        variables = "last : second\ny : 1\nx : 1 (linked)\ntotal : 1\ngain : 1 (shared)"
        ages = dca.MarkovGroup(9, variables, {"fire": fire}, namespace={"table": table}, seed=3)
        source = b2.NeuronGroup(3, "x : 1")
        source.run_regularly("x = int(t > 20*ms)*i")
        ages.x, ages.gain = b2.linked_var(source, "x", index=np.arange(9) % 3), 0.5
        summed = b2.Synapses(source, ages, "total_post = x_pre : 1 (summed)")
        summed.connect()
        exact = [dca.ExactSpikeMonitor(group) for group in (cowan, ages)]
        network = b2.Network(cowan, yule, ages, source, summed, exact)
        for duration in (12.34, 1, 50, 10):  # two of the groups are alone, and stop within steps
            network.run(duration * ms, namespace={})
        return lambda: {
            "cowan": train(exact[0]),
            "ages": train(exact[1]),
            "s": cowan.s[:],
            "y": ages.y[:],
            "n": yule.n[:],
            "method": yule.method,
        }

    found = on_both_devices(script, tmp_path)
    assert found["method"] == "composition_rejection" and len(found["ages"]) > 30


def test_exact_networks_with_plasticity(tmp_path):
    def script():
        network, results = noisy_network(threads=2, delay="(i % 2)*ms")
        late = b2.SpikeGeneratorGroup(1, [0], [130] * ms, dt=0.5 * ms)
        given = dca.ExactSpikeGeneratorGroup(1, [0], [0.3] * ms, period=7 * ms)
        model, on_pre = "seen : 1", "v += 0.2; seen = last_given_pre/ms"
        more = [dca.ExactSynapses(given, network["first"][:9], model, on_pre, delay=1 * ms)]
        more.append(dca.ExactSynapses(late, network["first"], on_pre="v += 0.5"))
        for synapses in more:
            synapses.connect()
        trace = b2.StateMonitor(network["plastic"], "w", [3], dt=10 * ms)
        counts = dca.ExactSpikeMonitor(network["source"], record=False)
        network.add(late, given, more, trace, counts)
        network.run(100.5 * ms, namespace={})
        network["plastic"].connect(i=[5, 1], j=[0, 1])
        network["plastic"].delay = "(1 + 0.01*j)*ms"
        network.run(100 * ms, namespace={})
        return lambda: results() | {"trace": trace.w[:], "seen": more[0].seen[:], "n": counts.count}

    assert len(on_both_devices(script, tmp_path)["second_spikes i"]) > 100


def test_neurons_in_continuous_time_with_readers_and_writers(tmp_path):
    def script():
        escape, escape_spikes, _ = escape_network(dt=1 * ms)
        leaky, leaky_spikes, _ = driven_by_sources(2 * ms)
        inputs = b2.Synapses(escape, leaky, on_pre="I_post += v_pre; v_post += 0.25", dt=1 * ms)
        inputs.connect(i=[0, 5], j=[2, 3])
        inputs.delay = [1, 3] * ms
        leaky[3:].run_regularly("drive = 0.5 - drive", dt=30 * ms)
        trace, grid = b2.StateMonitor(leaky, "v", [2]), b2.SpikeMonitor(escape, variables="v")
        network = b2.Network(escape, leaky, escape_spikes, leaky_spikes, inputs, trace, grid)
        network.run(130.5 * ms, namespace={})
        escape.v, escape.namespace["tau"] = "v - 1", 15 * ms
        network.run(70 * ms, namespace={})
        leaky.active = False
        inputs.active = False
        network.run(20 * ms, namespace={})
        leaky.active = True
        network.run(200 * ms, namespace={})
        return lambda: {
            "escape": train(escape_spikes),
            "leaky": train(leaky_spikes),
            "samples": [*trace.v[0], *grid.v[:]],
            "state": [*escape.v[:], *leaky.I[:], *leaky.lastspike_[:]],
        }

    found = on_both_devices(script, tmp_path)
    assert len(found["escape"]) > 100 and len(found["leaky"]) > 300


def test_windows_on_threads_and_in_strict_order(tmp_path):
    def script():
        groups = [test_windows.jumps(seed=1, threads=3), test_windows.currents(seed=1, threads=2)]
        groups.append(relay([(3, 4, 1)], x={3: 5})[0])
        exact = [dca.ExactSpikeMonitor(group, name=f"spikes{k}") for k, group in enumerate(groups)]
        network = b2.Network(groups, exact)
        for _ in range(2):
            network.run(100 * ms, namespace={})
        return lambda: {x.name: train(x) for x in exact}

    assert len(on_both_devices(script, tmp_path)["spikes0"]) > 1000


def test_a_fault_in_continuous_time_reaches_python(tmp_path):
    def script():
        relay([], x={3: 1}, cost={3: 0})[2].run(4 * ms, namespace={})

    with pytest.raises(ValueError, match="endless cascade") as in_runtime_mode:
        script()
    with standalone(build_on_run=True, directory=str(tmp_path), with_output=False):
        with pytest.raises(ValueError) as in_the_program:
            script()
    assert str(in_the_program.value) == str(in_runtime_mode.value)


def test_mechanisms_with_noise_channels_ions_and_events(tmp_path, load):
    """The hosts' voltages are set, not integrated, so only our kernels compute."""

    def script():
        variables = (
            "v : volt\nI : amp\nJ : amp/meter**2\ng : siemens\nc : mmolar\nJ_ca : amp/meter**2"
        )
        host = b2.NeuronGroup(9, variables, threshold="timestep(t, dt) % (5 + i) == 0", reset="")
        host.v = np.linspace(-70, 10, 9) * mV
        ions = {"cai": "c", "ica": "J_ca"}
        groups = [
            dca.MechanismGroup("hh", host, current="J"),
            dca.MechanismGroup("hh", host, current="J", channels=np.arange(9) * 90, seed=1),
            dca.MechanismGroup("hh_k_kinetic", host[2:], channels=900, method="diffusion", seed=2),
            dca.MechanismGroup(load(CHANNEL), host, ions=ions),
            dca.MechanismGroup(load(POOL), host, ions=ions),
            dca.MechanismGroup(
                "ou_conductance",
                host,
                current="I",
                conductance="g",
                seed=3,
                correlation=[[1, 0.5], [0.5, 1]],
            ),
            dca.MechanismGroup("ou_input", 300, seed=4, threads=2),
            dca.MechanismGroup(load(DEPRESSING), host[1:], sites=[0, 0, 7]),
        ]
        gates, channels, *_, conductance, noise, receptors = groups
        gates.m[3], noise.tau = 0, "(1 + int(i == 250))*ms"
        source = poisson_group(4, 2000 * Hz, dt=0.05 * ms)
        synapses = dca.MechanismSynapses(source, receptors)
        synapses.connect("i != j")
        synapses.weight, synapses.delay = "(1 + j)*uS", "i*0.2*ms"
        samples = b2.StateMonitor(channels, ["count_n2", "ina"], True)
        network = b2.Network(host, groups, source, synapses, samples)
        network.run(1.25 * ms, namespace={})
        channels.n[4], conductance.active, noise.seed = 1, False, 9
        synapses.connect(i=0, j=0)
        gates.initialize()
        network.run(2 * ms, namespace={})
        return lambda: {
            **{
                f"{k} {x}": v
                for k, group in enumerate(groups)
                for x, v in group.get_states(units=False).items()
            },
            **{name: host.state(name, False)[:] for name in ("I", "J", "g", "c")},
            "samples": [samples.count_n2[:], samples.ina_[:]],
            "left": synapses.left[:],
        }

    found = on_both_devices(script, tmp_path)
    assert found["7 sum"].all() and found["7 posts"].all() and not found["I"].any()


def test_firing_cells_and_a_cable(tmp_path):
    """Brian2's own code may round differently on each device."""

    def script():
        b2.defaultclock.dt = 0.025 * ms
        outputs = "J : amp/meter**2\ng : siemens/meter**2\n"
        model = outputs + "dv/dt = (10*uA/cm**2 - J)/(uF/cm**2 + g*dt) : volt"
        cells = b2.NeuronGroup(2, model, method="euler")
        model = outputs + "Im = -J - g*(v - v0) : amp/meter**2\nv0 = v : volt (constant over dt)"
        shape = b2.Cylinder(length=500 * b2.um, diameter=2 * b2.um, n=20)
        cable = b2.SpatialNeuron(shape, model + "\nI : amp (point current)")
        cells.v, cable.v, cable.I[0] = -65 * mV, -65 * mV, 1 * b2.nA
        groups = [dca.MechanismGroup("hh", x, current="J", conductance="g") for x in (cells, cable)]
        monitors = [b2.StateMonitor(x, "v", len(x) - 1) for x in (cells, cable)]
        b2.Network(cells, cable, groups, monitors).run(5 * ms, namespace={})
        return lambda: np.array([monitor.v_[0] for monitor in monitors])

    expected = script()()
    with standalone() as device:
        observe = script()
        device.build(directory=str(tmp_path), with_output=False)
        np.testing.assert_allclose(observe(), expected, rtol=0, atol=1e-10)
    assert (expected.max(axis=1) > 0.02).all()


def test_initial_sees_the_run_args_and_a_mechanisms_faults_reach_python(tmp_path):
    def script():
        group = dca.MechanismGroup("hh", 2, channels=100, seed=1, name="group")
        return group, b2.Network(group)

    def outcome(group, action):
        try:
            action()
        except (b2.BrianObjectException, ValueError, FloatingPointError) as error:
            return repr(error.__cause__ or error)
        return group.count_n2[:].tolist()

    cases, expected = [("v", [-80, 0] * mV), ("n", [0.5, 7]), ("v", [0, np.nan] * mV)], []
    cases.append(("gl", [1, np.inf] * b2.siemens / b2.meter**2))
    for name, values in cases:
        group, network = script()
        setattr(group, name, values)
        expected.append(outcome(group, partial(network.run, 1 * ms, namespace={})))
    assert [type(x) for x in expected] == [list, str, str, str] and len(set(expected[1:])) == 3
    with standalone() as device:
        group, network = script()
        network.run(1 * ms, namespace={})
        device.build(directory=str(tmp_path), run=False)
        runs = [
            partial(device.run, run_args={getattr(group, k): x}, with_output=False)
            for k, x in cases
        ]
        assert [outcome(group, run) for run in runs] == expected


def test_mechanisms_with_self_events_watches_and_pointers(tmp_path, load):
    def script():
        network, pending = with_pending_events(load)
        more, group, one, other = plastic(load)
        spiking = dca.MechanismGroup(load(GENERATOR), 200, parameters={"jitter": 1}, seed=1)
        pointers = {"vgap": b2.linked_var(group, "v", index=[1, 0])}
        gap = dca.MechanismGroup(load(GAP), 2, pointers=pointers)
        spikes, currents = b2.SpikeMonitor(spiking), b2.StateMonitor(gap, "i_gap", True)
        network.add(more.objects, spiking, gap, spikes, currents)
        network.run(7 * ms, namespace={})
        network["cells"].initialize()
        network.run(9 * ms, namespace={})
        return lambda: {
            "pending": pending(),
            "plastic": [*group.total[:], *one.boost[:], *other.boost[:]],
            "spikes": train(spikes),
            "gap": currents.i_gap_[:],
        }

    with pytest.warns(dca.NmodlWarning, match="more than once"):
        found = on_both_devices(script, tmp_path)
    assert len(found["spikes"]) > 1000 and found["plastic"][1] > 6 and np.ptp(found["gap"]) > 0


def test_every_sampler(tmp_path):
    def script():
        groups = [poisson_group(50, np.arange(50) % 5 * 100 * Hz, method=x) for x in METHODS]
        groups.append(poisson_group(40_000, np.where(np.arange(40_000) % 99, 1, 50) * Hz))
        exact = [dca.ExactSpikeMonitor(group) for group in groups]
        b2.Network(groups, exact).run(50 * ms, namespace={})
        return lambda: dict(zip([*METHODS, "auto"], map(train, exact), strict=True))

    assert all(len(spikes) > 300 for spikes in on_both_devices(script, tmp_path).values())


def test_a_sweep_compiles_once_and_faults_reach_python(tmp_path):
    def script(table):
        fire = dca.Transition("rate*table(15*ms)", spike=True)
        options = {"namespace": {"table": table}, "seed": 1, "dt": 1 * ms, "name": "group"}
        group = dca.MarkovGroup(200, "rate : Hz", {"fire": fire}, method="dca", **options)
        return group, dca.ExactSpikeMonitor(group)

    def in_runtime_mode(rate, values):
        group, exact = script(b2.TimedArray(values, dt=10 * ms))
        group.rate = rate
        b2.Network(group, exact).run(30 * ms, namespace={})
        return train(exact)

    def outcome(action, *arguments):
        try:
            return action(*arguments)
        except ValueError as error:
            return type(error), str(error)

    cases = [(100 * Hz, [1.0, 1]), (900 * Hz, [0.0, 2]), (100 * Hz, [1.0, -1])]
    cases += [(np.arange(200) * Hz, [1.0, 1]), (50 * Hz, [1.0, 1])]
    expected = [outcome(in_runtime_mode, *case) for case in cases]
    assert expected[2][0] is ValueError and expected[3][0] is TooManyRatesError
    with standalone() as device:
        group, exact = script(table := b2.TimedArray([0.0, 0], dt=10 * ms))
        b2.Network(group, exact, b2.SpikeMonitor(group)).run(30 * ms, namespace={})
        device.build(directory=str(tmp_path), run=False)

        def in_the_program(rate, values):
            swept = {group.rate: rate, table: np.array(values)}
            device.run(run_args=swept, with_output=False)
            return train(exact)

        with warnings_of_brian() as said:
            assert [outcome(in_the_program, *case) for case in cases] == expected
    assert sum("more than once" in text for text in said) == 1


def test_brians_seed_and_random_initial_values(tmp_path):
    with standalone() as device:
        trials = []
        for seed, later in [(1, None), (1, None), (2, None), (1, 3)]:
            b2.seed(seed)
            group = poisson_group(1000, "200*rand()*Hz", seed=None, dt=0.1 * ms)
            exact = dca.ExactSpikeMonitor(group)
            network = b2.Network(group, exact)
            network.run(50 * ms, namespace={})
            if later:
                b2.seed(later)
            network.run(50 * ms, namespace={})
            trials.append((group, exact, network))
        for unknown in (lambda: group.seed, lambda: group.num_events, lambda: exact.t):
            with pytest.raises(NotImplementedError, match="before the program has been run"):
                unknown()
        device.build(directory=str(tmp_path), with_output=False)
        first, again, other, reseeded = (train(exact) for _, exact, _ in trials)
        seed, rates = trials[0][0].seed, trials[0][0].rate[:]
    assert first == again != other and len(first) == poisson_count(0.1 * float(rates.sum()))
    assert first[:4000] == reseeded[:4000] and first != reseeded
    exact = dca.ExactSpikeMonitor(group := poisson_group(1000, rates, seed=seed))
    b2.Network(group, exact).run(100 * ms, namespace={})
    assert train(exact) == first


def test_a_trial_of_an_ensemble_and_a_fault_of_a_dropped_group(tmp_path):
    def trial(seed, tau_r):
        with standalone(build_on_run=True, directory=str(tmp_path), with_output=False):
            group = dca.ThreeRateGroup(50, 1, 5 * ms, 5 * ms, 5 * ms, seed=1, name="group")
            group.tau_r = tau_r
            b2.run(1 * second)
            return group.num_events

    with pytest.raises(dca.EnsembleError, match="tau_r must be positive") as caught:
        dca.ensemble(trial, 1, sweep={"tau_r": [5 * ms, -1 * ms]}, progress=False)
    assert caught.value.results[0][0] == poisson_count(50 * 200)


def test_what_cannot_run_is_refused_by_name(monkeypatch):
    class OtherDevice(CPPStandaloneDevice):
        pass

    monkeypatch.setitem(b2.all_devices, "other", OtherDevice())
    b2.set_device("other")
    try:
        with pytest.raises(NotImplementedError, match="ThreeRateGroup .* OtherDevice"):
            dca.ThreeRateGroup(1, 1, 1 * ms, 1 * ms, 1 * ms)
        with pytest.raises(NotImplementedError, match="MechanismGroup .* OtherDevice"):
            dca.MechanismGroup("hh", 1)
    finally:
        b2.set_device("runtime")
