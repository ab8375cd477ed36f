"""A group's seed, which follows `brian2.seed` and `restore` as Brian2's own noise does."""

from collections.abc import Callable
from typing import Any

import numpy as np

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.running import is_running, restoring_random_state
from brian2_dca.jit.calls import Assign
from brian2_dca.jit.frames import Now
from brian2_dca.rng.seeds import resolve_seed


class Seed:
    """`reseeding` gives what makes an engine use a seed.

    Without a given seed, one is drawn from Brian2's random numbers as late as possible. It is drawn
    again if those were seeded or used between two runs, since either changes Brian2's own noise.
    """

    def __init__(self, seed: int | None, reseeding: Callable[[Now], list[Assign]]) -> None:
        self._reseeding, self._back_end = reseeding, back_end()
        self._value = np.zeros(1, dtype=np.uint64)
        self.set(seed)

    def set(self, seed: int | None) -> None:
        if seed is not None:
            self._hold(resolve_seed(seed))
            self.announce()
        self._is_chosen = self.is_given = seed is not None
        self._state_left: Any = None
        if is_running():
            self._choose()

    def _hold(self, seed: int) -> None:
        self._back_end.perform([Assign(self._value, seed)])
        self._value[0] = seed

    def announce(self) -> None:
        self._back_end.perform(self._reseeding(Now(self._value)))

    def _choose(self) -> None:
        if not self._is_chosen:
            self._back_end.draw_seed(self._value)
            self._is_chosen = True
            self.announce()

    def get(self) -> int:
        if not self.is_given:
            self._back_end.require_results("a seed that was not given")
        self._choose()
        return int(self._value[0])

    @property
    def identity(self) -> Any:
        """Equal for equal seeds. One that a standalone program is yet to draw equals no other."""
        return int(self._value[0]) if self.is_given or self._back_end.is_live else self

    def _will_be_kept(self) -> bool:
        return self._is_chosen and self._state_left in (None, self._back_end.random_state())

    @property
    def next_value(self) -> int | None:
        """The seed of the next run, or None if that will draw one."""
        return int(self._value[0]) if self._will_be_kept() else None

    def start_using(self) -> None:
        self._is_chosen, self._state_left = self._will_be_kept(), None
        self._choose()

    def stop_using(self) -> None:
        self._state_left = None if self.is_given else self._back_end.random_state()

    def restore(self, stored: int | None) -> bool:
        """Follow a restore to a state with this `next_value`. Return whether to replay."""
        if replay := restoring_random_state():
            self._is_chosen, self._state_left = stored is not None, None
            self._hold(stored or 0)
            if is_running():
                self._choose()
            elif stored is not None:
                self.stop_using()
        elif not self.is_given:
            self.set(None)
        return replay
