"""The compartments of one or more cells, as flat arrays in SI units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from brian2_dca.cable.tracing import END

NO_PARENT = -1


@dataclass(frozen=True)
class Shape:
    """One value or row for each compartment. A parent comes before its children.

    A compartment's near half leads to the place `at` of its parent: its `START`, `MIDDLE` or `END`.
    Only a root has children at its start.
    """

    parent: np.ndarray
    at: np.ndarray
    halves: np.ndarray  # the axial resistances of the near and far half, over the resistivity
    area: np.ndarray
    volume: np.ndarray
    length: np.ndarray
    diameter: np.ndarray
    distance: np.ndarray
    ends: np.ndarray  # compartment, near or far, axis; NaN without coordinates
    region: np.ndarray  # indices into `regions`
    regions: tuple[str, ...]
    #: For each cell: the middle of its soma, or else its first compartment.
    centres: np.ndarray

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def starts(self) -> np.ndarray:
        """Where each cell's compartments start, and where the last one's end."""
        return np.append(np.flatnonzero(self.parent == NO_PARENT), len(self))

    @property
    def cell(self) -> np.ndarray:
        return np.cumsum(self.parent == NO_PARENT) - 1

    def by_region(self) -> dict[str, np.ndarray]:
        return {x: np.flatnonzero(self.region == k) for k, x in enumerate(self.regions) if x}


def joined(shapes: Sequence[Shape]) -> Shape:
    """Return the cells of all, one after another."""
    regions = tuple(dict.fromkeys(name for shape in shapes for name in shape.regions))
    codes = {x: np.array([*map(regions.index, x)]) for x in {shape.regions for shape in shapes}}
    offsets = np.cumsum([0, *map(len, shapes[:-1])])
    names = (field.name for field in fields(Shape) if field.name != "regions")
    parts = {name: np.concatenate([getattr(x, name) for x in shapes]) for name in names}
    parts["region"] = np.concatenate([codes[x.regions][x.region] for x in shapes])
    parts["parent"] += np.repeat(offsets, [*map(len, shapes)]) * (parts["parent"] != NO_PARENT)
    parts["centres"] += np.repeat(offsets, [len(x.centres) for x in shapes])
    return Shape(**parts, regions=regions)


def in_a_row(first: int, n: int, parent: int, at: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `parent` and `at` for a section of `n` compartments from `first` on."""
    parents, places = np.arange(first - 1, first + n - 1), np.full(n, END)
    parents[0], places[0] = parent, at
    return parents, places
