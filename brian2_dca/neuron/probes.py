"""Finds out what NEURON does not tell: where pointers point, and what is played into what.

Each probe puts numbers that occur nowhere else into variables or vectors, and looks where they turn
up. That ruins the model, so they run in a copy of the process.
"""

from __future__ import annotations

import contextlib
import ctypes
import io
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from brian2_dca.brian.cells.blueprint import CELLS, Variable
from brian2_dca.neuron.inventory import Kind, ion_variables
from brian2_dca.neuron.sections import Node, node_of

#: Variables get marks from here on, in steps of `MARK_STEP`: a plausible voltage.
FIRST_MARK, MARK_STEP = -63.0 - 2.0**-10, 2.0**-36
#: Vector k gets the mark (`FIRST_VECTOR` + k) * `VECTOR_STEP`: a time within the first half step,
#: which NEURON's six printed digits tell.
FIRST_VECTOR, VECTOR_STEP = 100_000, 1e-11


class Element(NamedTuple):
    """One value of the model. `place` is a node for `CELLS`, and else the instance's number."""

    variable: Variable
    place: Any


@dataclass
class Model:
    """NEURON's objects."""

    h: Any
    sections: list[Any]
    kinds: dict[str, Kind]
    netcons: list[Any]

    def nodes(self, with_ends: bool) -> Iterator[tuple[Any, Node]]:
        for section in self.sections:
            yield from ((x, node_of(x)) for x in (section.allseg() if with_ends else section))

    def of_cells(self) -> Iterator[tuple[Element, Any, str]]:
        """Yield each value of a node, with the segment and the attribute that hold it."""
        for segment, node in self.nodes(with_ends=True):
            yield Element(Variable(CELLS, "v"), node), segment, "v"
        names = [
            *ion_variables(self.kinds),
            (Variable(CELLS, "v_ext"), "extracellular", "e_extracellular"),
        ]
        for segment, node in self.nodes(with_ends=False):
            for variable, mechanism, name in names:
                if segment.sec.has_membrane(mechanism):
                    yield Element(variable, node), segment, name

    def settings(self) -> dict[Variable, np.ndarray]:
        found = {
            Variable(kind.name, name): kind.read(self.h, name)
            for kind in self.kinds.values()
            for name in kind.settings()
        }
        return {variable: values for variable, values in found.items() if values is not None}

    def watchers(self) -> list[int]:
        """Return the numbers of the NetCons whose source may be a variable."""
        senders = (x.pre() for x in self.netcons)
        return [k for k, sender in enumerate(senders) if sender is None]


@dataclass
class Links:
    #: By NetCon. One without a source is left out.
    sources: dict[int, Element] = field(default_factory=dict)
    #: For each instance, what its pointer points to, or else its value; None if it is not set.
    pointers: dict[Variable, list[Element | float | None]] = field(default_factory=dict)


def _pointed(h: Any, kind: Kind, instance: Any, name: str) -> float | None:
    try:
        return float(getattr(instance if kind.has_own(name) else h, name))
    except (ValueError, AttributeError, RuntimeError, TypeError):
        return None


def find_links(model: Model) -> Links:
    marked: dict[float, Element] = {}

    def mark(element: Element) -> float:
        marked[value := FIRST_MARK - MARK_STEP * len(marked)] = element
        return value

    kinds, watchers = model.kinds.values(), model.watchers()
    for element, segment, name in model.of_cells():
        setattr(segment, name, mark(element))

    def look() -> Links:
        values = {k: model.netcons[k].x for k in watchers}
        links = Links({k: marked[x] for k, x in values.items() if x in marked})
        for kind in kinds:
            for name in kind.mechanism._pointers:
                found = (_pointed(model.h, kind, x, name) for x in kind.instances)
                links.pointers[Variable(kind.name, name)] = [marked.get(x, x) for x in found]  # type: ignore[arg-type]
        return links

    links = look()
    are_found = all(isinstance(x, Element) for row in links.pointers.values() for x in row)
    if not (are_found and len(links.sources) == len(watchers)):
        for kind in kinds:
            for name in kind.elements("parameter", "assigned", "state"):
                if kind.has_own(name.partition("[")[0]):
                    elements = (
                        Element(Variable(kind.name, name), k) for k in range(len(kind.instances))
                    )
                    kind.write(name, np.array([*map(mark, elements)]))
        links = look()
    return links


def find_transfers(model: Model) -> dict[Variable, list[Element | float | None]]:
    """Return the variables into which a ParallelContext copies voltages, as pointers."""
    marked: dict[float, Element] = {}
    for segment, node in model.nodes(with_ends=True):
        segment.v = FIRST_MARK - MARK_STEP * len(marked)
        marked[segment.v] = Element(Variable(CELLS, "v"), node)
    model.h.finitialize()
    found = {x: [marked.get(y, y) for y in row.tolist()] for x, row in model.settings().items()}
    return {x: row for x, row in found.items() if any(isinstance(y, Element) for y in row)}


def numbers_of(vector: Any) -> np.ndarray:
    """Before NumPy 2.4, an empty Vector is no array."""
    return np.array(vector.to_python(), dtype=float)


