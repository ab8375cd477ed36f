"""Reads an SWC file.

MorphIO finds the sections of the neurites. It does not tell where on the soma each one starts, and
refuses many somata and types that NEURON takes. So it gets the checked samples on a plain soma.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from brian2_dca.cable.tracing import (
    END,
    MIDDLE,
    REGIONS,
    START,
    Branch,
    Fault,
    branches_of,
    read_with_morphio,
    sphere,
)

SOMA = 1
#: The types that MorphIO has for others than those of `REGIONS`.
SPARE_TYPES = range(5, 20)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


@dataclass(eq=False)
class Sample:
    line: int
    id: int
    type: int
    point: np.ndarray
    parent: int
    children: list[Sample] = field(default_factory=list)

    @property
    def soma_children(self) -> list[Sample]:
        return [child for child in self.children if child.type == SOMA]


def _samples(text: str) -> Iterator[Sample]:
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("#")[0].replace("\u2212", "-").strip().strip("\x1a\ufeff")
        words = line.split()
        if len(words) < 7 or all(x.endswith((",", ";")) for x in words[:6]):
            words = re.split(r"\s*;\s*" if ";" in line else r"\s*,\s*|\s+", line)
        if not any(words):
            continue
        if len(words) < 7 or not all(map(_NUMBER.fullmatch, words[:7])):
            cause = "expected seven numbers (id, type, x, y, z, radius, parent)"
            raise Fault(f"{cause} or a comment after #, got {line[:80]!r}", number)
        id, kind, x, y, z, radius, parent = map(float, words[:7])
        if not (id.is_integer() and kind.is_integer() and parent.is_integer()):
            raise Fault("the id, the type and the parent must be whole numbers", number)
        if not max(map(abs, (x, y, z, radius))) < 1e9 or radius < 0:
            raise Fault("the radius is negative, or a number is too large", number)
        yield Sample(number, int(id), int(kind), np.array([x, y, z, 2 * radius]), int(parent))


def _tree(text: str) -> list[Sample]:
    """Return the samples with their children, the root first and each after its parent."""
    by_id: dict[int, Sample] = {}
    for sample in sorted(_samples(text), key=lambda sample: sample.id):
        if (first := by_id.setdefault(sample.id, sample)) is not sample:
            raise Fault(f"the id {sample.id} is also that of line {first.line}", sample.line)
    roots = [x for x in by_id.values() if x.parent <= 0 and x.parent not in by_id]
    if not by_id or len(roots) > 1:
        lines = ", ".join(str(root.line) for root in roots[:5])
        raise Fault(
            f"the cell is in pieces, with roots on lines {lines}" if roots else "no samples"
        )
    for sample in (x for x in by_id.values() if x not in roots):
        if sample.parent not in by_id:
            raise Fault(f"no sample has the parent's id {sample.parent}", sample.line)
        if sample.type == SOMA and by_id[sample.parent].type != SOMA:
            raise Fault("the soma hangs on a neurite, but must be the root", sample.line)
        by_id[sample.parent].children.append(sample)
    ordered = []
    while roots:
        ordered.append(roots.pop())
        roots += reversed(ordered[-1].children)
    for sample in sorted(set(by_id.values()).difference(ordered), key=lambda x: x.line):
        raise Fault("this sample's parents lead in a circle", sample.line)
    for sample in ordered:
        if not sample.point[3] and (sample.children or sample.type == SOMA):
            raise Fault("the radius is 0, so no current could pass", sample.line)
    return ordered


def _neurites(samples: list[Sample]) -> list[Branch]:
    """Return the trees of all samples but the soma's, in the order of their first samples."""
    custom = sorted({sample.type for sample in samples} - REGIONS.keys())
    if len(custom) > len(SPARE_TYPES):
        raise Fault(f"{len(custom)} custom types are more than {len(SPARE_TYPES)}")
    types = dict(zip(custom, SPARE_TYPES, strict=False))
    regions = REGIONS | {spare: f"type{kind}".replace("-", "_") for kind, spare in types.items()}
    rows, lines = {}, [f"1 {SOMA} 0 0 0 1 -1"]
    for sample in (x for x in samples if x.type != SOMA):
        row = rows[sample.id] = len(lines) + 1
        numbers = " ".join(map(str, sample.point / [1, 1, 1, 2]))
        lines += [
            f"{row} {types.get(sample.type, sample.type)} {numbers} {rows.get(sample.parent, 1)}"
        ]
    cell = read_with_morphio("\n".join(lines) + "\n", "swc")
    trees = [branches_of(root, regions) for root in cell.root_sections]
    for branch in (x for tree in trees for x in tree.walk()):
        for child in branch.children:
            if (child.points[0] != branch.points[-1]).any():  # a step in the diameter has an area
                child.points = np.vstack([branch.points[-1], child.points])
    return trees


def _is_sphere(root: Sample, count: int) -> bool:
    """Whether the soma is one sample, or three in the manner of NeuroMorpho.Org."""
    sides = root.soma_children
    if (
        count != 3
        or len(sides) != 2
        or any(x.children or x.point[3] != root.point[3] for x in sides)
    ):
        return count == 1
    length = sum(np.linalg.norm(side.point - root.point) for side in sides)
    return bool(abs(length / root.point[3] - 1) < 0.01)


def _soma(root: Sample, count: int) -> tuple[Branch, dict[Sample, tuple[Branch, float]]]:
    """Return the soma, and the place of each of its samples."""
    if _is_sphere(root, count):
        soma = sphere(root.point)
        return soma, {root: (soma, MIDDLE)}
    places: dict[Sample, tuple[Branch, float]] = {}
    pending = [(root, child) for child in root.soma_children]
    for fork, first in pending:
        chain = [fork, first]
        while len(following := chain[-1].soma_children) == 1:
            chain += following
        pending += [(chain[-1], child) for child in following]
        branch = Branch("soma", np.array([sample.point for sample in chain]))
        if fork in places:
            parent, branch.at = places[fork]
            parent.children.append(branch)
        places.setdefault(fork, (branch, START))
        places |= dict.fromkeys(chain[1:], (branch, MIDDLE)) | {chain[-1]: (branch, END)}
    return places[root][0], places


def _attach(tree: Branch, sample: Sample, at: float, is_second: bool) -> None:
    """A neurite starts at its own first sample, or at the soma's, by Import3d's rules."""
    if len(tree.points) == 1 and len(tree.children) > 1 and not is_second:
        first, *others = tree.children
        for other in others:
            other.at = START
        tree.points, tree.children = first.points, first.children + others
    starts_apart = len(sample.soma_children) > 1 or at == MIDDLE
    if not starts_apart or len(tree.points) == 1 and at != START:
        tree.points = np.vstack([[*sample.point[:3], tree.points[0, 3]], tree.points])
    tree.at = at


def read_swc(text: str) -> Branch:
    samples = _tree(text)
    trees, in_soma = _neurites(samples), {x.id: x for x in samples if x.type == SOMA}
    if not in_soma:
        return trees[0]
    soma, places = _soma(samples[0], len(in_soma))
    second = sorted(sample.id for sample in samples)[1:2]
    firsts = (x for x in samples if x.type != SOMA and x.parent in in_soma)
    for first, tree in zip(firsts, trees, strict=True):
        branch, at = places[in_soma[first.parent]]
        _attach(tree, in_soma[first.parent], at, first.id in second)
        branch.children.append(tree)
    return soma
