"""An SBML model as a `ReactionNetwork`."""

import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from brian2_dca.reactions.definition import Event
from brian2_dca.reactions.expressions import TIME, names_read
from brian2_dca.reactions.network import ReactionNetwork
from brian2_dca.reactions.programs import names_in
from brian2_dca.reactions.sbml.amounts import Amounts, is_count
from brian2_dca.reactions.sbml.directions import Side, directions
from brian2_dca.reactions.sbml.document import read_document
from brian2_dca.reactions.sbml.formulas import ZERO, Formula, is_true, joined, number
from brian2_dca.reactions.sbml.symbols import Symbols, references, scaled, within
from brian2_dca.reactions.sbml.units import default_unit, molecules_in
from brian2_dca.reactions.schedule import whole


def _written(side: Side) -> str:
    return " + ".join(name if n == 1 else f"{n} {name}" for name, n in side.items())


class _Reader:
    def __init__(self, model: Any, given: Mapping[str, float], in_molecules: bool) -> None:
        self.model, self.symbols = model, Symbols(model, given, in_molecules)
        self.read: set[str] = set()
        self.doubts: list[str] = []
        self.amounts = Amounts(self.symbols, self.doubts)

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
        factor = self._conversion(name)
        formula = joined("*", formula, Formula(factor)) if factor else formula
        return symbols.constant(formula, f"the stoichiometry of {name!r}")

    def _conversion(self, name: str) -> str:
        return self.symbols.elements[name].getConversionFactor() or self.model.getConversionFactor()

    def extent(self, reaction: Any) -> float:
        """Return how many firings one unit of a kinetic law is."""
        symbols, model = self.symbols, self.model
        names = [x.getSpecies() for x in references(reaction)]
        names = [x for x in names if symbols.is_counted(x)] if symbols.in_molecules else []
        factors = {symbols.molecules(name) for name in names}
        if len(factors) < 2 and not any(map(self._conversion, names)):
            return min(factors, default=1.0)
        return molecules_in(model, model.getExtentUnits() or default_unit(model)) or min(factors)

    def side(self, references: Any, extent: float) -> Side:
        side = Counter[str]()
        for reference in references:
            if self.symbols.kind(name := reference.getSpecies()) != "species":
                raise ValueError(f"{name!r} is not a species")
            if self.symbols.is_fixed(name):
                continue
            if name in self.symbols.rules:
                raise ValueError(f"it changes {name!r}, which has a rule")
            value = self.coefficient(reference) * (self.symbols.molecules(name) / extent)
            if not is_count(value):
                raise ValueError(f"the stoichiometry of {name!r} is {value}, and not a count")
            side[name] += int(whole(value))
        return +side

    def reactions(self) -> Iterator[tuple[str, str]]:
        for reaction in self.model.getListOfReactions():
            with within("reaction", reaction.getId()):
                if reaction.getFast():
                    raise ValueError("a fast reaction has no exact stochastic meaning")
                extent = self.extent(reaction)
                left = self.side(reaction.getListOfReactants(), extent)
                right = self.side(reaction.getListOfProducts(), extent)
                laws = [self.symbols.law(reaction)]
                if not left and not right:
                    continue
                if reaction.getReversible():
                    laws = directions(laws[0], self.symbols, left, right)
                for law, (a, b) in zip(laws, [(left, right), (right, left)], strict=False):
                    rate = self.text(scaled("*", law, extent))
                    yield f"{_written(a)} -> {_written(b)}".strip(), rate

    def _resizes(self, event: Any) -> bool:
        """Whether an event sets a concentration in a compartment whose size can change."""
        sizes = filter(None, (self.symbols.size(x.getVariable()) for x in _assignments(event)))
        return any(names_in(self.symbols.parsed(size)) for size in sizes)

    def assignments(self, event: Any, is_kept: bool) -> dict[str, str]:
        symbols, assignments = self.symbols, {}
        for assignment in _assignments(event):
            if (name := assignment.getVariable()) in symbols.rules or name in assignments:
                raise ValueError(f"{name!r} is also set by a rule or another assignment")
            self.text(Formula(name))
            self.text(plain := symbols.new_value(name, assignment))
            formula = symbols.new_value(name, assignment, is_kept) if is_kept else plain
            assignments[name] = self.amounts.assigned(name, formula, symbols.parsed(plain)).text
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
                is_kept = early and self._resizes(event)
                stated = Event(
                    self.text(is_true(symbols.formula(trigger))),
                    self.assignments(event, is_kept),
                    delay=self.text(delay),
                    at_start=not trigger.getInitialValue(),
                    persistent=trigger.getPersistent(),
                    values_from_trigger=early and not is_kept,
                    name=repr(name),
                )
                ranked.append((priority, stated))
        tied: dict[float, list[str]] = {}
        for priority, event in ranked:
            if priority is not None:
                tied.setdefault(priority, []).append(event.name)
        for names in (x for x in tied.values() if len(x) > 1):
            self.doubts.append(
                f"the events {', '.join(names[:10])}{' and more' * (len(names) > 10)} have one "
                "priority. At one instant they act in the file's order, where SBML asks for a "
                "random one"
            )
        ranked.sort(key=lambda pair: (pair[0] is None, -(pair[0] or 0)))
        return [event for _, event in ranked]

    def network(self) -> ReactionNetwork:
        symbols, rules = self.symbols, {}
        reactions, events = [*self.reactions()], self.events()
        for name, formula in symbols.rules.items():
            with within("the rule for", name):
                rules[name] = self.text(formula)
        counts = self.amounts.counts()
        for name in symbols.elements:
            if symbols.kind(name) == "species" and not (name in counts or name in symbols.assigned):
                rules.setdefault(name, number(symbols.values.get(name, 0.0)).text)
        if not (reactions or events or rules or counts):
            raise ValueError("it has no species, rules or events, so there is nothing to simulate")
        read = self.read - {TIME, *rules, *counts}
        parameters = {name: symbols.values[name] for name in symbols.elements if name in read}
        return ReactionNetwork(reactions, parameters, events, rules=rules, initial=counts)


