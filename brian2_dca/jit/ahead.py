"""Compiles a large kernel in a second process, while this one compiles the others.

The result travels through the store. If it does not arrive there, for whatever reason, this
process compiles the kernel itself.
"""

import atexit
import contextlib
import multiprocessing
import os
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from brian2_dca.checks import check_threads
from brian2_dca.jit import store
from brian2_dca.jit.frames import Layout

_PROGRAM = """import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from brian2_dca.jit.ahead import read_order
from brian2_dca.jit.calls import entry_of
entry_of(*read_order())"""
_under_way: dict[tuple[Any, Layout], subprocess.Popen[bytes]] = {}


def read_order() -> tuple[Any, Layout]:
    module, name, layout = pickle.load(sys.stdin.buffer)
    return getattr(import_module(module), name), layout


def _would_help() -> bool:
    """The workers of an ensemble have no core to spare. An embedded Python may be any program."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    is_alone = multiprocessing.current_process().name == "MainProcess"
    busy = 1 + sum(process.poll() is None for process in _under_way.values())
    return is_python and is_alone and busy < check_threads(-1) and store.keeps_entries()


def start(function: Any, layout: Layout) -> None:
    """Start on a kernel of the package, if a core is free."""
    if not _would_help():
        return
    order = pickle.dumps(sys.path) + pickle.dumps((function.__module__, function.__name__, layout))
    with contextlib.suppress(OSError):
        process = _under_way[function, layout] = subprocess.Popen(
            [sys.executable, "-P", *["-B"] * sys.dont_write_bytecode, "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"BRIAN2_DCA_CACHE": str(store.cache_directory())},
        )
        assert process.stdin
        with process.stdin:
            process.stdin.write(order)


def wait_for(function: Any, layout: Layout) -> None:
    if process := _under_way.get((function, layout)):
        process.wait()


@atexit.register
def _give_up() -> None:
    for process in _under_way.values():
        process.kill()
        process.wait()
