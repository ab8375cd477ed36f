"""The mechanisms of NEURON's model: their code, their instances, and the values of those."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from brian2_dca.brian.cells.blueprint import CELLS, Variable
from brian2_dca.neuron.sections import Node, node_of, segments_of
from brian2_dca.nmodl import Mechanism, NmodlError, load_mechanism
from brian2_dca.nmodl.loading import load_text
from brian2_dca.nmodl.solvers.standard import is_assigned

#: Built-in mechanisms for which ours of the same name in lower case stand.
STOCK = "hh pas ExpSyn Exp2Syn IClamp SEClamp AlphaSynapse NetStim".split()
#: The names of an ion's quantities.
ION_NAMES = {"reversal": "e{}", "inside": "{}i", "outside": "{}o", "current": "i{}"}
_STRUCTURE = ("morphology", "capacitance", "extracellular")
#: Site k sends the times from `first[k]` on, of which there are `count[k]`.
_TRAIN = """NEURON { ARTIFICIAL_CELL vecstim  RANGE first, count }
    PARAMETER { first = 0  count = 0 } ASSIGNED { sent } FUNCTION_TABLE spike_time(k)
    INITIAL { sent = 0  while (sent < count && spike_time(first + sent) < t) { sent = sent + 1 }
              if (sent < count) { net_send(spike_time(first + sent) - t, 1) } }
    NET_RECEIVE (w) { if (flag == 1) { net_event(t)  sent = sent + 1
              if (sent < count) { net_send(spike_time(first + sent) - t, 1) } } }"""


@dataclass
class Findings:
    """What cannot be carried over, and what is carried over with a difference."""

    refusals: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)


@dataclass
class Kind:
    """A mechanism with its `instances`, which are NEURON's objects, and their `nodes`."""

    name: str
    mechanism: Mechanism
    instances: list[Any]
    nodes: list[Node] | None
    is_train: bool = False

    def has_own(self, name: str) -> bool:
        """Whether NEURON shows the variable for each instance."""
        return name in dir(self.instances[0]) or hasattr(self.instances[0], name)

    def read(self, h: Any, element: str) -> np.ndarray | None:
        """Return None for a variable that NEURON hides."""
        name, _, index = element.removesuffix("]").partition("[")
        if self.has_own(name):
            values = [getattr(x, name) for x in self.instances]
        elif h.name_declared(shared := f"{name}_{self.name}") in (5, 6):
            values = [getattr(h, shared)] * len(self.instances)
        else:
            return None
        return np.array([x[int(index)] for x in values] if index else values, dtype=float)

    def write(self, element: str, values: np.ndarray) -> None:
        name, _, index = element.removesuffix("]").partition("[")
        for instance, value in zip(self.instances, values.tolist(), strict=True):
            if index:
                getattr(instance, name)[int(index)] = value
            else:
                setattr(instance, name, value)

    def elements(self, *roles: str) -> list[str]:
        variables = () if self.is_train else self.mechanism._variables.values()
        wanted = (x for x in variables if x.role in roles and x.name not in self.mechanism._ions)
        return [element for variable in wanted for element in variable.elements]

    def settings(self) -> list[str]:
        """Return the elements that only the model's script can change."""
        names = self.elements("parameter", "assigned")
        return [
            x
            for x in names
            if not any(is_assigned(self.mechanism, y) for y in (x, x.partition("[")[0]))
        ]

    def make_pointer(self, name: str) -> None:
        variables = dict(self.mechanism._variables)
        variables[name] = replace(variables[name], role="pointer", default=None)
        self.mechanism = replace(self.mechanism, _variables=variables)


def _types(h: Any) -> Iterator[tuple[int, str, bool, str, str]]:
    """Yield the number, the name, whether it is a point process, the code and the file of each."""
    for is_point in (False, True):
        types, name = h.MechanismType(int(is_point)), h.ref("")
        for k in range(int(types.count())):
            types.select(k)
            types.selected(name)
            try:
                code = types.code()
            except UnicodeDecodeError as error:
                code = error.object.decode("latin-1")
            yield int(types.internal_type()), name[0], is_point, code, types.file()


def _is_train(code: str) -> bool:
    """Whether this is a VecStim, in one of its many copies."""
    code = re.sub(r"(?s)\bCOMMENT\b.*?ENDCOMMENT|:[^\n]*", "", code)
    words = r"\bARTIFICIAL_CELL\b", r"PROCEDURE\s+play\b", r"PROCEDURE\s+element\b", r"\betime\b"
    return all(re.search(word, code) for word in words)


def _only_observes(code: str) -> bool:
    """Whether a file that cannot be read plainly acts on nothing, as a counter of spikes does."""
    return bool(code) and not re.search(r"\b(WRITE|\w*_CURRENT|\w*POINTER|NET_RECEIVE)\b", code)


def _loaded(name: str, code: str, file: str, findings: Findings) -> Mechanism | None:
    if name in STOCK:
        return load_mechanism(name.lower())
    if not code:
        findings.refusals.append(f"the mechanism {name} has no NMODL code")
        return None
    try:
        mechanism, surprises = load_text(_TRAIN if _is_train(code) else code, file or name)
    except NmodlError as error:
        if _only_observes(code):
            findings.differences.append(f"{name}, which acts on nothing, is left out")
        else:
            findings.refusals.append(f"the mechanism {name}: {error}")
        return None
    is_same = ("as in NEURON", "TABLE", "where NEURON runs it twice", "is never")
    findings.differences += (x for x in surprises if not any(y in x for y in is_same))
    if mechanism._tables and not _is_train(code):
        findings.refusals.append(f"NEURON does not show the FUNCTION_TABLE of {name}")
    return mechanism


def take_inventory(h: Any, sections: list[Any], findings: Findings) -> dict[str, Kind]:
    """Return the mechanisms that have instances, in NEURON's order."""
    inserted: dict[str, list[tuple[Any, Node]]] = {}
    for section in sections:
        name = section.hoc_internal_name()
        for place, segment in enumerate(segments_of(section)):
            for instance in segment:
                inserted.setdefault(instance.name(), []).append((instance, (name, place)))
    kinds, turns = {}, {x.hoc_internal_name(): k for k, x in enumerate(sections)}
    for _, name, is_point, code, file in sorted(_types(h)):
        found: list[Any] = [(x, None) for x in h.List(name)] if is_point else inserted.get(name, [])
        if not found or name in _STRUCTURE or name.endswith("_ion") or name == "PointProcessMark":
            continue
        if (mechanism := _loaded(name, code, file, findings)) is None:
            continue
        if mechanism.kind == "point":  # one that is nowhere does nothing
            found = [(x, node_of(x.get_segment())) for x, _ in found if x.has_loc()]
            found.sort(key=lambda x: turns[x[1][0]])  # cell after cell, for the threads
        if found:
            instances, nodes = map(list, zip(*found, strict=True))
            is_free = mechanism.kind == "artificial"
            kinds[name] = Kind(
                name, mechanism, instances, None if is_free else nodes, _is_train(code)
            )
    return kinds


def ion_variables(kinds: dict[str, Kind]) -> Iterator[tuple[Variable, str, str]]:
    """Yield each quantity of each ion that is used, with NEURON's names for the ion and for it."""
    ions = {use.ion for kind in kinds.values() for use in kind.mechanism._ions.values()}
    for ion in sorted(ions):
        for quantity, pattern in ION_NAMES.items():
            yield Variable(CELLS, f"{ion} {quantity}"), f"{ion}_ion", pattern.format(ion)
