"""A traced cell as NEURON's Import3d sees it: a tree of branches through 3-D points, in um."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

START, MIDDLE, END = 0.0, 0.5, 1.0
REGIONS = {1: "soma", 2: "axon", 3: "basal", 4: "apical"}
#: What C's scanf reads as a number, and so Import3d.
NUMBER = (
    r"[-+]?(?:0x[\da-f]+(?:\.[\da-f]*)?(?:p[-+]?\d{1,2})?|(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)"
)
#: In um: no coordinate is so large.
LARGEST = 1e9


def number(text: str) -> float:
    return float.fromhex(text[:200]) if "x" in text.lower() else float(text)


def region_of(type: int) -> str:
    return REGIONS.get(type, f"type{type}".replace("-", "_"))


class Fault(Exception):
    """What is wrong with a file, and on which line if that is known."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(f"line {line}: {cause}" if line else cause)


@dataclass(eq=False)
class Branch:
    """Each row of `points` is x, y, z and the diameter. It starts `at` a place on its parent."""

    region: str
    points: np.ndarray
    at: float = END
    children: list[Branch] = field(default_factory=list)

    @property
    def arc(self) -> np.ndarray:
        # In single precision, as in NEURON, so that a round length stays round.
        steps = np.diff(self.points[:, :3].astype(np.float32), axis=0).astype(float)
        return np.append(0.0, np.cumsum(np.linalg.norm(steps, axis=1)))

    def position(self, places: Any) -> np.ndarray:
        """Return the rows of `points` at some fractions of the length."""
        arc = self.arc
        return np.transpose([np.interp(places * arc[-1], arc, x) for x in self.points.T])

    def walk(self) -> Iterator[Branch]:
        """Parents come before their children, which may be changed on the way."""
        pending = [self]
        while pending:
            yield (branch := pending.pop())
            pending += reversed(branch.children)

    def describe(self) -> str:
        return "the {} section that starts at ({:g}, {:g}, {:g})".format(
            self.region, *self.points[0]
        )


def sphere(point: np.ndarray) -> Branch:
    """A cylinder that is as long as it is wide has the area of the sphere."""
    return Branch("soma", point + np.outer([-0.5, 0, 0.5], [point[3], 0, 0, 0]))


def without_empty_branches(root: Branch) -> Branch:
    """Drop the branches that have no length. Their children take their place."""
    while not root.arc[-1]:
        if root.region == "soma" or not root.children:
            raise Fault(f"{root.describe()} has no length")
        root, *others = root.children
        for other in others:
            other.at = START
        root.children += others
    for branch in root.walk():
        pending, branch.children = branch.children[::-1], []
        while pending:
            child = pending.pop()
            # The start of a branch is the very place where it is attached.
            moved = [x for x in child.children if x.at == START or not child.arc[-1]]
            child.children = [x for x in child.children if x not in moved]
            for grandchild in reversed(moved):
                grandchild.at = child.at
                pending.append(grandchild)
            if child.arc[-1]:
                branch.children.append(child)
    return root


def rooted_at_soma(root: Branch) -> Branch:
    """Turn round the branches between the root and the first soma, if that is another branch."""
    parents = {child: branch for branch in root.walk() for child in branch.children}
    path = [next((x for x in root.walk() if x.region == "soma"), root)]
    while path[-1] in parents:
        path.append(parents[path[-1]])
    for child, parent in itertools.pairwise(path):
        parent.children.remove(child)
        parent.points = parent.points[::-1]
        for other in parent.children:
            other.at = START
    for child, parent in itertools.pairwise(path):
        parent.at = START if child is path[0] else END
        child.children.append(parent)
    return path[0]
