"""The exact mean and covariance of a linear stochastic mechanism, from the moment equations.

For dX = (A X + a) dt + sum_i (B_i X + b_i) dW_i, with correlation Q between the W_i, Itô's formula
gives, for the mean m and the covariance C,

    m' = A m + a
    C' = A C + C A^T + sum_ij Q_ij (B_i C B_j^T + (B_i m + b_i)(B_j m + b_j)^T).

Integrating C, not the second moment, keeps a small variance accurate beside a large mean.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from brian2_dca.checks import check_times
from brian2_dca.nmodl.analysis import builtins
from brian2_dca.nmodl.analysis.algebra import first_nonlinear
from brian2_dca.nmodl.analysis.emitter import Emitter
from brian2_dca.nmodl.analysis.evaluate import run
from brian2_dca.nmodl.analysis.flatten import flatten
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.analysis.units import Unit
from brian2_dca.nmodl.errors import NmodlError, in_file
from brian2_dca.nmodl.loading import load_mechanism
from brian2_dca.nmodl.solvers.lowering import carried_over, lower
from brian2_dca.nmodl.solvers.methods import solve
from brian2_dca.nmodl.solvers.standard import STANDARD_VALUES, check_correlation, needs_value
from brian2_dca.nmodl.solvers.tangents import differentiate
from brian2_dca.nmodl.syntax import tree as s

__all__ = ["Moments", "mechanism_moments"]

_MS = Unit(1e-3, (0, 0, 1, 0, 0, 0))


@dataclass(frozen=True)
class Moments:
    """The moments of a mechanism's states, as plain numbers in the file's units.

    Attributes
    ----------
    states : tuple of str
        The order of the states along the last axes.
    times : array
        In milliseconds.
    mean : array, shape (times, states)
    covariance : array, shape (times, states, states)
    """

    states: tuple[str, ...]
    times: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """The diagonal of the covariance, with the shape of the mean."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)


def _in_unit(what: str, value: Any, unit: Unit | None) -> np.ndarray:
    """A plain number is in the file's unit already; a Brian2 quantity is converted to it."""
    if isinstance(value, list | tuple) and any(hasattr(item, "dim") for item in value):
        return np.array([_in_unit(what, item, unit) for item in value])
    if not hasattr(value, "dim") or value.is_dimensionless:
        return np.array(value, dtype=float)
    powers = [value.dim.get_dimension(base) for base in ("m", "kg", "s", "A", "K", "mol")]
    if unit is None or tuple(powers) != unit.powers:
        raise ValueError(f"{what} has the wrong units: got {value!r}")
    return np.array(value, dtype=float) / unit.scale


def _assign(
    mechanism: Mechanism, what: str, given: Any, roles: tuple[str, ...]
) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, value in (given or {}).items():
        variable = mechanism._variables.get(name)
        if variable is None or variable.role not in roles:
            known = ", ".join(v.name for v in mechanism._variables.values() if v.role in roles)
            raise ValueError(f"{what} names {name!r}, but {mechanism.name} has {known}")
        numbers = _in_unit(name, value, variable.unit)
        if numbers.shape not in ((), (len(variable.elements),)) or not np.isfinite(numbers).all():
            raise ValueError(f"{name} takes one finite value, got {value!r}")
        numbers = np.broadcast_to(numbers, len(variable.elements))
        values.update(zip(variable.elements, numbers.tolist(), strict=True))
    return values


def _starting_values(mechanism: Mechanism, parameters: Any, initial: Any) -> dict[str, float]:
    given = _assign(mechanism, "parameters", parameters, ("parameter", "input", "ion"))
    values: dict[str, float] = {}
    for name, variable in mechanism._variables.items():
        default = variable.default or 0.0
        if variable.role == "input" or name in mechanism._ions:
            if name not in (*given, *STANDARD_VALUES) and needs_value(mechanism, name):
                raise ValueError(f"{mechanism.name} reads {name}; give it a value in parameters")
            default = STANDARD_VALUES.get(name, default)
        values.update(dict.fromkeys(variable.elements, default))
    values |= given
    changed = dict(values)
    phase = lower(mechanism).phases["initial"]
    run(phase.body, changed)
    stored = {
        x: changed[x] for x in values if x.partition("[")[0] in phase.outputs or x in phase.outputs
    }
    return values | stored | _assign(mechanism, "initial", initial, ("state", "assigned"))


def _linear_equations(mechanism: Mechanism) -> tuple[s.Body, list[str]]:
    """The flattened equations and their states, if the moment equations hold for them."""
    program = lower(mechanism)
    solves = [node for node in mechanism._advance if isinstance(node, s.Solve)]
    blocks = [mechanism._blocks[node.block] for node in solves]
    if len(blocks) != 1 or blocks[0].kind != "DERIVATIVE":
        line = solves[-1].line if solves else 1
        raise NmodlError("moments need a BREAKPOINT that solves one DERIVATIVE block", line)
    body = flatten(mechanism, solve, blocks[0].body)
    equations = [node for node in s.walk(body) if isinstance(node, s.Derivative)]
    states = list(dict.fromkeys(equation.target.name for equation in equations))
    if equation := first_nonlinear(body, states):
        raise NmodlError("this equation is not linear in the states", equation.line)
    for node in s.walk(body):
        if isinstance(node, s.Call) and node.name in builtins.DRAWS:
            raise NmodlError("moments need WHITE_NOISE, not random draws", node.line)
        if isinstance(node, s.Name) and node.name == "dt":
            raise NmodlError("moments hold in continuous time, which has no dt", node.line)
    changing = program.phases["current"].outputs | s.assigned_in(body) - {"v"}
    for name in sorted((carried_over(body) | set(states)) & changing & {*program.variables}):
        cause = f"{name} changes from step to step outside the equations"
        raise NmodlError(cause, blocks[0].line)

    def rule(node: s.Node) -> s.Node:
        if isinstance(node, s.Derivative):
            return s.Assign(s.Name(f"{node.target.name}'"), node.value, line=node.line)
        return node

    return tuple(s.rewrite(node, rule) for node in body), states


