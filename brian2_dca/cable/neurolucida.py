"""Reads a Neurolucida text file.

It is a sequence of nested lists, of which the first item tells the kind: a number starts a point, a
string a contour, a word a property or a marker, and another list a tree, a fork or a label.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from brian2_dca.cable.outlines import soma_of
from brian2_dca.cable.tracing import END, LARGEST, MIDDLE, NUMBER, Branch, Fault, number, region_of

_TOKEN = re.compile(
    rf"""(?P<number>{NUMBER}) | (?P<open>[(<]) | (?P<close>[)>]) | (?P<line>\n) | ;.*
    | "(?P<text>[^"\n]*|[^"()]*)" | (?P<word>\||[^\s(),|<>";\x00\x1a\ufeff]+) | (?P<quote>")""",
    re.VERBOSE | re.IGNORECASE,
)
_TREES = {"axon": "axon", "dendrite": "basal", "apical": "apical"}
_SOMA = re.compile("Cell ?Body|Soma", re.IGNORECASE)


class Text(str):
    """A string in quotes. A plain `str` is a word, in lower case."""


@dataclass
class Group:
    line: int
    is_spine: bool = False
    items: list[Any] = field(default_factory=list)

    @property
    def head(self) -> Any:
        return self.items[0] if self.items else ""

    @property
    def groups(self) -> list["Group"]:
        return [x for x in self.items if isinstance(x, Group) and not x.is_spine]

    @property
    def marks(self) -> list[str]:
        return [x.head for x in self.groups if type(x.head) is str]

    @property
    def has_text(self) -> bool:
        """A contour has its name, and a label its words."""
        return any(isinstance(x, Text) for x in self.items)

    @property
    def is_point(self) -> bool:
        """One whose first number is misspelt counts too, so that it is not taken for a property."""
        numbers = [isinstance(x, float) for x in self.items]
        return isinstance(self.head, float) or type(self.head) is str and numbers[1:] == [True] * 3


def _groups(text: str) -> list[Group]:
    line, stack = 1, [Group(1)]
    for token in _TOKEN.finditer(text.replace("\u2212", "-")):
        match token.lastgroup:
            case "number":
                stack[-1].items.append(number(token[0]))
            case "open":
                stack.append(Group(line, token[0] == "<"))
                stack[-2].items.append(stack[-1])
            case "close" if len(stack) == 1 and "(" not in re.sub(";.*", "", text[token.end() :]):
                break  # some programs close the whole file
            case "close":
                if len(stack) == 1 or stack.pop().is_spine != (token[0] == ">"):
                    raise Fault(f"this {token[0]!r} closes nothing", line)
            case "line":
                line += 1
            case "text":
                stack[-1].items.append(Text(token["text"]))
                line += token[0].count("\n")
            case "word":
                stack[-1].items.append(token[0].lower())
            case "quote":
                raise Fault("a string is not closed", line)
    if len(stack) > 1:
        raise Fault("the file ends before the bracket on this line is closed", stack[-1].line)
    return stack[0].groups


def _point(group: Group) -> list[float]:
    """Its x, y, z and diameter may be followed by the name of a slice, and by a curve's handle."""
    count = next((k for k, x in enumerate(group.items) if not isinstance(x, float)), None)
    numbers, rest = group.items[:count], group.items[count:] if count is not None else []
    if not 2 <= len(numbers) <= 4 or any(isinstance(x, float) or len(numbers) < 4 for x in rest):
        found = " ".join(f"{x:g}" if isinstance(x, float) else str(x)[:20] for x in group.items[:9])
        raise Fault(f"expected a point (x y z diameter), got ({found})", group.line)
    if not max(map(abs, numbers)) < LARGEST:
        raise Fault("a number is too large", group.line)
    return [*numbers, 0.0, 0.0][:4]


def _arms(fork: Group) -> Iterator[list[Group]]:
    """Yield each arm's points and forks, without markers, labels, contours and spines."""
    arm: list[Group] = []
    for item in fork.items:
        if isinstance(item, float):
            raise Fault(f"the number {item:g} is in no point of this list", fork.line)
        if item == "|":
            yield arm
            arm = []
        elif isinstance(item, Group) and not item.is_spine:
            is_fork = isinstance(item.head, Group) or item.head == "|"
            if item.is_point or is_fork and not item.has_text and "closed" not in item.marks:
                arm.append(item)
    yield arm


def _trees(group: Group) -> list[Branch]:
    region = next((_TREES[x] for x in group.marks if x in _TREES), region_of(0))
    pending = [(group, trunk := Branch(region, np.empty((0, 4))))]
    for fork, parent in pending:
        for arm in _arms(fork):
            points = [_point(x) for x in arm if x.is_point]
            for late in (x for x in arm[len(points) :] if x.is_point):
                raise Fault("a branch goes on after its fork", late.line)
            branch = parent
            if points:
                if parent is not trunk and points[0][:3] != [*parent.points[-1, :3]]:
                    points.insert(0, [*parent.points[-1, :3], points[0][3]])
                parent.children.append(branch := Branch(region, np.array(points)))
                branch.at = MIDDLE if parent is trunk else END
            pending += [(x, branch) for x in arm if not x.is_point]
    return trunk.children


def _objects(text: str) -> Iterator[Group]:
    """Yield the contours and the trees."""
    pending = _groups(text)[::-1]
    while pending:
        if isinstance((group := pending.pop()).head, float):
            raise Fault("this point is in no tree and no contour", group.line)
        if group.head == "set":
            pending += reversed(group.groups)
        elif isinstance(group.head, Text) or isinstance(group.head, Group) and not group.has_text:
            yield group


def read_neurolucida(text: str, needs_axon: bool) -> Branch:
    named, marked, trees = list[np.ndarray](), list[np.ndarray](), []
    for group in _objects(text):
        is_named = isinstance(group.head, Text) and _SOMA.fullmatch(group.head.strip())
        if is_named or "cellbody" in group.marks:
            outline = np.array([_point(x)[:3] for x in group.groups if x.is_point])
            (named if is_named else marked).extend([outline] * (len(outline) > 2))
        elif not group.has_text and "closed" not in group.marks:
            trees += _trees(group) if needs_axon or "axon" not in group.marks else []
    if not (named or marked):
        if len(trees) != 1:
            cause = "no contour of three points or more that is marked (CellBody)"
            raise Fault(f"there are {len(trees)} trees, and {cause}")
        return trees[0]
    soma = soma_of(named or marked)
    soma.children = trees
    return soma
