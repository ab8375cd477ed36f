"""What "auto" stands for. No choice uses a clock, so a seed always gives the same result.

The size and the coupling of a network decide its sampler, by rules drawn from the crossover that
`benchmarks.reactions` measures. Plain rejection beats them all while the propensities are nearly
equal, and is arbitrarily slow when they are not. No structure can promise that, so a run watches
its propensities and changes to rejection and back. Either sampler is exact, and so is the change.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit import outline
from brian2_dca.reactions.dense import suits_dense
from brian2_dca.reactions.direct import PREFETCH_FROM, update_all
from brian2_dca.reactions.tables import Model, Tables
from brian2_dca.sampling.interface import Sampler, clear, rate_of, total_rate
from brian2_dca.sampling.rejection import Rejection

#: A run reviews its sampler whenever its number of steps is a multiple of this.
REVIEW_STEPS = 256


class Choice(NamedTuple):
    sampler: str
    max_trials: float = 0.0  # use rejection while a draw takes fewer trials than this


class Standby(NamedTuple):
    sampler: Rejection
    max_trials: float


def choose_sampler(model: Model) -> Choice:
    reactions, updates = len(model.tables.reactions), model.updates
    if (2 * reactions + len(model.species)) / 3 <= 35 + 6 * updates and suits_dense(model):
        return Choice("cdf")
    if model.schedule is not None:
        return Choice("linear" if reactions <= 100 else "composition_rejection")
    if reactions < 8:
        return Choice("linear")
    if reactions <= 100:
        return Choice("linear", 3.0)
    if math.sqrt(reactions) <= 15 * updates:
        return Choice("2d", 5.0)
    return Choice("composition_rejection", 5.0 if reactions < PREFETCH_FROM else 0.0)


@outline
def review(
    tables: Tables, sampler: Sampler, standby: Standby, values: np.ndarray, state: Any
) -> None:
    """Hand the propensities, which are known to be valid, to the sampler that suits them."""
    reactions, rejection = len(tables.reactions), standby.sampler
    if state.rejecting:
        if reactions * rejection.bound[0] > standby.max_trials * total_rate(rejection):
            state.rejecting = False
            clear(sampler)
            update_all(tables, sampler, values, state, None)
    elif state.steps % (REVIEW_STEPS * (1 + reactions // 16)) == 0:  # rarely: this takes O(n)
        largest = 0.0
        for index in range(reactions):
            largest = max(largest, rate_of(sampler, index))
        if reactions * largest < 0.8 * standby.max_trials * total_rate(sampler):
            state.rejecting = True
            clear(rejection)
            update_all(tables, rejection, values, state, None)
