"""Joins the compartments of traced branches as Brian2's sections.

Brian2 attaches children only to the end of a section. A branch with a child elsewhere is cut after
the compartment that carries it, and that compartment's far half moves into what follows. That
is for plain Brian2; our cells read the true joints.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from brian2 import Morphology, Quantity, Section, um

from brian2_dca.brian.step.sections import copy_of, walk
from brian2_dca.cable.compartments import Compartments, compartments_of
from brian2_dca.cable.tracing import END, MIDDLE, START, Branch

#: In 1/um: what stands for no resistance, as in Brian2's own `Soma`.
NO_RESISTANCE = 1e-6
#: Brian2's names for the types of section.
TYPES = {"basal": "dend", "apical": "apic"}


class TracedSection(Section):
    """A section whose measures come from all of its traced points, not only from `outline`."""

    #: The true halves, and the true place on the parent's last compartment.
    _joint: tuple[np.ndarray, float] | None = None

    def __init__(
        self,
        outline: np.ndarray,
        measures: Compartments,
        type: str,
        joint: tuple[np.ndarray, float] | None,
    ) -> None:
        x, y, z, diameter = outline.T * um
        super().__init__(diameter, len(outline) - 1, x=x, y=y, z=z, type=type)
        self._outline, self._measures, self._joint = outline, measures, joint

    def copy_section(self) -> TracedSection:
        return TracedSection(self._outline, self._measures, self.type, self._joint)

    def __deepcopy__(self, memo: Any) -> Morphology:
        """The default would need ten frames of the stack for each level of the tree."""
        root = self
        while root.parent is not None:
            root = root.parent
        memo.update({id(section): twin for section, twin in copy_of(root).items()})
        return memo[id(self)]

    @property
    def total_compartments(self) -> int:
        return sum(section.n for section in walk(self))

    @property
    def total_sections(self) -> int:
        return sum(1 for _ in walk(self))

    @property
    def ends_at_centre(self) -> bool:
        return bool(self._measures.halves[-1, 1] == NO_RESISTANCE)

    @property
    def length(self) -> Quantity:
        return self._measures.length * um

    @property
    def area(self) -> Quantity:
        return self._measures.area * um**2

    @property
    def volume(self) -> Quantity:
        return self._measures.volume * um**3

    @property
    def diameter(self) -> Quantity:
        return self._measures.diameter * um

    @property
    def r_length_1(self) -> Quantity:
        return um / self._measures.halves[:, 0]

    @property
    def r_length_2(self) -> Quantity:
        return um / self._measures.halves[:, 1]

    @property
    def distance(self) -> Quantity:
        return self._measures.distance * um

    @property
    def end_distance(self) -> Quantity:
        return self.distance[-1] + self.length[-1] / 2 * (not self.ends_at_centre)


@dataclass(frozen=True)
class _Joint:
    """Where a branch starts: at the end of a section, beyond some resistance."""

    section: TracedSection | None
    end: np.ndarray  # Brian2's coordinates are relative to this
    resistance: float
    distance: float
    at: float = END


def _cut(branch: Branch, n: int, joint: _Joint) -> dict[float, _Joint]:
    """Make a branch's sections, and return the joint for each place on it."""
    whole, length = compartments_of(branch, n), branch.arc[-1]
    carrier = {START: 0, MIDDLE: n // 2, END: n - 1}
    inside = {carrier[child.at] for child in branch.children if child.at != END}
    # As with NEURON's distance(soma(0.5), ...), paths start at the centre of the soma.
    is_origin = joint.section is None and branch.region == "soma"
    start = -whole.distance[n // 2] if is_origin else joint.distance
    whole = replace(whole, distance=np.abs(start + whole.distance))
    outline, first, joints = branch.position(np.linspace(0, 1, n + 1)), 0, {}
    for last in sorted(inside | {n - 1}):
        part = whole.part(first, last + 1)
        part.halves[0, 0] += joint.resistance
        beyond = whole.halves[last, 1] if last in inside else 0.0
        part.halves[-1, 1] = NO_RESISTANCE if last in inside else part.halves[-1, 1]
        true = whole.halves[first : last + 1], joint.at
        kind = TYPES.get(branch.region, branch.region)
        section = TracedSection(outline[first : last + 2] - [*joint.end, 0], part, kind, true)
        if joint.section is not None:
            joint.section.children.add(kind, section, automatic_name=True)
        joint, first = _Joint(section, outline[last + 1, :3], beyond, abs(start + length)), last + 1
        if last == carrier[START]:
            joints[START] = replace(
                joint, resistance=whole.halves[0, 0], distance=abs(start), at=START
            )
        if last == carrier[MIDDLE]:
            joints[MIDDLE] = replace(
                joint, resistance=0.0, distance=whole.distance[last], at=MIDDLE
            )
    return joints | {END: joint}


def sections_of(root: Branch, count: Callable[[Branch], int]) -> TracedSection:
    joints = {root: _Joint(None, np.zeros(3), 0.0, 0.0)}
    for branch in root.walk():
        places = _cut(branch, count(branch), joints[branch])
        joints |= {child: places[child.at] for child in branch.children}
    section: Any = places[END].section
    while section.parent is not None:
        section = section.parent
    return section
