"""Where each value that a mechanism needs from outside comes from."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from brian2 import Quantity
from brian2.core.variables import LinkedVariable
from brian2.units.fundamentalunits import get_dimensions

from brian2_dca.brian.mechanisms.host import (
    AREA,
    Host,
    dimensions_of,
    in_celsius,
    site_values,
)
from brian2_dca.brian.mechanisms.pointers import Target, factor_for, target_of
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.errors import NmodlWarning
from brian2_dca.nmodl.solvers.lowering import CONDUCTANCE, lower
from brian2_dca.nmodl.solvers.standard import STANDARD_VALUES, is_assigned, needs_value, pools_of


def check_mapping(what: str, value: Any) -> Mapping[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise TypeError(f"{what} must be a dictionary from names to values, got {value!r}")
    return value


def _checked_table(block: Any, given: Any) -> np.ndarray:
    """Return a row of arguments and a row of values."""
    is_pair = isinstance(given, tuple | list) or np.ndim(given) == 2
    rows = list(given) if is_pair else [[0.0], [given]]
    if any(isinstance(x, Quantity) for x in (given, *rows)):
        raise TypeError(f"the table {block.name} takes plain numbers, in the file's units")
    shapes = {np.shape(row) for row in rows}
    if len(rows) != 2 or len(shapes) > 1 or np.ndim(rows[0]) != 1 or not len(rows[0]):
        raise ValueError(f"the table {block.name} takes one value, or as many arguments as values")
    table = np.array(rows, dtype=float)
    if not (np.isfinite(table).all() and (np.diff(table[0]) > 0).all()):
        raise ValueError(f"the table {block.name} must be finite, with rising arguments")
    if is_pair and len(block.arguments) != 1:
        raise NotImplementedError(f"{block.name} has not one argument, so it takes only a constant")
    return table


class Inputs:
    """The checked arguments that give values to a mechanism, or connect it to its host.

    Attributes
    ----------
    values : dict
        Values in SI units, by the file's name of the variable.
    links : dict
        What each linked variable stands for.
    by_default : list
        The ion variables that are read and have their standard value.
    sums : dict
        For each host variable that receives a sum, the variables that are added to it.
    spread : set
        Those of `sums` that are densities, to which a point mechanism adds per area.
    """

    def __init__(self, mechanism: Mechanism, host: Host | None, n: int) -> None:
        self.mechanism, self.host, self.n = mechanism, host, n
        self.variables = lower(mechanism).variables
        self.values: dict[str, Any] = {}
        self.links: dict[str, Target] = {}
        self.by_default: list[str] = []
        self.sums: dict[str, list[str]] = {}
        self.spread: set[str] = set()
        self._summable = {*mechanism.currents, CONDUCTANCE}

    def _value(self, name: str, value: Any, what: str) -> None:
        variable = self.variables[name.partition("[")[0]]
        size = variable.size if name == variable.name else None
        self.values[name] = site_values(what, value, dimensions_of(variable), self.n, size)

    def _check_host(self, name: str, target: Any, purpose: str, written: bool) -> None:
        if self.host is None:
            raise ValueError(f"{purpose} names the variable {target!r}, but the sites have no host")
        purpose = f"{purpose} of the {self.mechanism.kind} mechanism {self.mechanism.name}"
        dimensions = dimensions_of(self.variables[name])
        is_spread = isinstance(target, str) and target in self.spread and name in self._summable
        self.host.check(target, dimensions / AREA if is_spread else dimensions, purpose, written)

    def _link(self, name: str, target: str, purpose: str, written: bool = False) -> None:
        self._check_host(name, target, purpose, written)
        assert self.host is not None
        is_shared = name == "v" and not self.mechanism._sets_voltage  # events take turns
        if written and not is_shared and len(np.unique(self.host.sites)) < self.n:
            raise ValueError(f"two sites on one cell cannot both write {name} to the host")
        self.links[name] = Target(self.host.group, target, self.host.sites)

    def _sum(self, names: Collection[str], target: str, purpose: str) -> None:
        first = next(iter(names))
        if self.host and self.host.spreads(target, dimensions_of(self.variables[first])):
            self.spread.add(target)
        self._check_host(first, target, purpose, written=True)
        summed = self.sums.setdefault(target, [])
        summed += [name for name in names if name not in summed]

    def set_parameters(self, parameters: Any, attributes: Mapping[str, str]) -> None:
        variables = [v for v in self.variables.values() if v.role in ("parameter", "input")]
        names = {x: x for v in variables for x in (v.name, *v.elements)}
        spellings = {attributes[x]: x for x in names if x in attributes} | names
        for key, value in check_mapping("parameters", parameters).items():
            name = spellings.get(key)
            if name is None or name == "celsius" or (name == "v" and self.host):
                raise ValueError(self._not_a_parameter(key, list(names)))
            if isinstance(value, str) and self.variables[name.partition("[")[0]].role == "input":
                self._link(name, value, name)
            else:
                self._value(name, value, f"the parameter {key}")

    def _not_a_parameter(self, key: Any, names: list[str]) -> str:
        start = f"{key!r} is not a parameter of {self.mechanism.name}"
        if key in self.mechanism._ions:
            return f"{start}; give it in ions="
        if key in (*self.mechanism._pointers, *self.mechanism._tables):
            return (
                f"{start}; give it in {'tables' if key in self.mechanism._tables else 'pointers'}="
            )
        if key in ("celsius", "v"):
            return f"{start}; " + ("give it as celsius=" if key == "celsius" else "the host has it")
        if key in self.variables:
            return f"{start}; to start from another value, set the group's attribute"
        close = difflib.get_close_matches(str(key), names, 1)
        listed = ", ".join(self.mechanism.parameters) or "none"
        return f"{start}; " + (f"did you mean {close[0]!r}?" if close else f"it has {listed}")

    def set_celsius(self, celsius: Any) -> None:
        if celsius is None:
            return
        if isinstance(celsius, str):
            if "celsius" in self.variables:
                self._link("celsius", celsius, "celsius")
            return
        values = in_celsius(celsius, self.n)
        if "celsius" in self.variables:
            self.values["celsius"] = values

    def set_ions(self, ions: Any) -> None:
        known = self.mechanism._ions
        for name, value in check_mapping("ions", ions).items():
            if name not in known:
                declared = name in self.variables or name in self.mechanism._constants
                if name in (*STANDARD_VALUES, "ina", "ik", "ica") and not declared:
                    continue  # one dictionary may serve all mechanisms of a cell
                where = "; give it in parameters=" if name in self.mechanism.parameters else ""
                raise ValueError(
                    f"{name!r} is not an ion variable of {self.mechanism.name}, which has "
                    f"{', '.join(known) or 'none'}{where}"
                )
            ion = known[name]
            if ion.quantity == "current" and ion.written:
                if not isinstance(value, str):
                    raise TypeError(f"{name} is written, so ions= must name a host variable for it")
                self._sum([name], value, name)
                if ion.read and value not in self.spread:
                    self._link(name, value, name)
            elif isinstance(value, str):
                self._link(name, value, name, ion.written)
            else:
                self._value(name, value, name)

    def _named(self, what: str, given: Any, names: Collection[str], kind: str) -> Mapping[str, Any]:
        given, mechanism = check_mapping(what, given), self.mechanism.name
        for name in given.keys() - names:
            raise ValueError(
                f"{name!r} is not a {kind} of {mechanism}, which has {', '.join(names) or 'none'}"
            )
        return given

    def set_pointers(self, pointers: Any) -> None:
        given = self._named("pointers", pointers, self.mechanism._pointers, "POINTER")
        phases = lower(self.mechanism).phases.values()
        for name in self.mechanism._pointers:
            variable, value = self.variables[name], given.get(name)
            if isinstance(value, str | LinkedVariable):
                written = is_assigned(self.mechanism, name)
                self.links[name] = target_of(variable, value, self.host, self.n, written)
            elif value is not None:
                dimensions = get_dimensions(Quantity(value) if isinstance(value, list) else value)
                values = site_values(f"the pointer {name}", value, dimensions, self.n)
                self.values[name] = values * factor_for(variable, dimensions, repr(value))
            elif any(name in phase.inputs | phase.outputs for phase in phases):
                raise ValueError(
                    f"the pointer {name} of {self.mechanism.name} is not set; pass pointers="
                    f"{{{name!r}: ...}} with linked_var(...), a value or a host variable's name"
                )

    def checked_tables(self, tables: Any) -> list[np.ndarray]:
        mechanism, checked = self.mechanism, []
        given = self._named("tables", tables, mechanism._tables, "FUNCTION_TABLE")
        for name in mechanism._tables:
            if name not in given and name in lower(mechanism).reached:
                raise ValueError(
                    f"the FUNCTION_TABLE {name} of {mechanism.name} is not set; pass tables="
                    f"{{{name!r}: (arguments, values)}} or one value, in the file's units"
                )
            checked.append(_checked_table(mechanism._blocks[name], given.get(name, 0.0)))
        return checked

    def set_outputs(self, current: Any, conductance: Any) -> None:
        mechanism = self.mechanism
        if not mechanism.currents and (current is not None or conductance is not None):
            raise ValueError(f"{mechanism.name} has no membrane current for the host to receive")
        if current is not None:
            self._sum(mechanism.currents, current, "the current")
        if conductance is not None:
            if "conductance" not in lower(mechanism).phases:
                raise NotImplementedError(
                    f"dI/dv of {mechanism.name} cannot be derived: v passes through an array "
                    "whose index is not a constant"
                )
            self._sum([CONDUCTANCE], conductance, "the conductance")

    def complete(self) -> None:
        """Take what is still missing from the host or from NEURON's defaults."""
        mechanism, host = self.mechanism, self.host
        missing: dict[str, list[str]] = {"ions": [], "parameters": []}
        for name, variable in self.variables.items():
            outside = variable.role == "input" or name in mechanism._ions
            if not outside or name in self.values or name in self.links:
                continue
            needed = needs_value(mechanism, name) or name == "v" and is_assigned(mechanism, name)
            if name == "v" and host and (needed or "v" in host.group.variables):
                if needed or host.group.variables["v"].dim is dimensions_of(variable):
                    self._link("v", "v", "the membrane potential", is_assigned(mechanism, "v"))
            elif name in ("diam", "area") and host and host.is_spatial:
                self._link(name, "diameter" if name == "diam" else "area", name)
            elif name in STANDARD_VALUES:
                standard = STANDARD_VALUES[name]
                self.values[name] = standard * variable.scale
                if needed and name in mechanism._ions and not mechanism._ions[name].written:
                    self.by_default.append(name)
                if needed and name != "v" and variable.default not in (None, standard):
                    how = "celsius=" if name == "celsius" else "ions="
                    warnings.warn(
                        f"{mechanism._at(variable.line)}: as in NEURON, {name} is "
                        f"{standard:g} and not the file's {variable.default:g}; set it with {how}",
                        NmodlWarning,
                        stacklevel=4,
                    )
            elif needed:
                missing["ions" if name in mechanism._ions else "parameters"].append(name)
        for name in self.links.keys() & STANDARD_VALUES.keys() & {*pools_of(mechanism)}:
            self.values[name] = STANDARD_VALUES[name] * self.variables[name].scale  # to start from
        if names := missing["ions"] + missing["parameters"]:
            keywords = (
                f"{how}={{{', '.join(f'{name!r}: ...' for name in listed)}}}"
                for how, listed in missing.items()
                if listed
            )
            raise ValueError(
                f"{mechanism.name} reads {', '.join(names)}, but no value was given; pass "
                f"{' and '.join(keywords)} with a constant or the name of a host variable"
            )
