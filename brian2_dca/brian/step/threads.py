"""The helpers of a team in runtime mode, which end when no list uses the team any more."""

import threading
import time
import weakref

import numpy as np

from brian2_dca.jit.calls import Call, Playlist
from brian2_dca.jit.team import DISMISSED, NAP_SECONDS, help_out, new_team

#: Each thread that runs a network leads a team of its own.
_led = threading.local()


def _help(playlist: Playlist) -> None:
    while not playlist.start():
        time.sleep(NAP_SECONDS)


def hire(helpers: int) -> np.ndarray:
    """Return the caller's team, with at least so many helpers."""
    team = _led.team() if hasattr(_led, "team") else None
    if team is None:
        _led.memory, _led.threads = new_team(), []
        team = _led.memory.view()  # the helpers hold only the memory
        weakref.finalize(team, _led.memory.__setitem__, DISMISSED, 1)
        _led.team = weakref.ref(team)
    for slot in range(len(_led.threads) + 1, helpers + 1):
        playlist = Playlist([Call(help_out, (_led.memory, slot))])
        _led.threads.append(threading.Thread(target=_help, args=(playlist,), daemon=True))
        _led.threads[-1].start()
    return team
