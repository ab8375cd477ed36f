"""From Brian2's morphologies to flat shapes."""

from typing import Any, NamedTuple

import numpy as np
from brian2 import Morphology, Soma

from brian2_dca.brian.cells.regions import SYNONYMS
from brian2_dca.brian.cells.sections import TracedSection
from brian2_dca.brian.step.sections import own_points, walk
from brian2_dca.cable.shape import NO_PARENT, Shape, in_a_row
from brian2_dca.cable.tracing import END, MIDDLE, START

#: The power of a micrometre in the unit of each measure of a traced section.
_POWERS = {"area": 2, "volume": 3, "length": 1, "diameter": 1, "distance": 1}


class _End(NamedTuple):
    """What a section hands on to its children."""

    compartment: int
    at: float  # where a child starts that does not say so itself
    start: tuple[int, float]  # the true place of that compartment's start
    point: np.ndarray
    distance: float
    label: str


def _label(section: Any, inherited: str) -> str:
    """A section's region is its type, or else its name as a child, or else its parent's region."""
    name = section.parent.children.name(section) or "" if inherited != "root" else ""
    inherited = "" if inherited in ("soma", "root") else inherited
    label = section.type or (name.rstrip("0123456789_") if name.strip("LR123456789") else inherited)
    return SYNONYMS.get(label, label)


def _measures(section: Any, start: float) -> dict[str, np.ndarray]:
    if isinstance(section, TracedSection):
        traced = section._measures
        halves = section._joint[0] if section._joint else traced.halves
        found = {name: getattr(traced, name) * 1e-6**power for name, power in _POWERS.items()}
        return found | {"halves": halves * 1e6}
    found = {x: np.asarray(getattr(section, x), float) for x in _POWERS if x != "distance"}
    found["halves"] = 1 / np.column_stack([section.r_length_1, section.r_length_2]).view(np.ndarray)
    steps = found["length"] * (not isinstance(section, Soma))
    return found | {"distance": start + np.cumsum(steps) - steps / 2}


def _centre(root: Any, parts: dict[str, np.ndarray], is_soma: np.ndarray) -> int:
    """A tracing's distances start in the middle of its soma."""
    soma = np.flatnonzero(is_soma)
    if not len(soma) or isinstance(root, Soma):
        return 0
    if isinstance(root, TracedSection):
        return soma[np.argmin(parts["distance"][soma])]
    ends = np.cumsum(parts["length"][soma])
    return soma[np.searchsorted(ends, ends[-1] / 2 * (1 + 1e-9))]


def shape_of(root: Any) -> Shape:
    if not isinstance(root, Morphology):
        raise TypeError(f"expected a Morphology, as load_morphology returns, got {root!r}")
    origin = _End(NO_PARENT, END, (NO_PARENT, END), np.zeros(3), 0.0, "root")
    rows, ends, labels, first = [], dict[Any, _End](), dict[str, int](), 0
    for section in walk(root):
        before, n = origin if section is root else ends[section.parent], section.n
        row, label = _measures(section, before.distance), _label(section, before.label)
        is_traced = isinstance(section, TracedSection) and section._joint is not None
        place = before.compartment, section._joint[1] if is_traced else before.at
        place = before.start if place[1] == START else place
        row["parent"], row["at"] = in_a_row(first, n, *place)
        row["region"] = np.full(n, labels.setdefault(label, len(labels)))
        points = own_points(section)
        if points is None:
            points = np.full((n + 1, 3), 0.0 if isinstance(section, Soma) else np.nan)
        points = points + np.nan_to_num(before.point)
        row["ends"] = np.stack([points[:-1], points[1:]], axis=1)
        rows.append(row)
        first += n
        at = MIDDLE if is_traced and section.ends_at_centre else END
        start = (first - 2, END) if n > 1 else (0, START) if section is root else place
        beyond = row["length"][-1] / 2 * (at == END and not isinstance(section, Soma))
        ends[section] = _End(first - 1, at, start, points[-1], row["distance"][-1] + beyond, label)
    parts = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    centre = _centre(root, parts, parts["region"] == labels.get("soma", -1))
    return Shape(**parts, regions=tuple(labels), centres=np.array([centre]))
