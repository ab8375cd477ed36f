"""The back end of Brian2's runtime mode: it plays lists of calls from Brian2's Python loop."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from brian2 import get_device
from brian2.devices.device import RuntimeDevice

from brian2_dca.brian.step.threads import Workers
from brian2_dca.jit.calls import Call, Playlist, SideBySide
from brian2_dca.jit.frames import Buffer

Calls = Sequence[Call | SideBySide]


def require_runtime_device(what: str) -> None:
    device = get_device()
    if not isinstance(device, RuntimeDevice):
        raise NotImplementedError(
            f"{what} does not support standalone mode ({type(device).__name__}), because it is "
            "advanced by a network operation; remove set_device() or use set_device('runtime')"
        )


class Player:
    """Plays a list in one compiled call, and one more wherever threads part or meet."""

    def __init__(self, calls: Calls = (), workers: Workers | None = None) -> None:
        self._workers = workers or Workers()
        self.load(calls)

    def load(self, calls: Calls) -> None:
        stages: list[Callable[[], None]] = []
        for kind, items in itertools.groupby(calls, type):
            if kind is Call:
                stages.append(Playlist(list(items)).play)  # type: ignore[arg-type]
                continue
            for item in items:
                lanes = [Playlist(lane) for lane in item.lanes]  # type: ignore[union-attr]
                self._workers.hire(len(lanes))
                stages.append(partial(self._workers.play, lanes))
        self._stages = stages

    def play(self) -> None:
        for stage in self._stages:
            stage()


class Guest:
    """Stands among the code objects of one of Brian2's own objects, for one run."""

    def __init__(self, host: Any, place: int, action: Callable[[], None]) -> None:
        self._among, self._action = host.code_objects, action
        self._among.insert(place, self)

    def __call__(self) -> None:
        self._action()

    def before_run(self) -> None:
        """Nothing to prepare."""

    def after_run(self) -> None:
        """Nothing to finish."""

    def leave(self) -> None:
        self._among[:] = [x for x in self._among if x is not self]


def due_synapses() -> Buffer:
    """Return the argument that stands for the synapses which a pathway runs in this step."""
    return Buffer(np.zeros(64, dtype=np.int32))


def fetch_due(queue: Any, due: Buffer) -> bool:
    """Copy the due synapses from a pathway's queue, which is about to drop them, if any are."""
    synapses = queue.peek()
    if len(synapses):
        due.assign(synapses)
        return True
    return False


def play_after(host: Any, calls: Calls) -> list[Guest]:
    """Make the calls each time that one of Brian2's objects has run."""
    return [Guest(host, len(host.code_objects), Player(calls).play)]


def play_after_delivery(pathway: Any, due: Buffer, calls: Calls) -> list[Guest]:
    """Make the calls each time that a pathway has run some synapses, with those in `due`."""
    player, queue, any_due = Player(calls), pathway.queue, False

    def look() -> None:
        nonlocal any_due
        any_due = fetch_due(queue, due)

    def play() -> None:
        if any_due:
            player.play()

    # A pathway's first code object queues the new spikes, and its second runs what is due.
    return [Guest(pathway, 1, look), Guest(pathway, len(pathway.code_objects), play)]
