"""Threads that each play one list of calls when they are told to."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Sequence
from queue import SimpleQueue

from brian2_dca.jit.calls import Playlist


def _serve(inbox: SimpleQueue[Playlist | None], outbox: SimpleQueue[int]) -> None:
    while (playlist := inbox.get()) is not None:
        outbox.put(playlist.start())
        del playlist  # a waiting thread must keep no arrays alive


def _dismiss(inboxes: Sequence[SimpleQueue[Playlist | None]]) -> None:
    for inbox in inboxes:
        inbox.put(None)


class Workers:
    """The caller and as many more threads as it takes, which end with this object.

    A step lasts microseconds, so the hand-over is a bare queue: a future costs several times more.
    """

    def __init__(self) -> None:
        self._inboxes: list[SimpleQueue[Playlist | None]] = []
        self._outboxes: list[SimpleQueue[int]] = []
        weakref.finalize(self, _dismiss, self._inboxes)

    def hire(self, lanes: int) -> None:
        while len(self._inboxes) < lanes - 1:
            self._inboxes.append(SimpleQueue())
            self._outboxes.append(SimpleQueue())
            queues = self._inboxes[-1], self._outboxes[-1]
            threading.Thread(target=_serve, args=queues, daemon=True).start()

    def play(self, lanes: Sequence[Playlist]) -> None:
        """Play the lanes side by side. Those that stop early are finished here, in their order."""
        others = range(len(lanes) - 1)
        for k in others:
            self._inboxes[k].put(lanes[k + 1])
        stops = [lanes[0].start(), *[self._outboxes[k].get() for k in others]]
        if any(stops):
            for lane, stopped in zip(lanes, stops, strict=True):
                lane.finish(stopped)
