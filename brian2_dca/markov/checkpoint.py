"""The stored form of an engine: plain arrays and numbers, under a format version."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.checks import check_format
from brian2_dca.markov.continuous.timeline import Timeline
from brian2_dca.markov.discrete import automaton
from brian2_dca.markov.engine import Engine, Method
from brian2_dca.sampling.algorithm import require, stored
from brian2_dca.sampling.methods import DISCRETE_METHODS, flatten_sampler, rebuild_sampler

FORMAT = 6


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["format"] == 1:
        space, _ = state["variables"]["_spikespace"]
        state = state | {"latest": int(space[-1]), "shown_until": math.inf}
    # Before format 3 the variables were a neuron's whole state, even if its rates read the time.
    # Before format 4 no group went by state, so each goes on with the general loop.
    if state["format"] < 4:
        state = {"timeline": None, "method": state["sampler"]["method"], "by_state": False} | state
    return {"is_moved": False} | state


def capture(engine: Engine) -> dict[str, Any]:
    loop, progress, grid = engine.loop, engine.loop.progress, engine.grid
    spikes = loop.log.used[0]  # more than 0 only after an error or an interrupt
    late = np.sort(grid.late[: grid.state.late]).astype(np.int32)
    method, tables = engine.method, engine.automaton
    has_tables = method.by_state and tables is not None and tables.status.known
    return {
        "format": FORMAT,
        "transitions": list(engine.transitions),
        "time": engine.time,
        "shown_until": progress.shown_until,
        "method": method.name,
        "sampler": None if engine.timeline else flatten_sampler(method.sampler),
        "by_state": method.by_state,
        "automaton": automaton.capture(tables) if tables and has_tables else None,
        "last_spike": progress.last_spike,
        "stream": loop.stream.copy(),
        "times": np.array([progress.last_event, progress.next_high, progress.next_low]),
        "events": loop.events.copy(),
        "spike_i": loop.log.neurons.array[:spikes].copy(),
        "spike_t": loop.log.times.array[:spikes].copy(),
        "carries": {name: carry.copy() for name, carry in engine.carries.items()},
        "timeline": engine.timeline and engine.timeline.capture(),
        "is_moved": engine.is_moved,
        "latest": grid.state.latest,
        "late": late,
        "owed": grid.owed[late],
    }


def restore(
    engine: Engine,
    state: dict[str, Any],
    variable_sizes: dict[str, int],
    new_timeline: Callable[[], Timeline],
) -> None:
    """Adopt a captured state. If it does not fit, raise ValueError and change nothing.

    Arrays stay where they are, so that a run that is under way can go on.
    """
    check_format(engine.name, state, FORMAT)
    state = _migrated(state)
    method, by_state = str(state["method"]), bool(state["by_state"])
    for what, theirs, ours in [
        ("transitions", state["transitions"], list(engine.transitions)),
        (
            "variable sizes",
            {k: size for k, (_, size) in state["variables"].items()},
            variable_sizes,
        ),
        ("method", method, method if engine.may_switch else engine.method.name),
    ]:
        if theirs != ours:
            raise ValueError(f"{engine.name} has the {what} {ours}, but was stored with {theirs}")
    loop, progress, grid, size = engine.loop, engine.loop.progress, engine.grid, engine.size
    timeline = engine.timeline or (new_timeline() if state["is_moved"] else None)
    if state["timeline"] and not timeline:
        raise ValueError(f"{engine.name} was stored with a model in continuous time")
    sampler, by_state = None, by_state and not engine.is_moved
    if not timeline:
        sampler = rebuild_sampler(state["sampler"], "dca" if by_state else method, size)
    tables = state["automaton"] if by_state else None
    if by_state:
        require(method in DISCRETE_METHODS, f"method {method!r} has no automaton")
        if engine.timeline:
            raise ValueError(f"{engine.name} was stored with a model that changes only at events")
        tables = tables and automaton.checked(tables, size, state["sampler"]["class_rates"])
    arrays = [
        (array, stored(state, name, array.dtype, array.shape))
        for name, array in [("stream", loop.stream), ("events", loop.events)]
    ]
    times = stored(state, "times", np.float64, (3,))
    carries = {x: stored(state["carries"], x, np.float64, (size, 3)) for x in state["carries"]}
    spike_i, late = stored(state, "spike_i", np.int32, None), stored(state, "late", np.int32, None)
    spike_t = stored(state, "spike_t", np.float64, spike_i.shape)
    owed = stored(state, "owed", np.int64, late.shape)
    neurons = np.concatenate([spike_i, late])
    require(((neurons >= 0) & (neurons < size)).all(), "a spike's neuron is out of range")
    require(len(np.unique(late)) == len(late) and (owed > 0).all(), "late spikes do not add up")
    if timeline:
        saved = state["timeline"]
        # Before format 5 all neurons drew from one stream, and proposals came from a sampler.
        if state["format"] < 5 or saved is None:
            saved = timeline.unplanned(saved, max(state["time"], times[0]))
        timeline.restore(saved)
        if not engine.timeline:
            engine.move_to(timeline)

    for array, values in arrays:
        array[:] = values
    loop.log.neurons.assign(spike_i)
    loop.log.times.assign(spike_t)
    progress.last_event, progress.next_high, progress.next_low = times
    progress.reached, progress.begun = state["time"], -math.inf
    progress.shown_until, progress.last_spike = state["shown_until"], state.get("last_spike", 0.0)
    engine.replace_method(Method(method, sampler, by_state))
    if tables or engine.automaton:
        automaton.restore(engine.require_automaton(), tables)
        engine.require_automaton().status.active = by_state
    engine.inbox.state.everyone = 1
    for name in engine.carries.keys() | carries.keys():
        engine.carries.setdefault(name, np.zeros((size, 3)))[:] = carries.get(name, 0.0)
    grid.owed[grid.late[: grid.state.late]] = 0
    grid.late[: len(late)], grid.owed[late] = late, owed
    grid.state.late, grid.state.latest = len(late), state["latest"]
