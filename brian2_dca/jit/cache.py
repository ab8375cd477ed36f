"""Keeps the machine code of Numba functions in the store.

Numba's own cache notices only changes to the file that defines a function, writes beside that
file, trusts what it reads and never shrinks. Here a kernel's key is the content of its file and of
every package file that it imports, with its argument types, the versions and the processor.
"""

import contextlib
import functools
import hashlib
import inspect
import linecache
import math
import pickle
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize, sigutils
from numba.core.registry import cpu_target

from brian2_dca.jit import store

#: Compilations with less than this many seconds between them share one notice.
NOTICE_PAUSE = 30.0

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from brian2_dca\b([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_last_compiled = -math.inf


@functools.cache
def _read(file: str) -> str:
    linecache.checkcache(file)
    return "".join(linecache.getlines(file))


@functools.cache
def _imports(file: str) -> tuple[str, ...]:
    """Return the package files that a file imports at module level."""
    candidates = []
    for module, names in _IMPORT.findall(_read(file)):
        base = _PACKAGE.joinpath(*module.split("."))
        for stem in [base, *(base / name for name in re.findall(r"\w+", names))]:
            candidates += [stem.with_suffix(".py"), stem / "__init__.py"]
    return tuple(str(path) for path in candidates if path.is_file())


@functools.cache
def _source_hash(file: str) -> str:
    """Hash a file together with all package files that it depends on."""
    texts: dict[str, str] = {}
    waiting = [file]
    while waiting:
        file = waiting.pop()
        if file not in texts:
            texts[file] = _read(file)
            waiting += _imports(file)
    return hashlib.sha256("\0".join(sorted(texts.values())).encode()).hexdigest()


def identity_of(function: Callable[..., Any]) -> str | None:
    """Return what decides a function's code in any process, or None if its source is unknown."""
    code = function.__code__
    if not _read(code.co_filename) or function.__closure__:
        return None
    place = f"{function.__module__}.{function.__qualname__}:{code.co_firstlineno}"
    return f"{place} {_source_hash(code.co_filename)}"


@functools.cache
def _package_hash() -> str:
    texts = (_read(str(path)) for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()


def helper_identity(function: Callable[..., Any]) -> str | None:
    """Return the same for a helper of the package, and None for others.

    Its arguments' types can select code that its file does not import, so all files count.
    """
    identity = function.__module__.startswith("brian2_dca.") and identity_of(function)
    return f"{identity} {_package_hash()}" if identity else None


def source_of(function: Callable[..., Any]) -> str:
    """Return a function's text as it went into its identity, even if the file has changed since."""
    code = function.__code__
    lines = _read(code.co_filename).splitlines(keepends=True)
    return "".join(inspect.getblock(lines[code.co_firstlineno - 1 :]))


def note_compiling(announce: bool) -> None:
    global _last_compiled
    if announce and time.monotonic() - _last_compiled > NOTICE_PAUSE and sys.stderr:
        with contextlib.suppress(OSError):  # standard error may be a file on a full disk
            print("brian2_dca: compiling kernels for first use ...", file=sys.stderr, flush=True)
    _last_compiled = time.monotonic()


def machine() -> tuple[str, str, str]:
    """Return the target triple, the processor and its features."""
    return cpu_target.target_context.codegen().magic_tuple()


def toolchain() -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__
    return repr((versions, int(numba.config.OPT), numba.config.BOUNDSCHECK, machine()))


def key_of(identity: str, signature: Any) -> str:
    return f"{identity} {signature} {toolchain()}"


class _Cache(caching.NullCache):
    def __init__(self, identity: str) -> None:
        self.identity = identity

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, which slows the start and each later garbage
        # collection.
        if content := store.read(key_of(self.identity, signature)):
            try:
                arguments, parts = pickle.loads(content)
            except (ImportError, AttributeError):
                arguments = None  # made for a type that has the same name, in another program
            if arguments == tuple(sigutils.normalize_signature(signature)[0]):
                return compiler.CompileResult._rebuild(context, *parts)
        note_compiling(announce=True)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        note_compiling(announce=False)
        if not result.library.has_dynamic_globals:  # addresses hold in this process only
            content = serialize.dumps((tuple(result.signature.args), result._reduce()))
            store.write(key_of(self.identity, signature), content)


def attach_cache(dispatcher: Any, identity: str | None) -> None:
    """Make a Numba dispatcher keep its machine code under this identity, if it has one."""
    if identity is not None:
        dispatcher._cache = _Cache(identity)
