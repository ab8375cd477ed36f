"""Expressions: text to a list of operands and operations in postfix order.

Postfix lists are walked by loops, so no expression is too long or too deeply nested.
"""

import difflib
import enum
import functools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import lark
import numpy as np

from brian2_dca.reactions.equations import NAME
from brian2_dca.reactions.propensities import Operation, apply

_GRAMMAR = rf"""
?start: both | start OR both            -> binary
?both: negation | both AND negation     -> binary
?negation: relation | NOT negation      -> opposite
?relation: sum | sum COMPARISON sum     -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: factor | product TIMES factor -> binary
?factor: power | MINUS factor           -> negative
               | PLUS factor            -> positive
?power: atom | atom POWER factor        -> binary
?atom: "(" start ")"
     | NUMBER                           -> number
     | NAME                             -> name
     | NAME "(" ")"                     -> call
     | NAME "(" start ("," start)* ")"  -> call
COMPARISON: /[<>]=?|[=!]=/
OR.2: /or\b/ | "||"
AND.2: /and\b/ | "&&"
NOT.2: /not\b(?=\s*[\w(!])/ | /!(?!=)/
PLUS: "+"
MINUS: "-"
POWER.2: "**" | "^"
TIMES: "*" | "/"
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
NAME: /{NAME}/
%ignore /\s+/
"""

_OPERATORS = {
    "+": Operation.ADD,
    "-": Operation.SUBTRACT,
    "*": Operation.MULTIPLY,
    "/": Operation.DIVIDE,
    "**": Operation.POWER,
    "^": Operation.POWER,
    "<": Operation.LESS,
    "<=": Operation.LESS_EQUAL,
    ">": Operation.GREATER,
    ">=": Operation.GREATER_EQUAL,
    "==": Operation.EQUAL,
    "!=": Operation.UNEQUAL,
    **dict.fromkeys(["and", "&&"], Operation.AND),
    **dict.fromkeys(["or", "||"], Operation.OR),
}
_UNARY = {
    name: Operation[name.upper()]
    for name in """abs floor ceil sqrt exp expm1 log log1p log10 sin cos tan asin acos atan sinh
        cosh tanh factorial""".split()
}
_BINARY = {"min": Operation.MIN, "max": Operation.MAX, "pow": Operation.POWER}
_TAKE_INFINITY = {
    *(x for x in Operation if Operation.LESS <= x <= Operation.MAX),
    Operation.DIVIDE,
}

#: A constant, a name, or an operation on the two values before it.
Postfix = list[float | str | Operation]
#: The name of the time in a postfix list. No species or parameter can have it.
TIME = "time()"
#: In a new value, the name of the part that was computed when the trigger fired.
KEPT = "at_trigger()"
#: The most operands and operations that `where` and rules may expand an expression to.
LONGEST = 10**6


class _Bracket(enum.Enum):
    """Around the argument of `at_trigger`."""

    OPEN, CLOSE = range(2)