def queue_of(h: Any) -> tuple[str, list[tuple[str, bool, float, int]]]:
    """Return the printed event queue, and its plays: vector, whether continuous, time and index.

    NEURON prints a part of it from C.
    """
    cvode, times = h.CVode(), h.Vector()
    with tempfile.TemporaryFile() as file, contextlib.redirect_stdout(io.StringIO()) as printed:
        ctypes.CDLL(None).fflush(None)
        os.dup2(file.fileno(), 1)
        cvode.print_event_queue()
        ctypes.CDLL(None).fflush(None)
        file.seek(0)
        aside = iter(file.read().decode(errors="replace").splitlines())
    cvode.print_event_queue(times)
    plays, exact = [], numbers_of(times)
    for time, text in re.findall(r"PlayRecordEvent (\S+) ( ?Vec.*)?", printed.getvalue()):
        if found := re.search(r"VecPlay(\w+) (\S+)\.x\[(\d+)\]", text or next(aside, "")):
            nearest = exact[np.argmin(np.abs(exact - float(time)))]
            plays.append((found[2], found[1] == "Continuous", float(nearest), int(found[3])))
    return printed.getvalue(), plays


def pending_events(model: Model) -> tuple[list[tuple[int, float]], list[tuple[str, float, float]]]:
    """Return each NetCon's number with a time, and each self-event's target, time and flag."""
    h = model.h
    cvode, times, flags, objects = h.CVode(), h.Vector(), h.Vector(), h.List()
    cvode.event_queue_info(2, times, objects)
    numbers = {x.hname(): k for k, x in enumerate(model.netcons)} if len(times) else {}
    under_way = [(numbers[x.hname()], time) for x, time in zip(objects, times, strict=True)]
    cvode.event_queue_info(3, times, flags, objects)
    return under_way, [*zip((x.hname() for x in objects), times, flags, strict=True)]


@dataclass
class Start:
    """The model after `finitialize`."""

    settings: dict[Variable, np.ndarray]
    queue: str
    plays: list[tuple[str, bool, float, int]]
    under_way: list[tuple[int, float]]
    self_events: list[tuple[str, float, float]]
    #: Whether it has left a voltage other than the one that it was given.
    moves_v: bool
    #: The settings that two steps then change.
    drifting: list[Variable]


def find_start(model: Model, v_init: float) -> Start:
    h = model.h
    h.CVode().active(0)
    h.finitialize(v_init)
    moves_v = any(x.v != v_init for section in model.sections for x in section)
    start = Start(model.settings(), *queue_of(h), *pending_events(model), moves_v, [])
    for _ in range(2):
        (h.advance if h.name_declared("advance") == 1 else h.fadvance)()
    later = model.settings()
    start.drifting = [x for x in later if not np.array_equal(later[x], start.settings[x], True)]
    return start


def has_old_stimulus(h: Any, query: str) -> bool:
    """Whether there is one of the stimuli that are older than point processes."""
    return bool(h(f"{query}(0)"))


def state_after(model: Model, v_init: float, by_init: bool) -> np.ndarray:
    """Return all voltages and states after `finitialize`, or after the model's `init`."""
    h = model.h
    h.CVode().active(0)
    if h.name_declared("v_init"):
        h.v_init = v_init
    h.init() if by_init else h.finitialize(v_init)
    h.fcurrent()  # as the standard init does
    rows = [x.read(h, y) for x in model.kinds.values() for y in x.elements("state", "parameter")]
    nodes = [
        getattr(x, name) for y, x, name in model.of_cells() if "current" not in y.variable.name
    ]
    return np.concatenate([[h.t], nodes, *(row for row in rows if row is not None)])


@dataclass
class Plays:
    """Vectors go by their names."""

    #: By vector of values: whether it is continuous, and its vector of times, if it has one.
    timings: dict[str, set[tuple[bool, str | None]]] = field(default_factory=dict)
    targets: dict[str, list[Element]] = field(default_factory=dict)
    #: The vector of each VecStim.
    trains: dict[str, str | None] = field(default_factory=dict)


def find_plays(model: Model, v_init: float) -> Plays:
    h, plays = model.h, Plays()
    vectors = [x for x in h.List("Vector") if len(x)]
    for k, vector in enumerate(vectors):
        vector.resize(1).x[0] = (FIRST_VECTOR + k) * VECTOR_STEP

    def vector_of(value: float) -> str | None:
        k = round(value / VECTOR_STEP) - FIRST_VECTOR if 0 < value < 1 else -1
        is_mark = 0 <= k < len(vectors) and value == (FIRST_VECTOR + k) * VECTOR_STEP
        return vectors[k].hname() if is_mark else None

    h.CVode().active(0)
    h.finitialize(v_init)
    for name, is_continuous, time, _ in queue_of(h)[1]:
        plays.timings.setdefault(name, set()).add((is_continuous, vector_of(time)))
    plays.trains = {name: vector_of(time) for name, time, _ in pending_events(model)[1]}
    h.dt = 1e-4
    h.fadvance()
    values = [(element, getattr(segment, name)) for element, segment, name in model.of_cells()]
    for variable, row in model.settings().items():
        values += [(Element(variable, k), row[k]) for k in np.flatnonzero((row > 0) & (row < 1e-4))]
    for element, value in values:
        if found := vector_of(value):
            plays.targets.setdefault(found, []).append(element)
    return plays
