"""Plays waveforms into variables, as NEURON's `Vector.play` does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.brian.cells.blueprint import Waveform
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import Stage, Stateless
from brian2_dca.brian.step.variables import array_of, value_of
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call
from brian2_dca.nmodl.engine.summed_time import summed_clock

#: Before any mechanism, in its slot.
FIRST = -(2**20)


class Score(NamedTuple):
    """Play k sets element `targets[k]` from the points `starts[k]` up to `stops[k]`."""

    targets: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    is_continuous: np.ndarray
    times: np.ndarray
    values: np.ndarray


def score_of(plays: Sequence[tuple[int, Waveform]], scale: float) -> Score:
    waves = {id(wave): wave for _, wave in plays}
    stops = dict(zip(waves, np.cumsum([len(x.times) for x in waves.values()]), strict=True))
    rows = [(k, stops[id(x)] - len(x.times), stops[id(x)], x.is_continuous) for k, x in plays]
    times, values = (np.concatenate([x[k] for x in waves.values()]) for k in range(2))
    return Score(*np.array(rows, dtype=np.int64).T.copy(), times, scale * values)  # type: ignore[call-arg]


@kernel
def play(array: np.ndarray, score: Score, clock: np.ndarray, is_late: bool) -> int:
    """The middle of the step decides which points count, also for the value at its end."""
    middle = clock[0] + 0.5 * clock[1]
    now = middle + 0.5 * clock[1] if is_late else middle
    for k in range(len(score.targets)):
        first, low, high = score.starts[k], score.starts[k], score.stops[k]
        while low < high:  # until `low` is the first point that is still to come
            probe = (low + high) // 2
            low, high = (probe + 1, high) if score.times[probe] <= middle else (low, probe)
        if not score.is_continuous[k]:
            if low > first:
                array[score.targets[k]] = score.values[low - 1]
            continue
        last = min(low, score.stops[k] - 1)
        value = score.values[last]
        if last > first:
            before, gap = score.values[last - 1], score.times[last] - score.times[last - 1]
            share = (now - score.times[last - 1]) / gap if gap else 0.5
            value = before + (value - before) * share
        array[score.targets[k]] = value
    return 0


class Playback(Stateless, Stage):
    """Runs before the currents, or if it `is_late`, before the states."""

    def __init__(
        self, scores: dict[Any, Score], origin: float, is_late: bool, clock: Any, name: str
    ) -> None:
        super().__init__(clock, "after_groups" if is_late else "start", FIRST, name)
        self._scores, self._origin, self._is_late = scores, origin, is_late

    def before_run(self, run_namespace: Any) -> None:
        times, t = np.zeros(2), value_of(self.clock.variables["t"])
        calls = [summed_clock(times, self._origin, t, self.clock.dt_)]
        for variable, score in self._scores.items():
            back_end().forget(variable)
            calls.append(Call(play, (array_of(variable), score, times, self._is_late)))
        self.writes = set(self._scores)
        self.plan(calls)
