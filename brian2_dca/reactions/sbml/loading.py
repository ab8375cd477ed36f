"""An SBML model as a `ReactionNetwork`."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from brian2_dca.reactions.definition import Event
from brian2_dca.reactions.equations import MAX_COUNT
from brian2_dca.reactions.expressions import TIME, names_read
from brian2_dca.reactions.network import ReactionNetwork
from brian2_dca.reactions.sbml.directions import Side, directions
from brian2_dca.reactions.sbml.document import library, read_document
from brian2_dca.reactions.sbml.formulas import ZERO, Formula, is_true, joined, number
from brian2_dca.reactions.sbml.symbols import Symbols, within
from brian2_dca.reactions.schedule import whole


def _is_count(value: float) -> bool:
    return 0 <= whole(value) <= MAX_COUNT and whole(value) % 1 == 0


def _written(side: Side) -> str:
    return " + ".join(name if n == 1 else f"{n} {name}" for name, n in side.items())


class _Reader:
    def __init__(self, model: Any, given: Mapping[str, float]) -> None:
        self.model, self.symbols = model, Symbols(model, given)
        self.read: set[str] = set()
        self.doubts: list[str] = []

    def text(self, formula: Formula) -> str:
        """Check a formula while its element is known, and note what it reads."""
        self.symbols.parsed(formula)
        self.read |= names_read(formula.text)
        return formula.text

    def coefficient(self, reference: Any) -> float:
        symbols, name = self.symbols, reference.getSpecies()
        if reference.isSetStoichiometryMath():
            formula = symbols.formula(reference.getStoichiometryMath())
        elif reference.isSetId() and reference.getLevel() > 2:
            formula = Formula(reference.getId())
        else:
            formula = number(reference.getStoichiometry() / reference.getDenominator())
        factor = symbols.elements[name].getConversionFactor() or self.model.getConversionFactor()
        formula = joined("*", formula, Formula(factor)) if factor else formula
        return symbols.constant(formula, f"the stoichiometry of {name!r}")

    def side(self, references: Any) -> Side:
        side = Counter[str]()
        for reference in references:
            if self.symbols.kind(name := reference.getSpecies()) != "species":
                raise ValueError(f"{name!r} is not a species")
            if self.symbols.is_fixed(name):
                continue
            if name in self.symbols.rules:
                raise ValueError(f"it changes {name!r}, which has a rule")
            if not _is_count(value := self.coefficient(reference)):
                raise ValueError(f"the stoichiometry of {name!r} is {value}, and not a count")
            side[name] += int(whole(value))
        return +side

    def reactions(self) -> Iterator[tuple[str, str]]:
        for reaction in self.model.getListOfReactions():
            with within("reaction", reaction.getId()):
                if reaction.getFast():
                    raise ValueError("a fast reaction has no exact stochastic meaning")
                left = self.side(reaction.getListOfReactants())
                right = self.side(reaction.getListOfProducts())
                laws = [self.symbols.law(reaction)]
                if not left and not right:
                    continue
                if reaction.getReversible():
                    laws = directions(laws[0], self.symbols, left, right)
                for law, (a, b) in zip(laws, [(left, right), (right, left)], strict=False):
                    yield f"{_written(a)} -> {_written(b)}".strip(), self.text(law)

    def assignments(self, event: Any, waits: bool) -> dict[str, str]:
        symbols, assignments = self.symbols, {}
        given = [x for x in event.getListOfEventAssignments() if x.isSetMath()]
        for assignment in given:
            if (name := assignment.getVariable()) in symbols.rules or name in assignments:
                raise ValueError(f"{name!r} is also set by a rule or another assignment")
            assignments[name] = self.text(symbols.new_value(name, assignment))
            self.text(Formula(name))
            if (size := symbols.size(name)) and (waits or size.text in map(_target, given)):
                symbols.constant(size, f"the size around {name!r}, whose concentration is set,")
        return assignments

    def events(self) -> list[Event]:
        symbols, ranked = self.symbols, []
        for k, event in enumerate(self.model.getListOfEvents()):
            with within("event", name := event.getId() or event.getMetaId() or f"number {k + 1}"):
                if not _has_math(trigger := event.getTrigger()):
                    continue
                delay = symbols.formula(event.getDelay()) if _has_math(event.getDelay()) else ZERO
                priority = None
                if _has_math(event.getPriority()):
                    priority = symbols.constant(
                        symbols.formula(event.getPriority()), "the priority"
                    )
                early = event.getUseValuesFromTriggerTime()
                stated = Event(
                    self.text(is_true(symbols.formula(trigger))),
                    self.assignments(event, waits=early and delay != ZERO),
                    delay=self.text(delay),
                    at_start=not trigger.getInitialValue(),
                    persistent=trigger.getPersistent(),
                    values_from_trigger=early,
                    name=repr(name),
                )
                ranked.append((priority, stated))
        for priority, count in Counter(x for x, _ in ranked if x is not None).items():
            if count > 1:
                tied = ", ".join(event.name for x, event in ranked if x == priority)
                self.doubts.append(
                    f"the events {tied} have one priority. At one instant they act in the file's "
                    "order, where SBML asks for a random one"
                )
        ranked.sort(key=lambda pair: (pair[0] is None, -(pair[0] or 0)))
        return [event for _, event in ranked]

    def check_units(self, counts: Mapping[str, int]) -> None:
        moles = library().UNIT_KIND_MOLE
        for name in counts:
            default = self.model.getSubstanceUnits() or "substance"
            unit = self.symbols.elements[name].getSubstanceUnits() or default
            definition = self.model.getUnitDefinition(unit)
            kinds = [x.getKind() for x in definition.getListOfUnits()] if definition else []
            if unit == "mole" or moles in kinds:
                self.doubts.append(
                    f"{name!r} is measured in {unit!r}, but its amount is taken as a count"
                )
                return

    def network(self) -> ReactionNetwork:
        symbols, rules, counts = self.symbols, {}, {}
        reactions, events = [*self.reactions()], self.events()
        for name, formula in symbols.rules.items():
            with within("the rule for", name):
                rules[name] = self.text(formula)
        for name in (
            x for x in symbols.elements if symbols.kind(x) == "species" and x not in rules
        ):
            with within("species", name):
                if _is_count(value := symbols.value(name)):
                    counts[name] = int(whole(value))
                elif symbols.is_counted(name):
                    raise ValueError(f"its initial amount is {value}, which is not a count")
                elif name not in symbols.assigned:
                    rules[name] = number(value).text
        self.check_units(counts)
        read = self.read - {TIME, *rules, *counts}
        parameters = {name: symbols.values[name] for name in symbols.elements if name in read}
        return ReactionNetwork(reactions, parameters, events, rules=rules, initial=counts)


def _target(assignment: Any) -> str:
    return assignment.getVariable()


def _has_math(element: Any) -> bool:
    return element is not None and element.isSetMath()


def load_sbml(
    path: str | os.PathLike[str], parameters: Mapping[str, float] | None = None
) -> ReactionNetwork:
    """Read a reaction network from an SBML file of level 2 or 3.

    Each amount is a count of molecules, and each kinetic law is the whole propensity.

    Parameters
    ----------
    path : str or path
    parameters : mapping of str to float, optional
        Replaces values of parameters and sizes of compartments, before anything is computed from
        them. The local parameter ``k`` of the reaction ``R`` is ``R_k``.

    Returns
    -------
    ReactionNetwork
        Its names are the file's ids, and its `initial` holds the counts at time 0.

    Raises
    ------
    ValueError
        If the file has a fault, or a part without an exact stochastic meaning. It names the line
        or the element's id.
    """
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"parameters must map ids to numbers, got {parameters!r}")
    file = Path(path).expanduser()
    try:
        document = read_document(file)
        reader = _Reader(document.getModel(), parameters or {})
        network = reader.network()
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    for doubt in reader.doubts:
        warnings.warn(f"{file}: {doubt}", stacklevel=2)
    return network
