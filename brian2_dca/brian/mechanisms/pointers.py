"""What a POINTER stands for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import Group
from brian2.units.fundamentalunits import (
    DIMENSIONLESS,
    DimensionMismatchError,
    get_unit_for_display,
)

from brian2_dca.brian.mechanisms.host import Host, dimensions_of, whole_numbers
from brian2_dca.brian.step.variables import Elements, elements_of, parent_of
from brian2_dca.nmodl.analysis.model import Variable
from brian2_dca.nmodl.analysis.units import declared_unit

#: The units in which NEURON keeps what a pointer without a unit of its own would read.
_NEURONS_UNITS = "mV mM nA mA/cm2 uS S/cm2 ms um um2".split()


@dataclass(frozen=True)
class Target:
    """Site i's variable is `factor` times element `members[i]` of a group's."""

    group: Group
    name: str
    members: np.ndarray
    factor: float = 1.0

    def elements(self) -> Elements:
        return elements_of(self.group, self.name, self.members)


def factor_for(pointer: Variable, dimensions: Any, what: str, scale: float | None = None) -> float:
    """Return what turns an SI value into that of the pointer's row. `scale` is its file's unit."""
    if dimensions is dimensions_of(pointer):
        return 1.0
    for text in _NEURONS_UNITS if pointer.unit is None else ():
        standard = Variable("", "input", declared_unit(text, {}))
        if dimensions_of(standard) is dimensions:
            return 1 / (scale or standard.scale)
    if pointer.unit is None and scale:
        return 1 / scale
    units = (
        "a plain number" if x is DIMENSIONLESS else f"in {get_unit_for_display(x)}"
        for x in (dimensions_of(pointer), dimensions)
    )
    raise DimensionMismatchError(
        f"the pointer {pointer.name} is {next(units)}, but {what} is {next(units)}"
    )


def _scale_in_file(group: Any, name: str) -> float | None:
    group = parent_of(group)
    for key, attribute in vars(group).get("_names", {}).items():
        if attribute == name:
            return group._sites.program.variables[key.partition("[")[0]].scale
    return None


def target_of(pointer: Variable, given: Any, host: Host | None, n: int, written: bool) -> Target:
    """`given` is the name of a host variable, or what `linked_var` returns."""
    purpose = f"the pointer {pointer.name}"
    if isinstance(given, str):
        if host is None:
            raise ValueError(f"{purpose} names the variable {given!r}, but the sites have no host")
        group, name, members = host.group, given, host.sites
    else:
        group, name = given.group.__repr__.__self__, given.name  # the group behind Brian2's proxy
        if given.index is None and len(group) not in (1, n) and not given.variable.scalar:
            raise ValueError(
                f"{purpose} has {n} sites, but {group.name} has {len(group)} elements; give "
                "linked_var an index"
            )
        index = np.arange(n) % len(group) if given.index is None else given.index
        members = whole_numbers(f"the index of {purpose}", index, n, len(group))
    variable = group.variables.get(name)
    dimensions = dimensions_of(pointer) if variable is None else variable.dim
    Host(group, None).check(name, dimensions, purpose, written)
    if written and len(np.unique(members)) < n:
        raise ValueError(f"two sites cannot both write one element of {name} through {purpose}")
    factor = factor_for(pointer, dimensions, f"{group.name}.{name}", _scale_in_file(group, name))
    return Target(group, name, members, factor)
