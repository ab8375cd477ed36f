"""Recognising a trial in another process: hashes of its code and of the values that it reads.

A pickle would not do. It holds line numbers and file names, the order of sets, and only the name
of an importable function. Results folders store these hashes, so they are part of that format.
"""

import argparse
import dis
import functools
import hashlib
import os
import re
import site
import sys
import sysconfig
import weakref
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from brian2_dca.ensembles.transport import equation_constants, global_name, is_brian

_ATOMS = (type(None), bool, int, float, complex, np.longdouble, np.clongdouble, type(...), range)
_MAX_DEPTH = 60
_BASE_UNITS = ("m", "kg", "s", "A", "K", "mol", "cd")
# These vary with the layout of the source, or with what else the module imports.
_PADDING = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "RESUME", "NOT_TAKEN"}
_BUILT_INTO_EQUATIONS = {"i", "j", "t", "dt", "N"}
_SETTINGS_THAT_MATTER = ("defaultclock.", "magic_network.", "codegen.target", "core.default_")


def identify(trial: Any, points: list[dict], settings: dict[str, Any]) -> dict[str, str]:
    """Return a hash for each function and variable that the trial depends on, by name."""
    inner = trial.func if isinstance(trial, functools.partial) else trial
    walk = _Walk(home=str(getattr(inner, "__module__", "")).partition(".")[0])
    walk.note("the trial", walk.digest(trial))
    walk.digest(points)  # for the functions and equations among them
    walk.follow_functions()
    for name, value in settings.items():
        if name.startswith(_SETTINGS_THAT_MATTER):
            walk.note(name, walk.digest(value))
    return {name: _hash(digests).hex() for name, digests in sorted(walk.parts.items())}


def value_hash(value: Any) -> str:
    """Hash data. A function counts by its name only."""
    return _hash([_Walk(home="").digest(value)]).hex()


def _hash(pieces: Iterable[bytes]) -> bytes:
    state = hashlib.blake2b(digest_size=16)
    for piece in pieces:
        state.update(len(piece).to_bytes(8, "little"))
        state.update(piece)
    return state.digest()


class _Walk:
    """A walk from the trial through the user's own code. Libraries count by name."""

    def __init__(self, home: str) -> None:
        self.home = home
        self.parts: dict[str, list[bytes]] = {}
        self.words: set[str] = set()
        self.waiting: list[FunctionType] = []
        self.seen: dict[int, tuple[Any, bytes]] = {}  # holds each value, to keep its id taken
        self.depth = 0

    def note(self, name: str, digest: bytes) -> None:
        self.parts.setdefault(name, []).append(digest)

    def follow_functions(self) -> None:
        """Note each function met so far, what it reads, and the constants its strings name."""
        scopes: dict[int, dict[str, Any]] = {}
        named: set[tuple[int, str]] = set()
        while self.waiting:
            while self.waiting:
                function = self.waiting.pop(0)
                self._note_function(function)
                if id(function.__globals__) not in scopes:
                    scopes[id(function.__globals__)] = equation_constants(function.__globals__)
            for scope, constants in scopes.items():
                for name in sorted(constants.keys() & self.words - _BUILT_INTO_EQUATIONS):
                    if (scope, name) not in named:
                        named.add((scope, name))
                        self.note(name, self.digest(constants[name]))

    def _note_function(self, function: FunctionType) -> None:
        code = function.__code__
        defaults = function.__defaults__, function.__kwdefaults__
        self.note(f"the code of {code.co_qualname}", self.digest([code, defaults]))
        variables = {"global": function.__globals__, "cell": _cells(function)}
        for place, name, *attributes in dict.fromkeys(_reads(code)):
            if name in variables[place]:
                value = variables[place][name]
                for attribute in attributes:
                    if not (self._is_namespace(value) and attribute in vars(value)):
                        break
                    name, value = f"{name}.{attribute}", vars(value)[attribute]
                self.note(name, self.digest(value))

    def _is_namespace(self, value: Any) -> bool:
        """Of these only the attributes read count: ``args.size`` does, ``args.jobs`` need not."""
        if type(value) is ModuleType:
            return not self._is_library(value.__name__)
        return type(value) in (argparse.Namespace, SimpleNamespace)

    def _is_library(self, module_name: str) -> bool:
        package = module_name.partition(".")[0]
        if package in ("brian2", "brian2_dca") or package.startswith("_dca_"):
            return True
        if package in ("__main__", self.home):
            return False
        if package in sys.builtin_module_names:
            return True
        file = getattr(sys.modules.get(module_name), "__file__", None)
        return file is not None and os.path.realpath(file).startswith(_library_folders())

    def digest(self, value: Any) -> bytes:
        if issubclass(type(value), np.number | np.bool_ | np.str_):
            value = value.item()
        kind = type(value)
        if kind in _ATOMS:
            return repr(value).encode()
        if kind is str:
            self.words.update(re.findall(r"[A-Za-z]\w*", value))
            return b"'" + value.encode(errors="surrogatepass")
        if id(value) not in self.seen:
            if self.depth == _MAX_DEPTH:
                return b"too deep"
            self.seen[id(value)] = value, b"cycle"
            self.depth += 1
            self.seen[id(value)] = value, _hash(self._pieces(value))
            self.depth -= 1
        return self.seen[id(value)][1]

    def _pieces(self, value: Any) -> Iterator[bytes]:
        kind = type(value)
        if kind in (bytes, bytearray):
            yield from (b"bytes", bytes(value))
        elif issubclass(kind, np.ndarray) and not np.ma.isMaskedArray(value):
            unit = (
                [float(value.dim.get_dimension(x)) for x in _BASE_UNITS]
                if hasattr(value, "dim")
                else None
            )
            plain = np.asarray(value)
            yield repr(["array", plain.dtype.descr, plain.shape, unit]).encode()
            # Pointers, and the padding of records and long doubles, differ between processes.
            by_item = plain.dtype.hasobject or plain.dtype.char in "VgG"
            yield self.digest(plain.tolist()) if by_item else plain.tobytes()
        elif kind in (set, frozenset):
            yield from (b"set", *sorted(map(self.digest, sorted(value, key=repr))))
        else:
            yield kind.__name__.encode()
            yield from map(self.digest, self._contents(value))

    def _contents(self, value: Any) -> Iterable[Any]:
        """Return what defines an object, without the caches that libraries keep inside."""
        kind = type(value)
        package = str(kind.__module__).partition(".")[0]
        if kind in (list, tuple):
            return value
        if kind is dict:
            return [part for key, item in value.items() for part in (_name(key), item)]
        if name := global_name(value):
            return [name.encode()]
        if kind in weakref.ProxyTypes:
            return []
        if kind is CodeType:
            arguments = value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
            steps = [
                (_name(operation), argument if _is_text(operation, argument) else _name(argument))
                for operation, argument in _operations(value)
            ]
            return [_name(arguments), *steps]
        if kind is FunctionType:
            return self._function_contents(value)
        if kind is MethodType:
            return [value.__func__, value.__self__]
        if kind is property:
            return [value.fget]
        if kind is functools.cached_property:
            return [value.func]
        if issubclass(kind, ModuleType):
            return [_name(value.__name__)]
        if issubclass(kind, type):
            return self._class_contents(value)
        if package == "brian2" or is_brian(value, "Nameable"):
            return _brian_contents(value)
        if package == "networkx" and hasattr(value, "adjacency"):
            return [list(value.nodes(data=True)), list(value.edges(data=True))]
        if package == "scipy" and hasattr(value, "tocsr"):
            matrix = value.tocsr(copy=True)
            matrix.sum_duplicates()
            indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
            return [matrix.shape, *indices, matrix.data]
        if package == "pathlib":
            return [os.fsencode(value)]
        if kind in (staticmethod, classmethod) or "__wrapped__" in getattr(value, "__dict__", ()):
            return [value.__wrapped__]  # also Numba's dispatchers, and cached functions
        return _pickled_contents(value)

    def _function_contents(self, function: FunctionType) -> list[Any]:
        module = function.__globals__.get("__name__", "")
        in_module = getattr(sys.modules.get(module), "__dict__", None) is function.__globals__
        if in_module and self._is_library(module):
            # A decorator's wrapper holds the user's function in a cell.
            return [_name(function.__code__.co_qualname), *_cells(function).values()]
        self.waiting.append(function)
        return [_name(function.__code__.co_qualname)]

    def _class_contents(self, kind: type) -> list[Any]:
        if self._is_library(kind.__module__):
            return [_name(kind.__qualname__)]
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if not name.startswith("__") or type(member) is FunctionType
        }
        return [_name(kind.__qualname__), kind.__bases__, members]