class _ToPostfix(lark.Transformer):
    def number(self, parts: list[Any]) -> Postfix:
        return [float(parts[0])]

    def name(self, parts: list[Any]) -> Postfix:
        return [str(parts[0])]

    def positive(self, parts: list[Any]) -> Postfix:
        return parts[1]

    def negative(self, parts: list[Any]) -> Postfix:
        return [*parts[1], -1.0, Operation.MULTIPLY]

    def opposite(self, parts: list[Any]) -> Postfix:
        return [*parts[1], 0.0, Operation.EQUAL]

    def binary(self, parts: list[Any]) -> Postfix:
        left, operator, right = parts
        left += [*right, _OPERATORS[operator]]
        return left

    def call(self, parts: list[Any]) -> Postfix:
        function, *arguments = parts
        if function == "time" and not arguments:
            return [TIME]
        if function == "at_trigger" and len(arguments) == 1:
            return [_Bracket.OPEN, *arguments[0], _Bracket.CLOSE]  # type: ignore[list-item]
        if function == "where":
            if len(arguments) != 3 or len(arguments[0]) > LONGEST:
                raise ValueError("where takes a condition of moderate length, and two values")
            test, yes, no = arguments
            otherwise = [*test, 0.0, Operation.EQUAL, *no, Operation.GATE]
            return [*test, *yes, Operation.GATE, *otherwise, Operation.ADD]
        if function in _UNARY and len(arguments) == 1:
            return [*arguments[0], 0.0, _UNARY[function]]
        if function in _BINARY and len(arguments) == 2:
            return [*arguments[0], *arguments[1], _BINARY[function]]
        if function in _UNARY or function in _BINARY:
            expected = "one argument" if function in _UNARY else "two arguments"
            raise ValueError(f"{function} takes {expected}, got {len(arguments)}")
        known = ", ".join([*_UNARY, *_BINARY, "where"])
        raise ValueError(f"unknown function '{function}'; choose from {known}")


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, parser="lalr", transformer=_ToPostfix())


def _parse(text: str, kind: str) -> Any:
    try:
        return _parser().parse(text)
    except lark.UnexpectedInput as error:
        token = getattr(error, "token", None)
        if token is not None and token.type == "$END":
            raise ValueError(f"the {kind} {text!r} is incomplete") from None
        found = getattr(error, "char", token)
        raise ValueError(
            f"unexpected '{found}' at column {error.column} of the {kind} {text!r}"
        ) from None


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return the end of a message about a misspelt name."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f"; did you mean {by_lower_case[close[0]]!r}?" if close else ""


def _resolved(
    name: str,
    changing: Collection[str],
    parameters: Mapping[str, float],
    rules: Mapping[str, Postfix],
) -> Postfix | None:
    if name in changing or name in (TIME, KEPT):
        return [name]
    if name in parameters:
        return [parameters[name]]
    return rules.get(name) or {"t": [TIME], "time": [TIME], "pi": [math.pi]}.get(name)  # type: ignore[return-value]


def folded(postfix: Postfix) -> Postfix:
    """Carry out the operations on constants."""
    output: Postfix = []
    for item in postfix:
        if isinstance(item, Operation) and all(isinstance(x, float) for x in output[-2:]):
            right, left = np.float64(output.pop()), np.float64(output.pop())
            with np.errstate(all="ignore"):
                item = float(apply(item, left, right))
        output.append(item)
    return output


def parse_expression(
    text: str,
    changing: Collection[str],
    parameters: Mapping[str, float],
    rules: Mapping[str, Postfix],
    kind: str = "propensity",
) -> Postfix:
    """Parse `text`, put in parameters and rules, and work out all that cannot change."""
    return _worked_out(_parse(text, kind), text, changing, parameters, rules, kind)


def parse_new_value(text: str, *scope: Any) -> tuple[Postfix | None, Postfix]:
    """Return the argument of `at_trigger`, if there is one, and the rest, in which it is `KEPT`."""
    items, kept = _parse(text, "assignment"), None
    if items.count(_Bracket.OPEN) == 1:
        start, stop = map(items.index, _Bracket)
        kept = _worked_out(items[start + 1 : stop], text, *scope, "assignment")  # type: ignore[call-arg]
        items[start : stop + 1] = [KEPT]
    return kept, _worked_out(items, text, *scope, "assignment")  # type: ignore[call-arg]


