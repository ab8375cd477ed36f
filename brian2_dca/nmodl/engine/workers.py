"""Threads that each make a fixed list of kernel calls per phase."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any

Calls = Sequence[Callable[[], Any]]


def call_all(calls: Calls) -> Any:
    """Make the calls in order, and return the first that reports a fault, or None."""
    for call in calls:
        if call():
            return call
    return None


def _serve(inbox: SimpleQueue[Calls | None], outbox: SimpleQueue[Any]) -> None:
    while (calls := inbox.get()) is not None:
        try:
            outbox.put(call_all(calls))
        except Exception as error:
            outbox.put(error)


def _dismiss(inboxes: Sequence[SimpleQueue[Calls | None]]) -> None:
    for inbox in inboxes:
        inbox.put(None)


class Workers:
    """The caller and `count` more threads, which end with `close` or with this object.

    A step lasts microseconds, so the hand-over is a bare queue: a future costs several times more.
    """

    def __init__(self, count: int) -> None:
        self._inboxes: list[SimpleQueue[Calls | None]] = [SimpleQueue() for _ in range(count)]
        self._outboxes: list[SimpleQueue[Any]] = [SimpleQueue() for _ in range(count)]
        for queues in zip(self._inboxes, self._outboxes, strict=True):
            threading.Thread(target=_serve, args=queues, daemon=True).start()
        self.close = weakref.finalize(self, _dismiss, self._inboxes)

    def run(self, shares: Sequence[Calls]) -> Any:
        """As `call_all`, with one list for each thread."""
        for inbox, calls in zip(self._inboxes, shares[1:], strict=True):
            inbox.put(calls)
        results = [call_all(shares[0]), *[outbox.get() for outbox in self._outboxes]]
        result = next((result for result in results if result is not None), None)
        if isinstance(result, Exception):
            raise result
        return result
