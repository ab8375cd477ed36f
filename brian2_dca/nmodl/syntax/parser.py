"""From text to the syntax tree."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import lark
from lark import Token

from brian2_dca.nmodl import limits
from brian2_dca.nmodl.errors import NmodlError
from brian2_dca.nmodl.syntax import tree as s
from brian2_dca.nmodl.syntax.includes import Source

#: With fewer intervals, the error of a TABLE in NEURON is worth a warning.
COARSE_TABLE = 100

_SHOWN = {"NAME": "a name", "NUMBER": "a number", "UNIT": "a unit", "$END": "the end of the file"}


def _line(item: Any) -> int:
    return int(item.line or 0)


def _float(token: Token) -> float:
    value = float(token)
    if math.isinf(value):
        raise NmodlError(f"the number {token[:40]} is too large", _line(token))
    return value


def _unit(token: Token | None) -> str | None:
    return None if token is None else token[1:-1]


def _declared(names: list[Token]) -> tuple[s.Declaration, ...]:
    return tuple(s.Declaration(str(name), line=_line(name)) for name in names)


@lark.v_args(inline=True)
class _Builder(lark.Transformer):
    """One method for each rule of the grammar. A list stands for several nodes, or none."""

    def start(self, *items: Any) -> list[s.Node]:
        return [node for item in items for node in (item if isinstance(item, list) else [item])]

    neuron = units = start

    def _only(self, item: Any) -> Any:
        return item

    length = section_kind = plain_kind = system_kind = routine_kind = event_kind = _only
    solve_kind = hook_kind = hook_moment = _only

    def _nothing(self, *_: Any) -> list[s.Node]:
        return []

    threadsafe = bounds = _nothing

    def _all(self, *items: Any) -> tuple[Any, ...]:
        return items

    arguments = side = _all

    def names(self, *names: Token) -> list[Token]:
        return list(names)

    def signed(self, sign: Token | None, number: Token) -> float:
        return -_float(number) if sign == "-" else _float(number)

    def mechanism_name(self, kind: Token, name: Token) -> s.Section:
        return self.listing(kind, [name])

    def listing(self, kind: Token, names: list[Token]) -> s.Section:
        return s.Section(str(kind), _declared(names), line=_line(kind))

    def useion(self, ion: Token, read: Any, write: Any, valence: Any) -> list[s.Node]:
        line = _line(ion)
        read, write = tuple(map(str, read or ())), tuple(map(str, write or ()))
        if isinstance(valence, Token):  # Arbor: a name for the ion's valence
            named = s.Section("VALENCE", (s.Declaration(str(valence), unit=str(ion)),), line=line)
            return [s.UseIon(str(ion), read, write, None, line=line), named]
        return [s.UseIon(str(ion), read, write, valence, line=line)]

    def unit_definition(self, name: Token, meaning: Token) -> s.UnitDefinition:
        return s.UnitDefinition(name[1:-1].strip(), meaning[1:-1], line=_line(name))

    def unit_constant(self, name: Token, quantity: Token, unit: Token) -> s.UnitConstant:
        return s.UnitConstant(str(name), quantity[1:-1], unit[1:-1], line=_line(name))

    def define(self, name: Token, value: float, *_: Token) -> s.Section:
        constant = s.Declaration(str(name), value=value, line=_line(name))
        return s.Section("DEFINE", (constant,), line=_line(name))

    unit_number = define

    def section(self, kind: Token, *declarations: s.Declaration) -> s.Section:
        return s.Section(str(kind), declarations, line=_line(kind))

    def declaration(self, name: Token, size: Any, value: Any, *notes: Any) -> s.Declaration:
        unit = next((note for note in notes if isinstance(note, Token)), None)
        value = next((note for note in notes if isinstance(note, float)), value)
        return s.Declaration(str(name), size, value, _unit(unit), line=_line(name))

    def argument(self, name: Token, unit: Token | None) -> s.Declaration:
        return s.Declaration(str(name), unit=_unit(unit), line=_line(name))

    def top_local(self, local: s.Local) -> s.Section:
        return s.Section("LOCAL", local.declarations, line=local.line)

    top_verbatim = _only

    def plain_block(self, kind: Token, body: s.Body) -> s.Block:
        return self.event_block(kind, (), body)

    def event_block(self, kind: Token, arguments: Any, body: s.Body) -> s.Block:
        return s.Block(str(kind), str(kind), arguments, body, line=_line(kind))

    def hook_block(self, kind: Token, moment: Token, body: s.Body) -> s.Block:
        return self.plain_block(kind.update(value=f"{kind} {moment}"), body)

    def function_table(self, name: Token, arguments: Any, _: Token | None) -> s.Block:
        return s.Block("FUNCTION_TABLE", str(name), arguments, (), line=_line(name))

    def system_block(self, kind: Token, name: Token, unknowns: Any, body: s.Body) -> s.Block:
        if unknowns:
            body = (s.Unknowns(tuple(map(str, unknowns)), line=_line(name)), *body)
        return s.Block(str(kind), str(name), (), body, line=_line(kind))

    def routine_block(self, kind: Token, name: Token, arguments: Any, _: Any, body: Any) -> s.Block:
        return s.Block(str(kind), str(name), arguments, body, line=_line(kind))

    def body(self, *statements: Any) -> tuple[s.Node, ...]:
        return tuple(self.start(*statements))

    def assign(self, target: s.Name | s.Element, value: s.Expression) -> s.Assign:
        return s.Assign(target, value, line=target.line)

    def derivative(self, name: Token, index: Any, value: s.Expression) -> s.Derivative:
        target = self.variable(name.update(value=name.rstrip("' \t")), index)
        return s.Derivative(target, value, line=target.line)

    def evaluate(self, call: s.Call) -> s.Evaluate:
        return s.Evaluate(call, line=call.line)

    def local(self, *declarations: s.Declaration) -> s.Local:
        return s.Local(declarations, line=declarations[0].line)

    def local_name(self, name: Token, size: s.Expression | None) -> s.Declaration:
        return s.Declaration(str(name), size, line=_line(name))

    def conditional(self, condition: s.Expression, then: s.Body, otherwise: Any) -> s.If:
        otherwise = (otherwise,) if isinstance(otherwise, s.If) else otherwise or ()
        return s.If(condition, then, otherwise, line=condition.line)

    def scope(self, body: s.Body) -> s.If:
        return s.If(s.Number(1.0), body, line=body[0].line if body else 0)

    def for_loop(self, name: Token, first: Any, last: Any, step: Any, body: s.Body) -> s.For:
        return s.For(str(name), first, last, step or s.Number(1.0), body, line=_line(name))

    def while_loop(self, condition: s.Expression, body: s.Body) -> s.While:
        return s.While(condition, body, line=condition.line)

    def solve(self, name: Token, kind: Token | None, method: Token | None) -> s.Solve:
        return s.Solve(str(name), method and str(method), kind == "STEADYSTATE", line=_line(name))

    def term(self, count: Token | None, species: s.Name | s.Element) -> s.Term:
        number = 1.0 if count is None else _float(count)
        if not number.is_integer() or not 1 <= number <= limits.REACTANTS:
            cause = f"a coefficient must be a whole number from 1 to {limits.REACTANTS}"
            raise NmodlError(cause, species.line)
        return s.Term(int(number), species, line=species.line)

    def reaction(self, left: Any, right: Any, forward: Any, backward: Any) -> s.Reaction:
        return s.Reaction(left, right or (), forward, backward, line=left[0].line)

    def sink(self, left: Any, right: Any, rate: s.Expression) -> s.Reaction:
        return self.reaction(left, right, rate, s.Number(0.0))

    def flux(self, side: tuple[s.Term, ...], value: s.Expression) -> s.Flux:
        if len(side) > 1 or side[0].count > 1:
            raise NmodlError("<< takes one state on its left", side[0].line)
        return s.Flux(side[0].species, value, line=side[0].line)

    def equation(self, left: s.Expression, right: s.Expression) -> s.Equation:
        return s.Equation(left, right, line=left.line)

    def conserve(self, side: tuple[s.Term, ...], total: s.Expression) -> s.Conserve:
        terms: list[s.Expression] = [
            t.species if t.count == 1 else s.Binary("*", s.Number(float(t.count)), t.species)
            for t in side
        ]
        left = functools.reduce(lambda a, b: s.Binary("+", a, b), terms)
        return s.Conserve(left, total, line=side[0].line)

    def compartment(self, index: Token | None, volume: Any, names: list[Token]) -> s.Compartment:
        species = tuple(map(str, names))
        return s.Compartment(index and str(index), volume, species, line=volume.line)

    def connection_initial(self, body: s.Body) -> s.ConnectionInitial:
        return s.ConnectionInitial(body, line=body[0].line if body else 0)

    def verbatim(self, keyword: Token) -> s.Unsupported:
        return s.Unsupported("VERBATIM with C code", line=_line(keyword))

    def verbatim_return(self, keyword: Token, _: Token, value: Token | None, __: Token) -> s.Return:
        return s.Return(None if value is None else s.Number(_float(value)), line=_line(keyword))

    def verbatim_break(self, keyword: Token) -> s.Break:
        return s.Break(line=_line(keyword))

    def verbatim_rewind(self, keyword: Token) -> s.Rewind:
        return s.Rewind(line=_line(keyword))

    def verbatim_declarations(self, keyword: Token) -> s.Declarations:
        return s.Declarations(line=_line(keyword))

    def verbatim_reload(self, name: Token) -> s.Reload:
        return s.Reload(str(name), line=_line(name))

    def verbatim_pick(self, law: Token) -> s.Pick:
        return s.Pick(str(law), line=_line(law))

    def watch(self, *conditions: s.Watched) -> s.Watch:
        return s.Watch(conditions, line=conditions[0].line)

    def watched(self, condition: s.Expression, flag: float) -> s.Watched:
        return s.Watched(condition, s.Number(flag), line=condition.line)

    def for_connections(self, arguments: Any, body: s.Body) -> s.ForConnections:
        return s.ForConnections(arguments, body, line=(*arguments, *body, s.Node())[0].line)

    hint = _nothing

    def table(self, *parts: Any) -> list[s.Node]:
        if parts[-1].type != "NUMBER" or _float(parts[-1]) >= COARSE_TABLE:
            return []
        text = "TABLE is computed exactly, where NEURON would interpolate between few points"
        return [s.Remark(text, line=_line(parts[-1]))]

    def binary(self, left: s.Expression, operator: Token, right: s.Expression) -> s.Binary:
        return s.Binary(str(operator), left, right, line=left.line)

    def unary(self, operator: Token, operand: s.Expression) -> s.Expression:
        return operand if operator == "+" else s.Unary(str(operator), operand, line=operand.line)

    def number(self, value: Token, _: Token | None) -> s.Number:
        return s.Number(_float(value), line=_line(value))

    def text(self, token: Token) -> s.Text:
        return s.Text(line=_line(token))

    def variable(self, name: Token, index: s.Expression | None) -> s.Name | s.Element:
        if index is None:
            return s.Name(str(name), line=_line(name))
        return s.Element(str(name), index, line=_line(name))

    def call(self, name: Token, *arguments: s.Expression) -> s.Call:
        return s.Call(str(name), arguments, line=_line(name))


@functools.cache
def _parser() -> lark.Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", transformer=_Builder())


def _syntax_error(error: lark.UnexpectedInput, code: str) -> NmodlError:
    if isinstance(error, lark.UnexpectedToken):
        found = _SHOWN["$END"] if error.token.type == "$END" else repr(error.token[:40])
        expected = error.expected
    else:
        found = repr(re.split(r"\s", code[error.pos_in_stream :], maxsplit=1)[0][:40])
        expected = getattr(error, "allowed", None) or set()
    cause = f"syntax error: did not expect {found}"
    if 0 < len(expected) <= 3:
        shown = (_SHOWN.get(e) or repr(_parser().get_terminal(e).pattern.value) for e in expected)
        cause += f"; expected {' or '.join(sorted(shown))}"
    elif found == _SHOWN["$END"]:
        cause += "; a closing brace may be missing"
    return NmodlError(cause, error.line)


def _check_depth(nodes: list[s.Node]) -> None:
    """Later passes recurse over the tree."""
    stack = [(node, 1, node.line) for node in nodes]
    while stack:
        node, depth, line = stack.pop()
        if depth > limits.DEPTH:
            cause = f"operators and conditionals are nested deeper than the limit of {limits.DEPTH}"
            raise NmodlError(cause, line)
        stack.extend((child, depth + 1, child.line or line) for child in s.children(node))


def parse(source: Source) -> list[s.Node]:
    """Return the blocks and declarations of a file, in order."""

    def renumbered(node: s.Node) -> s.Node:
        return replace(node, line=source.lines[node.line - 1]) if node.line else node

    try:
        try:
            nodes: Any = _parser().parse(source.code)
        except lark.UnexpectedInput as error:
            raise _syntax_error(error, source.code) from None
        _check_depth(nodes)
    except NmodlError as error:
        error.line = source.lines[min(error.line, len(source.lines)) - 1]
        raise
    return [s.rewrite(node, renumbered) for node in nodes] if source.included else nodes
