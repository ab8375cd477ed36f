"""The barrier at which threads part and meet, without the operating system or Python.

The leader offers each job in a slot. A helper takes the job of its own slot, so that data stays in
its core's cache, and whoever is free takes what is left. The leader therefore never waits for a
thread that sleeps or has no core, but only for a job that is under way.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from brian2_dca.jit.arrays import aligned_zeros
from brian2_dca.jit.calls import CODE, FRAME, STATUS, Call, Remedy, enter
from brian2_dca.jit.decorators import inline, kernel
from brian2_dca.jit.frames import Jobs
from brian2_dca.jit.intrinsics import acquire, exchange_if, release

MAX_THREADS = 1024
#: A slot is a row of a table of jobs and its state, on two cache lines. The leader needs none, so
#: the first holds how many are in use, and whether the team has been dismissed.
SLOT, STATE = 16, 3
IN_USE, DISMISSED = range(2)
FREE, OFFERED, TAKEN = range(3)
#: A helper looks for work this often, which takes about a millisecond, before it takes a nap.
PATIENCE = 2**20
NAP_SECONDS = 5e-4
#: The status of a job that has not been made yet.
WAITING = -1


class Threads(NamedTuple):
    """How many lanes to make, and the team that plays them."""

    lanes: int
    team: np.ndarray


def new_team() -> np.ndarray:
    return aligned_zeros((SLOT * MAX_THREADS,), np.int64)


@inline
def take_job(team: np.ndarray, slot: int) -> bool:
    at = SLOT * slot
    if acquire(team, at + STATE) != OFFERED or not exchange_if(team, at + STATE, OFFERED, TAKEN):
        return False
    team[at + STATUS] = enter(team[at + CODE], team[at + FRAME])
    release(team, at + STATE, FREE)
    return True


@kernel
def help_out(team: np.ndarray, slot: int) -> int:
    """Return 1 if the team has been dismissed, or 0 for a nap."""
    idle = 0
    while idle < PATIENCE and not acquire(team, DISMISSED):
        idle += 1
        if take_job(team, slot):
            for other in range(acquire(team, IN_USE) - 1, 0, -1):
                take_job(team, other)
            idle = 0
    return acquire(team, DISMISSED)


@inline
def fork_and_join(team: np.ndarray, jobs: np.ndarray) -> None:
    """Make some calls side by side, and note the status of each."""
    if len(jobs) > 1 and team[IN_USE] != len(jobs):
        release(team, IN_USE, len(jobs))
    for k in range(1, len(jobs)):
        team[SLOT * k + CODE], team[SLOT * k + FRAME] = jobs[k, CODE], jobs[k, FRAME]
        release(team, SLOT * k + STATE, OFFERED)
    jobs[0, STATUS] = enter(jobs[0, CODE], jobs[0, FRAME])
    for k in range(1, len(jobs)):
        take_job(team, k)
    for k in range(1, len(jobs)):
        while acquire(team, SLOT * k + STATE) != FREE:
            pass
        jobs[k, STATUS] = team[SLOT * k + STATUS]


@kernel
def play_lanes(team: np.ndarray, lanes: np.ndarray) -> int:
    fork_and_join(team, lanes)
    return 0


@kernel
def play_lane(jobs: np.ndarray) -> int:
    """A status is stored only if it is not 0, so that the leader's cache keeps the table."""
    stopped = False
    for k in range(len(jobs)):
        status = WAITING if stopped else enter(jobs[k, CODE], jobs[k, FRAME])
        if status:
            jobs[k, STATUS], stopped = status, True
    return 0


@kernel
def complete(jobs: np.ndarray, k: int) -> int:
    """Return a job's status, after making it if it is still waiting."""
    status = jobs[k, STATUS]
    if status == WAITING:
        status = enter(jobs[k, CODE], jobs[k, FRAME])
    if jobs[k, STATUS]:
        jobs[k, STATUS] = 0
    return status


@kernel
def repeat(jobs: np.ndarray, k: int, other: np.ndarray) -> int:
    """Let a job be made again, or from now on the `other` in its place, if there is one."""
    for row in other:
        jobs[k, CODE], jobs[k, FRAME] = row[CODE], row[FRAME]
    jobs[k, STATUS] = WAITING
    return 0


def _completing(jobs: Jobs, k: int) -> Call:
    call, kept = jobs.calls[k], []

    def remedy(status: int) -> Remedy:
        found = call.remedies[status]()
        kept.append(other := Jobs([found.instead] if found.instead else []))
        return Remedy(found.grow, [*found.first, Call(repeat, (jobs, k, other))])

    remedies = {status: partial(remedy, status) for status in call.remedies}
    return replace(call, kernel=complete, arguments=(jobs, k), remedies=remedies)


def side_by_side(team: np.ndarray, lanes: Sequence[Sequence[Call]]) -> list[Call]:
    """Return the calls that play lists which touch different data, each on a thread.

    A list that stops early is finished by the leader, with the remedies of its calls.
    """
    tables = [Jobs(lane) for lane in lanes]
    fork = Call(play_lanes, (team, Jobs([Call(play_lane, (jobs,)) for jobs in tables])))
    return [fork, *(_completing(jobs, k) for jobs in tables for k in range(len(jobs.calls)))]
