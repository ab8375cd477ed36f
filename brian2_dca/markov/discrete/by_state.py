"""The event loop of an automaton: the discrete class algorithm, with classes found by state.

It is the same code for every model. With a bulk, the states up to some rate, the ceiling, have no
class: any neuron is proposed at the ceiling, and a proposal that fails only takes its time. So
nothing is counted or moved while a neuron stays in the bulk.
"""

import math

import numpy as np

from brian2_dca.events.clock import next_event_time
from brian2_dca.events.heap import RANK
from brian2_dca.events.instants import start_of
from brian2_dca.events.journal import enter_event, has_room
from brian2_dca.jit import inline, kernel, outline
from brian2_dca.jit.intrinsics import (
    multiply_high,
    opaque,
    prefetch,
    rarely_called,
    signed,
    unsigned,
)
from brian2_dca.markov.discrete.automaton import BULK, EDGE, SEVERAL, Automaton
from brian2_dca.markov.discrete.loop import prefetch_connections, words_before
from brian2_dca.markov.functions import choose
from brian2_dca.markov.graph import Graph
from brian2_dca.markov.state import (
    BATCH,
    BUSY,
    DONE,
    FITS_IN_CACHE,
    LOG_FULL,
    RETIRED,
    LoopState,
    list_all,
)
from brian2_dca.rng.stream import exponential, next_word, peek, to_uniform
from brian2_dca.sampling import dca
from brian2_dca.sampling.class_lists import (
    ClassLists,
    class_of,
    insert,
    move,
    random_member,
    remove,
    slot_at,
    steady_span,
)
from brian2_dca.sampling.dca import DiscreteClasses

#: The bits of a transition's entry in `kinds`. The last entry, at SEVERAL, has those of all.
SPIKES, SENDS, KEPT = 1, 2, 4
#: The loop returns this when a neuron has come to the edge of the tables.
AT_EDGE = RETIRED + 1
#: With more neurons than this in the classes, it pays to guess the coming events.
CROWD = FITS_IN_CACHE // 2
#: What a failed proposal costs. The unit is what an event in the bulk saves.
FAILURE_COST = 1.0


@inline
def total_rate(sampler: DiscreteClasses, bulk: float, filled: int) -> float:
    """Return the rate of all proposals. The classes from `filled` on are empty."""
    for k in range(filled):
        bulk += sampler.lists.sizes[k] * sampler.rates[k]
    return bulk


@inline
def survey(automaton: Automaton, sampler: DiscreteClasses) -> tuple[float, int, float]:
    """Return the arguments and the result of `total_rate`."""
    bulk, filled = len(automaton.labels) * automaton.status.ceiling, signed(sampler.used[0])
    while filled and not sampler.lists.sizes[filled - 1]:
        filled -= 1
    return bulk, filled, total_rate(sampler, bulk, filled)


@inline
def class_at(sampler: DiscreteClasses, reached: float, target: float, total: float) -> int:
    """Go on with the sum of `total_rate` until it passes `target`."""
    k = BULK
    while not reached > target and reached < total:
        k += 1
        reached += sampler.lists.sizes[unsigned(k)] * sampler.rates[unsigned(k)]
    return k


@inline
def best_ceiling(automaton: Automaton) -> float:
    census, totals, known = automaton.census, automaton.totals, automaton.status.known
    census[:] = 0
    for neuron in range(len(automaton.labels)):
        census[automaton.labels[neuron]] += 1
    best = most = 0.0
    for top in range(known):
        if not census[top]:
            continue
        events = 0.0
        for state in range(known):
            events += census[state] * totals[state] if totals[state] <= totals[top] else 0.0
        gain = events - FAILURE_COST * (len(automaton.labels) * totals[top] - events)
        if gain > most:
            best, most = totals[top], gain
    return best