def _worked_out(
    items: Any,
    text: str,
    changing: Collection[str],
    parameters: Mapping[str, float],
    rules: Mapping[str, Postfix],
    kind: str,
) -> Postfix:
    if _Bracket.OPEN in items:
        raise ValueError(f"at_trigger may stand only once, in a new value; got the {kind} {text!r}")
    output: Postfix = []
    is_condition = isinstance(items[-1], Operation) and Operation.LESS <= items[-1] <= Operation.OR
    if kind == "trigger" and not is_condition:
        raise ValueError(f"the trigger {text!r} must be a condition, such as 't >= 25'")
    for item in items:
        if isinstance(item, str):
            if (meaning := _resolved(item, changing, parameters, rules)) is None:
                raise ValueError(
                    f"{item!r} in the {kind} {text!r} is neither a species nor a parameter"
                    + suggestion(item, [*changing, *parameters, *rules])
                )
            output += meaning
            if len(output) > len(items) + LONGEST:
                raise ValueError(f"with its rules put in, the {kind} {text!r} is too long")
        else:
            output.append(item)
    output = folded(output)
    for value, user in _constants(output):
        # The branch of a `where` that is not taken may be anything.
        allowed = math.isinf(value) and (kind != "propensity" or user in _TAKE_INFINITY)
        if not (math.isfinite(value) or allowed or user is Operation.GATE):
            named = (x for x in items if isinstance(x, str) and math.isinf(parameters.get(x, 0)))
            hint = next((f"; the parameter {x!r} must be finite for it" for x in named), "")
            raise ValueError(f"a constant part of the {kind} {text!r} is {value}{hint}")
    return output


def _constants(postfix: Postfix) -> Iterator[tuple[float, Operation | None]]:
    """Yield each with the operation that takes it."""
    stack: list[Any] = []
    for item in postfix:
        if isinstance(item, Operation):
            yield from ((x, item) for x in stack[-2:] if isinstance(x, float))
            del stack[-2:]
        stack.append(item)
    yield from ((x, None) for x in stack if isinstance(x, float))


def names_read(text: str) -> set[str]:
    return {item for item in _parse(text, "formula") if isinstance(item, str)}


def value_of(text: str, values: Mapping[str, float]) -> float:
    """`values` has all that the text reads. The result need not be finite."""
    items = [values[x] if isinstance(x, str) else x for x in _parse(text, "formula")]
    return folded(items)[0]  # type: ignore[return-value]


def names_mentioned(text: str) -> set[str]:
    return set(re.findall(NAME, text))


class Product(NamedTuple):
    """`rate` times a factor (count - offset) for each pair of a species and an offset."""

    rate: float
    factors: tuple[tuple[str, float], ...] = ()


def _combine(operation: Operation, a: Product, b: Product) -> Product | None:
    if operation == Operation.MULTIPLY:
        return Product(a.rate * b.rate, a.factors + b.factors)
    if operation == Operation.POWER and not b.factors and b.rate in (1, 2):
        return a if b.rate == 1 else Product(a.rate * a.rate, 2 * a.factors)
    if operation == Operation.DIVIDE and not b.factors and b.rate != 0:
        return Product(a.rate / b.rate, a.factors)
    if operation in (Operation.ADD, Operation.SUBTRACT):
        if operation == Operation.SUBTRACT:
            b = Product(-b.rate, b.factors)
        term, constant = (a, b) if a.factors else (b, a)
        # Only for a bare count is the factor sure to vanish exactly where the expression does.
        if not constant.factors and len(term.factors) == 1 and abs(term.rate) == 1:
            name, offset = term.factors[0]
            if offset == 0:
                return Product(term.rate, ((name, -constant.rate * term.rate),))
    return None


def as_product(postfix: Postfix) -> Product | None:
    """Recognise an expression that needs no program, such as `k*P*(P - 1)/2` or `c*I*(N - I)`."""
    stack: list[Product] = []
    for item in postfix:
        if isinstance(item, Operation):
            right, left = stack.pop(), stack.pop()
            product = _combine(item, left, right)
            if product is None or len(product.factors) > 2 or not math.isfinite(product.rate):
                return None
            stack.append(product)
        else:
            stack.append(Product(1.0, ((item, 0.0),)) if isinstance(item, str) else Product(item))
    rate, factors = stack[0]
    if sum(offset != 0 for _, offset in factors) > 1:
        return None
    return Product(rate, tuple(sorted(factors, key=lambda factor: factor[1] != 0)))
