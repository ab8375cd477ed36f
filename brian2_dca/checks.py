"""Argument checks. Compiled code checks nothing, so every value passes one of these first."""

import math
import os
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np


def _scalar(name: str, value: Any, kind: str) -> Any:
    if hasattr(value, "dim") and not value.is_dimensionless:
        raise TypeError(f"{name} must be {kind} without units, got {value!r}")
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {kind}, got {value!r}")
    return value


def check_integer(name: str, value: Any, minimum: int = 0, maximum: int = 2**63 - 1) -> int:
    """Return `value` as an int in [minimum, maximum]. A whole float, such as 1e6, is accepted."""
    value = _scalar(name, value, "an integer")
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be an integer, got {value!r}")
    whole = int(value)
    if whole < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {whole}")
    if whole > maximum:
        raise ValueError(f"{name} must be an integer of at most {maximum}, got {whole}")
    return whole


def check_real(
    name: str,
    value: Any,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    *,
    positive: bool = False,
) -> float:
    """Return `value` as a finite float in [minimum, maximum], and above zero if `positive`."""
    number = float(_scalar(name, value, "a number"))
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {number}")
    if positive and number <= 0:
        raise ValueError(f"{name} must be positive, got {number}")
    if not minimum <= number <= maximum:
        bounds = f"at least {minimum}" if maximum == math.inf else f"in [{minimum}, {maximum}]"
        raise ValueError(f"{name} must be {bounds}, got {number}")
    return number + 0.0  # turns -0.0 into 0.0


def check_threads(value: Any) -> int:
    """Return a thread count, where -1 stands for one thread on each available core."""
    threads = check_integer("threads", value, -1, 1024)
    if threads == 0:
        raise ValueError("threads must be positive, or -1 for all cores, got 0")
    if threads > 0:
        return threads
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")
    return value


def check_times(name: str, value: Any, start: float = 0.0) -> np.ndarray:
    """Return a grid of sample times: finite, sorted and not before `start`."""
    if any(
        hasattr(part, "dim") for part in (value if isinstance(value, list | tuple) else [value])
    ):
        raise TypeError(f"{name} must be plain numbers without units, got {value!r}")
    if np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a sequence of numbers, got {value!r}")
    times = np.array(value, dtype=np.float64)
    if times.ndim != 1:
        raise ValueError(f"{name} must be a one-dimensional sequence, got shape {times.shape}")
    if not np.isfinite(times).all():
        raise ValueError(f"{name} must be finite, got {times[~np.isfinite(times)][0]}")
    falls = np.flatnonzero(np.diff(times) < 0)
    if falls.size:
        k = falls[0]
        raise ValueError(f"{name} must be sorted, but {times[k + 1]} follows {times[k]}")
    if times.size and times[0] < start:
        raise ValueError(f"{name} must not start before {start}, got {times[0]}")
    return times


def check_format(name: str, state: Mapping[str, Any], newest: int) -> None:
    """Refuse a stored state unless its format is a version from 1 to `newest`."""
    if state.get("format") not in range(1, newest + 1):
        raise ValueError(
            f"{name} is stored in format {state.get('format')!r}, but this version of brian2_dca "
            f"reads formats up to {newest}"
        )
