"""The potential that membrane currents make in a uniform medium, by the line-source approximation.

Each compartment's current leaves evenly along its axis (Holt and Koch 1999). An electrode inside a
compartment counts as on its surface. A compartment without length is a point.
"""

import math

import numpy as np

from brian2_dca.jit import inline, kernel
from brian2_dca.jit.intrinsics import unsigned


@inline
def _mean_closeness(x: float, y: float, z: float, reach: np.ndarray, radius: float) -> float:
    """Return the mean of 1/distance from a point to the line from -`reach` to `reach`."""
    half, square = math.sqrt(reach[0] ** 2 + reach[1] ** 2 + reach[2] ** 2), x * x + y * y + z * z
    if half == 0.0:
        return 1.0 / max(math.sqrt(square), radius)
    along = abs(x * reach[0] + y * reach[1] + z * reach[2]) / half
    across = max(square - along * along, radius * radius if along < half + radius else 0.0)
    far, near = math.sqrt((along + half) ** 2 + across), math.sqrt((along - half) ** 2 + across)
    # The ends are the foci of an ellipsoid, on which the potential is constant.
    return math.atanh(2.0 * half / (far + near)) / half


@kernel
def find_weights(
    weights: np.ndarray,
    electrodes: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    reaches: np.ndarray,
    radii: np.ndarray,
    first: int,
    sigma: float,
) -> int:
    """The compartments start at `first` in x, y and z. Return 1 + one that has no place."""
    for e in range(len(electrodes)):
        for k in range(len(radii)):
            c, place = first + k, electrodes[e]
            gaps = place[0] - x[c], place[1] - y[c], place[2] - z[c]
            closeness = _mean_closeness(gaps[0], gaps[1], gaps[2], reaches[k], radii[k])
            weights[e, k] = closeness / (4.0 * math.pi * sigma)
            if not math.isfinite(closeness):
                return 1 + c
    return 0


@kernel(fastmath={"reassoc"})
def measure(potentials: np.ndarray, weights: np.ndarray, currents: np.ndarray, first: int) -> int:
    for e in range(len(weights)):
        total = 0.0
        for k in range(unsigned(weights.shape[1])):
            total += weights[e, k] * currents[unsigned(first) + k]
        potentials[e] = total
    return 0
