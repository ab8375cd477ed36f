"""The ions that a cell's mechanisms share, under NEURON's rules."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from brian2 import amp, meter, mmolar, volt

from brian2_dca.brian.mechanisms.host import brian_names
from brian2_dca.brian.mechanisms.insertion import Insertion
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.variables import array_of, known_values
from brian2_dca.jit import kernel
from brian2_dca.jit.calls import Call
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.nmodl import Mechanism, NmodlWarning
from brian2_dca.nmodl.analysis.checker import VALENCES
from brian2_dca.nmodl.analysis.units import THERMAL_VOLTAGE
from brian2_dca.nmodl.codegen.runtime import log
from brian2_dca.nmodl.engine.exchange import gather
from brian2_dca.nmodl.solvers.standard import STANDARD_VALUES, needs_value, pools_of
from brian2_dca.rng.polynomials import select

#: For each of an ion's variables: the pattern of its name, its unit, and its default for an unknown
#: ion. The reversal potential's -0.0 marks it as never set.
QUANTITIES = {
    "current": ("i{}", amp / meter**2, 0.0),
    "reversal": ("e{}", volt, -0.0),
    "inside": ("{}i", mmolar, 1.0),
    "outside": ("{}o", mmolar, 1.0),
    "diffusive": ("{}d", mmolar, 1.0),
    "inside0": ("{}i0", mmolar, 1.0),
    "outside0": ("{}o0", mmolar, 1.0),
}
SIDES = ("inside", "outside")
STARTS = {"inside": "inside0", "outside": "outside0", "diffusive": "inside0"}
#: In volts: NEURON's reversal potential where a concentration is not positive.
UNBOUNDED = 1e3


@kernel
def nernst(
    reversal: np.ndarray,
    inside: np.ndarray,
    outside: np.ndarray,
    celsius: np.ndarray,
    slope: float,
    runs: np.ndarray,
) -> int:
    for k in range(0, len(runs), 2):
        for i in range(unsigned(runs[k]), unsigned(runs[k + 1])):
            low, high = np.float64(inside[i]), np.float64(outside[i])
            value = select(high > 0.0, slope * (celsius[i] + 273.15) * log(high / low), -UNBOUNDED)
            reversal[i] = select(low > 0.0, value, UNBOUNDED)
    return 0


@kernel
def reset(values: np.ndarray, starts: np.ndarray, runs: np.ndarray) -> int:
    for k in range(0, len(runs), 2):
        for i in range(runs[k], runs[k + 1]):
            values[i] = starts[i]
    return 0


def _runs(mask: np.ndarray) -> np.ndarray:
    """Return where each run of true values starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False))


class Style(NamedTuple):
    """NEURON's `ion_style` in each compartment, in place of what the mechanisms would imply."""

    is_reset: np.ndarray
    follows_at_start: np.ndarray
    follows_in_steps: np.ndarray


@dataclass
class Ion:
    name: str
    valence: float | None
    #: The cell's variable for each quantity.
    names: dict[str, str] = field(default_factory=dict)
    style: Style | None = None

    def default(self, quantity: str) -> float:
        """In SI units."""
        pattern, _, fallback = QUANTITIES[quantity]
        value = STANDARD_VALUES.get(pattern.removesuffix("0").format(self.name), fallback)
        return value * 1e-3 if quantity == "reversal" else value


