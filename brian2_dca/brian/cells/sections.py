"""Joins the compartments of traced branches as Brian2's sections.

Brian2 attaches children only to the end of a section. A branch with a child elsewhere is cut after
the compartment that carries it, and that compartment's far half moves into what follows.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from brian2 import Quantity, Section, um

from brian2_dca.cable.compartments import Compartments, compartments_of
from brian2_dca.cable.tracing import END, MIDDLE, START, Branch

#: In 1/um: what stands for no resistance, as in Brian2's own `Soma`.
NO_RESISTANCE = 1e-6
#: Brian2's names for the types of section.
TYPES = {"basal": "dend", "apical": "apic"}


class TracedSection(Section):
    """A section whose measures come from all of its traced points, not only from `outline`."""

    def __init__(self, outline: np.ndarray, measures: Compartments, type: str) -> None:
        x, y, z, diameter = outline.T * um
        super().__init__(diameter, len(outline) - 1, x=x, y=y, z=z, type=type)
        self._outline, self._measures = outline, measures

    def copy_section(self) -> TracedSection:
        return TracedSection(self._outline, self._measures, self.type)

    def __deepcopy__(self, memo: Any) -> TracedSection:
        """The default would need ten frames of the stack for each level of the tree."""
        if self.parent is not None and id(self.parent) not in memo:
            copy.deepcopy(self.parent, memo)
            return memo[id(self)]
        memo[id(self)] = twin = self.copy_section()
        for child in self.children:
            twin.children.add(self.children.name(child), copy.deepcopy(child, memo))
        return twin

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
        ends_at_centre = self._measures.halves[-1, 1] == NO_RESISTANCE
        return self.distance[-1] + self.length[-1] / 2 * (not ends_at_centre)


@dataclass(frozen=True)
class _Joint:
    """Where a branch starts: at the end of a section, beyond some resistance."""

    section: TracedSection | None
    end: np.ndarray  # Brian2's coordinates are relative to this
    resistance: float
    distance: float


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
        kind = TYPES.get(branch.region, branch.region)
        section = TracedSection(outline[first : last + 2] - [*joint.end, 0], part, kind)
        if joint.section is not None:
            joint.section.children.add(kind, section, automatic_name=True)
        joint, first = _Joint(section, outline[last + 1, :3], beyond, abs(start + length)), last + 1
        if last == carrier[START]:
            joints[START] = replace(joint, resistance=whole.halves[0, 0], distance=abs(start))
        if last == carrier[MIDDLE]:
            joints[MIDDLE] = replace(joint, resistance=0.0, distance=whole.distance[last])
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
