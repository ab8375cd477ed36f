"""One neuron: its row, and what it does when something of its own is due.

This is all the code for a neuron, whoever runs it and in whichever order with the others. Rates are
sampled by thinning (Lewis and Shedler, 1979). Each of its turns takes one block of its own stream,
for a `wait` and a `pick`. Waits have no memory, so a proposal that is not reached is just dropped.

At one instant, refractory periods end and drives change first, then input arrives, and then the
neuron looks ahead. That is when a transition without a rate happens.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.events.calendar import bring_forward
from brian2_dca.events.heap import TIME
from brian2_dca.events.instants import ahead_of
from brian2_dca.events.journal import SOURCE, TRANSITION
from brian2_dca.jit import inline, splice
from brian2_dca.jit.intrinsics import signed
from brian2_dca.rng.polynomials import minimum

#: The first columns of a neuron's row: the time at which its variables have the row's values, its
#: bound, its horizon, and its next turn. That is a proposal if it comes before the horizon.
SINCE, BOUND, HORIZON, DUE = range(4)
HEAD = 4

#: What a turn can give in place of a transition. All but the first are faults.
NOTHING, BAD_RATE, ABOVE_BOUND, UNBOUNDED, UNDECIDED, CASCADE, BAD_REFRACTORY = range(-1, -8, -1)
#: Times this close, as a share of the time or of a second, are one instant of a cascade.
CASCADE_SPAN = 1e-12


@inline
def longest_cascade(size: int) -> int:
    """How many transitions without a rate one neuron may have at one instant."""
    return max(1000, 10**6 // size)


@inline
def is_endless(repeats: np.ndarray, neuron: int, now: float) -> bool:
    """A row of `repeats` has the time of the last transition without a rate, and their number."""
    seen = repeats[neuron]
    seen[1] = seen[1] + 1.0 if abs(now - seen[0]) <= CASCADE_SPAN * max(now, 1.0) else 1.0
    seen[0] = now
    if seen[1] <= 1000 or seen[1] <= longest_cascade(len(repeats)):
        return False
    seen[1] = 0.0
    return True


@inline
def wake(rows: np.ndarray, neuron: int, t: float) -> None:
    """Let a neuron look ahead again at `t`, after all input of that instant."""
    rows[neuron, HORIZON] = rows[neuron, DUE] = t


@inline
def remind(m: Any, neuron: int) -> None:
    bring_forward(m.calendar, m.leaf + signed(neuron), m.real[neuron, DUE])


@inline
def shorten(m: Any, neuron: int, t: float, clear: float) -> None:
    """After a change at `t`, the proof stands only until `clear`, if at all."""
    m.real[neuron, HORIZON] = clear = max(clear, t)
    m.real[neuron, DUE] = max(minimum(m.real[neuron, DUE], clear), t)
    remind(m, neuron)


@inline
def rebound(plan: Callable[..., int], m: Any, neuron: int, t: float, f: Any) -> None:
    """Give a neuron with only rates a new bound after input, at once if that takes no new number.

    What is left of a wait that no horizon has cut short is as good as a new one.
    """
    wait = (m.real[neuron, DUE] - t) * m.real[neuron, BOUND]
    if m.real[neuron, HORIZON] == math.inf and 0.0 < wait < math.inf:
        plan(m, neuron, t, f, wait)
    else:
        wake(m.real, neuron, t)
    remind(m, neuron)


@inline
def defer(m: Any, neuron: int, t: float, transition: int) -> None:
    """Put an event's effect off until the input of its round has arrived."""
    event = m.deferred[m.window.deferred]
    event[TIME], event[SOURCE], event[TRANSITION] = t, neuron, transition
    m.window.deferred += 1
    wake(m.real, neuron, math.inf)


@inline
def thin(rates: np.ndarray, total: float, bound: float, pick: float) -> int:
    """Accept a proposal as one of the transitions, each with the chance rate / bound."""
    if not total <= bound:
        return ABOVE_BOUND if total < math.inf else BAD_RATE
    remaining = pick * bound
    for k in range(len(rates)):
        remaining -= rates[k]
        if remaining < 0.0:
            return k
    return NOTHING


@splice
def look_ahead(
    settle: Callable[..., tuple[float, float]],
    state_at: Callable[..., Any],
    present: Callable[..., Any],
    rate_at: Callable[..., float],
    trigger_at: Callable[..., int],
    find_bound: Callable[..., tuple[float, float]],
    find_trigger: Callable[..., float],
    has_triggers: bool,
    m: Any,
    own: int,
    due: float,
    f: Any,
    wait: float,
) -> int:
    """Set a neuron's bound, horizon and next turn, or return a transition that is to happen."""
    now, limit = settle(m, own, due)
    wake(m.real, own, now)
    if not limit > now:
        return BAD_REFRACTORY
    if has_triggers and now > due:
        return NOTHING
    x = present(m, own, now, f) if now == due else state_at(m, own, now)
    chosen = trigger_at(m, own, x, now)
    if chosen >= 0:
        return chosen
    rate = rate_at(m, own, x, now)
    if not rate < math.inf:
        return BAD_RATE
    bound, end = find_bound(m, own, x, now, ahead_of(limit), rate)
    if not bound < math.inf:
        return UNBOUNDED
    horizon = find_trigger(m, own, x, now, end)
    if math.isnan(horizon):
        return UNDECIDED
    m.real[own, BOUND], m.real[own, HORIZON] = bound, horizon
    m.real[own, DUE] = minimum(horizon, now + wait / abs(bound))
    return NOTHING


@splice
def take_turn(
    propose: Callable[..., int],
    plan: Callable[..., int],
    happen: Callable[..., bool],
    has_rates: bool,
    m: Any,
    own: int,
    now: float,
    wait: float,
    pick: float,
    f: Any,
) -> int:
    """Do what is due `now`. Return the transition that has happened, or NOTHING, or a fault.

    `happen` returns whether the event is complete, or else deferred.
    """
    is_proposal = now < m.real[own, HORIZON]
    if is_proposal:
        chosen = propose(m, own, now, f, pick)
    else:
        chosen = plan(m, own, now, f, wait)
        if chosen < 0:
            return chosen
        if is_endless(m.repeats, own, now):
            return CASCADE
        m.steps[own] = 0.0
    if chosen >= 0 and not happen(m, own, now, f, chosen):
        return chosen
    if chosen >= 0 and now < m.real[own, HORIZON]:
        m.real[own, DUE] = minimum(m.real[own, HORIZON], now + wait / m.real[own, BOUND])
    elif (is_proposal or not has_rates) and chosen >= NOTHING:
        # Whatever this finds is found again at the next turn, after the input of this instant.
        plan(m, own, now, f, wait)
    return chosen
