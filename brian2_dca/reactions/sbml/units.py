"""How many molecules one unit of a file's amounts is."""

import math
from typing import Any

from scipy.constants import Avogadro

from brian2_dca.reactions.sbml.document import library

#: The SBML standard fixes its own value for the unit `avogadro`.
_MOLECULES = {"mole": Avogadro, "avogadro": 6.02214179e23, "item": 1.0, "dimensionless": 1.0}


def substance_unit(model: Any, species: Any) -> str:
    """Return the name of the unit, which is empty if a file of level 3 does not say."""
    return species.getSubstanceUnits() or default_unit(model)


def default_unit(model: Any) -> str:
    if model.getLevel() > 2:
        return model.getSubstanceUnits()
    return "substance" if model.getUnitDefinition("substance") else "mole"


def molecules_in(model: Any, unit: str) -> float | None:
    """Return None if the unit is not a number of things, such as a mass."""
    if (definition := model.getUnitDefinition(unit)) is None:
        return _MOLECULES.get(unit)
    total = 1.0
    for part in definition.getListOfUnits():
        if (size := _MOLECULES.get(library().UnitKind_toString(part.getKind()))) is None:
            return None
        try:
            size *= part.getMultiplier() * 10.0 ** part.getScale()
            total *= math.pow(size, part.getExponentAsDouble())
        except (OverflowError, ValueError):
            return None
    return total if 0 < total < math.inf else None
