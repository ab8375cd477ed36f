"""What is due at known times: an alarm for some neurons, and the spikes that are under way."""

import math
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.events.heap import OWNERS, RANK, TIME, sift, swap
from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import signed

#: Each is a heap. An alarm has only a time and a rank. A spike has a serial number as its rank,
#: the place of its next connection, and the time of the event that sent it.
SOURCE, TRANSITION, CURSOR, SENT = range(2, 6)
ALARM, SPIKE = 2, 6
#: The rank of an alarm is its neuron, plus this if a transition without a rate is to happen.
READY = OWNERS

#: The entries of `Agenda.counts`. `SHOWN` tells that all neurons have been shown since the loop
#: last ran, and `SHARED_CHANGED` that a value which they share is no longer the known one.
ALARMS, SERIAL, SHOWN, SHARED_CHANGED = range(4)


class Agenda(NamedTuple):
    present: np.ndarray  # one number: the time that readers see
    counts: np.ndarray
    alarms: np.ndarray
    places: np.ndarray  # per neuron: 1 + the place of its alarm, or 0
    queue: Any  # a vector in compiled code, a `Buffer` in Python
    queued: np.ndarray  # one number: how much of `queue` is in use
    repeats: np.ndarray  # per neuron: when it last had a transition without a rate, and how many


@outline
def move_alarm(
    alarms: np.ndarray, places: np.ndarray, counts: np.ndarray, neuron: int, due: float, rank: int
) -> None:
    k = signed(places[neuron]) - 1
    if due == math.inf:
        counts[ALARMS] -= 1
        swap(alarms, ALARM, RANK, places, k, counts[ALARMS])
        places[neuron] = 0
    else:
        if k < 0:
            k, counts[ALARMS] = counts[ALARMS], counts[ALARMS] + 1
            places[neuron] = k + 1
        alarms[ALARM * k + TIME], alarms[ALARM * k + RANK] = due, rank
    if k < counts[ALARMS]:
        sift(alarms, ALARM, RANK, places, counts[ALARMS], k)


@inline
def set_alarm(agenda: Agenda, neuron: int, before: float, due: float, ready: bool) -> None:
    """Replace a neuron's alarm, which was at `before`. Infinity stands for none."""
    if due < math.inf or before < math.inf and agenda.places[neuron]:
        rank = signed(neuron) + READY * ready
        move_alarm(agenda.alarms, agenda.places, agenda.counts, neuron, due, rank)


@inline
def next_alarm(agenda: Agenda) -> float:
    return agenda.alarms[TIME] if agenda.counts[ALARMS] else math.inf


@inline
def next_arrival(agenda: Agenda) -> float:
    return agenda.queue[TIME] if agenda.queued[0] else math.inf


@outline
def sift_queue(queue: np.ndarray, places: np.ndarray, used: int, k: int) -> None:
    sift(queue, SPIKE, 0, places, used // SPIKE, k)


@inline
def send(agenda: Agenda, source: int, transition: int, cursor: int, t: float, lag: float) -> None:
    """Queue a spike. There must be room for it."""
    entry = agenda.queue[agenda.queued[0] :]
    entry[TIME], entry[RANK], entry[SENT] = t + lag, agenda.counts[SERIAL], t
    entry[SOURCE], entry[TRANSITION], entry[CURSOR] = source, transition, cursor
    agenda.counts[SERIAL] += 1
    agenda.queued[0] += SPIKE
    sift_queue(agenda.queue, agenda.places, agenda.queued[0], agenda.queued[0] // SPIKE - 1)


@inline
def pass_on(agenda: Agenda, cursor: int, time: float) -> None:
    """Let the first spike wait for its next connection, or drop it if `time` is infinite."""
    agenda.queue[TIME], agenda.queue[CURSOR] = time, cursor
    if time == math.inf:
        agenda.queued[0] -= SPIKE
        swap(agenda.queue, SPIKE, 0, agenda.places, 0, agenda.queued[0] // SPIKE)
    sift_queue(agenda.queue, agenda.places, agenda.queued[0], 0)


@inline
def shift_queue(agenda: Agenda, by: float) -> None:
    for k in range(agenda.queued[0] // SPIKE):
        agenda.queue[SPIKE * k + TIME] += by
        agenda.queue[SPIKE * k + SENT] += by
        sift_queue(agenda.queue, agenda.places, SPIKE * (k + 1), k)  # rounding can make ties
