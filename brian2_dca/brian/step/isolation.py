"""Giving each trial of an ensemble the same fresh Brian2, and the caller its own back."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from brian2 import (
    BrianObject,
    Network,
    all_devices,
    get_device,
    magic_network,
    prefs,
    set_device,
    start_scope,
)
from brian2.core.names import Nameable
from brian2.core.tracking import InstanceFollower, InstanceTrackerSet

_DT, _SCHEDULE = "defaultclock.dt", "magic_network.schedule"
_DEFAULT_DT = 1e-4
_runtime = all_devices["runtime"]
_spare_buffers: list[np.ndarray] = []


def changed_settings() -> dict[str, Any]:
    """Return the time step, schedule and preferences that differ from those after an import."""
    if get_device() is not _runtime:
        raise NotImplementedError(
            "each trial of an ensemble starts in runtime mode; call set_device() inside the trial"
        )
    settings = {
        name: prefs[name] for name, default in prefs.backup_prefs.items() if prefs[name] != default
    }
    if _runtime.defaultclock.dt_ != _DEFAULT_DT:
        settings[_DT] = _runtime.defaultclock.dt_
    if magic_network._schedule is not None:
        settings[_SCHEDULE] = list(magic_network._schedule)
    return settings


def reset(settings: dict[str, Any]) -> None:
    """Put Brian2 at time zero, in runtime mode, with the `changed_settings` of some process."""
    _leave_standalone()
    prefs.prefs.update(prefs.backup_prefs)
    prefs.prefs.update({name: settings[name] for name in settings.keys() - {_DT, _SCHEDULE}})
    _set_clock({"dt": settings.get(_DT, _DEFAULT_DT), "t": 0.0, "timestep": 0}, None)
    schedule = list(settings[_SCHEDULE]) if _SCHEDULE in settings else None
    vars(magic_network).update(t_=0.0, objects=set(), _stored_state={}, _schedule=schedule)
    magic_network.assign_id()


@contextlib.contextmanager
def fresh_brian(settings: dict[str, Any]) -> Iterator[None]:
    """Run a block as if in a new process with these settings, then undo what it changed."""
    clock = _runtime.defaultclock
    times = {name: clock.variables[name].get_value().copy() for name in ("dt", "t", "timestep")}
    old_dt, preferences, magic = clock._old_dt, dict(prefs.prefs), dict(vars(magic_network))
    scope, names = BrianObject._scope_current_key, InstanceFollower.instance_sets[Nameable]
    flags = Network._globally_running, Network._globally_stopped
    try:
        reset(settings)
        start_scope()
        # Objects run, and so draw their random numbers, in the order of their automatic names.
        # Those must not depend on which objects of the caller or of earlier trials are alive.
        InstanceFollower.instance_sets[Nameable] = InstanceTrackerSet()
        # Otherwise Ctrl-C ends `run` quietly, and half a trial would pass for a whole one.
        prefs["core.stop_on_keyboard_interrupt"] = False
        with _empty_buffer("rand"), _empty_buffer("randn"):
            yield
    finally:
        _leave_standalone()
        _set_clock(times, old_dt)
        prefs.prefs.update(preferences)
        vars(magic_network).update(magic)
        BrianObject._scope_current_key, InstanceFollower.instance_sets[Nameable] = scope, names
        Network._globally_running, Network._globally_stopped = flags


@contextlib.contextmanager
def _empty_buffer(function: str) -> Iterator[None]:
    """Set aside the numbers that the Cython target has drawn ahead from NumPy's stream."""
    buffer = getattr(_runtime, f"{function}_buffer")
    index = getattr(_runtime, f"{function}_buffer_index")
    kept, position = buffer.copy(), index.copy()
    # Before Brian2 2.11 the buffer is a pointer, which each refill frees. The block therefore
    # gets another, which is handed on to the next block so as not to leak.
    buffer[:] = _spare_buffers.pop() if _spare_buffers else 0
    index[:] = 0
    try:
        yield
    finally:
        _spare_buffers.append(buffer.copy())
        buffer[:], index[:] = kept, position


def _set_clock(values: dict[str, Any], old_dt: float | None) -> None:
    for name, value in values.items():
        _runtime.defaultclock.variables[name].set_value(value)
    _runtime.defaultclock._old_dt = old_dt


def _leave_standalone() -> None:
    if (device := get_device()) is not _runtime:
        device.reinit()
        set_device("runtime")
