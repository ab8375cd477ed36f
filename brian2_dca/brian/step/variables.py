"""Brian2's variables as the arguments of calls, and variables of our own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from brian2 import Subgroup
from brian2.core.variables import ArrayVariable, VariableView
from brian2.input.timedarray import _find_K
from brian2.parsing.expressions import parse_expression_dimensions
from brian2.units.fundamentalunits import DimensionMismatchError
from brian2.utils.stringtools import get_identifiers

from brian2_dca.brian.step.devices import back_end
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call
from brian2_dca.jit.frames import Now
from brian2_dca.markov.functions import Table


class _View(VariableView):
    def set_item(self, item: Any, value: Any, level: int = 0, namespace: Any = None) -> None:
        # The guard is for input. An assignment from Python, as a string too, reaches all neurons.
        guard, self.variable.conditional_write = self.variable.conditional_write, None
        try:
            super().set_item(item, value, level=level + 1, namespace=namespace)
        finally:
            self.variable.conditional_write = guard
        if self.variable.after_set:
            self.variable.after_set()


class OwnVariable(ArrayVariable):
    """A variable that Brian2's code and the kernels share. It is `data[row, :size]`.

    Brian2 asks it for that array, so the device holds none, and a copy of the group stays whole.
    In standalone mode, where that array is a mirror, it is the device that Brian2 must ask.
    """

    #: If set, gives Python code the array, and so learns of every access.
    lender: Callable[["OwnVariable"], np.ndarray] | None = None
    before_read: Callable[[], None] | None = None
    after_set: Callable[[], None] | None = None

    def __init__(
        self, group: Any, name: str, data: np.ndarray, row: int = 0, **options: Any
    ) -> None:
        variables, size = group.variables, 1 if options.get("scalar") else len(group)
        super().__init__(
            name, variables.owner, size, variables.device, dtype=data.dtype.type, **options
        )
        self._data, self._row = data, row
        variables._variables[name] = self
        if self.scalar:
            variables.indices[name] = "0"
        self._program = None if back_end().is_live else back_end()
        back_end().share(self)

    @property
    def raw(self) -> np.ndarray:
        """The array, without counting as an access."""
        return self._data[self._row, : self.size]

    def get_value(self) -> np.ndarray:
        if self._program:
            self._program.refuse_stale(self.name)
            return super().get_value()
        if self.before_read:
            self.before_read()
        return self.lender(self) if self.lender else self.raw

    def set_value(self, value: Any) -> None:
        if self._program:
            super().set_value(value)
        else:
            self.get_value()[:] = value

    def get_addressable_value(self, name: str, group: Any) -> VariableView:
        return _View(name=name, variable=self, group=group, dimensions=None)

    def get_addressable_value_with_unit(self, name: str, group: Any) -> VariableView:
        return _View(name=name, variable=self, group=group, dimensions=self.dim)


def array_of(variable: ArrayVariable) -> np.ndarray:
    """Return the argument that stands for a stored variable."""
    return variable.raw if isinstance(variable, OwnVariable) else back_end().array_of(variable)


def value_of(variable: Any) -> Any:
    """Return the argument that stands for a constant, or for a shared variable's present value."""
    if isinstance(variable, ArrayVariable):
        return Now(array_of(variable))
    value = np.asarray(variable.get_value()).item()
    return value if abs(value) < 2**63 else float(value)


def table_of(timed_array: Any, clock: Any) -> Table:
    values = back_end().values_of(timed_array)
    parts = _find_K(clock.dt_, timed_array.dt)
    return Table(values.reshape(len(values), -1), float(timed_array.dt), min(parts, 2**62))


def add_spike_space(group: Any) -> None:
    group.events["spike"] = "False"
    group.variables.add_array("_spikespace", size=len(group) + 1, dtype=np.int32)


def spike_space(group: Any) -> ArrayVariable | None:
    """Return the variable that lists who spikes in this step, with their number at its end."""
    return group.variables.get("_spikespace")


def parent_of(group: Any) -> Any:
    """Return the whole group of a subgroup, or else the group itself."""
    return group.source if isinstance(group, Subgroup) else group


