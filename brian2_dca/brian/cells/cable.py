"""What `CableCell` and the compartments of a `CableGroup` share: their variables and their step."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from brian2 import CodeRunner, Equations, Quantity, amp, volt
from brian2.equations.codestrings import Expression
from brian2.equations.equations import (
    DIFFERENTIAL_EQUATION,
    PARAMETER,
    SUBEXPRESSION,
    SingleEquation,
    extract_constant_subexpressions,
)
from brian2.parsing.sympytools import str_to_sympy, sympy_to_str
from brian2.units.fundamentalunits import fail_for_dimension_mismatch

from brian2_dca.brian.cells.membrane import Membrane
from brian2_dca.brian.mechanisms.lanes import Lanes
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import Stage
from brian2_dca.brian.step.variables import array_of
from brian2_dca.cable import tree
from brian2_dca.cable.shape import Shape
from brian2_dca.checks import check_format
from brian2_dca.jit.calls import Assign, Call
from brian2_dca.nmodl.solvers.lowering import CONDUCTANCE, slope_of

FORMAT = 1
_FLAGS = {
    DIFFERENTIAL_EQUATION: ("point current",),
    PARAMETER: ("constant", "shared", "linked", "point current"),
    SUBEXPRESSION: ("shared", "point current", "constant over dt"),
}
_CABLE = """v : volt
            v_start : volt
            Ic : amp/meter**2
            Cm : farad/meter**2 (constant)
            Ri : ohm*meter (constant)
            area : meter**2 (constant)
            volume : meter**3
            length : meter (constant)
            diameter : meter (constant)
            distance : meter (constant)
            r_length_1 : meter (constant)
            r_length_2 : meter (constant)"""


class CableEquations:
    """A cable's equations with the user's, and the code that evaluates the currents among them."""

    def __init__(self, given: Any, has_coordinates: bool) -> None:
        given = given if isinstance(given, Equations) else Equations(given or "")
        given.check_flags(_FLAGS)
        points = [x for x in given if "point current" in given[x].flags and x != "I"]
        for name in (x for x in (*points, "I", "v_ext") if x in given):
            unit = volt if name == "v_ext" else amp
            fail_for_dimension_mismatch(given[name].dim, unit, f"{name} must be in {unit!r}")
        plain = Equations([*map(_without_point_flag, given.values())])
        # Equations that read a v_ext make their own use of that name.
        self.has_field = "v_ext" not in given.identifiers and not any(
            x.expr and "v_ext" in x.expr.identifiers for x in given.values()
        )
        self.synaptic = " + ".join(points)
        lines = [_CABLE, *(f"{x} : meter (constant)" for x in "xyz" * has_coordinates)]
        inward = " + ".join(["I", *points])
        lines += [f"Im = ({inward})/area - i_membrane - g_membrane*(v - v_start) : amp/meter**2"]
        lines += ["v_ext : volt"] * (self.has_field and "v_ext" not in given)
        self.has_total = "I_membrane" not in given.names | given.identifiers
        lines += ["I_membrane : amp"] * self.has_total
        self.own, self.given = "\n".join(lines), plain

    def slope(self, text: str) -> str:
        """Return minus the derivative by v of a sum of currents."""
        probe = SingleEquation(
            SUBEXPRESSION, "sum_of_currents", amp.dim, expr=Expression(text or "0")
        )
        model = extract_constant_subexpressions(self.given)[0] + Equations([probe])
        whole = dict(model.get_substituted_expressions(include_subexpressions=True))[probe.varname]
        slope = -str_to_sympy(whole.code).diff(str_to_sympy("v"))
        if "Derivative" in str(slope):
            raise TypeError(f"cannot take the derivative of {text!r} with respect to v")
        return sympy_to_str(slope)

    def code(self) -> dict[str, str]:
        """Return what Brian2 must compute before each step, by the array that takes it."""
        given = (self.given[x] for x in ("I", "v_ext") if x in self.given)
        computed = [
            x.varname for x in given if x.type == SUBEXPRESSION or {"linked", "shared"} & {*x.flags}
        ]
        code = {f"_given_{x}": x for x in computed if x == "I" or self.has_field}
        if self.synaptic or "I" in computed and self.slope("I") != "0":
            slopes = self.slope("I"), self.synaptic or "0", self.slope(self.synaptic)
            code |= {f"_given_{x}": y for x, y in zip(tree.Given._fields, slopes, strict=True)}
        return code


def _without_point_flag(equation: SingleEquation) -> SingleEquation:
    flags = [flag for flag in equation.flags if flag != "point current"]
    kind = equation.var_type
    return SingleEquation(equation.type, equation.varname, equation.dim, kind, equation.expr, flags)


class Solver(Stage):
    """Makes the cable's step, after Brian2 has made that of the other equations."""

    def __init__(self, cell: Any, second_order: int) -> None:
        super().__init__(cell.clock, "groups", 2, f"{cell.name}_spatialstateupdater")
        self._interior, self._stretch = cell._interior, 2.0 if second_order else 1.0
        self._tree = tree.tree_of(cell._shape, cell._interior.edges)
        #: Whether the resistances are to be computed again.
        self.stale = np.ones(1, dtype=np.int64)

    def _capture(self) -> dict[str, Any]:
        return {"format": FORMAT}

    def _adopt(self, state: dict[str, Any]) -> None:
        """A state without a format is the work space of Brian2's own solver."""
        check_format(self.name, {"format": FORMAT} | state, FORMAT)
        self.stale[0] = 1

    def _array(self, name: str) -> np.ndarray:
        variables = self._interior.cell.variables
        self.reads.add(variable := variables.get(f"_given_{name}", variables.get(name)))
        return array_of(variable)

    def before_run(self, run_namespace: Any) -> None:
        self.clear()
        cell = self._interior.cell
        if not self.active:
            return
        back_end().will_write(cell)
        self._interior.review_start()
        names = ["v", "v_start", cell._field_name, "area", "Cm", "i_membrane", "g_membrane", "I"]
        membrane = tree.Membrane(*(self._array(x) for x in [*names, "Ic", cell._total_name]))
        has_slopes = "_given_synaptic" in cell.variables
        given = tree.Given(
            *(self._array(x) if has_slopes else np.zeros(0) for x in tree.Given._fields)
        )
        self.writes = {cell.variables[x] for x in ("v", "Ic", cell._total_name)}
        for variable in self.writes:
            back_end().forget(variable)
        sizes = [self._array(x) for x in ("Ri", "r_length_1", "r_length_2")]
        arguments = self._tree, membrane, *sizes, self.stale
        prepare = Call(tree.find_resistances, arguments, self._refuse, cause="an impossible size")
        back_end().perform([Assign(self.stale, 1), prepare])

        def step(low: int, high: int) -> list[Call]:
            blocks = np.searchsorted(self._tree.first_compartments, [low, high]).tolist()
            arguments = self._tree, membrane, given, tree.new_scratch(self._tree), *blocks
            return [Call(tree.solve, (*arguments, self.clock.dt_, self._stretch))]

        lanes = Lanes(self._interior.edges)
        settling = [mirror.call for mirror in self._interior.mirrors]
        lanes.add([*settling, prepare])
        lanes.spread(step)
        lanes.add([*self._corrections(membrane), *settling[:1]])
        self.plan(lanes.joined())

    def _corrections(self, membrane: tree.Membrane) -> Iterator[Call]:
        """Take electrodes out of the membrane's current. Bring ion currents to the mid-step."""
        ions = self._interior.ions
        for insertion in (x for x in ions.insertions if x.active):
            sites, mechanism = insertion.sites, insertion.sites.mechanism
            index, is_density = insertion.host.sites, int(mechanism.kind == "density")
            terms = []
            if mechanism._electrode_currents:
                rows = insertion.signed_rows(mechanism.currents)
                terms += [(membrane.crossing, row, -sign, False, is_density) for row, sign in rows]
                slope = sites.values(CONDUCTANCE), -1 / self._stretch, True, is_density
                terms.append((membrane.crossing, *slope))
            for name in (x for x in mechanism.currents if slope_of(x) in sites.program.variables):
                total = array_of(insertion.host.parent.variables[ions.name_of(mechanism, name)])
                if ions.is_read(name):
                    terms.append((total, sites.values(slope_of(name)), 0.5, True, is_density - 1))
            for target, *rest in terms:
                yield Call(tree.follow_voltage, (target, membrane, index, *rest))

    def _refuse(self, status: int) -> None:
        raise ValueError(
            f"in compartment {status - 1} of {self._interior.cell.name}, Ri, the area and the "
            "r_lengths must be positive and finite, and Cm must not be negative"
        )


