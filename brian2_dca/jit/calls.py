"""Calls as data: a kernel with its arguments, and a list of them that one compiled loop plays."""

from __future__ import annotations

import ast
import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from brian2_dca.jit import ahead, store
from brian2_dca.jit.arrays import address_of
from brian2_dca.jit.cache import attach_cache, identity_of, key_of, note_compiling, source_of
from brian2_dca.jit.compilers import KernelCompiler
from brian2_dca.jit.decorators import bind, kernel
from brian2_dca.jit.frames import Buffer, Jobs, Layout, Record, pack, type_of

#: The columns of a playlist's table.
CODE, FRAME, STATUS = range(3)
#: The status of a kernel in which Numba raised an exception.
RAISED = -(2**62)
#: The status of a kernel that has done nothing because a buffer is too short.
FULL = 1
_announced: set[Any] = set()


@dataclass(frozen=True)
class Remedy:
    """What a stopped call needs: longer buffers, other calls first, or another in its place.

    A buffer at least doubles. A kernel that knows how much it needs puts that into `used`.
    """

    grow: Sequence[Buffer] = ()
    first: Sequence[Call] = ()
    instead: Call | None = None


@dataclass(frozen=True, eq=False)
class Call:
    """A `@kernel` that returns 0 when it has done its work, and its arguments.

    For another status, `remedies` may say what to do. They are data, which any back end can act on,
    but are made on demand. A status without one goes to `handle` in Python, which raises the error.
    Only in runtime mode can it also return, after which the list goes on with the next call.
    A standalone program has no Python, and only prints the `cause`.
    """

    kernel: Any
    arguments: tuple[Any, ...]
    handle: Callable[[int], None] | None = None
    remedies: Mapping[int, Callable[[], Remedy]] = field(default_factory=dict)
    cause: str = "a fault"

    def fail(self, status: int) -> None:
        if self.handle is None or status == RAISED:
            raise RuntimeError(f"the kernel {self.kernel.__name__} failed with status {status}")
        self.handle(status)


def growing(*buffers: Buffer) -> dict[int, Callable[[], Remedy]]:
    """Return the remedies of a kernel that returns `FULL` if it needs these to be longer."""
    return {FULL: functools.partial(Remedy, grow=buffers)}


@dataclass(frozen=True)
class Assign:
    """Sets a small array between two runs. Unlike a call, it needs nothing compiled."""

    array: np.ndarray
    values: Any  # numbers, or `Now`


Calls = Sequence[Call]


def frame_of(call: Call) -> tuple[Layout, list[Any]]:
    words: list[Any] = []
    return pack(Record({f"a{n}": value for n, value in enumerate(call.arguments)}), words), words


@kernel
def stop_if(flag: np.ndarray) -> int:
    """For work that Python has put off until the next step: a call that only stops the list."""
    return flag[0]


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """With Brian2 loaded, a tenth of the time to compile would go to collecting garbage."""
    with global_compiler_lock:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()


def _reading_a_frame(function: Any, fields: Sequence[str]) -> Any:
    """Return a function with the same body, which first takes its arguments out of a frame.

    A wrapper that called the function would make Numba compile the body twice.
    """
    first = function.__code__.co_firstlineno
    (old,) = ast.increment_lineno(ast.parse(source_of(function)), first - 1).body
    names = zip(inspect.signature(function).parameters, fields, strict=True)
    reads = "; ".join(f"{name} = _frame.{field}" for name, field in names)
    module: Any = ast.parse(f"def {function.__name__}_entry(_frame): {reads}")
    ast.increment_lineno(module, first - 1).body[0].body += old.body  # type: ignore[attr-defined]
    made: dict[str, Any] = {}
    exec(compile(module, function.__code__.co_filename, "exec"), function.__globals__, made)
    return made.popitem()[1]


def entry_identity(function: Any) -> str | None:
    identity = identity_of(function.py_func)
    return identity and f"{identity} {_IDENTITY}"


def _signature(layout: Layout) -> Any:
    return types.int64(type_of(layout))


def compile_ahead(call: Call) -> Call:
    """Return a call of a large kernel of the package, and let another core compile it if need be.

    This is for the first use of a kernel in a process, which comes with many others.
    """
    if call.kernel not in _announced:
        _announced.add(call.kernel)
        layout, identity = frame_of(call)[0], entry_identity(call.kernel)
        if identity and store.read(key_of(identity, _signature(layout))) is None:
            note_compiling(announce=True)
            ahead.start(call.kernel, layout)
    return call


