"""From MathML to the language of `expressions`, with function definitions put in."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from brian2_dca.reactions.expressions import TIME
from brian2_dca.reactions.sbml.document import library

#: Functions that call each other can make a small file stand for an enormous formula.
LONGEST_TEXT, MOST_NODES = 10**6, 3 * 10**6

_LEVELS = ["||", "&&", "< <= > >= == !=", "+ -", "* /", "^"]
_BINDING = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}


class Formula(NamedTuple):
    """Text that remembers its outermost operator. A name, a number and a call have none."""

    text: str
    operator: str = ""
    operands: tuple["Formula", ...] = ()


def number(value: float) -> Formula:
    if not math.isfinite(value):
        return Formula("(0/0)" if math.isnan(value) else f"({math.copysign(1, value)}/0)")
    text = repr(float(value)).removesuffix(".0")
    return Formula(f"({text})" if text.startswith("-") else text)


ZERO, ONE = number(0), number(1)


def _bounded(formula: Formula) -> Formula:
    if len(formula.text) > LONGEST_TEXT:
        raise ValueError(f"written out, it is longer than the limit of {LONGEST_TEXT} characters")
    return formula


def joined(operator: str, *operands: Formula) -> Formula:
    """Apply an operator from left to right."""
    if len(operands) == 1:
        return operands[0]
    level, texts = _BINDING[operator], []
    for k, x in enumerate(operands):
        chains = k == 0 and operator in ("+", "-", "*", "/", "&&", "||")
        is_loose = x.operator and _BINDING[x.operator] + chains <= level
        texts.append(f"({x.text})" if is_loose else x.text)
    sign = operator if operator in "*/^" else f" {operator} "
    return _bounded(Formula(sign.join(texts), operator, operands))


def call(name: str, *arguments: Formula) -> Formula:
    return _bounded(Formula(f"{name}({', '.join(x.text for x in arguments)})"))


def is_true(x: Formula) -> Formula:
    return x if x.operator and _BINDING[x.operator] <= _BINDING["<"] else joined("!=", x, ZERO)


def _relation(operator: str, *operands: Formula) -> Formula:
    pairs = [joined(operator, *pair) for pair in itertools.pairwise(operands)]
    return joined("&&", *pairs) if pairs else ONE


def _piecewise(*parts: Formula) -> Formula:
    result = parts[-1] if len(parts) % 2 else number(math.nan)
    for value, condition in reversed([*zip(parts[::2], parts[1::2], strict=False)]):
        result = call("where", condition, value, result)
    return result


def _inverse(x: Formula) -> Formula:
    return joined("/", ONE, x)


def _area(x: Formula, sign: str) -> Formula:
    return call("log", joined("+", x, call("sqrt", joined(sign, joined("*", x, x), ONE))))


def _arctanh(x: Formula) -> Formula:
    return joined("/", joined("-", call("log1p", x), call("log1p", _minus(x))), number(2))


def _minus(*operands: Formula) -> Formula:
    return joined("-", *[ZERO][: len(operands) == 1], *operands)


def _quotient(a: Formula, b: Formula) -> Formula:
    x = joined("/", a, b)
    return call("where", joined("<", x, ZERO), call("ceil", x), call("floor", x))


def _meanings() -> dict[str, Callable[..., Formula]]:
    """By libSBML's name for a kind of node."""
    partial, reduce = functools.partial, functools.reduce
    meanings: dict[str, Callable[..., Formula]] = {
        "PLUS": lambda *x: joined("+", *x or [ZERO]),
        "TIMES": lambda *x: joined("*", *x or [ONE]),
        "MINUS": lambda a, *b: _minus(a, *b),
        "DIVIDE": lambda a, b: joined("/", a, b),
        "POWER": lambda a, b: joined("^", a, b),
        "CONSTANT_E": lambda: number(math.e),
        "CONSTANT_PI": lambda: number(math.pi),
        "CONSTANT_TRUE": lambda: ONE,
        "CONSTANT_FALSE": lambda: ZERO,
        "LOGICAL_AND": lambda *x: joined("&&", *map(is_true, x or [ONE])),
        "LOGICAL_OR": lambda *x: joined("||", *map(is_true, x or [ZERO])),
        "LOGICAL_XOR": lambda *x: reduce(partial(joined, "!="), map(is_true, x), ZERO),
        "LOGICAL_NOT": lambda x: joined("==", x, ZERO),
        "LOGICAL_IMPLIES": lambda a, b: joined("||", joined("==", a, ZERO), b),
    }
    for name, sign in zip("LT LEQ GT GEQ EQ NEQ".split(), _LEVELS[2].split(), strict=True):
        meanings[f"RELATIONAL_{name}"] = partial(_relation, sign)
    functions: dict[str, Callable[..., Formula]] = {
        "POWER": meanings["POWER"],
        "ROOT": lambda n, x: call("sqrt", x) if n.text == "2" else joined("^", x, _inverse(n)),
        "LOG": lambda base, x: joined("/", call("log10", x), call("log10", base)),
        "MIN": lambda a, *x: reduce(partial(call, "min"), x, a),
        "MAX": lambda a, *x: reduce(partial(call, "max"), x, a),
        "PIECEWISE": _piecewise,
        "QUOTIENT": _quotient,
        "REM": lambda a, b: joined("-", a, joined("*", b, _quotient(a, b))),
        "ARCSINH": lambda x: _area(x, "+"),
        "ARCCOSH": lambda x: _area(x, "-"),
        "ARCTANH": _arctanh,
    }
    same = "abs exp factorial floor sin cos tan sinh cosh tanh".split()
    renamed = dict(CEILING="ceil", LN="log", ARCSIN="asin", ARCCOS="acos", ARCTAN="atan")
    functions |= {x: partial(call, y) for x, y in ({x.upper(): x for x in same} | renamed).items()}
    for name, other in dict(SEC="COS", CSC="SIN", COT="TAN").items():
        for h in ("", "H"):
            functions[name + h] = lambda x, f=functions[other + h]: _inverse(f(x))
            functions[f"ARC{name}{h}"] = lambda x, f=functions[f"ARC{other}{h}"]: f(_inverse(x))
    return meanings | {f"FUNCTION_{name}": meaning for name, meaning in functions.items()}