class Cable(Membrane):
    """A group of compartments that are joined into trees."""

    clock: Any

    def _furnish_cable(
        self,
        shape: Shape,
        equations: CableEquations,
        values: Mapping[str, Any],
        second_order: int,
        threads: int = 1,
    ) -> None:
        self._shape, self._second_order, self._threads = shape, second_order, threads
        sizes = {x: getattr(shape, x) for x in ("area", "volume", "length", "diameter", "distance")}
        with np.errstate(divide="ignore"):
            sizes |= {"r_length_1": 1 / shape.halves[:, 0], "r_length_2": 1 / shape.halves[:, 1]}
        if "z" in Equations(equations.own):
            sizes |= dict(zip("xyz", shape.ends.mean(axis=1).T, strict=True))
        for name, size in sizes.items():
            self.variables[name].set_value(np.ascontiguousarray(size))
        self._field_name = "v_ext" if equations.has_field else "_no_field"
        self._total_name = "I_membrane" if equations.has_total else "_total"
        self._results, code = ("Ic", self._total_name), equations.code()
        for name in (self._field_name, self._total_name, *code):
            if name not in self.variables:
                self.variables.add_array(name, len(self), dtype=self.variables["v"].dtype)
        self._furnish(values, shape.by_region())
        starts = shape.starts
        shares = np.linspace(0, len(self), threads + 1)
        nearest = np.rint(np.interp(shares, starts, np.arange(len(starts)))).astype(int)
        self._interior.edges = np.unique(starts[nearest]).tolist()
        self._solver = Solver(self, second_order)
        self.contained_objects.append(self._solver)
        if code:
            text = "\n".join(itertools.starmap("{} = {}".format, code.items()))
            options = {"clock": self.clock, "when": "groups", "order": 1, "check_units": False}
            runner = CodeRunner(self, "stateupdate", text, name=f"{self.name}_currents", **options)
            self.contained_objects.append(runner)

    def check_variable_write(self, variable: Any) -> None:
        """Brian2 calls this before Python sets a variable."""
        if variable.name in ("diameter", "length"):
            raise TypeError(
                f"the {variable.name} of {self.name} comes from its morphology, and setting it "
                "would change nothing else; for spines, scale area or Cm"
            )
        if "_solver" in vars(self):
            self._solver.stale[0] = 1


def check_second_order(value: Any) -> int:
    if isinstance(value, Quantity) or value not in (0, 1, 2):
        raise ValueError(f"secondorder must be 0, 1 or 2, as in NEURON, got {value!r}")
    return int(value)