def mechanism_moments(
    mechanism: Mechanism | str | os.PathLike[str],
    times: Any,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    correlation: Any = None,
) -> Moments:
    """Return the mean and covariance of the states of a linear mechanism without events.

    The equations must be linear in the states. The noise may be additive or multiplicative, and
    coefficients may depend on ``t``. Every value is a Brian2 quantity, or a plain number in the
    file's unit.

    Parameters
    ----------
    mechanism : Mechanism, str or path
    times : array
        Sorted times from 0; plain numbers are milliseconds.
    parameters : dict, optional
        Values for parameters, and constants for ``v``, ``celsius`` and ion variables.
    initial : dict, optional
        Starting values that replace those from the INITIAL block.
    correlation : array, optional
        The correlation matrix of the WHITE_NOISE sources.

    Raises
    ------
    NmodlError
        If the moment equations do not hold for the mechanism.

    Examples
    --------
    >>> moments = dca.mechanism_moments("ou_input", [100]*ms, parameters={"sigma": 2*nA})
    >>> print(moments.variance.round(3))
    [[4.]]
    """
    mechanism = load_mechanism(mechanism)
    times = check_times("times", np.atleast_1d(_in_unit("times", times, _MS)))
    noise = mechanism.noise
    q = np.eye(len(noise)) if correlation is None else check_correlation(correlation, mechanism)
    with in_file(mechanism.file):
        body, moving = _linear_equations(mechanism)
        values = _starting_values(mechanism, parameters, initial)
    n, out = len(moving), Emitter()
    tangents = differentiate(out, body, moving)
    code = tuple(out.statements)

    def affine(t: float, source: str | None) -> np.ndarray:
        """[A | a] with all noise at 0, or with one source at 1."""
        at = values | dict.fromkeys(moving, 0.0) | {"t": t} | {w: float(w == source) for w in noise}
        with in_file(mechanism.file):
            run(code, at)
        rows = [
            [tangents.get(f"{x}'", {}).get(y) for y in moving] + [s.Name(f"{x}'")] for x in moving
        ]
        return np.array([[at.get(getattr(e, "name", ""), 0.0) for e in row] for row in rows])

    def coefficients(t: float) -> tuple[np.ndarray, np.ndarray]:
        drift = affine(t, None)
        spread = np.array([affine(t, w) - drift for w in noise]).reshape(len(noise), n, n + 1)
        if not (np.isfinite(drift).all() and np.isfinite(spread).all()):
            raise ValueError(f"the equations of {mechanism.name} are not finite at t = {t:g} ms")
        return drift, spread

    constant = None if "t" in s.names_in(body) else coefficients(0.0)

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        drift, spread = constant or coefficients(t)
        point, covariance = np.append(y[:n], 1.0), y[n:].reshape(n, n)
        flow, b, kicks = drift[:, :n] @ covariance, spread[:, :, :n], spread @ point
        added = np.einsum("ij,iab,bc,jdc->ad", q, b, covariance, b) + kicks.T @ q @ kicks
        return np.concatenate([drift @ point, (flow + flow.T + added).ravel()])

    start = np.concatenate([[values[x] for x in moving], np.zeros(n * n)])
    distinct, position = np.unique(times, return_inverse=True)
    path = np.tile(start, (len(distinct), 1))
    if n and distinct.size and distinct[-1] > 0:
        # Short steps, so that a pulse in a coefficient is not stepped over.
        longest = np.inf if constant else distinct[-1] / max(1000, len(distinct))
        with np.errstate(over="ignore", invalid="ignore"):
            solution = solve_ivp(
                slope,
                (0, distinct[-1]),
                start,
                "LSODA",
                distinct,
                rtol=1e-11,
                atol=1e-20,
                max_step=longest,
            )
        if not solution.success or not np.isfinite(solution.y).all():
            raise FloatingPointError(f"the moments of {mechanism.name} do not stay finite")
        path = solution.y.T

    variables = mechanism._variables.values()
    states = tuple(x for v in variables if v.role == "state" for x in v.elements)
    columns = np.array([states.index(x) for x in moving], dtype=int)
    mean = np.tile([values[x] for x in states], (len(times), 1))
    covariance = np.zeros((len(times), len(states), len(states)))
    mean[:, columns] = path[position, :n]
    covariance[:, columns[:, None], columns] = path[position, n:].reshape(len(times), n, n)
    return Moments(states, times, mean, covariance)
