"""Adaptive tau-leaping.

A leap of length tau fires each reaction a Poisson number of times. The plan of a leap follows the
scheme of Cao, Gillespie and Petzold, with three changes:

- How far a species may move comes from the measured slopes of the propensities that read it, so
  it holds for any expression. A reaction is critical, and fires singly at its own exponential
  time, if one firing would move a species further than that.
- A leap is also short against the time in which a species turns over. Near a steady state the
  net drift vanishes, and leaps bounded by drift and noise alone inflate the variance many times.
- The Poisson means come from the expected midpoint of the leap, which removes the first-order
  error of the mean.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.clock import compensated_add
from brian2_dca.jit import inline, outline
from brian2_dca.reactions.direct import fire
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.propensities import is_valid, propensity
from brian2_dca.reactions.state import (
    BAD_COUNT,
    BAD_PROPENSITY,
    FINISHED,
    RUNNING,
    Job,
    record_samples,
)
from brian2_dca.reactions.tables import Tables
from brian2_dca.rng.poisson import poisson
from brian2_dca.rng.stream import exponential, uniform

#: A leap moves about this many molecules at most, so that all its sums are exact.
MAX_MOVED = 2.0**50
#: The count of events stops here instead of wrapping round.
MAX_EVENTS = 2**62

SPECIES = np.dtype(
    [
        ("start", "f8"),  # the count before the leap
        ("allowed", "f8"),  # how far it may move; infinite if nothing depends on it
        ("drift", "f8"),  # the mean of its change per unit time
        ("noise", "f8"),  # the variance of its change per unit time
        ("turnover", "f8"),  # how strongly its change per unit time responds to the counts
    ]
)
CHANNEL = np.dtype(
    [
        ("rate", "f8"),
        ("response", "f8"),  # the sum, over the species it reads, of slope times count
        ("mean", "f8"),  # of the number of firings in the leap
        ("critical", "?"),
    ],
    align=True,
)


class Leaper(NamedTuple):
    tolerance: float
    species: np.ndarray
    channels: np.ndarray


def new_leaper(tolerance: float, species: int, reactions: int) -> Leaper:
    return Leaper(tolerance, np.zeros(species, SPECIES), np.zeros(reactions, CHANNEL))


@inline
def leap_cost(tables: Tables) -> int:
    """Return about how many exact steps take as long as one leap."""
    return 4 + 2 * len(tables.reactions)


@inline
def steepest_slope(
    tables: Tables, reaction: Any, rate: float, values: np.ndarray, species: int, tolerance: float
) -> float:
    """Probe a propensity on both sides of a count, far enough to notice a threshold in reach."""
    count = values[species]
    reach = max(np.ceil(tolerance * count), 1.0)
    slope = 0.0
    for probe in (count + reach, max(count - reach, 0.0)):
        values[species] = probe
        secant = abs(propensity(reaction, tables.code, values) - rate) / reach
        if secant > slope:  # false for NaN, where the probe has left the model's domain
            slope = secant
    values[species] = count
    return slope


@outline
def find_allowances(tables: Tables, leaper: Leaper, values: np.ndarray) -> int:
    """Bound each species' move by the tolerance. Return a reaction with a bad rate, or -1."""
    for k, species in enumerate(leaper.species):
        species.start, species.allowed = values[k], math.inf
        species.drift = species.noise = species.turnover = 0.0
    for index, reaction in enumerate(tables.reactions):
        channel = leaper.channels[index]
        channel.rate, channel.response = propensity(reaction, tables.code, values), 0.0
        if not is_valid(channel.rate):
            return index
        reads = tables.reads[reaction.reads_start : reaction.reads_stop]
        for k in reads:
            slope = steepest_slope(tables, reaction, channel.rate, values, k, leaper.tolerance)
            channel.response += slope * values[k]
            scale = values[k]
            if slope > 0.0:
                scale = min(scale, channel.rate / (len(reads) * slope))
            leaper.species[k].allowed = min(leaper.species[k].allowed, leaper.tolerance * scale)
        for change in tables.changes[reaction.changes_start : reaction.changes_stop]:
            if change.amount < 0.0:
                species = leaper.species[change.species]
                species.allowed = min(species.allowed, leaper.tolerance * species.start)
    return -1