def linked_names(group: Any) -> set[str]:
    """Return the names that are declared `(linked)`, whether or not they have been set."""
    return getattr(group, "_linked_variables", set())


def is_indexed_plainly(group: Any, name: str) -> bool:
    """Whether member k of a whole group has element k of a variable, as it does without a link."""
    return group.variables.indices[name] == "_idx"


def argument_count(function: Any) -> int:
    return len(function._arg_units)


@kernel
def follow_index(index: np.ndarray, live: np.ndarray, places: np.ndarray, size: int) -> int:
    for k in range(len(index)):
        if not 0 <= live[places[k]] < size:
            return 1
        index[k] = live[places[k]]
    return 0


@dataclass(frozen=True)
class Elements:
    """Where some members of a group have a variable: member k at `array[index[k]]`.

    `calls` keep `index` up to date, if it comes from a variable that can change during a run.
    """

    variable: ArrayVariable
    array: np.ndarray
    index: np.ndarray
    calls: tuple[Call, ...]


def elements_of(group: Any, name: str, members: np.ndarray) -> Elements:
    """Follow a name through the indices of subgroups and of `linked_var`."""
    variables, described = group.variables, f"{group.name}.{name}"
    if not isinstance(variables.get(name), ArrayVariable):
        raise TypeError(f"{described} must be linked to a stored variable")

    def refuse(status: int = 0) -> None:
        raise IndexError(f"{described} is linked with an index out of range")

    chain, by = [], variables.indices[name]
    while by not in ("_idx", "0") and by not in chain:
        chain.append(by)
        by = variables.indices[by]
    places = index = members.astype(np.uint32) * np.uint32(by != "0")
    for step in reversed(chain):
        places, index = index, array_of(variables[step])[index]
    array = array_of(variables[name])
    if index.min() < 0 or index.max() >= len(array):
        refuse()
    index, calls = index.astype(np.uint32), []
    if chain and not (live := variables[chain[0]]).read_only:
        arguments = index, array_of(live), places, len(array)
        calls.append(Call(follow_index, arguments, refuse, cause="a link's index out of range"))
    return Elements(variables[name], array, index, tuple(calls))


def refresh_constant_over_dt(group: Any, names: set[str], namespace: Any) -> None:
    """Evaluate those of these variables that Brian2 would evaluate only when a step starts."""
    updater = getattr(group, "subexpression_updater", None)
    lines = dict(x.split(" = ", 1) for x in updater.abstract_code.splitlines()) if updater else {}
    needed: set[str] = set()
    while fresh := names - needed:
        needed |= fresh
        texts = (lines.get(x) or getattr(group.variables.get(x), "expr", "") for x in fresh)
        names = get_identifiers(" ".join(texts))
    for name in (x for x in lines if x in needed):
        group.state(name).set_item(slice(None), lines[name], namespace=namespace)


class Indices(np.ndarray):
    """Indices for `variable[indices] = ...`, which standalone mode compares with a string."""

    def __eq__(self, other: object) -> Any:
        return False if isinstance(other, str) else np.asarray(self) == other

    def __array_wrap__(self, array: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        return array[()] if scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def known_values(variable: ArrayVariable) -> np.ndarray | None:
    """Return None if only a standalone program will know them."""
    try:
        return variable.get_value()
    except NotImplementedError:
        return None


def check_expression(group: Any, what: str, text: str, dimensions: Any, namespace: Any) -> None:
    variables = group.resolve_all(get_identifiers(text), namespace)
    if (found := parse_expression_dimensions(text, variables)) is not dimensions:
        raise DimensionMismatchError(f"{what} cannot be set to {text!r}", dimensions, found)


def evaluated(group: Any, text: str, members: np.ndarray, namespace: Any) -> np.ndarray:
    """Return an array in which these members have a checked expression's value, in SI units."""
    if "_evaluated" not in group.variables:
        group.variables.add_array("_evaluated", len(group), dtype=np.float64)
    view = group.state("_evaluated", use_units=False)
    view.set_item(np.unique(members), text, namespace=namespace)
    return array_of(group.variables["_evaluated"])
