"""Pickling a trial for the workers, and its results for the caller and the folder."""

import functools
import io
import marshal
import pickle
import pkgutil
import random
import sys
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
import numpy as np

_PROTOCOL = 5


def is_brian(value: Any, class_name: str) -> bool:
    """Tell whether `value` is an instance of a class of Brian2, without importing it."""
    return class_name in _brian_bases(type(value))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=256)
def _brian_bases(kind: type) -> frozenset[str]:
    return frozenset(
        base.__name__ for base in kind.__mro__ if str(base.__module__).startswith("brian2.")
    )


def global_name(value: Any) -> str | None:
    """Return the import path of an object of which each process must use its own.

    ``from brian2 import *`` gives a script `prefs`, and a `rand` that is a method of NumPy's global
    stream. A worker's copy of that would draw the same numbers whatever the trial's seed.
    """
    return _global_names("brian2" in sys.modules).get(id(value))


@functools.cache
def _global_names(with_brian: bool) -> dict[int, str]:
    names = {
        id(np.random.mtrand._rand): "numpy.random.mtrand:_rand",
        id(random._inst): "random:_inst",
    }
    for name, value in sorted(vars(sys.modules["brian2"]).items()) if with_brian else ():
        kind = type(value)
        home = value.__globals__["__name__"] if kind is FunctionType else kind.__module__
        if home.startswith("brian2.") and not issubclass(kind, np.ndarray):
            names.setdefault(id(value), f"brian2:{name}")
    return names


def equation_constants(namespace: dict[str, Any]) -> dict[str, Any]:
    """Return the user's globals that an equation could name: scalars and Brian2 functions.

    Brian2 looks these up by names inside strings, which the trial's code never mentions.
    """
    predefined = vars(sys.modules["brian2"]) if "brian2" in sys.modules else {}
    return {
        name: value
        for name, value in list(namespace.items())
        if not name.startswith("_") and predefined.get(name) is not value and _is_constant(value)
    }


def _is_constant(value: Any) -> bool:
    kind = type(value)  # `isinstance` would fail on a dead weak proxy
    if issubclass(kind, np.ndarray):
        return value.ndim == 0
    if kind is FunctionType:
        return hasattr(value, "_arg_units")
    return issubclass(kind, Number | np.bool_) or is_brian(value, "Function")


def _reduce_brian(value: Any) -> Any:
    """Store a variable such as ``monitor.t`` as its values, and refuse its owner."""
    if is_brian(value, "VariableView"):
        return np.asanyarray, (value[:],)
    if is_brian(value, "BrianObject") or is_brian(value, "Network"):
        # A copy would bring along its own device and clock, and the arrays of all other objects.
        raise pickle.PicklingError(f"{type(value).__name__} {value.name!r} belongs to its process")
    return NotImplemented


class _PlainPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        return _reduce_brian(value)


class _CodePickler(cloudpickle.Pickler):
    """Also pickles lambdas, closures and the definitions of a script, by value."""

    def __init__(self, file: io.BytesIO, protocol: int) -> None:
        super().__init__(file, protocol)
        #: One function for each set of globals that the other side will have to rebuild.
        self.by_value: dict[int, FunctionType] = {}

    def reducer_override(self, value: Any) -> Any:
        if name := global_name(value):
            return pkgutil.resolve_name, (name,)
        if type(value) is CodeType:  # cloudpickle drops the file name, which tracebacks need
            return marshal.loads, (marshal.dumps(value),)
        if (reduced := _reduce_brian(value)) is NotImplemented:
            reduced = super().reducer_override(value)
        if type(value) is FunctionType and reduced is not NotImplemented:
            self.by_value.setdefault(id(value.__globals__), value)
        return reduced


def dump_result(value: Any) -> bytes:
    """Pickle classes by name where possible, since that outlasts a Python version."""
    try:
        return _dump(_PlainPickler, value)
    except (pickle.PicklingError, AttributeError, TypeError):
        pass
    return _dump(_CodePickler, value)


def _dump(pickler: type[pickle.Pickler], value: Any) -> bytes:
    file = io.BytesIO()
    pickler(file, _PROTOCOL).dump(value)
    return file.getvalue()


def dump_study(study: Any) -> bytes:
    """Pickle `study`, followed by the constants that its functions' equations may need."""
    file = io.BytesIO()
    pickler = _CodePickler(file, _PROTOCOL)
    pickler.dump(study)
    pickler.dump(
        [
            (function, _picklable(equation_constants(function.__globals__)))
            for function in pickler.by_value.values()
        ]
    )
    return file.getvalue()


def _picklable(constants: dict[str, Any]) -> dict[str, Any]:
    """Leave out what cannot be sent. Brian2 will name it if a trial does need it."""
    kept = {}
    for name, value in constants.items():
        try:
            _dump(_CodePickler, value)
        except Exception:
            continue
        kept[name] = value
    return kept


def load_study(data: bytes | np.ndarray) -> Any:
    """Undo `dump_study`."""
    unpickler = pickle.Unpickler(io.BytesIO(data))  # type: ignore[arg-type]
    study = unpickler.load()
    for function, constants in unpickler.load():
        function.__globals__.update(constants)
    return study