@inline
def give_classes(automaton: Automaton, sampler: DiscreteClasses) -> None:
    """Open a class for each rate above the ceiling. None is closed while its states are known."""
    ceiling = automaton.status.ceiling
    for state in range(automaton.status.known):
        rate = automaton.totals[state]
        k = BULK if rate >= 0.0 else EDGE
        if rate > ceiling:
            k = 0
            while k < sampler.used[0] and sampler.rates[k] != rate:
                k += 1
            sampler.rates[k], sampler.used[0] = rate, max(signed(sampler.used[0]), k + 1)
        automaton.classes[state] = k
        automaton.accepted[state] = rate / ceiling if 0.0 < rate <= ceiling else 0.0
    transitions, weights, _ = automaton.changes.shape
    for state in range(automaton.status.known):
        for k in range(transitions * weights):
            after = automaton.target_next[k // weights, k % weights, state]
            old, new = automaton.classes[state] - EDGE, automaton.classes[after] - EDGE
            change = (old != new) << 31 | old << 16 | new << 8 | after
            automaton.changes[k // weights, k % weights, state] = change
    automaton.status.is_classed = 1


@outline
def classify(
    automaton: Automaton, sampler: DiscreteClasses, loop: LoopState, has_bulk: bool
) -> None:
    """Review the ceiling if that is due, and put the neurons in `loop.changed` into classes."""
    rarely_called()
    status, size = automaton.status, len(automaton.labels)
    if status.is_new or status.trials <= 0:
        ceiling = best_ceiling(automaton) if has_bulk else 0.0
        status.trials = 4 * size + status.known**2 if has_bulk else 2**62
        if status.is_new or ceiling != status.ceiling:
            status.ceiling, status.is_new, status.is_classed = ceiling, 0, 0
            dca.clear(sampler)
            list_all(loop, size)
    if not status.is_classed:
        give_classes(automaton, sampler)
    for k in range(loop.progress.changed):
        neuron = signed(loop.changed[k])
        old, new = class_of(sampler.lists, neuron), automaton.classes[automaton.labels[neuron]]
        if new != old:
            move(sampler.lists, neuron, old, new)
    loop.progress.changed = 0


@inline
def reach(automaton: Automaton, table: np.ndarray, target: int, moves: int) -> int:
    change = table[automaton.labels[target]]
    automaton.labels[target] = change
    automaton.moves[unsigned(2 * moves)], automaton.moves[unsigned(2 * moves + 1)] = target, change
    return moves + signed(change >> np.uint32(31))


@inline
def deliver(automaton: Automaton, graph: Graph, neuron: int, transition: int) -> int:
    """Change the targets in one pass without a branch, and list those that change class."""
    tables, moves = automaton.changes[unsigned(transition)], 0
    synapse, stop = unsigned(graph.first[neuron]), unsigned(graph.first[neuron + unsigned(1)])
    while synapse < stop and len(tables) == 1:
        moves = reach(automaton, tables[0], graph.target[synapse], moves)
        synapse = opaque(synapse + unsigned(1))
    while synapse < stop:
        table = tables[automaton.weight_index[synapse]]
        moves = reach(automaton, table, graph.target[synapse], moves)
        synapse = opaque(synapse + unsigned(1))
    return moves


@inline
def is_crowded(sampler: DiscreteClasses, filled: int) -> bool:
    listed = 0
    for k in range(filled):
        listed += sampler.lists.sizes[k]
    return listed > CROWD


@inline
def enter(lists: ClassLists, graph: Graph, neuron: int, k: int, waiting: int) -> int:
    """In a small class, a neuron is likely to have an event soon.

    Its connections are fetched when the next one enters. Return the one that is `waiting` for that.
    """
    if k < 0:
        return waiting
    insert(lists, neuron, k)
    if lists.sizes[unsigned(k)] <= CROWD:
        prefetch(graph.first, neuron)
        prefetch_connections(graph, unsigned(waiting))
    return neuron


@inline
def slot_ahead(
    sampler: DiscreteClasses, bulk: float, filled: int, total: float, stream: np.ndarray, event: int
) -> tuple[np.uint64, int]:
    """Guess the slot of a later event, and a mask that is 0 if it is in the bulk instead.

    Nothing waits for a guess, so it has no branch to mispredict.
    """
    target, k = to_uniform(peek(stream, words_before(event))) * total, BULK
    for passed in range(filled):
        k += (bulk <= target) & (bulk < total)
        bulk += sampler.lists.sizes[passed] * sampler.rates[passed]
    mask, word = ~(k >> 63), peek(stream, words_before(event) + 1)
    size = max(signed(sampler.lists.sizes[unsigned(k & mask)]), 1)
    rank = min(multiply_high(word, unsigned(steady_span(size))), size - 1)
    return slot_at(sampler.lists, k & mask, rank), mask


@inline
def bulk_ahead(size: int, stream: np.ndarray, event: int) -> int:
    return multiply_high(peek(stream, words_before(event) + 1), unsigned(size))


@kernel
def run_automaton(
    automaton: Automaton,
    graph: Graph,
    loop: LoopState,
    sampler: DiscreteClasses,
    kinds: np.ndarray,
    has_bulk: bool,
    fits: bool,
    retired: np.ndarray,
) -> int:
    """Run events until the goal, or retire if the model no longer `fits` or outgrew its tables.

    The time of the next proposal is drawn once and kept, unless a change from outside changes the
    total rate. So where the loop is stopped makes no difference to the trajectory.
    """
    status, progress, size = automaton.status, loop.progress, len(automaton.labels)
    if not retired[0] and not (fits and status.active):
        retired[0], status.active, progress.next_high = True, 0, math.nan
        list_all(loop, size)
    if retired[0]:
        return RETIRED
    drawn_for = survey(automaton, sampler)[2]
    if progress.changed or not status.is_classed:
        classify(automaton, sampler, loop, has_bulk)
    bulk, filled, total = survey(automaton, sampler)
    stream, until, latest = loop.stream, progress.until, progress.last_event
    high, low = progress.next_high, progress.next_low
    if math.isnan(high) or total != drawn_for:
        high, low = next_event_time(max(progress.reached, latest), 0.0, exponential(stream), total)
    labels, classes, lists = automaton.labels, automaton.classes, sampler.lists
    spikes, budget, trials, outcome = loop.log.used[0], BATCH, status.trials, DONE
    crowded, likely, waiting = is_crowded(sampler, filled), 0, 0
    is_full = not has_room(loop.journal, 1)
    lowest = BULK  # of the classes that neurons have entered
    while high < start_of(until):
        if spikes == len(loop.log.neurons) or budget < 0 or is_full:
            outcome = BUSY if budget < 0 else LOG_FULL
            break
        k = class_at(sampler, bulk, to_uniform(next_word(stream)) * total, total)
        word = next_word(stream)
        if crowded:
            # Prefetch for later events in stages, each reading what the one before has fetched.
            prefetch(lists.members, slot_ahead(sampler, bulk, filled, total, stream, 5)[0])
            sends = (kinds[automaton.only[labels[unsigned(likely)]]] & SENDS) != 0
            prefetch_connections(graph, unsigned(likely * sends))
            slot, mask = slot_ahead(sampler, bulk, filled, total, stream, 3)
            likely = signed(lists.members[slot]) & mask | bulk_ahead(size, stream, 3) & ~mask
            prefetch(labels, likely)
            prefetch(lists.slot, likely)
            prefetch(graph.first, likely)
        elif size > FITS_IN_CACHE:
            prefetch(labels, bulk_ahead(size, stream, 4))
        if k == BULK:
            # The whole part of word * size / 2**64 is the neuron. The fraction decides acceptance.
            neuron = unsigned(multiply_high(word, unsigned(size)))
            happens = to_uniform(word * unsigned(size)) < automaton.accepted[labels[neuron]]
        else:
            neuron, happens = unsigned(random_member(lists, k, word)), True
        if happens:
            before = labels[neuron]
            transition = signed(automaton.only[before])
            if transition == SEVERAL:
                transition = choose(automaton.rates[before], stream)
            loop.events[unsigned(transition)] += 1
            labels[neuron] = after = automaton.own_next[unsigned(transition), before]
            new = signed(classes[after])
            if new != k:
                if k != BULK:
                    remove(lists, signed(neuron), k)
                waiting = enter(lists, graph, signed(neuron), new, waiting)
                filled, lowest = max(filled, new + 1), min(lowest, new)
                total = total_rate(sampler, bulk, filled)
            kind = kinds[unsigned(transition)]
            loop.log.neurons[unsigned(spikes)], loop.log.times[unsigned(spikes)] = neuron, high
            spikes += kind & SPIKES
            if kind & KEPT:  # the state stands for the values, until they are filled in
                place = enter_event(loop.journal, high, neuron, transition)
                loop.journal.entries[place + RANK] = before
                is_full = not has_room(loop.journal, 1)
            if kind & SENDS:
                moves = deliver(automaton, graph, neuron, transition)
                for n in range(moves):
                    target, change = signed(automaton.moves[2 * n]), automaton.moves[2 * n + 1]
                    old, new = EDGE + (change >> 16 & 255), EDGE + (change >> 8 & 255)
                    if old != BULK:
                        remove(lists, target, old)
                    waiting = enter(lists, graph, target, new, waiting)
                    filled, lowest = max(filled, new + 1), min(lowest, new)
                budget -= signed(graph.first[neuron + unsigned(1)] - graph.first[neuron]) >> 3
                total = total_rate(sampler, bulk, filled)
        latest, budget, trials = high, budget - 1, trials - 1
        if lowest == EDGE:
            outcome, high, status.tabulated = AT_EDGE, math.nan, 0
            list_all(loop, size)
            break
        if trials <= 0:
            status.trials = 0
            classify(automaton, sampler, loop, has_bulk)
            trials = status.trials
            bulk, filled, total = survey(automaton, sampler)
        high, low = next_event_time(high, low, exponential(stream), total)
    if outcome == DONE:
        progress.reached = max(progress.reached, until)
    progress.last_event, progress.next_high, progress.next_low = latest, high, low
    loop.log.used[0], status.trials = spikes, trials
    return outcome
