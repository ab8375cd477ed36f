"""Checked positions, with or without units, and the pairs of them that are near each other."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from brian2_dca.checks import check_real
from brian2_dca.quantities import number_and_unit, with_unit

#: A distance or a time that equals its limit on paper is within it.
ROUNDING = 1 + 1e-9
#: This bounds the scratch memory of a search.
PAIRS_AT_ONCE = 2**21


class Space:
    """`points` has a row for each position, and `box` the period of each axis, or 0 for none."""

    def __init__(self, positions: Any, box: Any = None) -> None:
        self.unit = number_and_unit("positions", positions)[1]
        self.points = self._rows("positions", positions)
        self.box = np.zeros(self.points.shape[1])
        if box is not None:
            sides = self._numbers("box", box)
            if sides.shape not in ((), self.box.shape) or not (sides > 0).all():
                raise ValueError(
                    f"box must be a positive length, or one for each axis, got {box!r}"
                )
            self.box[:] = np.where(np.isinf(sides), 0, sides)

    def _numbers(self, name: str, value: Any) -> np.ndarray:
        numbers, unit = number_and_unit(name, value)
        if (theirs := getattr(unit, "dim", "none")) != (ours := getattr(self.unit, "dim", "none")):
            raise TypeError(f"the unit of {name} is {theirs}, but that of the positions is {ours}")
        return numbers

    def _rows(self, name: str, value: Any) -> np.ndarray:
        points = self._numbers(name, value)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not 1 <= len(points) < 2**31:
            raise ValueError(
                f"{name} must have a row of 1 to 3 coordinates for each neuron, "
                f"got shape {np.shape(value)}"
            )
        for row in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
            raise ValueError(f"{name} must be finite, but row {row} is {points[row]}")
        return np.array(points, order="C")

    def other_points(self, name: str, positions: Any) -> np.ndarray:
        points = self._rows(name, positions)
        if points.shape[1] != len(self.box):
            raise ValueError(f"{name} must have {len(self.box)} coordinates, as the positions do")
        return points

    def length(self, name: str, value: Any) -> float:
        return check_real(name, self._numbers(name, value), positive=True)

    def with_unit(self, lengths: np.ndarray) -> Any:
        return with_unit(lengths, self.unit)

    def _tree(self, points: np.ndarray) -> Any:
        from scipy.spatial import KDTree

        if not self.box.any():
            return KDTree(points)
        wrapped, sides = points.copy(), self.box[is_periodic := self.box > 0]
        wrapped[:, is_periodic] = points[:, is_periodic] % sides % sides  # -1e-20 % 1 is 1
        return KDTree(wrapped, boxsize=self.box)

    def local_order(self) -> np.ndarray:
        """Return an order of the points in which neighbours are mostly close together."""
        return self._tree(self.points).indices

    def distances(
        self, sources: np.ndarray, targets: np.ndarray, radius: float
    ) -> Iterator[tuple[int, sparse.csr_array]]:
        """Yield those within the radius, 0 too, as blocks of sorted rows with their offsets."""
        tree, radius = self._tree(targets), radius * ROUNDING
        counts = tree.query_ball_point(sources, radius, return_length=True)
        starts = np.flatnonzero(np.diff((np.cumsum(counts) - counts) // PAIRS_AT_ONCE, prepend=-1))
        for first, last in itertools.pairwise([*starts.tolist(), len(sources)]):
            block = self._tree(sources[first:last])
            pairs = block.sparse_distance_matrix(tree, radius, output_type="ndarray")
            places = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
            yield first, sparse.csr_array((pairs["v"], places), shape=(last - first, len(targets)))
