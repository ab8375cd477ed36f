"""The CUBA network of Brette et al. (2007) with a delay of 1 ms: here, in Brian2 and in NEST."""

import os

import brian2 as b2
import numpy as np
from brian2 import ms, mV
from scipy import sparse

import brian2_dca as dca
from benchmarks.harness import seconds

SIZE, EXCITATORY = 4000, 3200
JUMPS = {"ge": 1.62, "gi": -9.0}  # mV
MODEL = """dv/dt = (ge + gi - (v + 49*mV))/(20*ms) : volt (unless refractory)
           dge/dt = -ge/(5*ms) : volt
           dgi/dt = -gi/(10*ms) : volt"""
THRESHOLD, RESET = "v > -50*mV", "v = -60*mV"
START = -60 + 10 * np.random.default_rng(2).random(SIZE)


def wiring():
    matrix = sparse.random_array((SIZE, SIZE), density=0.02, rng=1, format="csr")
    jumps = np.where(np.arange(SIZE) < EXCITATORY, *JUMPS.values())
    matrix.data[:] = np.repeat(jumps, np.diff(matrix.indptr))
    return matrix


def here(matrix):
    targets = "ge += w*mV*int(w > 0); gi += w*mV*int(w < 0)"
    fire = dca.Transition(condition=THRESHOLD, effect=RESET, targets=targets, spike=True, delay=ms)
    group = dca.MarkovGroup(SIZE, MODEL, {"fire": fire}, matrix, refractory=5 * ms, seed=1)
    group.v = START * mV
    return group


def in_brian(matrix):
    def build():
        options = {"threshold": THRESHOLD, "reset": RESET, "refractory": 5 * ms, "dt": 0.1 * ms}
        group = b2.NeuronGroup(SIZE, MODEL, method="exact", **options)
        group.v = START * mV
        edges, monitor, pathways = matrix.tocoo(), b2.SpikeMonitor(group), []
        for name, jump in JUMPS.items():
            options = {"on_pre": f"{name} += {jump}*mV", "delay": ms, "clock": group.clock}
            pathways.append(synapses := b2.Synapses(group, group, **options))
            synapses.connect(i=edges.row[edges.data == jump], j=edges.col[edges.data == jump])
        return b2.Network(group, monitor, pathways), lambda: np.array(monitor.count[:])

    return build


def in_nest(matrix, duration):
    """Return the time of the loop with precise spike times, and the number of spikes."""
    os.environ["PYNEST_QUIET"] = "1"
    import nest

    nest.ResetKernel()
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.resolution = 1.0  # the longest that the delay allows; spike times do not depend on it
    values = {"tau_m": 20.0, "C_m": 20.0, "tau_syn_ex": 5.0, "tau_syn_in": 10.0, "t_ref": 5.0}
    values |= {"E_L": -49.0, "V_th": -50.0, "V_reset": -60.0}
    neurons = nest.Create("iaf_psc_exp_ps", SIZE, values)
    neurons.V_m = START
    edges = matrix.tocoo()
    ends = edges.row.astype(np.int64) + 1, edges.col.astype(np.int64) + 1
    nest.Connect(*ends, "one_to_one", {"weight": edges.data, "delay": np.ones(edges.nnz)})
    nest.Connect(neurons, recorder := nest.Create("spike_recorder"))
    with nest.RunManager():
        time = seconds(lambda: nest.Run(float(duration / ms)))
    return time, recorder.n_events
