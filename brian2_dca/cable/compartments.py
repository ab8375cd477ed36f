"""Cuts a traced branch into compartments of equal length, with NEURON's measures."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from brian2_dca.cable.tracing import Branch, Fault

#: In um: the diameter of a tip that is traced with none.
THINNEST = 1e-6


@dataclass(frozen=True)
class Compartments:
    """One value or row for each, in um. `halves` are axial resistances over resistivity."""

    length: np.ndarray
    area: np.ndarray
    volume: np.ndarray
    diameter: np.ndarray
    halves: np.ndarray
    distance: np.ndarray

    def part(self, start: int, stop: int) -> Compartments:
        return Compartments(*(values[start:stop].copy() for values in vars(self).values()))


def _cones(length: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the area, volume, integrated diameter and resistance of truncated cones."""
    area = np.pi * (first + last) / 2 * np.hypot(length, (last - first) / 2)
    volume = np.pi * length * (first**2 + first * last + last**2) / 12
    return np.array([area, volume, length * (first + last) / 2, 4 / np.pi * length / first / last])


def compartments_of(branch: Branch, n: int) -> Compartments:
    """The distances are from the branch's start."""
    arc, widths = branch.arc, branch.points[:, 3].astype(np.float32).astype(float)
    if not (widths[: None if branch.children else -1] > 0).all() or widths[-1] < 0:
        raise Fault(f"{branch.describe()} has a diameter of {widths.min():g}")
    widths = np.maximum(widths, THINNEST)
    whole = np.cumsum(_cones(np.diff(arc), widths[:-1], widths[1:]), axis=1)
    whole = np.pad(whole, [(0, 0), (1, 0)])
    cuts = np.linspace(0, arc[-1], 2 * n + 1)[1:-1]
    k = np.searchsorted(arc, cuts, side="right") - 1
    inner = whole[:, k] + _cones(cuts - arc[k], widths[k], np.interp(cuts, arc, widths))
    halves = np.diff(np.hstack([whole[:, :1], inner, whole[:, -1:]])).reshape(4, n, 2)
    (area, volume, width), length = halves[:3].sum(axis=2), np.full(n, arc[-1] / n)
    return Compartments(length, area, volume, width / length, halves[3], cuts[::2])
