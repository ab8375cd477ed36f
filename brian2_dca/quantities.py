"""Takes Brian2's quantities apart and together again, for the layers that do not import Brian2."""

from typing import Any

import numpy as np


def values_of(value: Any) -> Any:
    """Return the values behind a view of a Brian2 variable, and anything else as it is."""
    return value[:] if hasattr(value, "variable") else value


def number_and_unit(name: str, value: Any) -> tuple[np.ndarray, Any]:
    """Return floats in base units, and a quantity of 1 or None. Lists may hold quantities."""
    value = values_of(value)
    units, waiting = {}, [value]
    while waiting:
        if isinstance(item := waiting.pop(), list | tuple):
            waiting += item
        else:
            item = values_of(item)
            units[None if getattr(item, "is_dimensionless", True) else item.dim] = item
    if len(units) > 1:
        raise TypeError(f"{name} has values in different units")
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, got values of type {numbers.dtype}")
    unit = next((type(1.0 * x)(1.0, dim=dim) for dim, x in units.items() if dim), None)
    return numbers.astype(np.float64), unit


def with_unit(numbers: np.ndarray, unit: Any) -> Any:
    return numbers if unit is None else numbers * unit


def is_time(value: Any) -> bool:
    return str(getattr(value, "dim", "")) == "s"


def seconds(name: str, value: Any) -> np.ndarray:
    """A plain number counts as seconds."""
    numbers, unit = number_and_unit(name, value)
    if unit is not None and not is_time(unit):
        raise TypeError(f"{name} must be in units of time, got {value!r}")
    return numbers
