"""Lists side by side: each call is made once and in order, whoever has a core."""

import numpy as np
import pytest

from brian2_dca.brian.step.threads import hire
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call, Playlist, Remedy, growing
from brian2_dca.jit.frames import Buffer
from brian2_dca.jit.team import side_by_side


@kernel
def extend(log, used, digit):
    if used[0] == len(log):
        return 1
    log[used[0]] = digit
    used[0] += 1
    return 0


@kernel
def refuse(status):
    return status


@pytest.mark.parametrize(("lanes", "helpers"), [(2, 0), (2, 1), (7, 1), (3, 6)])
def test_lanes_that_stop_go_on_after_their_remedies(lanes, helpers):
    logs, faults = [Buffer(np.zeros(1, dtype=np.int64)) for _ in range(lanes)], []

    def lane(log):
        def append(digit):
            return Call(extend, (log, log.used, digit), remedies=growing(log))

        other = Call(extend, (log, log.used, 2))
        replaced = Call(refuse, (5,), remedies={5: lambda: Remedy((log,), instead=other)})
        return [append(1), replaced, Call(refuse, (9,), faults.append), append(3), append(4)]

    playlist = Playlist(side_by_side(hire(helpers), [lane(log) for log in logs]))
    for _ in range(3):
        playlist.play()
        for log in logs:
            log.reserve(log.used[0] + 2)
    assert all(x.array[: x.used[0]].tolist() == [1, 2, 3, 4] * 3 for x in logs)
    assert faults == [9] * 3 * lanes


def test_no_job_is_lost_or_doubled_in_many_rounds():
    logs = [Buffer(np.zeros(200_000, dtype=np.int64)) for _ in range(4)]
    lanes = [[Call(extend, (log, log.used, 1))] for log in logs]
    playlist = Playlist(side_by_side(hire(2), lanes))
    for _ in range(100_000):
        playlist.play()
    assert [log.array.sum() for log in logs] == [100_000] * 4
