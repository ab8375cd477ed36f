"""Experiments on NEURON's model, each in a copy of the process, so the model stays as it is."""

import faulthandler
import os
import pickle
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any


class Failed(Exception):
    """An experiment has raised an error, crashed or taken too long."""


def _in_child(work: Callable[[], Any], results: Any) -> None:
    try:
        with tempfile.TemporaryFile() as silence:
            for stream in (1, 2):
                os.dup2(silence.fileno(), stream)
            sys.stdout = sys.stderr = open(os.devnull, "w")
            faulthandler.disable()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            try:
                outcome = True, work()
            except BaseException as error:
                outcome = False, f"{type(error).__name__}: {error}"
            pickle.dump(outcome, results)
            results.flush()
    finally:
        os._exit(0)


def in_a_copy(work: Callable[[], Any], seconds: float = 600.0) -> Any:
    """Return what `work` returns, without any of its effects on memory or its printing."""
    with tempfile.TemporaryFile() as results, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # the copy needs none of our threads
        if not (child := os.fork()):
            _in_child(work, results)
        deadline, is_over = time.monotonic() + seconds, False
        try:
            while not (is_over := bool(os.waitpid(child, os.WNOHANG)[0])):
                if time.monotonic() > deadline:
                    raise Failed(f"it takes over {seconds:g} s")
                time.sleep(0.002)
        finally:
            if not is_over:
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
        results.seek(0)
        try:
            has_worked, value = pickle.load(results)
        except EOFError:
            raise Failed("NEURON has crashed") from None
    if not has_worked:
        raise Failed(value)
    return value
