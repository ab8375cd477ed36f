"""Many runs on many threads, in batches that leave room for a progress bar and Ctrl-C.

Run `k` draws from its own streams of the seed and starts from a cleared sampler, and a batch
ends between two steps. So neither the threads nor the batches can change a trajectory.
"""

import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.jit import bind, inline, kernel
from brian2_dca.jit.arrays import aligned
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.progress import progress_bar
from brian2_dca.reactions.choice import REVIEW_STEPS, Choice, Standby, review
from brian2_dca.reactions.dense import Dense, dense_steps, new_dense, suits_dense
from brian2_dca.reactions.direct import direct_steps, update_all
from brian2_dca.reactions.schedule import JUMP, Timed, new_timed
from brian2_dca.reactions.state import EVENT, EVENT_LIMIT, FINISHED, RUNNING, STATE, Job, Streams
from brian2_dca.reactions.tables import Model, Tables
from brian2_dca.reactions.tau_leap import Leaper, leap, leap_cost, new_leaper
from brian2_dca.reactions.timed import begin_timed, timed_steps
from brian2_dca.rng.stream import new_stream, restart
from brian2_dca.sampling.interface import Sampler, clear
from brian2_dca.sampling.methods import empty_sampler

BATCH_SECONDS = 0.02
MAX_BUDGET = 2**20
MAX_VISITS = 2**28
LOG_BUFFER = 2**16


class Fault(NamedTuple):
    run: int
    status: int
    t: float
    reaction: int
    values: np.ndarray
    target: int
    value: float


@inline
def begin_run(job: Job, streams: Streams, values: np.ndarray, state: Any) -> None:
    restart(streams.choices, job.seed, unsigned(2 * state.run))
    restart(streams.waits, job.seed, unsigned(2 * state.run + 1))
    for species, count in enumerate(job.initial[state.run % len(job.initial)]):
        values[species] = count
    state.sample = state.events = state.steps = state.exact_steps = state.rejecting = 0
    state.high = state.low = 0.0


@kernel
def advance(
    job: Job,
    tables: Tables,
    sampler: Sampler | None,
    standby: Standby | None,
    dense: Dense | None,
    leaper: Leaper | None,
    timed: Timed | None,
    streams: Streams,
    values: np.ndarray,
    states: np.ndarray,
    log: np.ndarray,
    stop: int,
    budget: int,
) -> int:
    """Work on the runs before `stop` for about `budget` steps. Return RUNNING or a fault.

    Either `sampler` or `dense` is None. No code is compiled for an argument that is None.
    """
    state = states[0]
    while state.run < stop and budget > 0:
        status, steps_before = RUNNING, state.steps
        if state.sample < 0:
            begin_run(job, streams, values, state)
            if timed is not None:
                status = begin_timed(tables, timed, values, state)
            if sampler is not None:
                clear(sampler)
                status = status or update_all(tables, sampler, values, state, timed)
            budget -= len(values) + len(tables.reactions) + len(job.times) * len(job.recorded)
        elif timed is not None:
            limit = min(budget - 1, job.max_steps - state.steps) + 1
            status = timed_steps(job, tables, timed, sampler, streams, values, state, log, limit)
            budget -= state.turns
        elif leaper is not None and state.exact_steps == 0:
            status = leap(job, tables, leaper, streams.choices, values, state)
            if sampler is not None and state.exact_steps:
                status = update_all(tables, sampler, values, state, None)
            budget -= leap_cost(tables)
        else:
            limit = min(budget - 1, job.max_steps - state.steps) + 1
            if leaper is not None:
                limit = min(limit, state.exact_steps)
                state.exact_steps -= limit
            if standby is not None:
                limit = min(limit, REVIEW_STEPS - state.steps % REVIEW_STEPS)
                if state.steps % REVIEW_STEPS == 0:
                    review(tables, sampler, standby, values, state)
                if state.rejecting:
                    status = direct_steps(
                        job, tables, standby.sampler, streams, values, state, log, limit
                    )
                    state.rejecting_steps += state.steps - steps_before
            if sampler is not None and not state.rejecting:
                status = direct_steps(job, tables, sampler, streams, values, state, log, limit)
            if dense is not None:
                status = dense_steps(job, tables, dense, streams, values, state, log, limit)
            budget -= state.steps - steps_before
        if status <= FINISHED and state.steps > job.max_steps:
            return EVENT_LIMIT
        if status == FINISHED:
            job.events[state.run], job.steps[state.run] = state.events, state.steps
            state.run += 1
            state.sample = -1
        elif status != RUNNING:
            return status
    return RUNNING


def _isolated(item: Any) -> Any:
    """Move small arrays onto cache lines of their own, which threads would otherwise fight for."""
    if isinstance(item, tuple):
        return type(item)(*map(_isolated, item))
    return aligned(item) if isinstance(item, np.ndarray) and item.nbytes < 4096 else item