@functools.cache
def entry_of(function: Any, layout: Layout) -> Any:
    """Compile a kernel as a function of a frame, and return Numba's result."""
    ahead.wait_for(function, layout)
    options = {**function.targetoptions, "no_cpython_wrapper": True}
    body = _reading_a_frame(function.py_func, layout.names)
    entry = numba.jit(pipeline_class=KernelCompiler, **options)(body)
    attach_cache(entry, entry_identity(function))
    with _no_collections():
        entry.compile(_signature(layout))
    (result,) = entry.overloads.values()
    return result


@functools.cache
def _address_of_entry(function: Any, layout: Layout) -> int:
    result = entry_of(function, layout)
    with global_compiler_lock:
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@intrinsic
def enter(typing_context: Any, code: Any, frame: Any) -> Any:
    """Call the entry at the address `code`, by Numba's own calling convention."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(types.int64, [types.voidptr])
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        status, exception = (cgutils.alloca_once(builder, x.pointee) for x in kind.args[:2])
        address = builder.inttoptr(arguments[1], cgutils.voidptr_t)
        raised = cgutils.is_not_null(builder, builder.call(function, [status, exception, address]))
        return builder.select(raised, ir.IntType(64)(RAISED), builder.load(status))

    return types.int64(types.int64, types.int64), generate


@intrinsic
def _pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.IntType(64).as_pointer())

    return types.CPointer(types.int64)(types.int64), generate


@kernel
def _play(address: int, calls: int, first: int) -> int:
    """Make the calls from `first` on. Return 0, or 1 + the place of one that reports a status."""
    for k in range(first, calls):
        row = _pointer(address + 3 * 8 * k)  # the table as an array would take longer to pass
        row[STATUS] = enter(row[CODE], row[FRAME])
        if row[STATUS]:
            return k + 1
    return 0


_IDENTITY = identity_of(_play.py_func)


def _word_here(word: Any) -> int:
    """Return what `pack` listed as a number, for this process."""
    if isinstance(word, Jobs):
        rows = zip(word.table, word.calls, strict=True)
        word.held = word.held or [_fill(row, call) for row, call in rows]
        word = word.table
    word = word.header if isinstance(word, Buffer) else word
    return address_of(word) if isinstance(word, np.ndarray) else word


def _fill(row: np.ndarray, call: Call) -> np.ndarray:
    """Put a call into a row of a table, and return its frame."""
    layout, words = frame_of(call)
    frame = np.array([_word_here(word) for word in words], dtype=np.uint64)
    row[:] = _address_of_entry(call.kernel, layout), address_of(frame), 0
    return frame


@functools.cache
def _player() -> Callable[..., int]:
    return bind(_play, 0, 0, 0)


class Playlist:
    """Compiled calls. However many there are, `start` makes them all in one call from Python."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self._table = np.zeros((len(calls), 3), dtype=np.int64)
        self._held: dict[int, tuple[Call, np.ndarray]] = {}
        for k, call in enumerate(calls):
            self._put(k, call)
        self._from = functools.partial(_player(), address_of(self._table), len(calls))
        #: Plays without the GIL. If it returns anything but 0, pass that to `finish`.
        #: It does not keep this object alive.
        self.start = functools.partial(self._from, 0)

    def _put(self, k: int, call: Call) -> None:
        self._held[k] = call, _fill(self._table[k], call)

    def finish(self, stopped: int) -> None:
        """Deal with each call that stops the list, and play on to the end."""
        while stopped:
            k = stopped - 1
            call, status = self._held[k][0], self._table.item(k, STATUS)
            if status not in call.remedies:
                call.fail(status)
                stopped = self._from(k + 1)
                continue
            remedy = call.remedies[status]()
            for buffer in remedy.grow:
                buffer.reserve(max(len(buffer.array) + 1, buffer.used[0]))
            if remedy.first:
                play_once(remedy.first)
            if remedy.instead:
                self._put(k, remedy.instead)
            stopped = self._from(k)

    def play(self) -> None:
        if stopped := self.start():
            self.finish(stopped)


def play_once(calls: Sequence[Call]) -> None:
    Playlist(calls).play()
