"""The back end of Brian2's runtime mode: it plays lists of calls from Brian2's Python loop."""

import hashlib
import json
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from brian2_dca.brian.step.back_end import BackEnd
from brian2_dca.brian.step.hooks import Hook
from brian2_dca.brian.step.running import Run
from brian2_dca.brian.step.threads import hire
from brian2_dca.checks import check_threads
from brian2_dca.jit.calls import Assign, Call, Calls, Playlist, play_once
from brian2_dca.jit.frames import Buffer, Now
from brian2_dca.rng.seeds import resolve_seed


class Player:
    """Plays a list in one compiled call. The list can be replaced in the middle of a run."""

    def __init__(self, calls: Calls = ()) -> None:
        self.load(calls)

    def load(self, calls: Calls) -> None:
        playlist = Playlist(calls)
        self._start, self._finish = playlist.start, playlist.finish

    def play(self) -> None:
        # This is all the Python in a step, and for one cell it costs more than the kernels.
        if stopped := self._start():
            self._finish(stopped)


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


class Runtime(BackEnd):
    is_live = True

    def read_results(self) -> None:
        """Python's arrays are the kernels' own."""

    def refuse_stale(self, what: str) -> None:
        """The state is always the latest."""

    def require_results(self, what: str) -> None:
        """Python can always read the state."""

    def array_of(self, variable: Any) -> np.ndarray:
        return variable.get_value()

    def values_of(self, timed_array: Any) -> np.ndarray:
        return np.ascontiguousarray(timed_array.values, dtype=np.float64)

    def contents_of(self, buffer: Buffer) -> np.ndarray:
        return buffer.array

    def share(self, variable: Any) -> None:
        """Brian2's code asks the variable for it."""

    def forget(self, variable: Any) -> None:
        """Brian2 keeps no copy."""

    def will_write(self, group: Any) -> None:
        """Nothing to note."""

    def perform(self, actions: Sequence[Call | Assign]) -> None:
        for action in actions:
            if isinstance(action, Call):
                play_once([action])
            else:
                action.array[:] = (
                    action.values.array if isinstance(action.values, Now) else action.values
                )

    def draw_seed(self, seed: np.ndarray) -> None:
        seed[0] = resolve_seed(None)

    def random_state(self) -> Any:
        state = json.dumps(np.random.get_state(legacy=False), default=np.ndarray.tolist)
        return hashlib.sha256(state.encode()).digest()

    def drop_spikes(self, pathway: Any) -> None:
        if pathway.queue is not None:
            pathway.queue._restore_from_full_state(None)
            if pathway.player:  # the run is under way, and needs room for its delays again
                pathway.initialise_queue()

    def play_in(self, operation: Any, calls: Calls) -> None:
        # In the middle of a run Brian2 holds on to `run`, so the player must stay the same.
        operation.player = operation.player or Player()
        operation.player.load(calls)
        operation.run = operation.player.play

    def play_for(self, pathway: Any, due: Buffer, calls: Callable[[], Calls], names: Any) -> None:
        pathway.initialise_queue()
        pathway.player = Player(calls())

    def team(self, threads: int) -> np.ndarray:
        return hire(min(threads, check_threads(-1)) - 1)

    def end_of(self, run: Run) -> float:
        return run.end

    def after_error(self, operation: Any, run: Run, calls: Calls) -> None:
        play, clock, network = operation.run, operation.clock, weakref.ref(run.network)

        def guarded() -> None:
            try:
                play()
            except BaseException:
                Player(calls).play()
                network().t_ = clock.t_  # type: ignore[union-attr]
                raise

        operation.run = guarded

    def on_demand(self, calls: Calls) -> Callable[[], None]:
        return Player(calls).play

    def play_before(self, host: Any, calls: Calls) -> list[Hook]:
        return [Hook(host, 0, Player(calls).play)]

    def play_after(self, host: Any, calls: Calls) -> list[Hook]:
        return [Hook(host, len(host.code_objects), Player(calls).play)]

    # A pathway's first code object queues the new spikes, and its second runs what is due.

    def play_before_delivery(self, pathway: Any, due: Buffer, calls: Calls) -> list[Hook]:
        player, queue = Player(calls), pathway.queue

        def play() -> None:
            if fetch_due(queue, due):
                player.play()

        return [Hook(pathway, 1, play)]

    def play_after_delivery(self, pathway: Any, due: Buffer, calls: Calls) -> list[Hook]:
        player, queue, any_due = Player(calls), pathway.queue, False

        def look() -> None:
            nonlocal any_due
            any_due = fetch_due(queue, due)

        def play() -> None:
            if any_due:
                player.play()

        return [Hook(pathway, 1, look), Hook(pathway, len(pathway.code_objects), play)]
