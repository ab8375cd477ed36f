"""The checks of recorded spikes."""

from typing import Any

import numpy as np

from brian2_dca.quantities import number_and_unit, seconds


def finite_times(name: str, value: Any) -> np.ndarray:
    times = seconds(name, value)
    if times.ndim != 1:
        raise ValueError(f"{name} must be a one-dimensional sequence, got shape {times.shape}")
    if not np.isfinite(times).all():
        raise ValueError(f"{name} must be finite, got {times[~np.isfinite(times)][0]}")
    return times


def in_order_of_time(
    i: Any, t: Any, size: int, whose: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the neurons and the times, and where each spike stood."""
    (indices, unit), times = number_and_unit("i", i), finite_times("t", t)
    if indices.shape != times.shape:
        raise ValueError(f"i and t must have one shape, got {indices.shape} and {times.shape}")
    stray = (indices < 0) | (indices >= size) | (indices != np.floor(indices)) | (unit is not None)
    if stray.any():
        raise ValueError(f"i must hold indices into {whose}, got {indices[stray][0]:.15g}")
    order = np.argsort(times, kind="stable")
    return indices[order].astype(np.intp), times[order], order
