"""Without a seed of their own, groups follow `brian2.seed` as Brian2's own noise does."""

import brian2 as b2
import pytest
from brian2 import Hz, ms

import brian2_dca as dca
from tests.brian.step.support import poisson_group


@pytest.fixture(params=["markov", "mechanism", "plain"])
def build(request):
    """A function that gives a network and what to observe. Plain Brian2 sets the standard."""

    def build():
        b2.seed(0)  # the same network each time, as each forked worker has
        if request.param == "mechanism":
            group = dca.MechanismGroup("ou_input", 3, name="group")
            return b2.Network(group), lambda: group.I_ou_[:].tolist()
        if request.param == "plain":
            group = b2.NeuronGroup(3, "dx/dt = xi/sqrt(ms) : 1", method="euler", name="group")
            return b2.Network(group), lambda: group.x[:].tolist()
        group = poisson_group(10, 1000 * Hz, seed=None, dt=None, name="group")
        exact = dca.ExactSpikeMonitor(group, name="exact")
        return b2.Network(group, exact), lambda: exact.t_.tolist()

    return build


@pytest.mark.parametrize("warm_up", [None, 1])
def test_a_seed_that_is_set_after_building_decides_the_trial(run, build, warm_up):
    def trial(k):
        network, observe = build()
        if warm_up:
            run(warm_up, network)
        b2.seed(k)
        run(2, network)
        return observe()

    assert trial(1) == trial(1) != trial(2)


def test_splitting_a_run_changes_nothing(run, build):
    network, observe = build()
    run(3, network)
    whole = observe()
    network, observe = build()
    for duration in (0, 1, 2):
        run(duration, network).store()
    assert observe() == whole


@pytest.mark.parametrize("warm_up", [None, 1])
@pytest.mark.parametrize("seeded_since", [False, True])
def test_a_file_replays_what_would_have_come(run, build, tmp_path, warm_up, seeded_since):
    network, observe = build()
    if warm_up:
        run(warm_up, network)
    if seeded_since:
        b2.seed(4)
    network.store(filename=tmp_path / "state")
    run(2, network)
    first, (network, observe) = observe(), build()
    for seed in (None, 5):
        network.restore(filename=tmp_path / "state", restore_random_state=True)
        if seed:
            b2.seed(seed)
        run(2, network)
        assert (observe() == first) == (seed is None)


def test_a_seed_that_was_read_is_the_one_that_the_run_uses(run):
    group = dca.MechanismGroup("ou_input", 3)
    seed = group.seed
    b2.seed(1)
    again = dca.MechanismGroup("ou_input", 3, seed=seed)
    run(1, group), run(1, again)
    assert group.I_ou_[:].tolist() == again.I_ou_[:].tolist()


def test_a_given_seed_leaves_the_global_stream_alone(run):
    b2.seed(1)
    group = dca.ThreeRateGroup(3, 1, 1 * ms, 1 * ms, 1 * ms)
    group.seed = 4
    run(1, group, dca.MechanismGroup("ou_input", 3, seed=1), dca.MechanismGroup("hh", 1))
    drawn = b2.rand()
    b2.seed(1)
    assert drawn == b2.rand()


def test_a_seed_that_is_set_in_a_run_acts_at_once(run):
    def trace(in_a_run):
        group = dca.MechanismGroup("ou_input", 3, seed=1)

        def reseed(t):
            if in_a_run and t > 0 * ms:
                group.seed = 2

        network = run(0.5, group, b2.NetworkOperation(reseed, dt=0.5 * ms))
        if not in_a_run:
            group.seed = 2
        run(0.5, network)
        return group.I_ou_[:].tolist()

    assert trace(True) == trace(False)
