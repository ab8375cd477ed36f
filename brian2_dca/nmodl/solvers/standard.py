"""What a mechanism needs from outside, and the values that NEURON and Arbor give by default."""

from typing import Any

import numpy as np

from brian2_dca.nmodl.analysis.builtins import draw_counter
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.solvers.lowering import lower

#: In mV, mM and degrees Celsius.
STANDARD_VALUES = {
    "v": -65.0,
    "celsius": 6.3,
    "ena": 50.0,
    "nai": 10.0,
    "nao": 140.0,
    "ek": -77.0,
    "ki": 54.4,
    "ko": 2.5,
    "eca": 132.4579341637009,
    "cai": 5e-5,
    "cao": 2.0,
}
STANDARD_VALUES |= {f"{ion}d": STANDARD_VALUES[f"{ion}i"] for ion in ("na", "k", "ca")}
CONCENTRATIONS = ("inside", "outside", "diffusive")


def pools_of(mechanism: Mechanism) -> list[str]:
    """The concentrations that a mechanism writes."""
    return [
        x for x, ion in mechanism._ions.items() if ion.written and ion.quantity in CONCENTRATIONS
    ]


def writes_ions(mechanism: Mechanism) -> bool:
    """Whether it writes a concentration or a reversal potential."""
    return any(ion.written and ion.quantity != "current" for ion in mechanism._ions.values())


def is_assigned(mechanism: Mechanism, name: str) -> bool:
    return any(name in phase.outputs for phase in lower(mechanism).phases.values())


def draws_numbers(mechanism: Mechanism) -> bool:
    return bool(mechanism.noise or mechanism._random or is_assigned(mechanism, draw_counter(0)))


def needs_value(mechanism: Mechanism, name: str) -> bool:
    """Whether the mechanism can read this input or ion variable before it has written it."""
    ion = mechanism._ions.get(name)
    if ion and ion.quantity == "current" and ion.written:
        return False  # without other mechanisms, the ion's total current is this one's
    phases = lower(mechanism).phases
    if name in phases["initial"].outputs:
        return name in phases["initial"].inputs
    return any(name in phase.inputs for phase in phases.values())


def check_correlation(correlation: Any, mechanism: Mechanism) -> np.ndarray:
    """Check the correlation matrix of the WHITE_NOISE sources, and return it as an array."""
    n = len(mechanism.noise)
    matrix = np.array(correlation, dtype=float)
    if not n or matrix.shape != (n, n):
        raise ValueError(
            f"correlation must have one row and column for each of the {n} WHITE_NOISE sources of "
            f"{mechanism.name} {mechanism.noise}, got shape {matrix.shape}"
        )
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > 1e-12:
        raise ValueError(f"correlation must be finite and symmetric, got {matrix.tolist()}")
    if np.abs(np.diag(matrix) - 1).max() > 1e-12:
        raise ValueError(f"correlation must have ones on its diagonal, got {np.diag(matrix)}")
    if np.linalg.eigvalsh(matrix)[0] < -1e-12:
        raise ValueError(f"correlation must be positive semidefinite, got {matrix.tolist()}")
    return matrix
