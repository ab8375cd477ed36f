"""What Brian2's morphologies tell only by recursion, which fails for a deep tree."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from brian2 import Morphology, Soma


def walk(root: Morphology) -> Iterator[Morphology]:
    """Yield the sections in the order of their compartments."""
    pending = [root]
    while pending:
        yield (section := pending.pop())
        pending += reversed(list(section.children))


def copy_of(root: Morphology) -> dict[Morphology, Morphology]:
    """Return the copy of each section of a tree."""
    copies = {section: object.__new__(type(section)) for section in walk(root)}
    for section, twin in copies.items():
        vars(twin).update(vars(section))
        Morphology.__init__(twin, section.n, section.type)  # without a parent or children
    for section, twin in copies.items():
        for child in section.children:
            twin.children.add(section.children.name(child), copies[child])
    return copies


def own_points(section: Any) -> np.ndarray | None:
    """Return the ends of the compartments, from the end of the parent, if they have coordinates."""
    if section._x is None:
        return None
    points = np.column_stack([np.asarray(x) for x in (section._x, section._y, section._z)])
    if isinstance(section, Soma):
        return points[[0, 0]]
    return np.linspace(points[0], points[-1], section.n + 1) if len(points) == 2 else points


def has_coordinates(root: Morphology) -> bool:
    return any(section._x is not None for section in walk(root))
