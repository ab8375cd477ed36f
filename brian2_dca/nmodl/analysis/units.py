"""NMODL's unit strings, such as ``mA/cm2``, as a scale and powers of the SI base units."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    """``scale`` times the product of m, kg, s, A, K and mol, each to its power."""

    scale: float
    powers: tuple[int, ...] = (0, 0, 0, 0, 0, 0)

    def times(self, other: Unit, power: int = 1) -> Unit:
        powers = tuple(a + power * b for a, b in zip(self.powers, other.powers, strict=True))
        return Unit(self.scale * other.scale**power, powers)


def _si(scale: float = 1.0, m: int = 0, kg: int = 0, s: int = 0, a: int = 0, k: int = 0,
        mol: int = 0) -> Unit:  # fmt: skip
    return Unit(scale, (m, kg, s, a, k, mol))


# The defining constants of the SI.
_CHARGE, _AVOGADRO, _BOLTZMANN = 1.602176634e-19, 6.02214076e23, 1.380649e-23
_PLANCK = 6.62607015e-34
#: In C/mol, and in mV for each kelvin.
FARADAY, THERMAL_VOLTAGE = _CHARGE * _AVOGADRO, 1e3 * _BOLTZMANN / _CHARGE

_SPELLINGS = {
    "m meter metre": _si(m=1),
    "micron": _si(1e-6, m=1),
    "angstrom": _si(1e-10, m=1),
    "l L liter litre": _si(1e-3, m=3),
    "g gram": _si(1e-3, kg=1),
    "s sec second": _si(s=1),
    "min minute": _si(60.0, s=1),
    "hour": _si(3600.0, s=1),
    "Hz hz hertz": _si(s=-1),
    "A amp ampere": _si(a=1),
    "C coul coulomb": _si(s=1, a=1),
    "V volt": _si(m=2, kg=1, s=-3, a=-1),
    "ohm Ohm": _si(m=2, kg=1, s=-3, a=-2),
    "megohm": _si(1e6, m=2, kg=1, s=-3, a=-2),
    "S siemens mho": _si(m=-2, kg=-1, s=3, a=2),
    "F farad": _si(m=-2, kg=-1, s=4, a=2),
    "J joule": _si(m=2, kg=1, s=-2),
    "cal calorie": _si(4.1868, m=2, kg=1, s=-2),
    "W watt": _si(m=2, kg=1, s=-3),
    "K kelvin degC degK": _si(k=1),
    "mol mole": _si(mol=1),
    "M molar": _si(1e3, m=-3, mol=1),
}
_KNOWN = {name: unit for names, unit in _SPELLINGS.items() for name in names.split()}
_PREFIXES = {
    "femto": 1e-15, "pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "centi": 1e-2,
    "deci": 1e-1, "kilo": 1e3, "mega": 1e6, "giga": 1e9,
    "f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6,
    "G": 1e9,
}  # fmt: skip
# In a UNITS constant a mole is a number, as in NEURON: the gas constant is (k-mole).
_PHYSICAL = {
    "pi": _si(math.pi),
    "e": _si(_CHARGE, s=1, a=1),
    "faraday": _si(_CHARGE * _AVOGADRO, s=1, a=1),
    "k": _si(_BOLTZMANN, m=2, kg=1, s=-2, k=-1),
    "boltzmann": _si(_BOLTZMANN, m=2, kg=1, s=-2, k=-1),
    "gasconstant": _si(_BOLTZMANN * _AVOGADRO, m=2, kg=1, s=-2, k=-1),
    "R": _si(_BOLTZMANN * _AVOGADRO, m=2, kg=1, s=-2, k=-1),
    "planck": _si(_PLANCK, m=2, kg=1, s=-1),
    "hbar": _si(_PLANCK / (2 * math.pi), m=2, kg=1, s=-1),
    "c": _si(299_792_458.0, m=1, s=-1),
    "eV": _si(_CHARGE, m=2, kg=1, s=-2),
    "two": _si(2.0),
    "mole": _si(_AVOGADRO),
    "avogadro": _si(_AVOGADRO),
    "mol": _si(),
}
_FACTOR = re.compile(
    r"[\s*-]*(?:(?P<slash>/)"
    r"|(?P<number>\d+\.?\d*|\.\d+)(?:(?:[eE]|(?=[+-]))(?P<exponent>[+-]?\d{1,3}))?"
    r"|(?P<word>[A-Za-z]+)(?:\^(?P<signed>-?\d)|(?P<power>\d))?)"
)


def _word(word: str, defined: Mapping[str, Unit]) -> Unit | None:
    # The SI reading wins over the file's: files define (molar) as (1/liter), without the mole.
    for table in (_KNOWN, defined):
        for stem in (word, word.removesuffix("s") if len(word) > 3 else word):
            if stem in table:
                return table[stem]
            for prefix, scale in _PREFIXES.items():
                if stem.startswith(prefix) and (unit := table.get(stem[len(prefix) :])):
                    return Unit(scale * unit.scale, unit.powers)
    return Unit(_PREFIXES[word]) if len(word) > 1 and word in _PREFIXES else None


def parse_unit(text: str, defined: Mapping[str, Unit], physical: bool = False) -> Unit | None:
    """The unit that ``text`` spells, or None. All that follows a slash is in the denominator."""
    unit, sign, position = Unit(1.0), 1, 0
    text = text.strip()
    while position < len(text):
        match = _FACTOR.match(text, position)
        if match is None:
            return None
        position = match.end()
        if match["slash"]:
            sign = -1
            continue
        factor: Unit | None
        if match["number"]:
            factor = Unit(float(f"{match['number']}e{match['exponent'] or 0}"))
        elif physical and match["word"] in _PHYSICAL:
            factor = _PHYSICAL[match["word"]]
        else:
            factor = _word(match["word"], defined)
        if factor is None or not 1e-40 < factor.scale < 1e30:
            return None
        unit = unit.times(factor, sign * int(match["signed"] or match["power"] or 1))
        if not 1e-100 < unit.scale < 1e100:
            return None
    # Products of decimal prefixes are powers of ten, which rounding must not blur.
    return unit if physical else Unit(float(f"{unit.scale:.14e}"), unit.powers)


def declared_unit(text: str | None, defined: Mapping[str, Unit]) -> Unit | None:
    """The unit of a variable, or None for a plain number: no unit, an unknown one, or degC."""
    if text is None or text.strip() == "degC":
        return None
    unit = parse_unit(text, defined)
    return unit if unit and any(unit.powers) else None