def _name(value: Any) -> Any:
    """Disguise names of variables, keywords and keys, which are not words of an equation."""
    if type(value) is tuple:
        return tuple(map(_name, value))
    return value.encode() if type(value) is str and value.isidentifier() else value


def _is_text(operation: str, argument: Any) -> bool:
    return operation.endswith("_CONST") and type(argument) is str


def _brian_contents(value: Any) -> list[Any]:
    if is_brian(value, "Equations"):
        return sorted(str(value).splitlines())
    if is_brian(value, "TimedArray"):
        return [value.values, value.dt, [float(value.dim.get_dimension(x)) for x in _BASE_UNITS]]
    if is_brian(value, "Function"):
        return [value.pyfunc]
    if is_brian(value, "VariableView"):
        return [value[:]]
    return []  # groups and networks are full of ids that differ in every process


def _pickled_contents(value: Any) -> list[Any]:
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # an open file or a lock counts by its type
        return []
    if isinstance(reduced, str):
        return [reduced]
    return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]


def _cells(function: FunctionType) -> dict[str, Any]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            cells[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return cells


def _operations(code: CodeType) -> Iterator[tuple[str, Any]]:
    """Yield a function's instructions, free of comments, docstring and line breaks."""
    operations: list[tuple[str, Any]] = []
    positions, jumps = {}, []
    for step in dis.get_instructions(code):
        positions[step.offset] = len(operations)
        if step.opcode in dis.hasjrel:
            jumps.append(len(operations))
        if len(fused := re.findall(r"[A-Z]+_FAST", step.opname)) == 2:  # two on one line
            operations += zip(fused, step.argval, strict=True)
        elif step.opcode in dis.hasconst:  # `argval` is not filled in for all of them
            operations.append((step.opname, code.co_consts[step.arg or 0]))
        elif step.opname not in _PADDING:
            operations.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), step.argval))
    for k in jumps:
        operations[k] = operations[k][0], positions[operations[k][1]]
    yield from operations


def _reads(code: CodeType) -> Iterator[tuple[str, ...]]:
    """Yield each read of an outer variable: its place, its name, and the attributes taken."""
    chain: list[str] = []
    for operation, argument in _operations(code):
        if chain and operation == "LOAD_ATTR":
            chain.append(argument)
            continue
        if chain:
            yield tuple(chain)
        chain = []
        if operation in ("LOAD_GLOBAL", "LOAD_NAME"):
            chain = ["global", argument]
        elif operation.startswith("LOAD_") and operation.endswith("DEREF"):
            chain = ["cell", argument]
        elif type(argument) is CodeType:
            yield from _reads(argument)


@functools.cache
def _library_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    folders = [paths[name] for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)
