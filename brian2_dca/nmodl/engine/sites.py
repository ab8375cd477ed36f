"""The engine: all sites of one mechanism, with their whole state in one array."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NoReturn, Protocol

import numpy as np

from brian2_dca.jit.arrays import aligned_zeros
from brian2_dca.jit.calls import Assign, Call
from brian2_dca.jit.frames import Now
from brian2_dca.jit.source import load_source
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.codegen.printer import EVENT_PHASES, FAULT_ROW, Kernels, print_kernels
from brian2_dca.nmodl.codegen.runtime import TABLES
from brian2_dca.nmodl.engine.events import Events
from brian2_dca.nmodl.engine.exchange import Link
from brian2_dca.nmodl.solvers.lowering import CONDUCTANCE, NEXT_TWIN, lower, worth_sharing
from brian2_dca.nmodl.solvers.standard import draws_numbers, pools_of
from brian2_dca.rng.located import SEED, STEP

#: The entry after those of `rng.located` in `counters`: the block of four steps whose normals are
#: at hand.
DRAWN = 3
_NO_BLOCK = 2**64 - 1
# What nobody has set yet holds -0.0, which computes like 0 and differs from a 0 that somebody set.
UNSET = np.float64(-0.0).view(np.uint64)
# With fewer sites, a kernel that takes parameters as shared saves too little to be worth compiling.
SHARING_SITES = 128


class Extension(Protocol):
    """What runs after the generated kernels, on the same sites."""

    def drawing(self, sites: Sites, everywhere: bool) -> list[Call]: ...

    def calls(self, sites: Sites, start: int, stop: int) -> list[Call]: ...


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
    """`data[row(name), i]` is site i's variable, in SI units. `times` starts with t and dt, in ms.

    Each of `tables` has a row of rising arguments and a row of values.
    """

    def __init__(
        self,
        mechanism: Mechanism,
        ids: np.ndarray,
        correlation: np.ndarray | None = None,
        extension: Extension | None = None,
        tables: Sequence[np.ndarray] = (),
    ) -> None:
        self.mechanism = mechanism
        self.program = lower(mechanism)
        self.ids = np.ascontiguousarray(ids, dtype=np.uint64)
        self.n = self.ids.shape[1]
        self.counters = np.array([0, 0, 0, _NO_BLOCK], dtype=np.uint64)
        edges = TABLES + len(tables) + 1 + np.cumsum([0, *(table.size for table in tables)])
        self.times = np.concatenate([np.zeros(TABLES), edges, *map(np.ravel, tables)])
        self.events = Events(self.n, len(mechanism._arguments)) if self.program.has_queue else None
        #: The values from which the written concentrations start.
        self.starts = {name: np.zeros(self.n) for name in pools_of(mechanism)}
        self.initialized = False
        #: In ms: the file's `t` at the host's time 0.
        self.origin = 0.0
        self.links: Sequence[Link] = ()
        self.extension = extension
        self._kernels = _printed(mechanism, "", ())
        self.data = _aligned_rows(self._kernels.row_count, self.n)
        self.normals = _aligned_rows(4 * len(mechanism.noise), self.n)
        self.factor = None
        if correlation is not None:
            order = np.argsort(self.program.noise_streams)
            self.factor = _cholesky(correlation[np.ix_(order, order)])
        #: The rows in which a value that is set before INITIAL takes precedence.
        self.settable = []
        for variable in self.program.variables.values():
            own = variable.name not in mechanism._ions or variable.name in self.starts
            if variable.role in ("state", "assigned") and own:
                self.settable += [self.row(name) for name in variable.elements]
            elif variable.default:
                self.values(variable.name)[...] = variable.default * variable.scale
        self.data[self.settable] = -0.0

    @property
    def step(self) -> int:
        """How many steps the sites have made."""
        return int(self.counters[STEP])

    @step.setter
    def step(self, step: int) -> None:
        self.counters[STEP], self.counters[DRAWN] = step, _NO_BLOCK

    def reseeding(self, seed: int | Now) -> list[Assign]:
        return [Assign(self.counters[SEED:][:1], seed), Assign(self.counters[DRAWN:], _NO_BLOCK)]

    @property
    def is_random(self) -> bool:
        return bool(self.extension) or draws_numbers(self.mechanism)

    def row(self, name: str) -> int:
        return self._kernels.rows[name]

    def values(self, name: str) -> np.ndarray:
        """A view of one variable or array element; of a whole array, with a row per element."""
        row, variable = self.row(name), self.program.variables.get(name)
        if variable and variable.size:
            return self.data[row : row + variable.size, : self.n]
        return self.data[row, : self.n]

    def set_given(self, name: str, values: Any) -> None:
        """Set a value from outside. A state gets it only when the sites start."""
        if name in self.starts:
            self.starts[name][:] = values
        if self.row(name) not in self.settable:
            self.values(name)[...] = values

    def pair_up(self, places: np.ndarray) -> None:
        """Join the sites of each place into a ring, if events move the `v` that they share."""
        if NEXT_TWIN in self.program.variables:
            order = np.argsort(places, kind="stable")
            starts = np.searchsorted(places[order], places[order])
            following = np.where(np.roll(starts, -1) == starts, np.roll(order, -1), order[starts])
            self.values(NEXT_TWIN)[order] = following - order

    def ends_of(self, link: Link) -> tuple[Any, ...]:
        """The first arguments of the kernels that carry values along a link."""
        return self.data[self.row(link.name)], link.array, link.index, link.factor

    def exchanged(self, phase: str, all_links: bool = False) -> tuple[list[Link], list[Link]]:
        """What a phase fetches from outside, and what it delivers."""
        code = self.program.phases[phase]
        # What a site with an event does not assign after all must go back as it came.
        used = code.inputs | (code.outputs if phase in EVENT_PHASES else frozenset())
        fetched = [x for x in self.links if all_links or x.name in used]
        return fetched, [x for x in self.links if x.written and x.name in code.outputs]

    def describe(self, i: int) -> str:
        return f"site {i} (cell id {self.ids[0, i]}, site id {self.ids[1, i]})"

    def kernel(self, phase: str, shared: tuple[str, ...] = ()) -> Any:
        source = _printed(self.mechanism, phase if shared else "", shared).source
        return getattr(load_source(source, self.mechanism.name), phase, None)

    def shared_inputs(self, phase: str) -> tuple[str, ...]:
        """Inputs that are now the same on all sites, and from which something slow is computed."""
        if self.n < SHARING_SITES or phase in ("initial", "watch"):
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

    def kernel_arguments(self) -> tuple[np.ndarray, ...]:
        """What every generated kernel takes first. The last is work space for one thread."""
        return self.data, self.ids, self.counters, self.times, np.zeros(self._kernels.work_size)

    def report_fault(self, status: int = 1, time: float | None = None) -> NoReturn:
        """Raise the error that stopped a generated kernel."""
        mechanism, when = self.mechanism, f"at t = {self.times[0] if time is None else time:g} ms"
        faults = self.data[FAULT_ROW].copy()
        self.data[FAULT_ROW] = 0
        for i in np.flatnonzero(faults)[:1]:
            fault = self._kernels.faults[int(faults[i]) - 1]
            raise ValueError(
                f"{mechanism._at(fault.line)}: {fault.message} ({self.describe(i)}, {when})"
            )
        for name in self._kernels.checked:
            values = self.data[self.row(name), : self.n]
            for i in np.flatnonzero(~np.isfinite(values))[:1]:
                what = "NaN" if np.isnan(values[i]) else "infinite"
                shown = "dI/dv" if name == CONDUCTANCE else name
                raise FloatingPointError(
                    f"{shown} of {mechanism.name} became {what} at {self.describe(i)}, {when}; "
                    "check the parameters, the host's v and dt"
                )
        raise FloatingPointError(f"a value of {mechanism.name} is no longer finite {when}")
