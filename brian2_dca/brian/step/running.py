"""What Brian2 knows about the run under way, but does not tell the objects in it.

It is read from the frames of `Network`'s methods, when a run is prepared or a state restored.
"""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import Clock


@dataclass(frozen=True)
class Run:
    """The network's objects in the order of the schedule, and the run's span in seconds."""

    objects: list[Any]
    start: float
    end: float

    def around(self, item: Any) -> tuple[list[Any], list[Any]]:
        """Return the objects before one, which Brian2 prepares first, and those after it."""
        place = self.objects.index(item)
        return self.objects[:place], self.objects[place + 1 :]

    def ends_within_step_of(self, clock: Any) -> bool:
        return self.end < math.inf and not on_grid(self.end, clock.dt_)


def on_grid(time: float, dt: float) -> bool:
    """Whether Brian2 takes `time` for a multiple of `dt`."""
    return abs(round(time / dt) * dt - time) / dt <= Clock.epsilon_dt


def _locals_of(method: str) -> Mapping[str, Any] | None:
    """Go by name, since Brian2's decorators do not all tell what they wrap."""
    frame = inspect.currentframe()
    while frame is not None and not (
        frame.f_code.co_qualname in (f"Network.{method}", f"CPPStandaloneDevice.network_{method}")
        and frame.f_globals.get("__name__", "").startswith("brian2.")
    ):
        frame = frame.f_back
    return None if frame is None else frame.f_locals


def _time_of(network: Any) -> float:
    """After `stop()` this is no number, but a view of a clock's variable."""
    return np.asarray(network.t_).item()


def run_being_prepared() -> Run:
    preparing, running = _locals_of("before_run"), _locals_of("run")
    if preparing is None:
        return Run([], 0.0, math.inf)
    end = math.inf if running is None else float(running["t_end"])
    return Run(preparing["all_objects"], _time_of(preparing["self"]), end)


def time_after_run() -> float:
    """Return where the run that is being finished has stopped."""
    finishing = _locals_of("after_run")
    return math.inf if finishing is None else _time_of(finishing["self"])


def is_running() -> bool:
    """Tell whether the caller is inside a run, as a network operation is."""
    return _locals_of("run") is not None


def restoring_random_state() -> bool:
    """Tell whether the `Network.restore` now under way has `restore_random_state=True`.

    NumPy's global stream does not show it, since a network may never have drawn from that.
    """
    restoring = _locals_of("restore")
    return restoring is not None and bool(restoring["restore_random_state"])