class Ions:
    """Gives a cell a variable for each quantity of each ion, and starts its mechanisms in order."""

    def __init__(self, cell: Any) -> None:
        self.cell, self.insertions = cell, list[Insertion]()
        self.ions = {name: Ion(name, valence) for name, valence in VALENCES.items()}
        for ion in self.ions.values():
            self._add_variables(ion, [x for x in QUANTITIES if x != "diffusive"])

    def _add_variables(self, ion: Ion, quantities: Sequence[str]) -> None:
        variables, size = self.cell.variables, len(self.cell)
        for quantity in (x for x in quantities if x not in ion.names):
            pattern, unit, _ = QUANTITIES[quantity]
            name = pattern.format(ion.name)
            if name in self.cell.user_equations:
                raise ValueError(
                    f"{name} belongs to the ion {ion.name}, so equations cannot define it"
                )
            name = brian_names([name], "ion", [*variables, *dir(self.cell)])[name]
            variables.add_array(name, size, unit.dim, np.full(size, ion.default(quantity)))
            ion.names[quantity] = name

    def links_for(self, mechanism: Mechanism, sites: np.ndarray) -> dict[str, str]:
        """Check that a mechanism can join the others, and return its `ions` argument."""
        for name, valence in mechanism._valences:
            if name in self.ions and self.ions[name].valence not in (None, valence):
                raise ValueError(
                    f"{mechanism.name} gives {name} the valence {valence:g}, but it has "
                    f"{self.ions[name].valence:g}"
                )
        for name, use in mechanism._ions.items():
            for other in self.insertions if use.written and use.quantity != "current" else ():
                theirs = other.sites.mechanism._ions.get(name)
                shared = sites[self._mask([other])[sites]]
                if theirs and theirs.written and len(shared):
                    raise ValueError(
                        f"{other.sites.mechanism.name} and {mechanism.name} would both write "
                        f"{name} in compartment {shared[0]} of {self.cell.name}"
                    )
        for use in mechanism._ions.values():
            ion = self.ions.setdefault(use.ion, Ion(use.ion, None))
            self._add_variables(
                ion, [x for x in QUANTITIES if x != "diffusive" or x == use.quantity]
            )
        return {name: self.name_of(mechanism, name) for name in mechanism._ions}

    def add(self, insertion: Insertion, mechanism: Mechanism) -> None:
        for name, valence in mechanism._valences:
            if name in self.ions:
                self.ions[name].valence = valence
        self.insertions.append(insertion)

    # The rules

    def _mask(self, insertions: Sequence[Insertion]) -> np.ndarray:
        mask = np.zeros(len(self.cell), dtype=bool)
        for insertion in insertions:
            mask[insertion.host.sites] = True  # type: ignore[union-attr]
        return mask

    def _where(
        self, ion: Ion, quantities: Sequence[str], written: bool, among: Sequence[Insertion]
    ) -> np.ndarray:
        """Where one of these mechanisms uses, or writes, one of these quantities."""

        def does(insertion: Insertion) -> bool:
            uses = (x for x in insertion.sites.mechanism._ions.values() if x.ion == ion.name)
            return any(x.quantity in quantities and x.written >= written for x in uses)

        return self._mask([*filter(does, among)])

    def _follows(self, ion: Ion, in_each_step: bool) -> np.ndarray:
        """Where the reversal potential is set by Nernst's equation."""
        if ion.style:
            return ion.style.follows_in_steps if in_each_step else ion.style.follows_at_start
        own = self._where(ion, ["reversal"], True, self.insertions)
        return self._where(ion, SIDES, in_each_step, self.insertions) & ~own

    def _array(self, name: str, written: bool = False) -> np.ndarray:
        if written:
            back_end().forget(self.cell.variables[name])
        return array_of(self.cell.variables[name])

    def _nernst(self, ion: Ion, where: np.ndarray) -> Iterator[Call]:
        if not where.any():
            return
        if not ion.valence:
            if ion.valence is None and self._where(ion, ["reversal"], False, self.insertions).any():
                raise ValueError(f"no mechanism of {self.cell.name} gives {ion.name} a VALENCE")
            return
        arrays = [self._array(ion.names[x], x == "reversal") for x in ("reversal", *SIDES)]
        slope = 1e-3 * THERMAL_VOLTAGE / ion.valence
        yield Call(nernst, (*arrays, self._array("celsius"), slope, _runs(where)))

    def step_calls(self, low: int, high: int) -> list[Call]:
        """Return those for the compartments from `low` up to `high`."""
        here = np.zeros(len(self.cell), dtype=bool)
        here[low:high] = True
        return [
            x for y in self.ions.values() for x in self._nernst(y, self._follows(y, True) & here)
        ]

    def name_of(self, mechanism: Mechanism, name: str) -> str:
        """Return the cell's name for one of a mechanism's ion variables."""
        use = mechanism._ions[name]
        return self.ions[use.ion].names[use.quantity]

    def is_read(self, name: str) -> bool:
        uses = (x.sites.mechanism._ions.get(name) for x in self.insertions)
        return any(use and use.read for use in uses)

    @property
    def written_in_a_step(self) -> set[Any]:
        followed = (ion for ion in self.ions.values() if self._follows(ion, True).any())
        return {self.cell.variables[ion.names["reversal"]] for ion in followed}

    def _resets(self, insertions: Sequence[Insertion]) -> Iterator[Call]:
        for ion in self.ions.values():
            for quantities in (SIDES, ["diffusive"]):
                where = self._where(ion, quantities, True, insertions)
                if ion.style and quantities is SIDES:
                    where = ion.style.is_reset & self._mask(insertions)
                runs = _runs(where)
                for x in quantities if len(runs) else ():
                    starts = self._array(ion.names[STARTS[x]])
                    yield Call(reset, (self._array(ion.names[x], True), starts, runs))
        for insertion in insertions:
            sites, index = insertion.sites, insertion.host.sites  # type: ignore[union-attr]
            for name in pools_of(sites.mechanism):
                use = sites.mechanism._ions[name]
                ion = self.ions[use.ion]  # with a style, what is not reset stays as it is
                starts = self._array(ion.names[use.quantity if ion.style else STARTS[use.quantity]])
                yield Call(gather, (sites.starts[name], starts, index, 1.0, 0, sites.n))

    def start(self, insertions: Sequence[Insertion], namespace: Any) -> None:
        """Run INITIAL: first for those that write an ion's variables, then for the others."""
        for text in dict.fromkeys(
            self._surprises([x for x in insertions if not x.sites.initialized])
        ):
            warnings.warn(f"{self.cell.name}: {text}", NmodlWarning, stacklevel=2)
        here, perform = self._mask(insertions), back_end().perform
        potentials = [
            call
            for ion in self.ions.values()
            for call in self._nernst(ion, self._follows(ion, False) & here)
        ]
        perform([*self._resets(insertions), *potentials])
        for insertion in sorted(insertions, key=lambda x: not x.writes_ions):
            insertion.connect()
            insertion.initialize(namespace)
            perform(potentials if insertion.writes_ions else [])

    # Values that would be lost or missed without a word

    def _differs(self, name: str, default: Any, where: np.ndarray) -> bool | None:
        values = known_values(self.cell.variables[name])
        if values is None:
            return None
        same = np.isclose(values, default, 1e-6, 0) & (np.signbit(values) == np.signbit(default))
        return not same[where].all()

    def _surprises(self, fresh: Sequence[Insertion]) -> Iterator[str]:
        new = self._mask(fresh) & ~self._mask([x for x in self.insertions if x.sites.initialized])
        for ion in (x for x in self.ions.values() if not x.style):
            e, follows = ion.names["reversal"], self._follows(ion, False)
            if ion.valence and self._differs(e, ion.default("reversal"), follows & new):
                yield (
                    f"as in NEURON, the {e} that was set gives way to Nernst's equation where a "
                    f"mechanism uses a concentration of {ion.name}"
                )
            pooled = self._where(ion, SIDES, True, fresh) & new
            for name, start in ((ion.names[x], ion.names[STARTS[x]]) for x in SIDES):
                default = ion.default("inside" if name == ion.names["inside"] else "outside")
                starts = known_values(self.cell.variables[start])
                is_set = starts is not None and self._differs(name, default, pooled)
                if is_set and self._differs(name, starts, pooled):
                    yield (
                        f"as in NEURON, the {name} that was set gives way to {start} where a "
                        f"mechanism writes a concentration of {ion.name}; set {start}"
                    )
        for insertion in (x for x in fresh if not x.sites.mechanism._is_imported):
            yield from self._ignored_defaults(insertion)

    def _ignored_defaults(self, insertion: Insertion) -> Iterator[str]:
        mechanism, here = insertion.sites.mechanism, self._mask([insertion])
        wanted = [("celsius", "celsius", STANDARD_VALUES["celsius"], here)]
        for key, use in mechanism._ions.items():
            ion = self.ions[use.ion]
            kept = here & ~self._where(ion, [use.quantity], True, self.insertions)
            kept &= ~self._follows(ion, False) if use.quantity == "reversal" else True
            if use.quantity != "current":
                wanted.append((key, ion.names[use.quantity], ion.default(use.quantity), kept))
        for key, name, default, where in wanted:
            variable = mechanism._variables.get(key)
            if not (variable and where.any() and needs_value(mechanism, key)):
                continue
            value = default / variable.scale + 0.0
            agrees = variable.default is not None and np.isclose(variable.default, value)
            is_known = variable.default is None and key in STANDARD_VALUES
            if not (agrees or is_known) and self._differs(name, default, where) is False:
                given = (
                    "" if variable.default is None else f" and not the file's {variable.default:g}"
                )
                yield f"as in NEURON, {mechanism.name} reads {key} = {value:g}{given}; set {name}"
