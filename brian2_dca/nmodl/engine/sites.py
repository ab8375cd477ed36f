"""The engine: all sites of one mechanism, with their whole state in one array."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NoReturn, Protocol

import numpy as np

from brian2_dca.jit import bind, kernel
from brian2_dca.jit.arrays import aligned_zeros
from brian2_dca.jit.source import load_source
from brian2_dca.nmodl.analysis import builtins
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.codegen.printer import FAULT_ROW, NOT_SHARED, Kernels, print_kernels
from brian2_dca.nmodl.engine.workers import Calls, Workers, call_all
from brian2_dca.nmodl.solvers.lowering import lower, worth_sharing
from brian2_dca.rng.located import STEP, correlate, fill_normals

# What nobody has set yet holds -0.0, which computes like 0 and differs from a 0 that somebody set.
_UNSET = np.float64(-0.0).view(np.uint64)
# With fewer sites, a kernel that takes parameters as shared saves less than Python's call costs.
SHARING_SITES = 128


class Extension(Protocol):
    """Compiled code that runs after the generated kernel of a phase, on the same sites."""

    def bind(self, sites: Sites, start: int, stop: int) -> Mapping[str, Callable[[], Any]]: ...

    def explain(self, sites: Sites) -> None: ...


@dataclass(frozen=True)
class Link:
    """Site i's variable `name` stands for `array[index[i]]`."""

    name: str
    array: np.ndarray
    index: np.ndarray
    written: bool