@outline
def plan_leap(tables: Tables, leaper: Leaper) -> tuple[float, float, float]:
    """Return the longest leap, and the total rates of the leaping and the critical reactions."""
    leaping = critical = moved = 0.0
    for index, reaction in enumerate(tables.reactions):
        channel = leaper.channels[index]
        changes = tables.changes[reaction.changes_start : reaction.changes_stop]
        channel.critical = False
        for change in changes:
            channel.critical |= abs(change.amount) > leaper.species[change.species].allowed
        if channel.critical:
            critical += channel.rate
            continue
        leaping += channel.rate
        for change in changes:
            species = leaper.species[change.species]
            species.drift += change.amount * channel.rate
            species.noise += change.amount**2 * channel.rate
            species.turnover += abs(change.amount) * channel.response
            moved += abs(change.amount) * channel.rate
    tau = MAX_MOVED / max(moved, leaping)
    for species in leaper.species:
        if species.noise > 0.0 and species.allowed < math.inf:
            tau = min(
                tau,
                species.allowed / abs(species.drift),
                species.allowed**2 / species.noise,
                leaper.tolerance * species.start / species.turnover,
            )
    return tau, leaping, critical


@outline
def try_leap(
    tables: Tables, leaper: Leaper, stream: np.ndarray, values: np.ndarray, state: Any, tau: float
) -> int:
    """Fire the leaping reactions and return how often, or undo an impossible leap and return -1.

    After an overflow, `state.culprit` is the reaction that caused it.
    """
    for k, species in enumerate(leaper.species):
        values[k] = species.start + np.trunc(0.5 * tau * species.drift)
    for index, channel in enumerate(leaper.channels):
        channel.mean = 0.0
        if not channel.critical:
            rate = propensity(tables.reactions[index], tables.code, values)
            channel.mean = tau * (rate if 0.0 <= rate <= 2.0 * channel.rate else channel.rate)
    restore(leaper, values)

    fired = 0
    for index, reaction in enumerate(tables.reactions):
        firings = poisson(stream, leaper.channels[index].mean)
        fired += firings
        # A count may dip below zero before a later reaction refills it.
        if not fire(tables, reaction, values, float(firings)):
            for change in tables.changes[reaction.changes_start : reaction.changes_stop]:
                if values[change.species] > MAX_COUNT:
                    state.culprit = index
                    return fired

    possible = True
    for k in range(len(leaper.species)):
        possible &= values[k] >= 0.0
    for reaction in tables.reactions:
        possible &= is_valid(propensity(reaction, tables.code, values))
    if not possible:
        restore(leaper, values)
    return fired if possible else -1


@inline
def restore(leaper: Leaper, values: np.ndarray) -> None:
    for k, species in enumerate(leaper.species):
        values[k] = species.start


@inline
def draw_critical(leaper: Leaper, total: float, stream: np.ndarray) -> int:
    remainder, chosen = uniform(stream) * total, -1
    for index, channel in enumerate(leaper.channels):
        if channel.critical and channel.rate > 0.0 and remainder >= 0.0:
            remainder -= channel.rate
            chosen = index
    return chosen


@outline
def leap(
    job: Job, tables: Tables, leaper: Leaper, stream: np.ndarray, values: np.ndarray, state: Any
) -> int:
    """Take one leap and return the status, or ask for exact steps if no leap would pay."""
    if record_samples(job, state, values, np.nextafter(state.high, math.inf), 0.0):
        return FINISHED
    state.culprit = find_allowances(tables, leaper, values)
    if state.culprit >= 0:
        return BAD_PROPENSITY
    longest, leaping, critical = plan_leap(tables, leaper)
    due = job.times[state.sample]
    gap = (due - state.high) - state.low
    longest = min(longest, gap)
    while True:
        if not leaping * min(longest, 1.0 / critical) >= leap_cost(tables):
            state.exact_steps = 16 * leap_cost(tables)
            return RUNNING
        wait = exponential(stream) / critical
        tau = min(longest, wait)
        fired = try_leap(tables, leaper, stream, values, state, tau)
        if fired >= 0:
            break
        longest *= 0.5

    state.high, state.low = compensated_add(state.high, state.low, tau)
    state.events = min(state.events + fired, MAX_EVENTS)
    state.steps += 1
    if state.culprit >= 0:
        return BAD_COUNT
    if wait < longest:
        index = draw_critical(leaper, critical, stream)
        reaction = tables.reactions[index]
        if propensity(reaction, tables.code, values) > 0.0:  # the leap may have disabled it
            state.events += 1
            if not fire(tables, reaction, values, 1.0):
                state.culprit = index
                return BAD_COUNT
    if tau == gap:
        state.high, state.low = due, 0.0
    return RUNNING
