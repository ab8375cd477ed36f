"""Which trials an ensemble consists of, and their seeds."""

import hashlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any, NamedTuple

Point = dict[str, Any]
Sweep = Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]]

MAX_TRIALS = 2**32


class Job(NamedTuple):
    """One call of the trial. Without a sweep there is one point, which has no parameters."""

    point: int
    run: int
    seed: int


def trial_seed(seed: int, number: int) -> int:
    """Return the seed of trial `number`. Results folders rely on this never changing.

    NumPy's global stream takes only 32 bits, and independent draws of that size would repeat
    within about 80,000 trials. So this is a permutation, keyed by `seed`: a Feistel network.
    """
    key = seed.to_bytes(8, "little")
    left, right = divmod(number, 2**16)
    for turn in range(6):
        message = key + bytes([turn]) + right.to_bytes(2, "little")
        mask = int.from_bytes(hashlib.blake2s(message, digest_size=2).digest(), "little")
        left, right = right, left ^ mask
    return left * 2**16 + right


def plan_jobs(seed: int, runs: int, points: int) -> list[Job]:
    """List the jobs run by run, so that more runs only extend the list."""
    return [
        Job(point, run, trial_seed(seed, run * points + point))
        for run in range(runs)
        for point in range(points)
    ]


def sweep_points(sweep: Sweep) -> list[Point]:
    """Return the keyword arguments at each point of a grid or of a list."""
    if isinstance(sweep, Mapping):
        axes = [_values(f"sweep[{name!r}]", values) for name, values in sweep.items()]
        points = [dict(zip(sweep, values, strict=True)) for values in itertools.product(*axes)]
    else:
        points = _values("sweep", sweep)
    for point in points:
        if not isinstance(point, Mapping) or not all(isinstance(name, str) for name in point):
            raise TypeError(f"each point of a sweep must map names to values, got {point!r}")
    return [dict(point) for point in points]


def _values(name: str, values: Any) -> list[Any]:
    # The order of a set, and so each point's seeds, can change from one process to the next.
    if isinstance(values, str | bytes | Set) or not _is_iterable(values):
        raise TypeError(f"{name} must be a sequence such as a list, got {values!r}")
    if not (items := list(values)):
        raise ValueError(f"{name} is empty")
    return items


def _is_iterable(values: Any) -> bool:
    return isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0


def check_callable(trial: Callable[..., Any], points: list[Point]) -> None:
    """Refuse a trial that cannot take a seed and the sweep's parameters."""
    if not callable(trial):
        raise TypeError(f"trial must be a function that takes a seed, got {trial!r}")
    try:
        signature = inspect.signature(trial, follow_wrapped=False)
    except (TypeError, ValueError):  # some compiled functions have none
        return
    for point in points:
        try:
            signature.bind(0, **point)
        except TypeError as error:
            call = ", ".join(["seed", *(f"{name}=..." for name in point)])
            raise TypeError(f"cannot call trial({call}): {error}") from None
