"""What each id of a model stands for in a formula, and its value at time 0.

A species is always held as an amount, in molecules if those are asked for. Where a formula means
its concentration, or an amount in the file's unit, that is written out.
"""

import contextlib
import graphlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

from brian2_dca.reactions.definition import check_number
from brian2_dca.reactions.expressions import (
    TIME,
    Postfix,
    names_read,
    parse_expression,
    suggestion,
    value_of,
)
from brian2_dca.reactions.sbml.formulas import Formula, Translator, call, joined, number
from brian2_dca.reactions.sbml.units import molecules_in, substance_unit


class Refusal(ValueError):
    """Names the element at fault."""


@contextlib.contextmanager
def within(kind: str, name: str) -> Iterator[None]:
    try:
        yield
    except Refusal:
        raise
    except ValueError as error:
        raise Refusal(f"{kind} {name!r}: {error}") from None
    except RecursionError:
        raise Refusal(f"{kind} {name!r}: it refers to itself, or is nested too deeply") from None


def scaled(operator: str, formula: Formula, factor: float) -> Formula:
    return formula if factor == 1 else joined(operator, formula, number(factor))


def references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class Symbols:
    def __init__(self, model: Any, given: Mapping[str, float], in_molecules: bool) -> None:
        self.model, self.in_molecules, self.translator = model, in_molecules, Translator(model)
        self.elements: dict[str, Any] = {}
        self.locals: dict[str, dict[str, str]] = {}  # by reaction and id, the name that we give
        self._declare(model)
        self.rules = self._read_rules(model)
        assignments = (
            x for event in model.getListOfEvents() for x in event.getListOfEventAssignments()
        )
        self.assigned = {x.getVariable() for x in assignments if x.isSetMath()}
        self.values = self._initial_values(model, given)
        self.changing = self.assigned | {x for x in self.elements if self.is_counted(x)}
        self.changing -= self.rules.keys()
        self._constants = {x: y for x, y in self.values.items() if x not in self.rules}
        self._parsed: dict[str, Postfix] = {}

    def _declare(self, model: Any) -> None:
        reactions = [*model.getListOfReactions()]
        named = [x for reaction in reactions for x in references(reaction) if x.isSetId()]
        lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
        for element in (x for group in (*lists, reactions, named) for x in group):
            if element.getId() in self.elements:
                raise Refusal(f"the id {element.getId()!r} stands for two things")
            self.elements[element.getId()] = element
        for reaction in reactions:
            law, own = reaction.getKineticLaw(), self.locals.setdefault(reaction.getId(), {})
            for parameter in map(law.getParameter, range(law.getNumParameters())) if law else ():
                name = f"{reaction.getId()}_{parameter.getId()}"
                while name in self.elements:
                    name += "_"
                own[parameter.getId()], self.elements[name] = name, parameter

    def kind(self, name: str) -> str:
        if name not in self.elements:
            raise ValueError(f"{name!r} is not defined{suggestion(name, self.elements)}")
        return self.elements[name].getElementName()

    def is_fixed(self, name: str) -> bool:
        """Whether reactions leave a species as it is."""
        species = self.elements[name]
        return species.getBoundaryCondition() or species.getConstant()

    def is_counted(self, name: str) -> bool:
        return self.kind(name) == "species" and not self.is_fixed(name)

    def size(self, name: str) -> Formula | None:
        """Return what divides a species' amount in formulas, if anything does."""
        if self.kind(name) != "species" or self.elements[name].getHasOnlySubstanceUnits():
            return None
        compartment = self.elements[name].getCompartment()
        if self.kind(compartment) != "compartment":
            raise ValueError(f"{compartment!r}, which holds {name!r}, is not a compartment")
        is_point = self.elements[compartment].getSpatialDimensionsAsDouble() == 0
        return None if is_point else Formula(compartment)

    def molecules(self, name: str) -> float:
        """Return what a unit of an element's value is multiplied by."""
        if not self.in_molecules or self.kind(name) != "species":
            return 1.0
        unit = substance_unit(self.model, self.elements[name])
        if (factor := molecules_in(self.model, unit)) is None:
            cause = f"is measured in {unit!r}" if unit else "has no substance unit"
            raise Refusal(f"species {name!r}: it {cause}, which molecules=True cannot convert")
        return factor

    def _meaning(self, name: str) -> Formula:
        if self.kind(name) == "reaction":
            return self.law(self.elements[name])
        amount, size = scaled("/", Formula(name), self.molecules(name)), self.size(name)
        return joined("/", amount, size) if size else amount

    def formula(self, element: Any, own: Mapping[str, str] = {}) -> Formula:
        return self.translator.translate(element.getMath(), lambda x: self._meaning(own.get(x, x)))

    def law(self, reaction: Any) -> Formula:
        with within("reaction", reaction.getId()):
            if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
                raise ValueError("it has no kinetic law")
            return self.formula(reaction.getKineticLaw(), self.locals[reaction.getId()])

    def new_value(self, name: str, element: Any, is_kept: bool = False) -> Formula:
        """Return the value that a rule or an assignment gives; for a species, the amount.

        If the stated value `is_kept` from the time of a trigger, the size is still the present one.
        """
        if self.kind(name) == "reaction":
            raise ValueError(f"{name!r} is a reaction, whose rate cannot be set")
        value, size = self.formula(element), self.size(name)
        value = call("at_trigger", value) if is_kept else value
        return scaled("*", joined("*", value, size) if size else value, self.molecules(name))

    def _read_rules(self, model: Any) -> dict[str, Formula]:
        rules = {}
        for k, rule in enumerate(model.getListOfRules()):
            if rule.isAlgebraic():
                name = rule.getIdAttribute() or rule.getMetaId() or f"number {k + 1}"
                with within("the algebraic rule", name):
                    cause = f"0 = {rule.getFormula()} has no exact stochastic meaning"
                    raise ValueError(f"{cause}; state it as an assignment rule")
            name = rule.getVariable()
            label = f" {rule.getIdAttribute()!r}" * rule.isSetIdAttribute()
            with within(f"the {'rate ' * rule.isRate()}rule{label} for", name):
                if rule.isRate():
                    raise ValueError("it has no exact stochastic meaning; state it as reactions")
                if name in rules:
                    raise ValueError("there are two")
                if rule.isSetMath():
                    rules[name] = self.new_value(name, rule)
        return rules

    def _stated(self, name: str) -> Formula | None:
        """Return the value in an element's own attributes."""
        element, kind = self.elements[name], self.kind(name)
        if kind == "species":
            if element.isSetInitialConcentration():
                size = Formula(element.getCompartment())
                amount = joined("*", number(element.getInitialConcentration()), size)
            elif element.isSetInitialAmount():
                amount = number(element.getInitialAmount())
            else:
                return None
            return scaled("*", amount, self.molecules(name))
        if kind == "compartment":
            return number(element.getSize()) if element.isSetSize() else None
        if kind == "speciesReference":
            return number(element.getStoichiometry()) if element.isSetStoichiometry() else None
        return number(element.getValue()) if kind != "reaction" and element.isSetValue() else None

    def _initial_values(self, model: Any, given: Mapping[str, float]) -> dict[str, float]:
        """What has no value is left out, and is an error only where it is needed."""
        formulas = {name: x for name in self.elements if (x := self._stated(name))}
        for assignment in model.getListOfInitialAssignments():
            with within("the initial assignment to", name := assignment.getSymbol()):
                if assignment.isSetMath():
                    formulas[name] = self.new_value(name, assignment)
        kinds = ("parameter", "localParameter", "compartment")
        known = [x for x in self.elements if self.kind(x) in kinds and x not in self.rules]
        for name, value in given.items():
            if name not in known:
                raise ValueError(f"it has no parameter {name!r} to set{suggestion(name, known)}")
            formulas[name] = number(check_number(f"the parameter {name!r}", value))
        formulas |= self.rules
        reads = {name: sorted(names_read(x.text) - {TIME}) for name, x in formulas.items()}
        try:
            order = [*graphlib.TopologicalSorter(reads).static_order()]
        except graphlib.CycleError as error:
            cycle = ", ".join(map(repr, error.args[1][1:]))
            raise Refusal(f"the values of {cycle} depend on each other") from None
        values = {TIME: 0.0}
        self._lacking: dict[str, str] = {}
        for name in order:
            if lacking := [x for x in reads.get(name, ()) if x not in values]:
                self._lacking[name] = self._lacking.get(lacking[0], lacking[0])
            elif name in formulas and not math.isnan(
                value := value_of(formulas[name].text, values)
            ):
                values[name] = value
        del values[TIME]
        return values

    def value(self, name: str) -> float:
        if name not in self.values:
            cause = self._lacking.get(name, name)
            what = {"compartment": "size", "species": "initial amount"}.get(self.kind(cause))
            hint = "; give one in parameters=" * (self.kind(cause) != "species")
            raise ValueError(f"{cause!r} has no finite {what or 'value'}{hint}")
        return self.values[name]

    def parsed(self, formula: Formula) -> Postfix:
        """Return a formula in terms of the time and of what reactions and events change."""
        for name in sorted(names_read(formula.text) - {TIME}):
            if name not in self.rules:
                self.value(name)
            elif name not in self._parsed:
                self._parsed[name] = self.parsed(self.rules[name])
        return parse_expression(
            formula.text, self.changing, self._constants, self._parsed, "formula"
        )

    def constant(self, formula: Formula, what: str) -> float:
        first, *others = self.parsed(formula)
        if others or not isinstance(first, float):
            raise ValueError(f"{what} must be constant, but is {formula.text}")
        return first