@kernel
def gather(row: np.ndarray, array: np.ndarray, index: np.ndarray, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        row[i] = array[index[i]]


@kernel
def scatter(row: np.ndarray, array: np.ndarray, index: np.ndarray, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        array[index[i]] = row[i]


def bound(function: Any, *arguments: Any) -> Callable[[], Any]:
    """Compile a kernel, and return a cheap call of it with these arguments."""
    return partial(bind(function, *arguments), *arguments)


@lru_cache(maxsize=64)
def _printed(mechanism: Mechanism, phase: str, shared: tuple[str, ...]) -> Kernels:
    return print_kernels(mechanism, lower(mechanism), {phase: list(shared)})


def _aligned_rows(rows: int, n: int) -> np.ndarray:
    """Zeros. Each row is an odd number of cache lines, so that rows fall into different sets."""
    return aligned_zeros((rows, 8 * (-(-n // 8) | 1)))


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor. Unlike LAPACK's, it allows perfectly correlated sources."""
    factor = np.zeros_like(matrix)
    for k in range(len(matrix)):
        column = matrix[k:, k] - (factor[k:, :k] * factor[k, :k]).sum(axis=1)
        if column[0] > 1e-14:
            factor[k:, k] = column / np.sqrt(column[0])
    return factor


class Sites:
    """`data[row(name), i]` is site i's variable, in SI units. `times` is t and dt, in ms."""

    def __init__(
        self,
        mechanism: Mechanism,
        ids: np.ndarray,
        correlation: np.ndarray | None = None,
        extension: Extension | None = None,
    ) -> None:
        self.mechanism = mechanism
        self.program = lower(mechanism)
        self.ids = np.ascontiguousarray(ids, dtype=np.uint64)
        self.n = self.ids.shape[1]
        self.counters = np.zeros(3, dtype=np.uint64)
        self.times = np.zeros(2)
        self.step = 0
        self.initialized = False
        self.links: Sequence[Link] = ()
        self._extension = extension
        self._kernels = _printed(mechanism, "", ())
        self.data = _aligned_rows(self._kernels.row_count, self.n)
        self._normals = _aligned_rows(4 * len(mechanism.noise), self.n)
        self._block = -1  # of four steps, whose normals are at hand
        self._factor = None
        if correlation is not None:
            order = np.argsort(self.program.noise_streams)
            self._factor = _cholesky(correlation[np.ix_(order, order)])
        self._settable = []
        for variable in self.program.variables.values():
            if variable.role in ("state", "assigned") and variable.name not in mechanism._ions:
                self._settable += [self.row(name) for name in variable.elements]
            elif variable.default:
                self.values(variable.name)[...] = variable.default * variable.scale
        self.data[self._settable] = -0.0
        self._calls: Mapping[str, Sequence[Calls]] = {}
        self._extension_calls: list[Callable[[], Any]] = []
        self._workers: Workers | None = None

    @property
    def is_random(self) -> bool:
        counter = builtins.draw_counter(0)
        used = any(counter in phase.outputs for phase in self.program.phases.values())
        return bool(used or self.mechanism.noise or self.mechanism._random or self._extension)

    def row(self, name: str) -> int:
        return self._kernels.rows[name]

    def values(self, name: str) -> np.ndarray:
        """A view of one variable or array element; of a whole array, with a row per element."""
        row, variable = self.row(name), self.program.variables.get(name)
        if variable and variable.size:
            return self.data[row : row + variable.size, : self.n]
        return self.data[row, : self.n]

    def describe(self, i: int) -> str:
        return f"site {i} (cell id {self.ids[0, i]}, site id {self.ids[1, i]})"

    # Building the calls

    def _kernel(self, phase: str, shared: tuple[str, ...] = ()) -> Any:
        source = _printed(self.mechanism, phase if shared else "", shared).source
        return getattr(load_source(source, self.mechanism.name), phase, None)

    def _shared_inputs(self, phase: str) -> tuple[str, ...]:
        """Inputs that are now the same on all sites, and from which something slow is computed."""
        if self.n < SHARING_SITES or phase == "initial":
            return ()
        phases = self.program.phases
        changing = {x for name, code in phases.items() if name != "initial" for x in code.outputs}
        steady = [
            name
            for name, variable in self.program.variables.items()
            if name in phases[phase].inputs and name not in changing and not variable.size
            if variable.role in ("parameter", "assigned") or name == "celsius"
            if (self.values(name) == self.values(name)[0]).all()
        ]
        return tuple(sorted(worth_sharing(phases[phase], steady)))

    def _kernel_call(self, phase: str, start: int, stop: int) -> Callable[[], Any]:
        arguments = *self._common_arguments(), self._normals, start, stop
        shared = self._shared_inputs(phase)
        call = bound(self._kernel(phase, shared), *arguments)
        if not shared:
            return call
        general = self._kernel(phase)

        def call_with_fallback() -> int:
            nonlocal call
            result = call()
            if result == NOT_SHARED:  # something changed one site's parameter during the run
                call = bound(general, *arguments)
                result = call()
            return result

        return call_with_fallback

    def _common_arguments(self) -> tuple[np.ndarray, ...]:
        return self.data, self.ids, self.counters, self.times, np.zeros(self._kernels.work_size)

    def _exchange(self, phase: str, start: int, stop: int) -> tuple[list[Any], list[Any]]:
        """The calls that fetch what a phase reads from outside, and that deliver what it writes."""
        code, before, after = self.program.phases[phase], [], []
        for link in self.links:
            arguments = self.data[self.row(link.name)], link.array, link.index, start, stop
            # The first phase of a step fetches everything, so that monitors see it.
            first = phase in ("initial", "current", "conductance")
            if first or link.name in code.inputs:
                before.append(bound(gather, *arguments))
            if link.written and link.name in code.outputs:
                after.append(bound(scatter, *arguments))
        return before, after

    def _phase_calls(self, phase: str, start: int, stop: int) -> list[Callable[[], Any]]:
        before, after = self._exchange(phase, start, stop)
        if self.program.phases[phase].body:
            before.append(self._kernel_call(phase, start, stop))
        return before + after

    def _noise_calls(self, start: int, stop: int) -> list[Callable[[], Any]]:
        if not self.mechanism.noise:
            return []
        normals = self._normals.reshape(len(self.mechanism.noise), 4, -1)
        calls = [bound(fill_normals, normals, self.ids, self.counters, start, stop)]
        if self._factor is not None:
            calls.append(bound(correlate, normals, self._factor, start, stop))
        return calls

    def _extended(self, phase: str, start: int, stop: int) -> list[Callable[[], Any]]:
        if self._extension is None:
            return []
        self._extension_calls.append(self._extension.bind(self, start, stop)[phase])
        return self._extension_calls[-1:]

    def prepare(self, threads: int, conductance: bool) -> None:
        """Compile and bind everything for a run. The seed and the links are fixed from here."""
        self.release()
        self.counters[STEP] = self.step
        # Threads meet at the edges of cache lines.
        edges = sorted({self.n * k // threads // 8 * 8 for k in range(threads)} | {self.n})
        ranges = list(itertools.pairwise(edges))
        phase = "conductance" if conductance else "current"
        # Even a light phase is shared out: each range then stays in its own core's cache.
        current = [self._phase_calls(phase, *part) for part in ranges]
        advance = [self._phase_calls("advance", *x) + self._extended("advance", *x) for x in ranges]
        drawing = [self._noise_calls(*x) + calls for x, calls in zip(ranges, advance, strict=True)]
        self._calls = {"current": current, "advance": advance, "draw and advance": drawing}
        self._block = -1
        if len(edges) > 2:
            self._workers = Workers(len(edges) - 2)

    def release(self) -> None:
        if self._workers:
            self._workers.close()
        self._workers = None
        self._calls, self._extension_calls = {}, []

    def event_handler(
        self, phase: str, sites: np.ndarray, arguments: tuple[np.ndarray, ...] = ()
    ) -> Callable[[np.ndarray, int], None] | None:
        """Return `handle(events, count)`, which runs a phase at `sites[events[:count]]`."""
        function = self._kernel(phase)
        if function is None:
            return None
        fixed = (*self._common_arguments(), sites, arguments)
        entry = partial(bind(function, *fixed, np.zeros(1, np.int32), 0), *fixed)
        before, after = self._exchange(phase, 0, self.n)

        def handle(events: np.ndarray, count: int) -> None:
            call_all(before)
            if entry(events, count):
                self._report(None)
            call_all(after)

        return handle

    # Running

    def initialize(self) -> None:
        """Run INITIAL. The first time, values that were set by hand take precedence."""
        self.counters[STEP] = self.step
        kept = []
        for row in () if self.initialized else self._settable:
            where = np.flatnonzero(self.data[row, : self.n].view(np.uint64) != _UNSET)
            kept.append((row, where, self.data[row, where]))
        calls, before = self._phase_calls("initial", 0, self.n), self.data.copy()
        try:
            self.data += 0.0
            if failed := call_all(calls):
                self._report(failed)
            for row, where, values in kept:
                self.data[row, where] = values
            if failed := call_all(self._extended("initial", 0, self.n)):
                self._report(failed)
        except BaseException:
            self.data[:] = before
            raise
        self.initialized = True

    def _run(self, phase: str) -> None:
        shares = self._calls.get(phase)
        if shares is None:
            raise RuntimeError(f"sites of {self.mechanism.name} must be active when a run starts")
        failed = self._workers.run(shares) if self._workers else call_all(shares[0])
        if failed:
            self._report(failed)

    def compute_currents(self) -> None:
        self._run("current")

    def advance(self) -> None:
        """Take the states from t to t + dt."""
        step = self.counters[STEP] = self.step
        self._run("advance" if step >> 2 == self._block else "draw and advance")
        self._block = step >> 2
        self.step = step + 1

    def _report(self, failed: Any) -> NoReturn:
        self._block = -1
        if self._extension and failed in self._extension_calls:
            self._extension.explain(self)
        mechanism, when = self.mechanism, f"at t = {self.times[0]:g} ms"
        faults = self.data[FAULT_ROW].copy()
        self.data[FAULT_ROW] = 0
        for i in np.flatnonzero(faults)[:1]:
            fault = self._kernels.faults[int(faults[i]) - 1]
            raise ValueError(
                f"{mechanism.file}, line {fault.line}: {fault.message} ({self.describe(i)}, {when})"
            )
        for name in self._kernels.checked:
            values = self.data[self.row(name), : self.n]
            for i in np.flatnonzero(~np.isfinite(values))[:1]:
                what = "NaN" if np.isnan(values[i]) else "infinite"
                raise FloatingPointError(
                    f"{name} of {mechanism.name} became {what} at {self.describe(i)}, {when}; "
                    "check the parameters, the host's v and dt"
                )
        raise FloatingPointError(f"a value of {mechanism.name} is no longer finite {when}")
