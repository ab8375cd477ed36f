"""Arguments survive their trip through a frame, and a list stops and goes on as its calls say."""

import copy
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call, Playlist, Remedy
from brian2_dca.jit.frames import Buffer, Now, Record, Struct


class Pair(NamedTuple):
    cube: np.ndarray
    flags: np.ndarray


class Tally(Struct):
    count: int = 3
    level: float = 0.5


@kernel
def count_on(tally):
    tally.count += 1
    tally.level *= tally.count
    return 0


@kernel
def read_back(out, pair, record, numbers, now, buffer):
    out[0], out[1] = pair.cube[1, 2, 3], pair.cube[1].sum() + pair.flags[1]
    out[2], out[3] = record.whole, record.small[len(record.small) - 1]
    out[4], out[5], out[6] = numbers[0], numbers[1], numbers[2] >> np.uint64(32)
    out[7], out[8] = now, buffer[len(buffer) - 1]
    return 0


@kernel
def append(log, used, value):
    if used[0] == len(log):
        return 7
    log[used[0]] = value
    used[0] += 1
    return 0


@kernel
def refuse(flag):
    if flag:
        raise ValueError
    return 0


def test_python_and_kernels_share_the_fields_of_a_struct():
    tally, other = Tally(), Tally()
    playlist = Playlist([Call(count_on, (tally,))])
    playlist.play()
    assert (tally.count, tally.level) == (4, 2.0)
    tally.count, tally.view("level")[0] = 2**53, 1.0
    playlist.play()
    assert (tally.count, tally.level) == (2**53 + 1, 2.0**53)
    assert (other.count, other.level) == (3, 0.5)


@given(st.integers(-(2**52), 2**52), st.floats(allow_nan=False), st.booleans(), st.integers(1, 4))
def test_every_kind_of_argument(whole, real, truth, size):
    cube = np.arange(2.0 * 3 * (3 + size)).reshape(2, 3, -1)
    out, now, buffer = np.zeros(9), np.zeros(1, np.float32), Buffer(np.zeros(1, np.int32))
    record = Record({"small": np.arange(size, dtype=np.int8) - 9, "whole": whole})
    numbers = real, truth, np.uint64(2**64 - 1)
    arguments = out, Pair(cube, np.array([False, truth])), record, numbers, Now(now), buffer
    playlist = Playlist([Call(read_back, arguments)])
    now[0] = 0.1
    buffer.assign(np.arange(5 * size))
    playlist.play()
    assert out[:4].tolist() == [cube[1, 2, 3], cube[1].sum() + truth, whole, size - 10]
    assert out[4:].tolist() == [real, truth, 2**32 - 1, float(now[0]), 5 * size - 1]


def test_a_stopped_call_is_made_again_or_passed_over():
    log, statuses = Buffer(np.zeros(0)), []

    def growing(value):
        return Call(append, (log, log.used, value), remedies={7: lambda: Remedy(grow=[log])})

    passed_over = Call(append, (log, log.used, -1.0), statuses.append)
    Playlist([growing(1.0), passed_over, growing(2.0), growing(3.0)]).play()
    assert log.array[: log.used[0]].tolist() == [1, 2, 3] and statuses == [7]


def test_a_copied_buffer_has_memory_of_its_own():
    log = Buffer(np.zeros(1))
    other = copy.deepcopy(log)
    Playlist([Call(append, (other, other.used, 5.0))]).play()
    assert (log.array[0], other.array[0]) == (0, 5)


def test_failures_are_never_silent():
    with pytest.raises(RuntimeError, match="append failed with status 7"):
        Playlist([Call(append, (np.zeros(0), np.zeros(1, int), 1.0))]).play()
    with pytest.raises(RuntimeError, match="refuse failed"):
        Playlist([Call(refuse, (True,), lambda status: None)]).play()
    with pytest.raises(ValueError, match="contiguous"):
        Playlist([Call(append, (np.zeros(4)[::2], np.zeros(1, int), 1.0))])
    with pytest.raises(TypeError, match="cannot take"):
        Playlist([Call(refuse, ("yes",))])
