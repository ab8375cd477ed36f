"""Which other objects of a network read or write some variables.

Brian2's code writes straight into arrays and tells nobody, so this is read from its code objects.
"""

import functools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import BrianObject, CodeRunner, Subgroup
from brian2.core.variables import Variable
from brian2.synapses.synapses import SummedVariableUpdater, SynapticPathway

from brian2_dca.brian.step.hooks import Hook
from brian2_dca.brian.step.objects import IDLE, Operation
from brian2_dca.brian.step.pathway import END_INDICES, KernelPathway
from brian2_dca.brian.step.variables import array_of

_ENDS = END_INDICES.values()


@dataclass(frozen=True)
class Write:
    """An object writes a variable. If `ends` is given, its synapse k writes element `ends[k]`."""

    writer: Any
    variable: Variable
    ends: np.ndarray | None = None

    @property
    def is_sum(self) -> bool:
        return isinstance(self.writer, SummedVariableUpdater)

    def reaches(self, elements: np.ndarray) -> bool:
        """Whether it can write any of the variable's elements for which this mask is true."""
        if self.ends is not None:
            return bool(elements[self.ends].any())
        group = self.writer.target if self.is_sum else getattr(self.writer, "group", None)
        part = slice(group.start, group.stop) if isinstance(group, Subgroup) else slice(None)
        return bool(elements[part].any())


@functools.lru_cache(maxsize=4096)
def assigned_names(code: str | None) -> frozenset[str]:
    """Return the names on the left of a block of Brian2 statements."""
    return frozenset(re.findall(r"(?:^|[;\n])\s*(\w+)\s*(?:[-+*/%&|^<>]*=(?!=))", code or ""))


def _code_objects(item: BrianObject) -> list[Any]:
    return [code for code in item.code_objects if not isinstance(code, Hook)]


def writes_to(variables: Collection[Variable], objects: list[Any]) -> Iterator[Write]:
    """Yield the writes of these objects, which must have been prepared for the run."""
    for item in objects if variables else ():
        if isinstance(item, Operation):
            yield from (Write(item, variable) for variable in item.writes if variable in variables)
        elif isinstance(item, CodeRunner) and item.active and item.codeobj:
            code = item.abstract_code
            names = assigned_names("\n".join(code.values()) if isinstance(code, dict) else code)
            if isinstance(item, SummedVariableUpdater):
                names |= {item.target_varname}
            used, indices = item.codeobj.variables, item.codeobj.variable_indices
            for name in sorted(name for name in names if used.get(name) in variables):
                by_synapse = isinstance(item, SynapticPathway) and indices[name] in _ENDS
                ends = array_of(item.group.variables[indices[name]]) if by_synapse else None
                yield Write(item, used[name], ends)


def ends_used(item: Any, variables: Collection[Variable]) -> list[np.ndarray]:
    """Return a pathway's ends, if it uses the variables only at those of its due synapses."""
    if not isinstance(item, SynapticPathway):
        return []
    indices = item.codeobj.variable_indices
    used = {
        indices[name]
        for name, variable in item.codeobj.variables.items()
        if any(variable is ours and not ours.scalar for ours in variables)
    }
    ends = sorted(used) if used <= set(_ENDS) else []
    return [array_of(item.group.variables[name]) for name in ends]


def users_of(variables: Collection[Variable], objects: list[Any]) -> Iterator[Any]:
    """Yield the active objects that read or write any of the variables."""
    for item in objects:
        if isinstance(item, Operation):
            used = [*item.reads, *item.writes]
        elif isinstance(item, KernelPathway):
            used = [item.variables[item.eventspace_name]]
        else:
            used = [
                x for code in _code_objects(item) if item.active for x in code.variables.values()
            ]
        if item.active and any(variable in variables for variable in used):
            yield item


def runs_python(item: Any) -> bool:
    """Whether an object does things in a step that no code object shows."""
    ours = isinstance(item, Operation | KernelPathway) or item.run is IDLE
    return item.active and not ours and type(item).run is not BrianObject.run


def works_in_steps(item: Any) -> bool:
    """Whether anything would be lost if a prepared object missed a step."""
    ours = isinstance(item, Operation | KernelPathway)
    return item.active and (ours or bool(item.code_objects) or runs_python(item))


def arrays_in_code(objects: list[Any]) -> Iterator[np.ndarray]:
    """Yield the arrays that the code objects of these objects hold."""
    for item in objects:
        for code in _code_objects(item) if item.active else ():
            held = getattr(code, "namespace", {}).values()
            yield from (value for value in held if isinstance(value, np.ndarray))
