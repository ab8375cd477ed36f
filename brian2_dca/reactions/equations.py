"""Reaction equations, such as "A + 2 B -> C"."""

import re
from collections.abc import Collection

#: Counts are held in floats, which are exact integers up to here.
MAX_COUNT = 2**53 - 1

NAME = r"[^\W\d]\w*"
_TERM = re.compile(rf"(?:([0-9]+)\s*\*?\s*)?({NAME})")
_SIGNS_FOR_NOTHING = ("", "0", "∅", "⌀", "*", "{}", "[]")
_WORDS_FOR_NOTHING = ("ø", "none", "null", "nil", "nothing", "emptyset")

_BOTH_WAYS = r"<-+>|<=+>|[↔⇌⇄⇆⇋⇔⟷⟺]"
_ARROW = re.compile(rf"({_BOTH_WAYS})|(<-+|[←⟵])|-+>|=+>|[→⟶⇒⟹]")


def is_word_for_nothing(name: str) -> bool:
    return name.lower() in _WORDS_FOR_NOTHING


def words_used_as_species(equations: Collection[str]) -> set[str]:
    """Return the words for nothing that stand in a sum or have a coefficient."""
    sides = (side.strip() for text in equations for side in _ARROW.sub("\n", text).split("\n"))
    terms = (x for side in sides if not is_word_for_nothing(side) for x in re.findall(NAME, side))
    return set(filter(is_word_for_nothing, terms))


def _parse_side(text: str, species: Collection[str]) -> dict[str, int]:
    side: dict[str, int] = {}
    text = text.strip()
    if text in _SIGNS_FOR_NOTHING or is_word_for_nothing(text) and text not in species:
        return side
    for term in map(str.strip, text.split("+")):
        if not term:
            raise ValueError("a '+' needs a species on each side, and cannot be part of a name")
        match = _TERM.fullmatch(term)
        if not match:
            raise ValueError(
                f"expected a species with an optional whole coefficient, such as '2 X', "
                f"got {term!r}"
            )
        coefficient, name = int(match[1] or 1), match[2]
        side[name] = side.get(name, 0) + coefficient
        if coefficient == 0 or side[name] > MAX_COUNT:
            raise ValueError(f"the coefficient of {name} must be from 1 to {MAX_COUNT}")
    return side


def both_directions(text: str) -> tuple[str, str] | None:
    """Return the forward and the backward equation, if this one is reversible."""
    sides = [side.strip() for side in re.split(_BOTH_WAYS, text)]
    if len(sides) != 2:
        return None
    return " -> ".join(sides).strip(), " -> ".join(sides[::-1]).strip()


def parse_equation(
    text: str, species: Collection[str] = ()
) -> tuple[dict[str, int], dict[str, int]]:
    """Return the coefficients of the reactants and of the products. "A + A" is "2 A".

    A word such as "null" stands for nothing, unless it is one of `species`.
    """
    arrows = list(_ARROW.finditer(text))
    if len(arrows) != 1 or arrows[0][1]:
        raise ValueError("an equation needs exactly one '->' or '<->', as in 'A + 2 B -> C'")
    (arrow,) = arrows
    left, right = (_parse_side(x, species) for x in (text[: arrow.start()], text[arrow.end() :]))
    if not left and not right:
        raise ValueError("an equation needs a reactant or a product")
    return (right, left) if arrow[2] else (left, right)
