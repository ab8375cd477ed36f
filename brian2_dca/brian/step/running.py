"""What Brian2 knows about the run under way, but does not tell the objects in it.

It is read from the frames of `Network`'s methods, when a run is prepared or a state restored.
"""

import inspect
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
from brian2 import Clock

from brian2_dca.internals import missing


@dataclass(frozen=True)
class Run:
    """The network's objects in the order of the schedule, and the run's span in seconds."""

    network: Any
    objects: list[Any]
    start: float
    end: float
    duration: float

    def around(self, item: Any) -> tuple[list[Any], list[Any]]:
        """Return the objects before one, which Brian2 prepares first, and those after it."""
        place = self.objects.index(item)
        return self.objects[:place], self.objects[place + 1 :]

    def ends_within_step_of(self, clock: Any) -> bool:
        return self.end < math.inf and not on_grid(self.end, clock.dt_)


def on_grid(time: float, dt: float) -> bool:
    """Whether Brian2 takes `time` for a multiple of `dt`."""
    return abs(round(time / dt) * dt - time) / dt <= Clock.epsilon_dt


def _frames_of_brian() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("brian2."):
            yield frame


def _depth_in_network() -> int:
    """Count the calls under way in the modules that run networks, whatever their names."""
    modules = "brian2.core.network", "brian2.devices.cpp_standalone.device"
    return sum(frame.f_globals["__name__"] in modules for frame in _frames_of_brian())


def _locals_of(method: str, *names: str) -> Mapping[str, Any] | None:
    """Go by name, since Brian2's decorators do not all tell what they wrap."""
    functions = f"Network.{method}", f"CPPStandaloneDevice.network_{method}"
    frame = next((x for x in _frames_of_brian() if x.f_code.co_qualname in functions), None)
    for name in sorted(set(names) - set(frame.f_locals)) if frame else ():
        raise missing("brian2", f"the variable {name} of Network.{method}")
    return frame and frame.f_locals


def _required_locals(method: str, *names: str) -> Mapping[str, Any]:
    if (found := _locals_of(method, *names)) is None:
        raise missing("brian2", f"a frame of Network.{method}")
    return found


def _time_of(network: Any) -> float:
    """After `stop()` this is no number, but a view of a clock's variable."""
    return np.asarray(network.t_).item()


def objects_being_prepared() -> list[Any]:
    """Return the network's objects in the order of the schedule, or none outside `before_run`."""
    preparing = _locals_of("before_run", "all_objects")
    return [] if preparing is None else preparing["all_objects"]


def run_being_prepared() -> Run:
    """A script can also call `Network.before_run` itself. That run has no end."""
    preparing = _required_locals("before_run", "self", "all_objects")
    network, objects = preparing["self"], preparing["all_objects"]
    if _depth_in_network() == 1:
        return Run(network, objects, _time_of(network), math.inf, math.inf)
    running = _required_locals("run", "t_end", "duration")
    end, duration = float(running["t_end"]), float(running["duration"])
    return Run(network, objects, _time_of(network), end, duration)


def time_after_run() -> float:
    """Return where the run that is being finished has stopped."""
    return _time_of(_required_locals("after_run", "self")["self"])


def is_running() -> bool:
    """Tell whether the caller is inside a run, as a network operation is."""
    return _locals_of("run") is not None


def restoring_random_state() -> bool:
    """Tell whether the `Network.restore` now under way has `restore_random_state=True`.

    NumPy's global stream does not show it, since a network may never have drawn from that.
    """
    name = "restore_random_state"
    return _depth_in_network() > 0 and bool(_required_locals("restore", name)[name])
