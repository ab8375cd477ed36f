"""Reads an SWC file into the sections that NEURON's Import3d makes of it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from brian2_dca.cable.tracing import (
    END,
    LARGEST,
    MIDDLE,
    NUMBER,
    START,
    Branch,
    Fault,
    number,
    region_of,
    sphere,
)

SOMA, AXON = 1, 2
#: Columns of fixed width run into each other where a number is negative.
_ROWS = [
    re.compile(gap.join([f"({NUMBER})"] * 7) + f"(?:$|{end})", re.ASCII | re.IGNORECASE)
    for gap, end in [
        (r"(?:\s+|(?=[-+]))", r"[\s;]|,(?!\d)"),
        (r"\s*;\s*", r"[\s;]"),
        (r"\s*,\s*", r"[\s,;]"),
    ]
]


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

    def descendants(self) -> Iterator[Sample]:
        """Itself comes first, and each sample before its children."""
        pending = [self]
        while pending:
            yield (sample := pending.pop())
            pending += reversed(sample.children)


def _is_title(line: str) -> bool:
    return not re.match(r"\W*\d", line) and len(re.findall(r"(?<![\w.])\d[\d.]*", line)) < 6


def _samples(text: str) -> Iterator[Sample]:
    text = re.sub('["\x1a\ufeff\0]', "", text).replace("\u2212", "-").replace("\xa0", " ")
    lines = [x.partition("#")[0].strip() for x in text.split("\n")]
    filled = [k for k, line in enumerate(lines) if not _is_title(line)]
    for k in range(filled[0], filled[-1] + 1) if filled else ():
        if not lines[k].strip(" \t,;"):
            continue
        if not (row := next(filter(None, (x.match(lines[k]) for x in _ROWS)), None)):
            cause = "expected seven numbers (id, type, x, y, z, radius, parent)"
            raise Fault(f"{cause} or a comment after #, got {lines[k][:80]!r}", k + 1)
        id, kind, x, y, z, radius, parent = map(number, row.groups())
        if not (id.is_integer() and kind.is_integer() and parent.is_integer()):
            raise Fault("the id, the type and the parent must be whole numbers", k + 1)
        if not max(map(abs, (x, y, z, radius))) < LARGEST:
            raise Fault("a number is too large", k + 1)
        yield Sample(k + 1, int(id), int(kind), np.array([x, y, z, 2 * radius]), int(parent))


def _tree(text: str, needs_axon: bool) -> list[Sample]:
    """Return the samples with their children, the root first and each after its parent."""
    by_id: dict[int, Sample] = {}
    for sample in sorted(_samples(text), key=lambda sample: sample.id):
        if (first := by_id.setdefault(sample.id, sample)) is not sample:
            raise Fault(f"the id {sample.id} is also that of line {first.line}", sample.line)
    roots = []
    for sample in by_id.values():
        if sample.parent in by_id and sample.parent != sample.id:
            by_id[sample.parent].children.append(sample)
        else:
            roots.append(sample)
    pieces = [[*root.descendants()] for root in roots]
    for sample in sorted(set(by_id.values()).difference(*pieces), key=lambda x: x.line):
        raise Fault("this sample's parents lead in a circle", sample.line)
    cell = [x for x in pieces if any(sample.type != AXON for sample in x)] or pieces
    pieces = pieces if needs_axon else cell
    hint = "; if the axon does not matter, replace it with axon=" * (len(cell) < len(pieces))
    for root, *_ in pieces:
        if root.parent > 0 and root.parent != root.id:
            raise Fault(f"no sample has the parent's id {root.parent}{hint}", root.line)
    if len(pieces) != 1:
        lines = ", ".join(str(piece[0].line) for piece in pieces[:5])
        cause = f"the cell is in pieces, with roots on lines {lines}{hint}"
        raise Fault(cause if pieces else "no samples")
    for sample in (x for x in pieces[0] if needs_axon or x.type != AXON):
        if sample.point[3] < 0:
            raise Fault("the radius is negative", sample.line)
        if not sample.point[3] and sample.children and sample.type != SOMA:
            raise Fault("the radius is 0, so no current could pass", sample.line)
    return pieces[0]


def _is_sphere(root: Sample, count: int) -> bool:
    """Whether the soma is one sample, or three in the manner of NeuroMorpho.Org."""
    sides = root.soma_children
    if (
        count != 3
        or len(sides) != 2
        or any(x.children or x.point[3] != root.point[3] for x in sides)
    ):
        return not sides
    length = sum(np.linalg.norm(side.point - root.point) for side in sides)
    return bool(abs(length - root.point[3]) < 0.01 * root.point[3])


def _chain(first: Sample) -> list[Sample]:
    """A section ends at a fork or a change of type. Neurites do not end one of the soma."""
    chain = [first]
    while True:
        following = chain[-1].soma_children if first.type == SOMA else chain[-1].children
        if len(following) != 1 or following[0].type != first.type:
            return chain
        chain += following


def _start_on_soma(tree: Branch, sample: Sample, is_second: bool) -> None:
    """A neurite starts at its own first sample, or at the soma's, by Import3d's rules."""
    tree.points = tree.points[1:]
    forks = len(tree.children) > 1 and tree.children[0].region == tree.region
    if len(tree.points) == 1 and forks and not is_second:
        first, *others = tree.children
        for other in others:
            other.at = START
        tree.points, tree.children = first.points, first.children + others
    starts_apart = len(sample.soma_children) > 1 or tree.at == MIDDLE
    if not starts_apart or len(tree.points) == 1 and tree.at != START:
        tree.points = np.vstack([[*sample.point[:3], tree.points[0, 3]], tree.points])


def read_swc(text: str, needs_axon: bool) -> Branch:
    root, *others = samples = _tree(text, needs_axon)
    places: dict[Sample, tuple[Branch, float]] = {}
    if root.type != SOMA:
        places[root] = Branch(region_of(root.type), root.point[None]), END
    elif _is_sphere(root, sum(sample.type == SOMA for sample in samples)):
        places = dict.fromkeys([root, *root.soma_children], (sphere(root.point), MIDDLE))
    parents = {child: sample for sample in samples for child in sample.children}
    # The soma comes first, since a neurite may hang on any of its samples.
    in_soma = {root} if root.type == SOMA else set()
    for sample in (x for x in others if x.type == SOMA and parents[x] in in_soma):
        in_soma.add(sample)
    neurites = []
    for first in sorted(others, key=lambda sample: sample not in in_soma):
        if first in places:
            continue
        parent, chain = parents[first], _chain(first)
        branch = Branch(region_of(first.type), np.array([x.point for x in (parent, *chain)]))
        if parent in places:
            carrier, branch.at = places[parent]
            carrier.children.append(branch)
        places.setdefault(parent, (branch, START))
        places |= dict.fromkeys(chain, (branch, MIDDLE)) | {chain[-1]: (branch, END)}
        neurites += [(branch, first)] * (parent.type == SOMA != first.type)
    second = sorted(sample.id for sample in samples)[1:2]
    for branch, first in reversed(neurites):
        _start_on_soma(branch, parents[first], first.id in second)
    return places[root][0]
