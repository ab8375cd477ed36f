"""From straight code to the source of Numba kernels, one for each phase.

Nothing of a file's text is printed: numbers are printed from floats, functions and operators come
from the tables here, and a variable becomes a numbered identifier.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from brian2_dca.nmodl.analysis import builtins, events
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.codegen.rows import BATCH
from brian2_dca.nmodl.solvers.lowering import CONDUCTANCE, NEXT_TWIN, SENDING_PHASES, Phase, Program
from brian2_dca.nmodl.syntax import tree as s

#: The row that holds the number, counted from 1, of the `Fail` that a site has met.
FAULT_ROW = 0
#: What a kernel returns, having done nothing, if values that it takes as shared differ.
NOT_SHARED = -1
EVENT_PHASES = ("connect", "receive", "post")

_HEADER = """\
import math

import numpy as np

from brian2_dca.jit import kernel
from brian2_dca.nmodl.codegen.rows import is_uniform, loader, read_only, storer
from brian2_dca.nmodl.codegen.runtime import (
    INFINITY, NAN, clear, draw_normal, draw_uniform, equal, exp, exprelr, log, power, solve_dense,
    share_with_twins, table, table_slope,
)
from brian2_dca.rng.located import MECHANISM_ID, SEED, STEP
from brian2_dca.rng.polynomials import expm1, maximum, minimum, select
"""
_QUEUE_HEADER = """\
from brian2_dca.nmodl.codegen.queue import (
    NO_CONNECTION, NONE_DUE, PER_PATHWAY, existing, net_move, net_send, next_event,
)
"""
#: Calls that take something of the kernel's besides their arguments.
_WITH_CONTEXT = {
    **{name: f"{name}(location, {{}})" for name in builtins.DRAWS},
    **{name: f"{name}(times, {{}})" for name in ("table", "table_slope")},
    **{name: f"{name}(queue, np.int64(i), {{}})" for name in ("net_send", "net_move")},
    "first_link": "np.float64(wiring.first[i])",
    "link_connection": "np.float64(wiring.links[int({})])",
    "next_link": "np.float64(wiring.links[int({}) + 1])",
}
_FUNCTIONS = (
    {name: name for name in ("exp", "expm1", "exprelr", "log")}
    | {name: f"np.{name}" for name in ("floor", "ceil", "trunc", "fmod")}
    | {name: f"math.{name}" for name in "sqrt sin cos tan asin acos atan atan2".split()}
    | {name: f"math.{name}" for name in "sinh cosh tanh erf erfc".split()}
    | {"fabs": "abs", "min": "minimum", "max": "maximum"}
)
_FAULT = "?fault"  # no variable has this name
_TOP = 2  # the depth of statements that are in no branch
_ARITHMETIC = {"+": 1, "-": 1, "*": 2, "/": 2}  # and how tightly each binds
_ORDER = ("<", "<=", ">", ">=")
_LOGIC = {"&&": "&", "||": "|"}


@dataclass(frozen=True)
class Kernels:
    """Source, and what a caller needs to know about it."""

    source: str
    rows: dict[str, int]  # of each variable and each array element
    row_count: int
    work_size: int
    faults: tuple[s.Fail, ...]
    checked: tuple[str, ...]  # the values that must stay finite


def _literal(value: float) -> str:
    if math.isnan(value):
        return "NAN"
    text = "INFINITY" if math.isinf(value) else repr(abs(float(value)))
    return f"(-{text})" if math.copysign(1, value) < 0 else text


class _Printer:
    def __init__(self, mechanism: Mechanism, program: Program) -> None:
        self.program = program
        self.rows: dict[str, int] = {}
        self.scales = {f"#{k}": v.scale for k, v in enumerate(mechanism._arguments)}
        self.row_count = FAULT_ROW + 1
        checked: list[str] = []
        for_the_host = (*mechanism.currents, *program.provisional.values(), CONDUCTANCE, "v")
        for variable in program.variables.values():
            for k, name in [(0, variable.name), *enumerate(variable.elements)]:
                self.rows[name], self.scales[name] = self.row_count + k, variable.scale
            self.row_count += len(variable.elements)
            if variable.role in ("state", "ion", "pointer") or variable.name in for_the_host:
                checked += variable.elements
        self.checked = tuple(sorted(checked, key=lambda name: name in for_the_host))
        self.identifiers: dict[str, str] = {}
        self.serial = itertools.count()
        self.faults: list[s.Fail] = []
        self.local_arrays: dict[str, int] = {}  # where each starts in the work array
        self.work_size = 0
        self.lines: list[str] = []

    def name(self, name: str, fresh: bool = False) -> str:
        if fresh or name not in self.identifiers:
            stem = "".join(re.findall("[A-Za-z]", name))[:16] or "x"
            self.identifiers[name] = f"{stem}_{next(self.serial)}"
        return self.identifiers[name]

    def place(self, node: s.Element) -> str:
        constant = isinstance(node.index, s.Number)
        index = int(node.index.value) if constant else f"int({self.number(node.index)})"  # type: ignore[attr-defined]
        if node.name.startswith("#"):
            pathway = f"wiring.arguments[{int(node.name[1:])}][{index} // PER_PATHWAY]"
            return f"{pathway}[{index} % PER_PATHWAY]"
        if node.name in self.local_arrays:
            return f"work[{self.local_arrays[node.name]} + {index}]"
        return f"data[{self.rows[node.name]} + {index}, i]"

    def number(self, node: s.Expression, binding: int = 0) -> str:
        """A float, in parentheses if it binds less tightly than `binding`."""
        match node:
            case s.Number():
                return _literal(node.value)
            case s.Name():
                return self.name(node.name)
            case s.Element():
                scale = self.scales.get(node.name, 1.0)
                return self.place(node) if scale == 1 else f"({self.place(node)} / {scale!r})"
            case s.Unary(operator="-"):
                return f"(-{self.number(node.operand, 3)})"
            case s.Binary(operator="^"):
                return self.power(node.left, node.right)
            case s.Binary(operator=operator) if operator in _ARITHMETIC:
                own = _ARITHMETIC[operator]
                text = (
                    f"{self.number(node.left, own)} {operator} {self.number(node.right, own + 1)}"
                )
                return text if own >= binding else f"({text})"
            case s.Call():
                return self.call(node)
        return f"np.float64({self.truth(node)})"

    def power(self, base: s.Expression, exponent: s.Expression) -> str:
        if isinstance(exponent, s.Number):
            if exponent.value == 0.5:
                return f"math.sqrt({self.number(base)})"
            if float(exponent.value).is_integer() and 1 <= abs(exponent.value) <= 64:
                product = f"{self.number(base, 3)} ** {abs(int(exponent.value))}"
                return f"({product})" if exponent.value > 0 else f"(1.0 / {product})"
        return f"power({self.number(base)}, {self.number(exponent)})"

    def call(self, node: s.Call) -> str:
        if node.name == "white_noise":
            stream = self.program.noise_streams[int(node.arguments[0].value)]  # type: ignore[attr-defined]
            return f"read_only(normals, {4 * stream} + quarter, i)"
        if node.name == "select":
            condition, a, b = node.arguments
            return f"select({self.truth(condition)}, {self.number(a)}, {self.number(b)})"
        arguments = ", ".join([self.number(argument) for argument in node.arguments])
        if node.name in _WITH_CONTEXT:
            return _WITH_CONTEXT[node.name].format(arguments)
        return f"{_FUNCTIONS[node.name]}({arguments})"

    def truth(self, node: s.Expression) -> str:
        match node:
            case s.Unary(operator="!"):
                return f"(not {self.truth(node.operand)})"
            case s.Binary(operator=operator) if operator in _LOGIC:
                return f"({self.truth(node.left)} {_LOGIC[operator]} {self.truth(node.right)})"
            case s.Binary(operator=operator) if operator in _ORDER:
                return f"({self.number(node.left)} {operator} {self.number(node.right)})"
            case s.Binary(operator="==" | "!="):
                same = f"equal({self.number(node.left)}, {self.number(node.right)})"
                return same if node.operator == "==" else f"(not {same})"
        return f"({self.number(node)} != 0.0)"

    def write(self, depth: int, *lines: str) -> None:
        self.lines += ["    " * depth + line for line in lines]

    def body(self, body: s.Body, depth: int) -> None:
        start = len(self.lines)
        for node in body:
            match node:
                case s.Assign(target=s.Element() as target):
                    scale = self.scales.get(target.name, 1.0)
                    value = self.number(node.value, 2) + ("" if scale == 1 else f" * {scale!r}")
                    self.write(depth, f"{self.place(target)} = {value}")
                case s.Assign():
                    # Numba passes over the whole kernel for each identifier that is assigned twice.
                    value = self.number(node.value)
                    self.write(depth, f"{self.name(node.target.name, depth == _TOP)} = {value}")
                case s.If():
                    self.write(depth, f"if {self.truth(node.condition)}:")
                    self.body(node.then, depth + 1)
                    if node.otherwise:
                        self.write(depth, "else:")
                        self.body(node.otherwise, depth + 1)
                case s.While():
                    self.write(depth, f"while {self.truth(node.condition)}:")
                    self.body(node.body, depth + 1)
                case s.SolveDense():
                    self.solve_dense(node, depth)
                case s.Fail():
                    self.faults.append(node)
                    self.write(depth, f"fault = select(fault > 0.0, fault, {len(self.faults)}.0)")
        if len(self.lines) == start:
            self.write(depth, "pass")

    def solve_dense(self, node: s.SolveDense, depth: int) -> None:
        n = len(node.unknowns)
        self.write(depth, f"clear(work, 0, {n * (n + 1)})")
        positions = node.positions + tuple((row, n) for row in range(n))
        for (row, column), entry in zip(positions, node.entries + node.right, strict=True):
            if entry != s.Number(0.0):
                self.write(depth, f"work[{row * (n + 1) + column}] = {self.number(entry)}")
        self.write(depth, f"solve_dense(work, {n})")
        for row, unknown in enumerate(node.unknowns):
            name = self.name(unknown.name, depth == _TOP)
            self.write(depth, f"{name} = work[{row * (n + 1) + n}]")

    def lay_out_work(self, nodes: list[s.Node], indexed: set[str]) -> None:
        """The work array holds a dense system, then the local arrays, which start as zeros."""
        n = max((len(node.unknowns) for node in nodes if isinstance(node, s.SolveDense)), default=0)
        start = stop = n * (n + 1)
        self.local_arrays = {}
        for node in nodes:
            if isinstance(node, s.Declaration) and node.name in indexed:
                self.local_arrays[node.name] = stop
                stop += int(node.size.value)  # type: ignore[union-attr]
        if stop > start:
            self.write(2, f"clear(work, {start}, {stop})")
        self.work_size = max(self.work_size, stop)

    def loop(self, title: str) -> tuple[str, list[str]]:
        """Return a kernel's own arguments, and the head of its loop over the sites `i`."""
        over_events = ["for k in range(count):", "    event = events[k]", "    i = sites[event]"]
        if not (self.program.has_queue and title in SENDING_PHASES):
            if title in EVENT_PHASES:
                return "sites, arguments, events, count", over_events
            return "normals, start, stop", ["for i in range(start, stop):"]
        if title == "receive":
            return "queue, wiring", [
                "while True:",
                "    i, now, flag, connection = next_event(queue, wiring.spare[0])",
                "    if i < 0:",
                "        return 0 if i == NONE_DUE else i",
                "    connection = existing(wiring, connection)",
            ]
        if title == "connect":
            own = "    connection, flag = np.float64(number * PER_PATHWAY + event), 0.0"
            return "queue, wiring, sites, number, events, count", [*over_events, own]
        head = ["connection = NO_CONNECTION", "for i in range(start, stop):"]
        return "queue, normals, start, stop", head

    def accessors(self, kind: str, title: str, names: list[str]) -> list[tuple[str, list[str]]]:
        """Define functions that load or store these variables, and say which takes which."""
        batches = [names[k : k + BATCH] for k in range(0, len(names), BATCH)]
        functions = [f"{kind}_{next(self.serial)}" for _ in batches]
        for function, batch in zip(functions, batches, strict=True):
            rows = [(self.rows.get(x, FAULT_ROW), self.scales.get(x, 1.0)) for x in batch]
            self.write(0, f"{function} = {kind}({rows}, written_{title})")
        return list(zip(functions, batches, strict=True))

    def kernel(self, title: str, phase: Phase, shared: list[str]) -> None:
        nodes, self.identifiers = list(s.walk(phase.body)), {"t": "t", "dt": "dt", _FAULT: "fault"}
        calls = {node.name for node in nodes if isinstance(node, s.Call)}
        indexed = {node.name for node in nodes if isinstance(node, s.Element)}
        inputs, outputs = (
            sorted(phase.inputs - indexed - {*shared}),
            sorted(phase.outputs - indexed),
        )
        loaded, stored = ([x for x in names if x in self.rows] for names in (inputs, outputs))
        can_fail = any(isinstance(node, s.Fail) for node in nodes)

        written = [self.rows[name] for name in stored] + [FAULT_ROW] * can_fail
        stored += [_FAULT] * can_fail
        self.write(0, "", f"written_{title} = {written}")
        loads, shared_loads = (self.accessors("loader", title, x) for x in (loaded, shared))
        stores = self.accessors("storer", title, stored)
        which, loop = self.loop(title)
        self.write(0, "", "@kernel", f"def {title}(data, ids, counters, times, work, {which}):")
        self.write(1, "now, dt, bad = times[0], times[1], 0")
        if shared:
            rows = tuple(self.rows[name] for name in shared)
            self.write(1, f"for row in {rows}:", "    if not is_uniform(data[row], start, stop):")
            self.write(3, f"return {NOT_SHARED}")
        for function, names in shared_loads:
            self.write(1, f"{', '.join(map(self.name, names))}, = {function}(data, start)")
        if "white_noise" in calls:
            self.write(1, "quarter = np.int64(counters[STEP]) & 3")
        if draws := not calls.isdisjoint(builtins.DRAWS):
            self.write(1, "seed, mechanism = counters[SEED], counters[MECHANISM_ID]")
        self.write(1, *loop)

        self.write(2, "t, fault = now, 0.0")
        if draws:
            self.write(2, "location = seed, mechanism, read_only(ids, 0, i), read_only(ids, 1, i)")
        for function, names in loads:
            self.write(2, f"{', '.join(map(self.name, names))}, = {function}(data, i)")
        for x in inputs:
            if x in (events.CONNECTION.name, events.FLAG.name):
                self.write(2, f"{self.name(x)} = {x[1:]}")
            elif x.startswith("#"):
                self.write(
                    2, f"{self.name(x)} = arguments[{int(x[1:])}][event] / {self.scales[x]!r}"
                )
            elif x not in self.rows and x not in ("t", "dt"):
                self.write(2, f"{self.name(x)} = 0.0")
        self.lay_out_work(nodes, indexed)
        self.body(phase.body, _TOP)
        for function, names in stores:
            self.write(2, f"{function}(data, i, ({', '.join(map(self.name, names))},))")
        if title == "receive" and "v" in stored:
            self.write(
                2, f"share_with_twins(data[{self.rows['v']}], data[{self.rows[NEXT_TWIN]}], i)"
            )
        for x in outputs:
            if x.startswith("#"):
                self.write(
                    2, f"arguments[{int(x[1:])}][event] = {self.name(x)} * {self.scales[x]!r}"
                )

        # 0*x is 0 for a finite x, and NaN otherwise.
        zeros = []
        for x in self.checked:
            array = x.partition("[")[0]
            if array in indexed and array in phase.outputs:
                zeros.append(f"0.0 * data[{self.rows[x]}, i]")
            elif x in stored:
                zeros.append(f"0.0 * {self.name(x)}")
        for k in range(0, len(zeros), 64):
            self.write(2, f"fault += {' + '.join(zeros[k : k + 64])}")
        # Stop at once if the other sites may loop as long, or the next event hide the fault.
        if title in EVENT_PHASES or any(isinstance(node, s.While) for node in nodes):
            self.write(2, "if fault != 0.0:", "    return 1")
        self.write(2, "bad += fault != 0.0")
        self.write(1, "return bad")


def print_kernels(
    mechanism: Mechanism, program: Program, shared: Mapping[str, list[str]] | None = None
) -> Kernels:
    """Each kernel returns zero unless a site met a `Fail` or a value that is not finite.

    `shared` lists, by phase, inputs that are expected to be the same on all sites.
    """
    printer = _Printer(mechanism, program)
    for title, phase in program.phases.items():
        if phase.body or title == "receive" and program.has_queue:
            printer.kernel(title, phase, (shared or {}).get(title, []))
    return Kernels(
        _HEADER + _QUEUE_HEADER * program.has_queue + "\n".join(printer.lines) + "\n",
        printer.rows,
        printer.row_count,
        printer.work_size,
        tuple(printer.faults),
        printer.checked,
    )
