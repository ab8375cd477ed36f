"""The random stream as users get it: inlined in compiled code, and checked from Python."""

import numpy as np
from numba.extending import overload

from brian2_dca.checks import check_integer
from brian2_dca.jit import INLINE_OPTIONS, kernel
from brian2_dca.rng import stream as streams
from brian2_dca.rng.seeds import resolve_seed


def new_stream(seed: int | None = None, substream: int = 0) -> np.ndarray:
    """Return a random stream. Each pair of `seed` and `substream` gives an independent one.

    The array is the stream's whole state, so a copy of it repeats the same numbers.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> sampling.uniform(sampling.new_stream(1)) == sampling.uniform(sampling.new_stream(1))
    True
    """
    substream = check_integer("substream", substream, 0, 2**64 - 1)
    return streams.new_stream(resolve_seed(seed), substream)


def check_stream(stream: np.ndarray) -> np.ndarray:
    shape = (streams.HEADER + streams.BATCH,)
    if not (isinstance(stream, np.ndarray) and (stream.dtype, stream.shape) == (np.uint64, shape)):
        raise TypeError(f"expected a stream from new_stream, got {type(stream).__name__}")
    return stream


def uniform(stream: np.ndarray) -> float:
    """Draw from [0, 1).

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> 0 <= sampling.uniform(sampling.new_stream(1)) < 1
    True
    """
    return _uniform(check_stream(stream))


def exponential(stream: np.ndarray) -> float:
    """Draw a positive exponential deviate of mean 1.

    Examples
    --------
    >>> from brian2_dca import sampling
    >>> stream = sampling.new_stream(1)
    >>> print(np.mean([sampling.exponential(stream) for _ in range(10**4)]).round(1))
    1.0
    """
    return _exponential(check_stream(stream))


overload(uniform, jit_options=INLINE_OPTIONS, strict=False)(lambda stream: streams.uniform)
overload(exponential, jit_options=INLINE_OPTIONS, strict=False)(lambda stream: streams.exponential)


@kernel
def _uniform(stream: np.ndarray) -> float:
    return uniform(stream)


@kernel
def _exponential(stream: np.ndarray) -> float:
    return exponential(stream)
