"""Making a trial depend on its seed alone, whichever process runs it and whatever ran before.

Brian2 is touched only where the caller or the trial has already imported it.
"""

import contextlib
import random
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

# The streams and Brian2's state belong to the process, so its threads take turns.
_turn = threading.RLock()
_thread = threading.local()


def brian_settings() -> dict[str, Any]:
    """Return what the caller has changed in Brian2's settings."""
    if "brian2" not in sys.modules:
        return {}
    from brian2_dca.brian.step.isolation import changed_settings

    return changed_settings()


def inside_trial() -> bool:
    """Tell whether this thread is running a trial."""
    return getattr(_thread, "depth", 0) > 0


@contextlib.contextmanager
def own_process() -> Iterator[None]:
    """Keep other threads' trials out, and give the global streams back as they were."""
    with _turn, _deferred_brian_handler():
        numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
        _thread.depth = getattr(_thread, "depth", 0) + 1
        try:
            yield
        finally:
            _thread.depth -= 1
            np.random.set_state(numpy_state)
            random.setstate(python_state)


@contextlib.contextmanager
def fresh_start(seed: int, settings: dict[str, Any]) -> Iterator[None]:
    """Seed the global streams and provide a fresh Brian2. For use inside `own_process`."""
    with contextlib.ExitStack() as stack:
        if settings or "brian2" in sys.modules:
            from brian2_dca.brian.step.isolation import fresh_brian

            stack.enter_context(fresh_brian(settings))
        else:
            stack.callback(_reset_brian_if_imported)
        np.random.seed(seed)
        random.seed(seed)
        yield


def _reset_brian_if_imported() -> None:
    if "brian2" in sys.modules:
        from brian2_dca.brian.step.isolation import reset

        reset({})


@contextlib.contextmanager
def _deferred_brian_handler() -> Iterator[None]:
    """Hold back the Ctrl-C handler that Brian2 installs, should the block import it.

    Installing it is an error outside the main thread, which is where Dask runs its tasks. In the
    main thread it would cut the first trial short without an exception.
    """
    if "brian2" in sys.modules:
        yield
        return
    install = signal.signal
    held = []

    def hold(number: int, handler: Any) -> Any:
        if type(handler).__module__ != "brian2":
            return install(number, handler)
        held.append((number, handler))
        return signal.getsignal(number)

    signal.signal = hold  # type: ignore[assignment]
    try:
        yield
    finally:
        signal.signal = install
        if held and threading.current_thread() is threading.main_thread():
            install(*held[-1])