class Runner:
    """Hands out the runs of one job in order, and collects the logs and the first fault."""

    def __init__(
        self, model: Model, job: Job, choice: Choice, tolerance: float | None, log: bool
    ) -> None:
        self.model, self.job, self.choice, self.tolerance = model, job, choice, tolerance
        self.log_size = LOG_BUFFER if log else 0
        self.logs: dict[int, list[np.ndarray]] = {}  # by the first run of each share
        self.jumps = [np.empty(0, JUMP)]
        #: The samples of the parameters that events set: run, time, parameter.
        self.variables = np.empty((*job.samples.shape[:2], len(model.variables)))
        self.fault: Fault | None = None
        self.next_run = self.rejecting_steps = 0
        self.end = len(job.events)  # lowered to call off the runs from there on
        self.lock = threading.Lock()

    def run(self, threads: int, progress: bool | None) -> None:
        threads = min(threads, self.end)
        with progress_bar(self.end, "run", progress) as bar:
            if threads == 1:
                self._work(bar, threads)
                return
            with ThreadPoolExecutor(threads, "brian2_dca") as pool:
                try:
                    pending = {pool.submit(self._work, bar, threads) for _ in range(threads)}
                    while pending:
                        done, pending = wait(pending, 0.1, FIRST_EXCEPTION)
                        for future in done:
                            future.result()
                finally:
                    with self.lock:
                        self.end = 0

    def events(self) -> np.ndarray:
        """Return the logs of all runs, end to end."""
        return np.concatenate([part for run in sorted(self.logs) for part in self.logs[run]])

    def main_sampler(self) -> str:
        """Return the sampler that took most of the steps."""
        mostly_rejecting = 2 * self.rejecting_steps > self.job.steps.sum()
        return "rejection" if mostly_rejecting else self.choice.sampler

    def _claim(self, threads: int) -> range:
        """Return the next share of the runs. Shares shrink, so that the threads end together."""
        with self.lock:
            first = self.next_run
            left = self.end - first
            self.next_run += left if threads == 1 or left <= 0 else max(1, left // (4 * threads))
            return range(first, self.next_run)

    def _engines(self) -> tuple[Sampler | None, Standby | None, Dense | None, Leaper | None]:
        """Return one thread's arguments of `advance` that depend on the method."""
        model, (method, max_trials) = self.model, self.choice
        reactions = len(model.tables.reactions)
        sampler = standby = dense = leaper = None
        if method == "cdf" and suits_dense(model):
            dense = new_dense(model)
        else:
            sampler = empty_sampler(method, reactions)
        if max_trials:
            standby = Standby(empty_sampler("rejection", reactions), max_trials)
        if self.tolerance is not None:
            leaper = new_leaper(self.tolerance, len(model.species), reactions)
        return _isolated(sampler), _isolated(standby), dense, _isolated(leaper)

    def _work(self, bar: Any, threads: int) -> None:
        job, tables, schedule = self.job, self.model.tables, self.model.schedule
        streams = _isolated(Streams(new_stream(0), new_stream(0)))
        values, states = aligned(self.model.values), aligned(np.zeros(1, STATE))
        state, buffer = states[0], np.empty(self.log_size, EVENT)
        timed = schedule and new_timed(schedule, len(values), self.variables, self.log_size)
        arguments = job, tables, *self._engines(), timed, streams, values, states, buffer
        run_batch = bind(advance, *arguments, 0, 0)
        # The time of a step spans five orders of magnitude, so the budget follows the clock. Its
        # ceiling bounds the one batch in which steps suddenly come to visit every reaction.
        ceiling = min(self.log_size or MAX_BUDGET, 1 + MAX_VISITS // len(tables.reactions))
        budget = 1 + (ceiling - 1) // len(tables.reactions)

        while share := self._claim(threads):
            state["run"], state["sample"] = share.start, -1
            log, reported = self.logs.setdefault(share.start, []), float(share.start)
            while state["run"] < (stop := min(share.stop, self.end)):
                started = time.perf_counter()
                status = run_batch(*arguments, stop, budget)
                if status != RUNNING:
                    self._fail(status, state, values)
                    return
                speed_up = BATCH_SECONDS / max(time.perf_counter() - started, BATCH_SECONDS / 4)
                budget = min(int(budget * speed_up) + 1, ceiling)
                if self.log_size:
                    log.append(buffer[: state["logged"]].copy())
                    self.jumps += [timed.jumps[: state["jumps"]].copy()] if timed else []
                    state["logged"] = state["jumps"] = 0
                reached = float(state["run"])
                if state["sample"] >= 0 and state["high"] > 0:
                    reached += state["high"] / job.times[-1]
                with self.lock:
                    bar.update(min(reached - reported, bar.total - bar.n))
                reported = reached
        with self.lock:
            self.rejecting_steps += int(state["rejecting_steps"])

    def _fail(self, status: int, state: Any, values: np.ndarray) -> None:
        """Keep the fault of the lowest run. Earlier runs go on, so the threads cannot change it."""
        with self.lock:
            if state["run"] < self.end:
                self.end = int(state["run"])
                t, culprit, target, value = state[["high", "culprit", "target", "value"]].item()
                self.fault = Fault(self.end, status, t, culprit, values, target, value)
