"""The stored form of an engine: plain arrays and numbers, under a format version."""

import math
from typing import Any

import numpy as np

from brian2_dca.checks import check_format
from brian2_dca.events.spike_grid import LATE, LATEST
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.inbox import ALL
from brian2_dca.markov.state import BEGUN, LAST_EVENT, REACHED, SPIKES
from brian2_dca.sampling.algorithm import require, stored
from brian2_dca.sampling.methods import flatten_sampler, rebuild_sampler

FORMAT = 3


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    if state["format"] == 1:
        space, _ = state["variables"]["_spikespace"]
        state = state | {"latest": int(space[-1]), "shown_until": math.inf}
    # Before format 3 the variables were a neuron's whole state, even if its rates read the time.
    return {"timeline": None} | state


def capture(engine: Engine) -> dict[str, Any]:
    work, grid = engine.work, engine.grid
    spikes = work.status[SPIKES]  # more than 0 only after an error or an interrupt
    late = np.sort(grid.late[: grid.state[LATE]]).astype(np.int32)
    return {
        "format": FORMAT,
        "transitions": list(engine.transitions),
        "time": engine.time,
        "shown_until": engine.shown_until,
        "sampler": flatten_sampler(engine.holder.sampler),
        "stream": work.stream.copy(),
        "times": work.times.copy(),
        "events": work.events.copy(),
        "spike_i": work.spike_i.array[:spikes].copy(),
        "spike_t": work.spike_t.array[:spikes].copy(),
        "carries": {name: carry.copy() for name, carry in engine.carries.items()},
        "timeline": engine.timeline and engine.timeline.capture(),
        "latest": grid.state.item(LATEST),
        "late": late,
        "owed": grid.owed[late],
    }


def restore(engine: Engine, state: dict[str, Any], variable_sizes: dict[str, int]) -> None:
    """Adopt a captured state. If it does not fit, raise ValueError and change nothing.

    Arrays stay where they are, so that a run that is under way can go on.
    """
    check_format(engine.name, state, FORMAT)
    state = _migrated(state)
    method = str(state["sampler"]["method"])
    for what, theirs, ours in [
        ("transitions", state["transitions"], list(engine.transitions)),
        (
            "variable sizes",
            {k: size for k, (_, size) in state["variables"].items()},
            variable_sizes,
        ),
        ("method", method, method if engine.may_switch else engine.holder.method),
    ]:
        if theirs != ours:
            raise ValueError(f"{engine.name} has the {what} {ours}, but was stored with {theirs}")
    work, grid, size = engine.work, engine.grid, engine.size
    sampler = rebuild_sampler(state["sampler"], items=size)
    arrays = [
        (array, stored(state, name, array.dtype, array.shape))
        for name, array in [("stream", work.stream), ("times", work.times), ("events", work.events)]
    ]
    carries = {x: stored(state["carries"], x, np.float64, (size, 3)) for x in state["carries"]}
    spike_i, late = stored(state, "spike_i", np.int32, None), stored(state, "late", np.int32, None)
    spike_t = stored(state, "spike_t", np.float64, spike_i.shape)
    owed = stored(state, "owed", np.int64, late.shape)
    neurons = np.concatenate([spike_i, late])
    require(((neurons >= 0) & (neurons < size)).all(), "a spike's neuron is out of range")
    require(len(np.unique(late)) == len(late) and (owed > 0).all(), "late spikes do not add up")
    if timeline := engine.timeline:
        present = max(state["time"], arrays[1][1][LAST_EVENT])
        timeline.restore(state["timeline"] or timeline.blank(present))
    elif state["timeline"]:
        raise ValueError(f"{engine.name} was stored with a model in continuous time")

    for array, values in arrays:
        array[:] = values
    work.spike_i.assign(spike_i)
    work.spike_t.assign(spike_t)
    work.status[SPIKES] = len(spike_i)
    work.span[REACHED], work.span[BEGUN] = state["time"], -math.inf
    engine.shown_until = state["shown_until"]
    engine.replace_sampler(method, sampler)
    engine.inbox.state[ALL] = 1
    for name in engine.carries.keys() | carries.keys():
        engine.carries.setdefault(name, np.zeros((size, 3)))[:] = carries.get(name, 0.0)
    grid.owed[grid.late[: grid.state[LATE]]] = 0
    grid.late[: len(late)], grid.owed[late] = late, owed
    grid.state[LATE], grid.state[LATEST] = len(late), state["latest"]
