"""Every engine gives the same ensemble in this process, on two processes and on Dask."""

import os

import joblib
import numpy as np
import pytest

from brian2_dca import ensemble

# Run as a user's script would be, so that workers get the trials by value. They use the magic
# network, Brian2's other global objects, the caller's time step, and a constant that only a string
# names.
SCRIPT = """
import networkx as nx
from brian2 import *
import brian2_dca as dca

tau = 5*ms
W = dca.localized_connectivity(nx.grid_2d_graph(6, 6), hops=2, p=0.6, seed=1)

def network(seed):
    defaultclock.dt *= 2
    retina = dca.ThreeRateGroup(36, threshold=3, tau_p=10*ms, tau_f=1*ms, tau_r=5*ms,
                                connectivity=W, seed=seed)
    prefs.core.default_integer_dtype = int64
    cells = NeuronGroup(3, "dv/dt = -v/tau + xi/tau**0.5 : 1\\nk : integer", method="euler")
    cells.v = rand(3)
    synapses = Synapses(retina, cells, on_pre="v += 1")
    synapses.connect(p=0.5)
    spikes = dca.ExactSpikeMonitor(retina)
    run(20*ms)
    return [*spikes.t[:]/ms, *spikes.i[:], *cells.v[:], cells.k[:].itemsize]

def mechanism(seed):
    sites = dca.MechanismGroup("ou_input", 4)
    monitor = StateMonitor(sites, "I_ou", record=True)
    run(2*ms)
    return list((monitor.I_ou/nA).ravel())

def lattice(seed):
    film = dca.lattice.Epitaxy(16, coverage=0.2, temperature=600, e_s=1.3, e_n=0.05, seed=seed)
    film.run(events=1000)
    return [film.t, *np.flatnonzero(film.occupied)]
"""
ENGINES = ["network", "mechanism", "lattice"]
RUNS = 3


@pytest.fixture(scope="module")
def trial():
    script = {"__name__": "__main__"}
    exec(SCRIPT, script)
    engines = {name: script[name] for name in ENGINES}

    def trial(seed, engine):
        from numba.core.event import install_recorder

        with install_recorder("numba:run_pass") as passes:
            values = engines[engine](seed)
        return values, len(passes.buffer), os.getpid()

    return trial


def run_all(trial, **options):
    import brian2

    brian2.defaultclock.dt = 0.25 * brian2.ms
    rows = ensemble(trial, RUNS, seed=1, sweep={"engine": ENGINES}, **options)
    return zip(*(result for row in rows for result in row), strict=True)


def test_serial_processes_and_dask_agree_and_workers_compile_nothing(trial, dask_client):
    serial, _, _ = run_all(trial)
    assert len({tuple(values) for values in serial}) == 3 * RUNS
    assert np.shape(serial[RUNS]) == (4 * 8,)  # the caller's time step
    for backend in "loky", "dask":
        with joblib.parallel_config(backend):
            values, compiler_passes, processes = run_all(trial, n_jobs=2)
        assert values == serial, backend
        assert sum(compiler_passes) == 0, backend
        assert os.getpid() not in processes


def test_the_recorder_would_notice_compilation():
    import numba
    from numba.core.event import install_recorder

    with install_recorder("numba:run_pass") as passes:
        numba.njit(lambda: 1)()
    assert passes.buffer
