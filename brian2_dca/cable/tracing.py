"""A traced cell as NEURON's Import3d sees it: a tree of branches through 3-D points, in um."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

START, MIDDLE, END = 0.0, 0.5, 1.0
REGIONS = {1: "soma", 2: "axon", 3: "basal", 4: "apical"}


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


def read_with_morphio(text: str, extension: str) -> Any:
    try:
        import morphio
    except ImportError as error:
        raise ImportError(
            "load_morphology needs MorphIO: pip install 'brian2_dca[morphology]'"
        ) from error
    option, silent = (
        morphio.Option.allow_unifurcated_section_change,
        morphio.WarningHandlerCollector(),
    )
    try:
        return morphio.Morphology(
            text.encode("ascii", "replace").decode(), extension, option, silent
        )
    except (morphio.MorphioError, RuntimeError) as error:
        said = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split())
        place = re.search(r"\$STRING\$:(\d+):\w+", said)
        cause = said.replace(place[0], "").strip() if place else said
        cause = cause.replace("Can't iterate past the end", "the file ends before the cell does")
        raise Fault(cause, int(place[1]) if place else None) from None


def branches_of(root: Any, regions: Mapping[int, str]) -> Branch:
    """Convert one of MorphIO's sections with all that hangs on it."""
    made: dict[int, Branch] = {}
    for section in root.iter():
        points = np.column_stack([section.points, section.diameters]).astype(float)
        made[section.id] = branch = Branch(regions[int(section.type)], points)
        if section.id != root.id:
            made[section.parent.id].children.append(branch)
    return made[root.id]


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
