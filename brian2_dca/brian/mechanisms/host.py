"""How a mechanism's names, units and values meet those of Brian2 and of its host group."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from brian2 import Equations, Group, Quantity, SpatialNeuron, kelvin, meter
from brian2.core.variables import ArrayVariable
from brian2.units.constants import zero_celsius
from brian2.units.fundamentalunits import (
    DIMENSIONLESS,
    DimensionMismatchError,
    get_dimensions,
    get_or_create_dimension,
    get_unit_for_display,
)

from brian2_dca.brian.step.variables import (
    Elements,
    elements_of,
    linked_names,
    parent_of,
    spike_space,
)
from brian2_dca.nmodl.analysis.model import Variable

AREA = (meter**2).dim


def dimensions_of(variable: Variable) -> Any:
    if variable.unit is None:
        return DIMENSIONLESS
    return get_or_create_dimension([*variable.unit.powers, 0])


def _is_reserved(name: str) -> bool:
    try:
        Equations.check_identifier(name)
    except (SyntaxError, ValueError):
        return True
    return name.endswith(("_pre", "_post", "_"))


def brian_names(names: Iterable[str], suffix: str, taken: Collection[str]) -> dict[str, str]:
    """Spell ``a[3]`` as ``a_3``, and append the suffix to a name that is reserved or taken."""
    result: dict[str, str] = {}
    plain = {name: name.replace("[", "_").removesuffix("]") for name in names}
    used = set(taken)
    for name, spelling in plain.items():
        if spelling in used or _is_reserved(spelling) or (spelling != name and spelling in plain):
            spelling = f"{spelling.lstrip('_') or 'x'}_{suffix}"
            if spelling.startswith("xi_"):  # every such name is noise to Brian2
                spelling = f"mod_{spelling}"
            while spelling in used or spelling in plain or _is_reserved(spelling):
                spelling += "_1"
        used.add(spelling)
        result[name] = spelling
    return result


def _in_units(dimensions: Any) -> str:
    if dimensions is DIMENSIONLESS:
        return "a plain number"
    return f"in units of {get_unit_for_display(dimensions)}"


def site_values(what: str, value: Any, dimensions: Any, n: int, size: int | None = None) -> Any:
    """Check one value, or one for each site, and return it in SI units.

    An array variable takes `size` values, or one such row for each site, and gives their transpose.
    """
    try:
        quantity = Quantity(value, dtype=float) if isinstance(value, list | tuple) else value
        values = np.array(quantity, dtype=None if isinstance(value, str | None) else float) + 0.0
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be a number or an array of them, got {value!r}") from None
    if get_dimensions(quantity) is not dimensions:
        raise DimensionMismatchError(f"{what} must be {_in_units(dimensions)}, got {value!r}")
    shapes = [(), (size,), (n, size)] if size else [(), (1,), (n,)]
    if values.shape not in shapes:
        wanted = f"{size} values, or {size} for each" if size else "one value, or one for each"
        raise ValueError(f"{what} takes {wanted} of the {n} sites, got shape {values.shape}")
    if np.isnan(values).any():
        raise ValueError(f"{what} must not be NaN")
    return np.broadcast_to(values, (n, size)).T if size else values


def in_celsius(value: Any, n: int) -> np.ndarray:
    """Check temperatures, which are plain numbers or in kelvin."""
    value = (value - zero_celsius) / kelvin if get_dimensions(value) is kelvin.dim else value
    values = site_values("celsius", value, DIMENSIONLESS, n)
    if np.min(values) < -273.15:
        raise ValueError(f"celsius must not be below absolute zero, got {np.min(values)}")
    return values


def whole_numbers(what: str, value: Any, n: int | None, limit: int = 2**64) -> np.ndarray:
    """Check a list of indices or ids; if `n` is given, one for each site or one for all."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu" and array.size or isinstance(value, Quantity):
        raise TypeError(f"{what} must be integers, got {value!r}")
    if n is None and (array.ndim > 1 or not array.size):
        raise ValueError(f"{what} must be a list of one or more indices, got {value!r}")
    if n is not None and array.shape not in ((), (n,)):
        raise ValueError(f"{what} takes one value for each of the {n} sites, got {array.shape}")
    if int(array.min()) < 0 or int(array.max()) >= limit:
        bad = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"{what} must be from 0 to {limit - 1}, got {bad}")
    return np.broadcast_to(array, n or array.size).astype(np.uint64)


class Host:
    """The group that carries the sites: site i sits on its element `sites[i]`."""

    def __init__(self, group: Group, sites: Any) -> None:
        self.group = group
        self.parent = parent_of(group)
        everywhere = np.arange(len(group)) if sites is None else sites
        self.sites = whole_numbers("sites", everywhere, None, len(group)).astype(np.uint32)
        self.in_parent = self.sites + np.uint32(getattr(group, "start", 0))

    @property
    def is_spatial(self) -> bool:
        return isinstance(self.parent, SpatialNeuron)

    @property
    def spike_space(self) -> ArrayVariable | None:
        """The compartments of a `CableGroup` hear the spikes of its cells."""
        return vars(self.parent).get("_spikes_of_cells", spike_space(self.parent))

    @property
    def spikers(self) -> np.ndarray | None:
        """Whose spikes each site hears, or None for all."""
        if "_spikes_of_cells" in vars(self.parent):
            return self.parent._shape.cell[self.in_parent]
        return None if self.is_spatial else self.in_parent

    def check(self, name: Any, dimensions: Any, purpose: str, written: bool) -> None:
        group = self.group
        variable = group.variables.get(name) if isinstance(name, str) else None
        linked = isinstance(name, str) and name in linked_names(self.parent)
        if linked and not written and group.equations[name].dim is dimensions:
            return  # it may be linked after this group is made
        if variable is None:
            raise ValueError(
                f"{group.name} has no variable {name!r} for {purpose}; add the line "
                f"'{name} : {get_unit_for_display(dimensions)}' to its equations"
            )
        if variable.dim is not dimensions:
            raise DimensionMismatchError(
                f"{purpose} is {_in_units(dimensions)}, but {group.name}.{name} is "
                f"{_in_units(variable.dim)}"
            )
        if not isinstance(variable, ArrayVariable):
            hint = "" if written else ", or mark the subexpression (constant over dt)"
            raise TypeError(f"{group.name}.{name} is not stored; make it a parameter{hint}")
        own = not (linked or variable.scalar)
        if written and (variable.constant or variable.read_only or not own or variable.is_integer):
            raise TypeError(
                f"{group.name}.{name} cannot receive {purpose}: it must be a plain parameter, "
                "not constant, shared, linked or an integer"
            )

    def spreads(self, name: Any, dimensions: Any) -> bool:
        """Whether a variable has these dimensions per area, and the area is known."""
        variables = self.group.variables
        area, target = variables.get("area"), isinstance(name, str) and variables.get(name)
        has_area = isinstance(area, ArrayVariable) and area.dim is AREA
        return has_area and getattr(target, "dim", None) is dimensions / AREA

    def everywhere(self, name: str) -> Elements:
        return elements_of(self.group, name, np.arange(len(self.group)))