def _children(node: Any) -> list[Any]:
    return [node.getChild(k) for k in range(node.getNumChildren())]


class Translator:
    def __init__(self, model: Any) -> None:
        self.kinds, self.nodes = library(), 0
        self.functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        self.meanings = {getattr(self.kinds, f"AST_{x}"): y for x, y in _meanings().items()}

    def translate(self, node: Any, lookup: Callable[[str], Formula]) -> Formula:
        """`lookup` gives the meaning of an id."""
        self.nodes += 1
        if self.nodes > MOST_NODES:
            raise ValueError(f"written out, the formulas pass the limit of {MOST_NODES} terms")
        kind, kinds = node.getType(), self.kinds
        if kind == kinds.AST_REAL_E:  # libSBML's product of the two parts is not rounded correctly
            digits = f"{node.getMantissa():.17f}" if "e" in repr(node.getMantissa()) else None
            return number(float(f"{digits or node.getMantissa()}e{node.getExponent()}"))
        if node.isNumber() or kind == kinds.AST_NAME_AVOGADRO:
            return number(node.getValue())
        if kind == kinds.AST_NAME_TIME:
            return Formula(TIME)
        if kind == kinds.AST_NAME:
            return lookup(node.getName())
        children = _children(node)
        # libSBML reads a long sum as a deep tree.
        while node.isOperator() and kind in (kinds.AST_PLUS, kinds.AST_TIMES) and children:
            if children[0].getType() != kind or not children[0].getNumChildren():
                break
            children[:1] = _children(children[0])
        operands = [self.translate(child, lookup) for child in children]
        if kind == kinds.AST_FUNCTION:
            return self._expanded(node.getName(), operands)
        names = {kinds.AST_FUNCTION_DELAY: "delay", kinds.AST_FUNCTION_RATE_OF: "rateOf"}
        name = names.get(kind) or node.getName() or node.getOperatorName() or "lambda"
        if kind not in self.meanings:
            raise ValueError(f"{name} is not supported")
        try:
            return self.meanings[kind](*operands)
        except TypeError:
            raise ValueError(f"{name} cannot take {len(operands)} arguments") from None

    def _expanded(self, name: str, arguments: Sequence[Formula]) -> Formula:
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            raise ValueError(f"the function {name!r} is not defined")
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise ValueError(f"{name!r} takes {len(names)} arguments, got {len(arguments)}")
        bound: Mapping[str, Formula] = dict(zip(names, arguments, strict=True))

        def lookup(key: str) -> Formula:
            if key not in bound:
                raise ValueError(f"the function {name!r} reads {key!r}, which is not an argument")
            return bound[key]

        return self.translate(function.getBody(), lookup)
