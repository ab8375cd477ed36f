"""The one interface of all samplers.

A sampler holds a finite, non-negative rate for each of `n` items and draws an item with
probability proportional to its rate. It is a named tuple of arrays, and its type selects the
algorithm when a loop is compiled, so a model never knows which one runs it.

In compiled code each operation is inlined and checks nothing. Called from Python, it checks its
arguments and then runs the same machine code.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from brian2_dca.checks import check_integer, check_real
from brian2_dca.jit import INLINE_OPTIONS, kernel
from brian2_dca.sampling import (
    alias,
    bulk,
    cdf,
    composition_rejection,
    dca,
    linear,
    rejection,
    search_2d,
    sorted_linear,
    tree,
)
from brian2_dca.sampling.algorithm import MAX_ITEMS as MAX_ITEMS
from brian2_dca.sampling.algorithm import Algorithm
from brian2_dca.sampling.algorithm import Sampler as Sampler
from brian2_dca.sampling.deviates import check_stream

ALGORITHMS = {
    "dca": dca.ALGORITHM,
    "composition_rejection": composition_rejection.ALGORITHM,
    "tree": tree.ALGORITHM,
    "2d": search_2d.ALGORITHM,
    "linear": linear.ALGORITHM,
    "sorted": sorted_linear.ALGORITHM,
    "cdf": cdf.ALGORITHM,
    "rejection": rejection.ALGORITHM,
    "bulk": bulk.ALGORITHM,
}
_BY_TYPE = {algorithm.state: algorithm for algorithm in [*ALGORITHMS.values(), alias.ALGORITHM]}


class TooManyRatesError(ValueError):
    """The rates take more distinct values than the discrete class algorithm has classes.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> try:
    ...     sampler = sampling.make_sampler("dca", np.arange(100.0))
    ... except sampling.TooManyRatesError:
    ...     sampler = sampling.make_sampler("tree", np.arange(100.0))
    >>> sampler.items
    100
    """


def _operation(function: Callable[..., Any]) -> Any:
    """Make compiled calls of `function` go to the algorithm that the sampler's type selects."""

    def select(sampler: Any, *arguments: Any) -> Any:
        algorithm = _BY_TYPE.get(getattr(sampler, "instance_class", object))
        return getattr(algorithm, function.__name__, None)

    overload(function, jit_options=INLINE_OPTIONS, strict=False)(select)
    return function


def _check_sampler(sampler: Sampler) -> Algorithm:
    if type(sampler) not in _BY_TYPE:
        raise TypeError(f"expected a sampler from make_sampler, got {type(sampler).__name__}")
    return _BY_TYPE[type(sampler)]


def _check_changeable(sampler: Sampler) -> None:
    if _check_sampler(sampler).set_rate is None:
        raise TypeError("the weights of an alias table are fixed; use make_sampler")


@_operation
def total_rate(sampler: Sampler) -> float:
    """Return the sum of all rates. It is exactly 0 when every rate is 0.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> sampler = sampling.make_sampler("dca", [1.0, 0.0, 3.0])
    >>> sampling.total_rate(sampler)
    4.0
    """
    _check_sampler(sampler)
    return _total_rate(sampler)


@_operation
def rate_of(sampler: Sampler, item: int) -> float:
    """Return an item's rate, exactly as it was set.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> sampler = sampling.make_sampler("dca", [1.0, 0.0, 3.0])
    >>> sampling.rate_of(sampler, 2)
    3.0
    """
    _check_sampler(sampler)
    return _rate_of(sampler, check_integer("item", item, 0, sampler.items - 1))


@_operation
def set_rate(sampler: Sampler, item: int, rate: float) -> bool:
    """Set an item's rate. Return False, and change nothing, if no class is left for it.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> sampler = sampling.make_sampler("dca", [1.0, 0.0, 3.0])
    >>> sampling.set_rate(sampler, 1, 2.0), sampling.total_rate(sampler)
    (True, 6.0)
    """
    _check_changeable(sampler)
    item = check_integer("item", item, 0, sampler.items - 1)
    return _set_rate(sampler, item, check_real(f"the rate of item {item}", rate, 0.0))


def set_rate_by_state(sampler: Sampler, item: int, rate: float, state: int) -> bool:
    """Do just what `set_rate` does. `state` is below 1024, and seldom comes with another rate.

    A sampler with discrete classes finds the class from it, without waiting for the rate.
    """
    raise TypeError("set_rate_by_state is for compiled code only")


@overload(set_rate_by_state, jit_options=INLINE_OPTIONS, strict=False)
def _by_state(sampler: Any, item: Any, rate: Any, state: Any) -> Any:
    def without_classes(sampler: Sampler, item: int, rate: float, state: int) -> bool:
        return set_rate(sampler, item, rate)

    return _BY_TYPE[sampler.instance_class].set_rate_by_state or without_classes


@_operation
def draw(sampler: Sampler, total: float, stream: np.ndarray) -> int:
    """Draw an item. `total` is the positive value of `total_rate` since the last change.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> sampler = sampling.make_sampler("dca", [1.0, 0.0, 3.0])
    >>> sampling.draw(sampler, sampling.total_rate(sampler), sampling.new_stream(1)) in (0, 2)
    True
    """
    present = total_rate(sampler)
    if not 0.0 < present < math.inf:
        raise ValueError(f"cannot draw when the rates add up to {present}")
    if check_real("total", total) != present:
        raise ValueError(f"total must be total_rate(sampler), which is {present}; got {total}")
    return _draw(sampler, present, check_stream(stream))


@_operation
def clear(sampler: Sampler) -> None:
    """Set every rate to 0. The sampler then behaves bit for bit like a new one.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> sampler = sampling.make_sampler("dca", [1.0, 0.0, 3.0])
    >>> sampling.clear(sampler)
    >>> sampling.total_rate(sampler)
    0.0
    """
    _check_changeable(sampler)
    _clear(sampler)


@_operation
def foresee(sampler: Sampler, total: float, stream: np.ndarray, ahead: int) -> int:
    """Guess the item of a draw that starts `ahead` words from now, or return -1.

    This is for prefetching, and changes nothing. `total` is as for `draw`. The samplers that guess,
    those with classes, take exactly two words a draw.
    """
    raise TypeError("foresee is for compiled code only")


@_operation
def foresee_accepted(sampler: Sampler, total: float, stream: np.ndarray, ahead: int) -> int:
    """Guess as `foresee` does, but follow the rejections of "composition_rejection" too.

    The guess is right more often and takes longer. It pays where a wrong one costs several misses.
    """
    raise TypeError("foresee_accepted is for compiled code only")


@_operation
def prefetch_draw(sampler: Sampler, total: float, stream: np.ndarray, ahead: int) -> None:
    """Start loading what `foresee` or `draw` will read for the draw `ahead` words from now."""
    raise TypeError("prefetch_draw is for compiled code only")


@_operation
def prefetch_item(sampler: Sampler, item: int) -> None:
    """Start loading what `set_rate` will need for an item. One out of range is harmless."""
    raise TypeError("prefetch_item is for compiled code only")


@kernel
def _total_rate(sampler: Sampler) -> float:
    return total_rate(sampler)


@kernel
def _rate_of(sampler: Sampler, item: int) -> float:
    return rate_of(sampler, item)


@kernel
def _set_rate(sampler: Sampler, item: int, rate: float) -> bool:
    return set_rate(sampler, item, rate)


@kernel
def _draw(sampler: Sampler, total: float, stream: np.ndarray) -> int:
    return draw(sampler, total, stream)


@kernel
def _clear(sampler: Sampler) -> None:
    clear(sampler)
