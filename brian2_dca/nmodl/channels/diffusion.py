"""The diffusion step: Euler-Maruyama on the chain, after Orio and Soudry (2012).

Each pair of opposite transitions has one noise term, whose variance is the sum of the two fluxes.
Counts are real numbers and are not bounded; the variance takes their absolute values.
"""

import math

import numpy as np
from numpy import uint64

from brian2_dca.jit import outline
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.nmodl.channels.tables import (
    BACKWARD,
    DIFFUSION_STREAMS,
    FORWARD,
    RATE,
    SOURCE,
    TARGET,
    Tables,
    Workspace,
)
from brian2_dca.rng.located import MECHANISM_ID, SEED, STEP, box_muller, located_words

#: A site's step is cut so that no state loses more than this share in one substep. Euler's method
#: overstates the variance of the fastest mode by at most about as much, and is unstable from 1 on.
MAX_LOSS = 0.1
MAX_SUBSTEPS = 10**5


@outline
def count_substeps(chain: Tables, work: Workspace, dt: float, lanes: int) -> None:
    """Set `work.lanes[0]`."""
    substeps, leaving = work.lanes[0], work.lanes[1]
    for i in range(unsigned(lanes)):
        substeps[i] = 1.0
    for state in range(len(chain.count_rows)):
        for i in range(unsigned(lanes)):
            leaving[i] = 0.0
        for k in range(chain.first_exit[state], chain.first_exit[state + 1]):
            rate, multiplicity = work.rates[chain.exits[k, RATE]], chain.exits[k, FORWARD]
            for i in range(unsigned(lanes)):
                leaving[i] += multiplicity * rate[i]
        for i in range(unsigned(lanes)):
            substeps[i] = max(substeps[i], np.ceil(leaving[i] * (dt / MAX_LOSS)))


@outline
def fill_normals(work: Workspace, counters: np.ndarray, stream: uint64, lanes: int) -> None:
    """Set `work.lanes[4:8]`."""
    seed, mechanism, step = counters[SEED], counters[MECHANISM_ID], counters[STEP]
    cells, sites = work.ids[0], work.ids[1]
    z0, z1, z2, z3 = work.lanes[4], work.lanes[5], work.lanes[6], work.lanes[7]
    for i in range(unsigned(lanes)):
        a, b, c, d = located_words(seed, mechanism, stream, step, cells[i], sites[i])
        z0[i], z1[i] = box_muller(a, b)
        z2[i], z3[i] = box_muller(c, d)


@outline
def diffusion_step(
    chain: Tables, work: Workspace, counters: np.ndarray, dt: float, lanes: int
) -> int:
    """Advance all lanes. Return the first that needs too many substeps, or -1."""
    count_substeps(chain, work, dt, lanes)
    substeps, h, flow = work.lanes[0], work.lanes[1], work.lanes[2]
    most = 1
    for lane in range(lanes):
        if substeps[lane] > MAX_SUBSTEPS:
            return lane
        most = max(most, int(substeps[lane]))
    counts, before = work.states[0], work.states[1]
    stream = chain.first_stream + uint64(DIFFUSION_STREAMS)
    for substep in range(most):
        for i in range(unsigned(lanes)):
            h[i] = dt / substeps[i] if substep < substeps[i] else 0.0
        for j in range(unsigned(len(chain.count_rows) * lanes)):
            before[j] = counts[j]
        for k in range(len(chain.moves)):
            if k % 4 == 0:
                fill_normals(work, counters, stream, lanes)
                stream += uint64(1)
            move, normal = chain.moves[k], work.lanes[4 + k % 4]
            source, target = move[SOURCE] * lanes, move[TARGET] * lanes
            forward, backward = work.rates[move[RATE]], work.rates[move[RATE] + 1]
            ups, downs = float(move[FORWARD]), float(move[BACKWARD])
            x, y = before[source:], before[target:]
            for i in range(unsigned(lanes)):
                up, down = ups * forward[i] * h[i] * x[i], downs * backward[i] * h[i] * y[i]
                flow[i] = up - down + math.sqrt(abs(up) + abs(down)) * normal[i]
            x, y = counts[source:], counts[target:]
            for i in range(unsigned(lanes)):
                x[i] -= flow[i]
                y[i] += flow[i]
    return -1