def _assignments(event: Any) -> list[Any]:
    return [x for x in event.getListOfEventAssignments() if x.isSetMath()]


def _has_math(element: Any) -> bool:
    return element is not None and element.isSetMath()


def load_sbml(
    path: str | os.PathLike[str],
    parameters: Mapping[str, float] | None = None,
    *,
    molecules: bool = False,
) -> ReactionNetwork:
    """Read a reaction network from an SBML file of level 2 or 3.

    Each amount is a count of molecules, and each kinetic law is the whole propensity.

    Parameters
    ----------
    path : str or path
    parameters : mapping of str to float, optional
        Replaces values of parameters and sizes of compartments, before anything is computed from
        them. The local parameter ``k`` of the reaction ``R`` is ``R_k``.
    molecules : bool
        Convert amounts and laws from the file's substance units, such as moles, to molecules.
        Counts are rounded to the nearest whole number.

    Returns
    -------
    ReactionNetwork
        Its names are the file's ids, and its `initial` holds the counts at time 0.

    Raises
    ------
    ValueError
        If the file has a fault, or a part without an exact stochastic meaning. It names the line
        or the element's id.

    Examples
    --------
    >>> _ = Path("dose.xml").write_text(
    ...     '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
    ...     '<listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>'
    ...     '<listOfSpecies><species id="X" compartment="cell" initialAmount="1e-21"/>'
    ...     '</listOfSpecies></model></sbml>'
    ... )
    >>> dca.load_sbml("dose.xml", molecules=True).initial["X"]
    602
    """
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"parameters must map ids to numbers, got {parameters!r}")
    if not isinstance(molecules, bool):
        raise TypeError(f"molecules must be True or False, got {molecules!r}")
    file = Path(path).expanduser()
    try:
        document = read_document(file)
        reader = _Reader(document.getModel(), parameters or {}, molecules)
        network = reader.network()
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    for doubt in reader.doubts:
        warnings.warn(f"{file}: {doubt}", stacklevel=2)
    return network
