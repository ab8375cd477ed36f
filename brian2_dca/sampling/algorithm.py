"""What each sampling algorithm provides."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from brian2_dca.jit import inline
from brian2_dca.rng.stream import uniform

Sampler = Any
Arrays = Mapping[str, np.ndarray]

MAX_ITEMS = 2**31 - 1
LARGEST = float(np.finfo(np.float64).max)


@inline
def draw_target(total: float, stream: np.ndarray) -> float:
    """Draw a point below `total`. It is finite, so a search ends even if the total overflowed."""
    return uniform(stream) * min(total, LARGEST)


def no_guess(sampler: Sampler, total: float, stream: np.ndarray, ahead: int) -> int:
    return -1


def no_prefetch(sampler: Sampler, item: int) -> None:
    pass


def no_history(sampler: Sampler) -> Arrays:
    return {}


def only_fill(sampler: Sampler, saved: Arrays, fill: Callable[[], None]) -> None:
    fill()


@dataclass(frozen=True)
class Algorithm:
    """A sampler's type and its implementation of each operation of the interface.

    A sampler is stored as its positive rates and its `history`: whatever else its later draws
    depend on. The rest of its layout is rebuilt, and is therefore free to change.
    """

    state: type
    empty: Callable[[int], Sampler] | None
    total_rate: Callable[..., float]
    rate_of: Callable[..., float]
    set_rate: Callable[..., bool] | None
    draw: Callable[..., int]
    clear: Callable[..., None] | None
    set_rate_by_state: Callable[..., bool] | None = None
    foresee: Callable[..., int] = no_guess
    foresee_accepted: Callable[..., int] = no_guess
    prefetch_draw: Callable[..., object] = no_guess
    prefetch_item: Callable[..., None] = no_prefetch
    #: The items of positive rate, if the order in which they are set matters.
    members: Callable[[Sampler], np.ndarray] | None = None
    history: Callable[[Sampler], Arrays] = no_history
    #: Given an empty sampler, check and adopt a history. `fill()` sets the stored rates.
    restore: Callable[[Sampler, Arrays, Callable[[], None]], None] = only_fill


def require(condition: Any, fault: str) -> None:
    """Reject stored data unless `condition` holds."""
    if not condition:
        raise ValueError(f"the stored state is damaged: {fault}")


def stored(saved: Arrays, name: str, dtype: Any, shape: tuple[int, ...] | None = ()) -> Any:
    """Return a stored array of this type and shape. A shape of None stands for any vector."""
    require(name in saved, f"{name!r} is missing")
    array = np.asarray(saved[name])
    fits = array.ndim == 1 if shape is None else array.shape == shape
    require(fits and np.can_cast(array.dtype, dtype, "equiv"), f"{name!r} has the wrong form")
    return np.require(array, dtype, ["C", "A", "W"])
