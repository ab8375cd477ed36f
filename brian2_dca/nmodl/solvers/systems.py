"""Code that solves systems of equations: sparse elimination, Newton's method, implicit steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from brian2_dca.nmodl import limits
from brian2_dca.nmodl.analysis.algebra import (
    ONE,
    ZERO,
    add,
    binary,
    call,
    divide,
    multiply,
    subtract,
    total,
)
from brian2_dca.nmodl.analysis.emitter import Emitter
from brian2_dca.nmodl.errors import NmodlError
from brian2_dca.nmodl.syntax import tree as s

NEWTON_PASSES = 100
# Past this many multiplications, a loop is a better trade than code that is slow to compile.
UNROLLED_UPDATES = 500


@dataclass
class System:
    """matrix * change = right, with one row and one column for each state."""

    matrix: dict[tuple[int, int], s.Expression] = field(default_factory=dict)
    right: dict[int, s.Expression] = field(default_factory=dict)
    constraints: list[int] = field(default_factory=list)  # rows that CONSERVE replaced

    def add(self, row: int, column: int, value: s.Expression) -> None:
        if value != ZERO:
            self.matrix[row, column] = add(self.matrix.get((row, column), ZERO), value)


def check_size(out: Emitter, states: Sequence[s.Name]) -> None:
    if len(states) > limits.UNKNOWNS:
        cause = f"{len(states)} coupled states are more than the limit of {limits.UNKNOWNS}"
        raise NmodlError(cause, out.line)


def _pivot_order(system: System, size: int) -> list[int] | None:
    """The order with the least fill at each step, or None if the elimination is too long.

    Constraints come last. The rows before them then form a diagonally dominant matrix for any
    first-order scheme, which needs no pivoting.
    """
    pattern = {(row, column) for row, column in system.matrix if row != column}
    remaining, order, updates = list(range(size)), [], 0
    while remaining:
        below: dict[int, list[int]] = {k: [] for k in remaining}
        beside: dict[int, list[int]] = {k: [] for k in remaining}
        for row, column in pattern:
            below[column].append(row)
            beside[row].append(column)
        k = min(remaining, key=lambda k: (k in system.constraints, len(below[k]) * len(beside[k])))
        updates += len(below[k]) * len(beside[k])
        if updates > UNROLLED_UPDATES:
            return None
        pattern = {entry for entry in pattern if k not in entry}
        pattern |= {(row, column) for row in below[k] for column in beside[k] if row != column}
        remaining.remove(k)
        order.append(k)
    return order


def solve_linear(out: Emitter, system: System, size: int, pivoting: bool) -> list[s.Expression]:
    """Emit the solution of `system`. Without pivoting it is straight code, which vectorises."""
    order = None if pivoting else _pivot_order(system, size)
    if order is None:
        unknowns = tuple(out.fresh("change") for _ in range(size))
        out.spend(len(system.matrix))
        sides = tuple(system.right.get(row, ZERO) for row in range(size))
        out.emit(s.SolveDense(unknowns, tuple(system.matrix), tuple(system.matrix.values()), sides))
        return list(unknowns)

    rows: list[dict[int, s.Expression]] = [{} for _ in range(size)]
    for (row, column), entry in system.matrix.items():
        rows[row][column] = out.atom(entry, "a")
    right = [out.atom(system.right.get(row, ZERO), "b") for row in range(size)]
    inverses = {}
    for position, k in enumerate(order):
        inverses[k] = out.atom(divide(1, rows[k].pop(k, ZERO)), "inverse")
        for row in order[position + 1 :]:
            if k in rows[row]:
                factor = out.atom(multiply(rows[row].pop(k), inverses[k]), "factor")
                for column, entry in rows[k].items():
                    old = rows[row].get(column, ZERO)
                    rows[row][column] = out.atom(subtract(old, multiply(factor, entry)), "a")
                right[row] = out.atom(subtract(right[row], multiply(factor, right[k])), "b")
    solution: list[s.Expression] = [ZERO] * size
    for k in reversed(order):
        known = total(multiply(entry, solution[column]) for column, entry in rows[k].items())
        solution[k] = out.variable("change", multiply(subtract(right[k], known), inverses[k]))
    return solution


def correct(
    out: Emitter, states: Sequence[s.Name], system: System, pivoting: bool
) -> list[s.Expression]:
    """Emit one step of Newton's method, and return the changes that it makes to the states."""
    changes = solve_linear(out, system, len(states), pivoting)
    for state, change in zip(states, changes, strict=True):
        out.assign(state, add(state, change))
    return changes


def newton(
    out: Emitter,
    states: Sequence[s.Name],
    linearise: Callable[[], System],
    pivoting: bool,
    tolerance: float = 1e-9,
) -> s.Name:
    """Emit Newton's iteration, and return a variable that is true if it did not converge."""
    moving, passes = out.variable("moving", ONE), out.variable("passes", ZERO)
    with out.capture() as body:
        changes = correct(out, states, linearise(), pivoting)
        # A state that is the small difference of large ones has only their absolute accuracy.
        floor = out.variable("floor", multiply(1e-14, total(call("fabs", x) for x in states)))
        bounds = [add(multiply(tolerance, call("fabs", x)), floor) for x in states]
        tests = [binary(">", call("fabs", c), b) for c, b in zip(changes, bounds, strict=True)]
        out.assign(moving, total(tests))
        out.assign(passes, add(passes, 1))
    out.emit(s.While(binary("&&", moving, binary("<", passes, NEWTON_PASSES)), tuple(body)))
    return moving


Lineariser = Callable[[Sequence[s.Expression], s.Expression], System]


def implicit_step(
    out: Emitter, states: Sequence[s.Name], linearise: Lineariser, linear: bool
) -> None:
    """Emit a backward Euler step. `linearise` takes the old states and 1/dt."""
    rate = out.variable("rate", divide(1, s.Name("dt")))
    if linear:
        correct(out, states, linearise(states, rate), pivoting=False)
        return
    old = [out.variable("old", state) for state in states]
    line = out.line
    moving = newton(out, states, lambda: linearise(old, rate), pivoting=False)
    out.line = line
    out.fail_if(moving, "the implicit step did not converge; try a smaller dt")


def steady_state(out: Emitter, states: Sequence[s.Name], linearise: Lineariser) -> None:
    """Emit ever longer implicit steps, from 1e-3 to 1e5 ms, and then NEURON's single one of 1e9 ms.

    They keep what the equations conserve, and lead to the steady state that the dynamics reach.
    """
    line = out.line
    count, failed = out.variable("count", ZERO), out.variable("failed", ZERO)
    rate = out.variable("rate", s.Number(1e3))
    with out.capture() as body:
        old = [out.variable("old", state) for state in states]
        out.assign(failed, newton(out, states, lambda: linearise(old, rate), True, 1e-6))
        out.assign(rate, call("select", binary("<", count, 4), multiply(rate, 0.01), 1e-9))
        out.assign(count, add(count, 1))
    out.emit(s.While(binary("<", count, 6), tuple(body)))
    out.line = line
    out.fail_if(failed, "no steady state was found")
