"""The checked model: what a file means, with every name resolved. Free of Numba and Brian2."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import MISSING, dataclass
from typing import Any, Literal

from brian2_dca.nmodl.analysis.units import Unit
from brian2_dca.nmodl.errors import place
from brian2_dca.nmodl.syntax.tree import Block, Body

# "input" is set from outside: v, celsius, diam, area. A "pointer" stands for a variable elsewhere.
# "ion" is what USEION lists, unless it is a
# STATE too. "hidden" is stored per site like "assigned", but is no attribute of a group.
Role = Literal["parameter", "state", "assigned", "input", "pointer", "ion", "hidden"]


@dataclass(frozen=True)
class Variable:
    """A value that each site stores. ``default`` is in the file's unit."""

    name: str
    role: Role
    unit: Unit | None = None  # None: a plain number
    default: float | None = None
    size: int | None = None  # None: not an array
    line: int = 0

    @property
    def scale(self) -> float:
        """The file's unit in SI units, in which sites store the value."""
        return self.unit.scale if self.unit else 1.0

    @property
    def elements(self) -> tuple[str, ...]:
        """``("x",)`` for a scalar, ``("x[0]", "x[1]", ...)`` for an array."""
        if self.size is None:
            return (self.name,)
        return tuple(f"{self.name}[{k}]" for k in range(self.size))


def rest_of(name: str) -> str:
    """Return the hidden variable with the last bit that a parameter has lost in SI units."""
    return f"{name}.rest"


@dataclass(frozen=True)
class IonVariable:
    """One name that a USEION statement lists."""

    ion: str
    quantity: Literal["current", "reversal", "inside", "outside", "diffusive"]
    read: bool
    written: bool


@dataclass(frozen=True, eq=False, repr=False)
class Mechanism:
    """A checked NMODL file, as `load_mechanism` returns it.

    Attributes
    ----------
    name : str
        The name after SUFFIX, POINT_PROCESS or ARTIFICIAL_CELL.
    kind : {"density", "point", "artificial"}
    file : str
        Where it was read from.
    parameters : dict
        The default of each parameter, in the file's units.
    states, currents, noise : tuple of str
        The names of the states, the membrane currents and the WHITE_NOISE sources.
    notes : tuple of str
        The statements of the file that have no effect here, each with its line.

    Examples
    --------
    >>> mechanism = dca.load_mechanism("expsyn")
    >>> mechanism.name, mechanism.kind
    ('expsyn', 'point')
    """

    name: str
    kind: Literal["density", "point", "artificial"]
    file: str
    currents: tuple[str, ...]
    noise: tuple[str, ...]
    notes: tuple[str, ...]

    _variables: Mapping[str, Variable]
    _constants: Mapping[str, float]
    _ions: Mapping[str, IonVariable]
    _electrode_currents: tuple[str, ...]  # those of `currents` that are inward positive
    _random: tuple[str, ...]
    _blocks: Mapping[str, Block]  # FUNCTION, PROCEDURE and the blocks that SOLVE names
    _initial: Body
    _advance: Body  # BREAKPOINT's SOLVE statements: run after the host's step
    _breakpoint: Body  # the rest of BREAKPOINT: run before the host's step
    _breakpoint_follows_advance: bool  # as in NEURON when there is no current to compute
    _net_receive: Block | None
    _post_event: Block | None
    _arguments: tuple[Variable, ...]  # of NET_RECEIVE: each connection stores its own
    _included: tuple[str, ...] = ()
    _before_breakpoint: Body = ()
    _after_solve: Body = ()
    _sets_voltage: bool = False  # a VOLTAGE_PROCESS
    _tables: tuple[str, ...] = ()  # the blocks that are a FUNCTION_TABLE
    _globals: tuple[str, ...] = ()  # the variables of which NEURON keeps one for all sites
    _valences: tuple[tuple[str, float], ...] = ()
    _second_order: int = 0  # NEURON's secondorder, of the cell that it is in
    _is_imported: bool = False  # it then has NEURON's own dI/dv, clock and times of events

    def __getstate__(self) -> dict[str, Any]:
        # Results folders hold the hash of this state, and some come from before the later fields.
        return {k: x for k, x in vars(self).items() if x != getattr(Mechanism, k, MISSING)}

    def _at(self, line: int) -> str:
        return "{}, line {}".format(*place(self.file, self._included, line))

    @property
    def _pointers(self) -> tuple[str, ...]:
        return tuple(v.name for v in self._variables.values() if v.role == "pointer")

    @property
    def parameters(self) -> dict[str, float]:
        variables = self._variables.values()
        return {v.name: v.default or 0.0 for v in variables if v.role == "parameter"}

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(v.name for v in self._variables.values() if v.role == "state")

    def __repr__(self) -> str:
        return f"<{self.kind} mechanism {self.name!r} from {self.file}>"
