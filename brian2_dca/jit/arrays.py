"""Arrays as kernels like them, and as users may see them."""

import math
from typing import Any

import numpy as np

#: Processors fetch cache lines in pairs, so two threads must stay this many bytes apart.
LINE_PAIR = 128


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Return zeros that start a cache line and share none with other data."""
    space = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 2 * LINE_PAIR, np.uint8)
    # Through a memoryview, the result's views do not lead back to the padding.
    memory = space.data[-address_of(space) % LINE_PAIR :]
    return np.frombuffer(memory, dtype, math.prod(shape)).reshape(shape)


def aligned(array: np.ndarray) -> np.ndarray:
    """Return a copy that is placed like `aligned_zeros`."""
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def address_of(array: np.ndarray) -> int:
    return array.ctypes.data


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
