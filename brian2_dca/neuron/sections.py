"""NEURON's sections as compartments.

The node without area at an end of a section becomes a compartment only if something sits on it or
watches it. It then has no capacitance, and an area that is too small to matter.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.brian.cells.regions import SYNONYMS
from brian2_dca.cable.shape import NO_PARENT, Shape
from brian2_dca.cable.tracing import END, MIDDLE, START

#: In m².
AREA_OF_AN_END = 1e-18
#: As the place of a node in its section, whose segments count from 0 on from the attached end.
ROOT_END, FAR_END = -1, -2

#: A section's name inside NEURON, and a place in it.
Node = tuple[str, int]


def _place(section: Any, x: float) -> int:
    """As `node_of`, but the attached end is `ROOT_END` whether or not it has a parent."""
    if x in (0, 1):
        return ROOT_END if x == section.orientation() else FAR_END
    k = min(int(x * section.nseg), section.nseg - 1)
    return section.nseg - 1 - k if section.orientation() else k


def node_of(segment: Any) -> Node:
    while (place := _place(segment.sec, segment.x)) == ROOT_END and segment.sec.parentseg():
        segment = segment.sec.parentseg()
    return segment.sec.hoc_internal_name(), place


def segments_of(section: Any) -> list[Any]:
    return list(section)[:: -1 if section.orientation() else 1]


def in_order(h: Any) -> Iterator[Any]:
    """Yield the sections cell after cell, each before its children."""
    pending = [x for x in h.allsec() if not x.parentseg()][::-1]
    while pending:
        yield (section := pending.pop())
        pending += section.children()  # which lists the latest first


def _label(section: Any) -> str:
    name = re.sub(r"\[\d+\]", "", section.name()).rpartition(".")[2].rstrip("0123456789_")
    return "" if name.startswith("__nrnsec") else SYNONYMS.get(name, name)


def traced_points(h: Any) -> dict[str, np.ndarray]:
    """Return the ends of each section's segments, in um. This gives all sections 3-D points."""
    h.define_shape()
    found = {}
    for section in h.allsec():
        getters = section.arc3d, section.x3d, section.y3d, section.z3d
        arc, *axes = ([*map(get, range(section.n3d()))] for get in getters)
        places = np.linspace(0, arc[-1], section.nseg + 1)
        found[section.hoc_internal_name()] = np.transpose([np.interp(places, arc, x) for x in axes])
    return found


class _Row(NamedTuple):
    """A compartment, in um and NEURON's other units."""

    parent: int
    at: float
    near: float  # in megohms
    far: float
    area: float
    length: float
    diameter: float
    distance: float
    region: int
    resistivity: float
    capacitance: float


@dataclass
class Places:
    """Where NEURON's nodes are among the compartments. It holds none of NEURON's objects."""

    #: By section: its first compartment, their number, and whether they run from x = 1.
    sections: dict[str, tuple[int, int, bool]] = field(default_factory=dict)
    ends: dict[Node, int] = field(default_factory=dict)

    def of(self, node: Node) -> int:
        """An end that is no compartment stands for its neighbour."""
        first, n, _ = self.sections[node[0]]
        return self.ends.get(node, first + {ROOT_END: 0, FAR_END: n - 1}.get(node[1], node[1]))


class Layout:
    """`segments` has NEURON's segment for each compartment, and `is_end` which have no area."""

    def __init__(self, sections: list[Any], kept: Collection[Node], points: Any) -> None:
        self.places, self.segments = Places(), list[Any]()
        self._rows, self._ends, self._labels = list[_Row](), list[np.ndarray](), {"": 0}
        for section in sections:
            self._add(section, kept, points[section.hoc_internal_name()])
        table: Any = _Row(*np.array(self._rows).T)
        self.is_end = table.length == 0
        self.resistivity, self.capacitance = 1e-2 * table.resistivity, 1e-2 * table.capacitance
        region, parent = table.region.astype(int), table.parent.astype(int)
        centres = self._centres(parent, region == self._labels.get("soma", -1))
        self.shape = Shape(
            parent=parent,
            at=table.at,
            halves=1e6 * np.column_stack([table.near, table.far]) / self.resistivity[:, None],
            area=np.where(self.is_end, AREA_OF_AN_END, 1e-12 * table.area),
            volume=1e-18 * np.pi / 4 * table.diameter**2 * table.length,
            length=1e-6 * table.length,
            diameter=1e-6 * table.diameter,
            distance=1e-6 * np.abs(table.distance),
            ends=1e-6 * np.concatenate(self._ends),
            region=region,
            regions=tuple(self._labels),
            centres=centres,
        )

    @staticmethod
    def _centres(parent: np.ndarray, is_soma: np.ndarray) -> np.ndarray:
        starts = np.flatnonzero(parent == NO_PARENT)
        somata = (np.flatnonzero(x) for x in np.split(is_soma, starts[1:]))
        return starts + [x[len(x) // 2] if len(x) else 0 for x in somata]

    def _joint(self, node: Node) -> tuple[int, float, float]:
        """Return the compartment that has a node, the place in it, and the distance of that."""
        row = self._rows[k := self.places.of(node)]
        at = (
            MIDDLE
            if node in self.places.ends
            else {ROOT_END: START, FAR_END: END}.get(node[1], MIDDLE)
        )
        return k, at, abs(row.distance + (at - MIDDLE) * row.length)

    def _add(self, section: Any, kept: Collection[Node], points: np.ndarray) -> None:
        name, segments, first = section.hoc_internal_name(), segments_of(section), len(self._rows)
        label, step, near_end = _label(section), section.L / len(segments), section.orientation()
        region = self._labels.setdefault(label, len(self._labels))
        parent, at, start = NO_PARENT, END, -section.L / 2 * (label == "soma")
        if section.parentseg():
            parent, at, start = self._joint(node_of(section.parentseg()))
        # NEURON tells only the resistances between nodes.
        gaps = [*(x.ri() for x in segments), section(1 - near_end).ri()]
        gaps[1:-1] = [gap / 2 for gap in gaps[1:-1]]
        for k, x in enumerate(segments):
            sizes = x.area(), step, x.diam, start + (k + 0.5) * step
            self._rows.append(
                _Row(parent, at, gaps[k], gaps[k + 1], *sizes, region, section.Ra, x.cm)
            )
            parent, at = first + k, END
        self.places.sections[name] = first, len(segments), bool(near_end)
        self.segments += segments
        self._ends.append(np.stack([points[:-1], points[1:]], axis=1))
        for place, x, end in [(ROOT_END, near_end, 0), (FAR_END, 1 - near_end, -1)]:
            if (name, place) in kept:
                joint = self._joint((name, place))
                self.places.ends[name, place] = len(self._rows)
                sizes = 0.0, 0.0, segments[end].diam, joint[2]
                self._rows.append(_Row(joint[0], joint[1], 0.0, 0.0, *sizes, 0, section.Ra, 0.0))
                self.segments.append(section(x))
                self._ends.append(points[[end, end]][None])
