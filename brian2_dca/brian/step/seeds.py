"""A group's seed, which follows `brian2.seed` and `restore` as Brian2's own noise does."""

import hashlib
import json
from collections.abc import Callable

import numpy as np

from brian2_dca.brian.step.running import is_running, restoring_random_state
from brian2_dca.rng.seeds import resolve_seed


def _global_stream() -> bytes:
    state = json.dumps(np.random.get_state(legacy=False), default=np.ndarray.tolist)
    return hashlib.sha256(state.encode()).digest()


class Seed:
    """`adopt` is called with each new seed.

    Without a given seed, one is drawn from NumPy's global stream as late as possible. It is drawn
    again if that stream was seeded or used between two runs, since either changes Brian2's noise.
    """

    def __init__(self, seed: int | None, adopt: Callable[[int], None]) -> None:
        self._adopt = adopt
        self.set(seed)

    def set(self, seed: int | None) -> None:
        self._value = None if seed is None else resolve_seed(seed)
        self.is_given = seed is not None
        self._stream_left: bytes | None = None
        if self._value is not None:
            self._adopt(self._value)
        elif is_running():
            self.get()

    def get(self) -> int:
        if self._value is None:
            self._value = resolve_seed(None)
            self._adopt(self._value)
        return self._value

    @property
    def next_value(self) -> int | None:
        """The seed of the next run, or None if that will draw one."""
        return self._value if self._stream_left in (None, _global_stream()) else None

    def start_using(self) -> None:
        self._value, self._stream_left = self.next_value, None
        self.get()

    def stop_using(self) -> None:
        self._stream_left = None if self.is_given else _global_stream()

    def restore(self, stored: int | None) -> bool:
        """Follow a restore to a state with this `next_value`. Return whether to replay."""
        if replay := restoring_random_state():
            self._value, self._stream_left = stored, None
            if is_running():
                self.get()
            elif stored is not None:
                self.stop_using()
        elif not self.is_given:
            self.set(None)
        return replay
