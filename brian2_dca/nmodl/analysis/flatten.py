"""From a block to straight code: names resolved, calls inlined, constants folded, SOLVE expanded.

In the result each local variable has a unique name with a dot, and an array element with a
constant index is the name ``"a[3]"``. The result is valid input again.
"""

from __future__ import annotations

import difflib
import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

from brian2_dca.nmodl import limits
from brian2_dca.nmodl.analysis import builtins, events
from brian2_dca.nmodl.analysis.algebra import (
    ONE,
    ZERO,
    add,
    binary,
    call,
    multiply,
    subtract,
    unary,
)
from brian2_dca.nmodl.analysis.emitter import Emitter
from brian2_dca.nmodl.analysis.model import Mechanism, rest_of
from brian2_dca.nmodl.errors import NmodlError, UnsupportedError
from brian2_dca.nmodl.syntax import tree as s

UNROLLED_PASSES = 64
EQUATIONS = (s.Derivative, s.Reaction, s.Flux, s.Conserve, s.Compartment, s.Equation)
SYSTEMS = ("DERIVATIVE", "KINETIC", "LINEAR", "NONLINEAR")
_BROKEN = s.Name("broken.")


@dataclass(frozen=True)
class _Array:
    name: str
    size: int


Binding = s.Name | s.Number | s.Element | _Array
#: Emits the assignments that a SOLVE statement stands for, given the flattened block that it names.
Solver = Callable[[Emitter, Mechanism, s.Solve, s.Block, s.Body], None]


def array_size(declaration: s.Declaration, size: s.Expression) -> int:
    """Check the folded size of an array."""
    if not (isinstance(size, s.Number) and size.value >= 1 and size.value.is_integer()):
        cause = f"the size of {declaration.name} must be a positive whole number or a DEFINE"
        raise NmodlError(cause, declaration.line)
    if size.value > limits.VALUES:
        cause = f"{declaration.name} is larger than the limit of {limits.VALUES} values"
        raise NmodlError(cause, declaration.line)
    return int(size.value)


def _without_breaks(body: s.Body) -> s.Body:
    """Let each break of this loop set a flag, under which the rest of its round is skipped."""
    for position, node in enumerate(body):
        if isinstance(node, s.Break):
            return (*body[:position], s.Assign(_BROKEN, ONE, line=node.line))
        if isinstance(node, s.If):
            branches = _without_breaks(node.then), _without_breaks(node.otherwise)
            if branches != (node.then, node.otherwise):
                rest = s.If(s.Unary("!", _BROKEN), _without_breaks(body[position + 1 :]))
                return (*body[:position], s.If(node.condition, *branches, line=node.line), rest)
    return body


class Flattener(Emitter):
    def __init__(
        self, mechanism: Mechanism, solver: Solver, bound: Mapping[str, Binding] | None = None
    ) -> None:
        super().__init__()
        self.mechanism, self.solver = mechanism, solver
        self.scope: ChainMap[str, Binding] = ChainMap(dict(bound or {}))
        self.reached: set[str] = set()  # the blocks that were called or solved
        self.omitted: set[tuple[int, str]] = set()  # the line of each omitted call, and why
        self._renamed: dict[str, Binding] = {}  # the locals of code that was flattened before
        self._calls: list[str] = []
        self._levels = {"depth": 0, "branches": 0, "loops": 0}
        self._unrolled = 1
        self._returned: s.Name | None = None
        self._result: s.Name | None = None
        self._local_values = 0
        self._passes = self.fresh("passes")
        self.has_watched = self.fresh("watched")
        #: For the ion variables that C code reloads, the local that is to hold the first value.
        self.reloaded: dict[str, s.Name] = {}

    def error(self, cause: str, node: s.Node) -> NmodlError:
        return NmodlError(cause, node.line or self.line)

    def recover(self) -> None:
        """Return to the top level after an error."""
        self._calls.clear()
        self._levels = dict.fromkeys(self._levels, 0)
        self._unrolled = 1

    @contextmanager
    def deeper(self, level: str, limit: int, what: str) -> Iterator[None]:
        self._levels[level] += 1
        if self._levels[level] > limit:
            raise NmodlError(f"{what} are nested deeper than the limit of {limit}", self.line)
        yield
        self._levels[level] -= 1

    # Names

    @contextmanager
    def global_scope(self) -> Iterator[None]:
        outer, self.scope = self.scope, ChainMap()
        yield
        self.scope = outer

    def lookup(self, node: s.Name | s.Element) -> Binding:
        name, mechanism = node.name, self.mechanism
        if name in self.scope:
            return self.scope[name]
        if variable := mechanism._variables.get(name):
            return _Array(name, variable.size) if variable.size else s.Name(name)
        if name in mechanism._constants:
            return s.Number(mechanism._constants[name])
        if name in ("t", "dt", "f_flux", "b_flux", *mechanism.noise):
            return s.Name(name)
        if name.endswith("]"):
            array, _, index = name[:-1].partition("[")
            if array in mechanism._variables or array in self.scope:
                return self.element(s.Element(array, s.Number(float(index))))  # type: ignore[return-value]
        if "." in name:
            return self._renamed.setdefault(name, self.fresh(name))
        known = [*self.scope, *mechanism._variables, *mechanism._constants]
        close = difflib.get_close_matches(name, known, 1, 0.75)
        hint = f"; did you mean {close[0]}?" if close else ""
        raise self.error(f"{name} is not declared{hint}", node)

    def element(self, node: s.Element) -> s.Name | s.Element:
        array = self.lookup(node)
        if not isinstance(array, _Array):
            raise self.error(f"{node.name} is not an array", node)
        index = call("trunc", self.expression(node.index))
        outside = f"the index of {node.name} is outside 0 to {array.size - 1}"
        if isinstance(index, s.Number):
            if not 0 <= index.value < array.size:
                raise self.error(outside, node)
            return s.Name(f"{array.name}[{int(index.value)}]", line=node.line)
        # Kernels check no bounds, and go on to the end of the site after a fault.
        index = self.atom(index, "index")
        inside = self.atom(binary("&&", binary(">=", index, 0), binary("<", index, array.size)))
        self.fail_if(unary("!", inside), outside)
        return s.Element(array.name, self.atom(call("select", inside, index, 0)), line=node.line)

    def variable_of(self, node: s.Name | s.Element) -> s.Expression:
        if isinstance(node, s.Element):
            return self.element(node)
        binding = self.lookup(node)
        if isinstance(binding, _Array):
            raise self.error(f"the array {node.name} needs an index", node)
        return replace(binding, line=node.line)

    def value_of(self, node: s.Name | s.Element) -> s.Expression:
        found, rest = self.variable_of(node), rest_of(node.name)
        has_rest = found == s.Name(node.name) and rest in self.mechanism._variables
        return binary("+", found, s.Name(rest)) if has_rest else found

    def target(self, node: s.Name | s.Element) -> s.Name | s.Element:
        target = self.variable_of(node)
        fixed = ("dt", "celsius", "diam", "area", *self.mechanism.noise)
        if not isinstance(target, s.Name | s.Element) or target.name in fixed:
            raise self.error(f"{node.name} cannot be assigned to", node)
        if target.name == "t":
            self.omitted.add((self.line, "assigning to t changes only this block's copy of it"))
        return target

    def species(self, node: s.Name | s.Element, state: bool) -> s.Name:
        """A variable on the left of an equation or in a reaction."""
        target = self.variable_of(node)
        if isinstance(target, s.Element):
            raise UnsupportedError(f"the index of {node.name} must be a constant here", self.line)
        if isinstance(target, s.Name):
            variable = self.mechanism._variables.get(target.name.partition("[")[0])
            if not state or (variable and variable.role == "state"):
                return target
        elif not state:
            return self.variable(node.name, target)
        raise self.error(f"{node.name} has an equation but is not a STATE", node)

    # Expressions

    def expression(self, node: s.Expression) -> s.Expression:
        self.spend(1)
        with self.deeper("depth", limits.DEPTH, "operators and calls"):
            match node:
                case s.Number():
                    return node
                case s.Name() | s.Element():
                    return self.value_of(node)
                case s.Unary():
                    return unary(node.operator, self.expression(node.operand))
                case s.Binary(operator="&&" | "||"):
                    return self.logical(node)
                case s.Binary():
                    left = self.expression(node.left)
                    return binary(node.operator, left, self.expression(node.right))
                case s.Call():
                    return self.call(node)
        raise self.error("a string is not a number", node)

    def logical(self, node: s.Binary) -> s.Expression:
        """The right side's calls and bounds checks happen only if its value is needed."""
        left = self.expression(node.left)
        if isinstance(left, s.Number) and bool(left.value) == (node.operator == "||"):
            return s.Number(float(bool(left.value)))
        with self.capture() as effects, self.deeper("branches", limits.BRANCHES, "conditionals"):
            right = self.expression(node.right)
        if not effects:
            return binary(node.operator, left, right)
        truth = self.variable("truth", binary("!=", left, 0))
        needed = truth if node.operator == "&&" else unary("!", truth)
        self.emit(s.If(needed, (*effects, s.Assign(truth, binary("!=", right, 0))), line=self.line))
        return truth

    def arguments(self, node: s.Call, counts: tuple[int, ...], skip: int = 0) -> list[s.Expression]:
        if len(node.arguments) - skip not in counts:
            wanted = " or ".join(str(count + skip) for count in counts)
            raise self.error(
                f"{node.name} takes {wanted} arguments, not {len(node.arguments)}", node
            )
        return [self.expression(argument) for argument in node.arguments[skip:]]

    def call(self, node: s.Call) -> s.Expression:
        name = node.name
        if block := self.mechanism._blocks.get(name):
            if block.kind == "FUNCTION_TABLE":
                self.reached.add(name)
                first, *_ = *self.arguments(node, (len(block.arguments),)), ZERO
                return s.Call("table", (s.Number(self.mechanism._tables.index(name)), first))
            if block.kind in SYSTEMS:
                raise self.error(f"the {block.kind} block {name} can only be solved", node)
            return self.inline(block, self.arguments(node, (len(block.arguments),)))
        if name in builtins.PURE:
            count, formula = builtins.PURE[name]
            operands = self.arguments(node, (count,))
            return formula(*(map(self.atom, operands) if name in builtins.REPEATING else operands))
        if name in builtins.RANDOM or name == "random_setseq":
            return self.draw(node)
        if name in builtins.WITHOUT_EFFECT:
            self.omitted.add((node.line, builtins.WITHOUT_EFFECT[name]))
            return ZERO
        if name == "state_discontinuity" and len(node.arguments) == 2:
            if isinstance(state := node.arguments[0], s.Name | s.Element):
                self.statement(s.Assign(state, node.arguments[1], line=node.line))
                return ZERO
        if name == "net_send" and node.arguments:
            delay, *rest = node.arguments
            node = replace(node, arguments=(events.after_now(delay), *rest))
        if name in events.SENDING:
            events.send(self, name, self.arguments(node, (events.SENDING[name],)))
            return ZERO
        raise UnsupportedError(f"the function {name} is not declared or built in", node.line)

    def draw(self, node: s.Call) -> s.Expression:
        stream = 0
        if node.name.startswith("random_"):
            source = node.arguments[0] if node.arguments else None
            if not isinstance(source, s.Name) or source.name not in self.mechanism._random:
                raise self.error(f"{node.name} takes a RANDOM variable first", node)
            stream = 1 + self.mechanism._random.index(source.name)
        counter = s.Name(builtins.draw_counter(stream))
        if node.name == "random_setseq":
            self.assign(counter, call("fabs", *self.arguments(node, (1,), skip=1)))
            return ZERO
        deviate, counts, formula = builtins.RANDOM[node.name]
        operands = [self.atom(x) for x in self.arguments(node, counts, skip=min(stream, 1))]
        value = self.variable("draw", s.Call(deviate, (s.Number(stream), counter), line=node.line))
        self.assign(counter, add(counter, 1))
        return formula(value, *operands)

    def inline(self, block: s.Block, values: list[s.Expression]) -> s.Expression:
        if block.name in self._calls:
            raise UnsupportedError(
                f"the recursive call of {block.name} is not supported", self.line
            )
        self.reached.add(block.name)
        assigned = s.assigned_in(block.body)
        names: dict[str, Binding] = {}
        result = None
        if block.kind == "FUNCTION":
            names[block.name] = result = self.variable(block.name, ZERO)
        for argument, value in zip(block.arguments, values, strict=True):
            constant = isinstance(value, s.Number) and argument.name not in assigned
            names[argument.name] = value if constant else self.variable(argument.name, value)  # type: ignore[assignment]
        outer = self.scope, self._returned, self._result, self.line
        self.scope, self._result = ChainMap(names), result
        self._calls.append(block.name)
        self.routine(block.body)
        self._calls.pop()
        self.scope, self._returned, self._result, self.line = outer
        return result or ZERO

    # Statements

    def routine(self, body: s.Body) -> None:
        """Emit the body of a block, which a VERBATIM return leaves."""
        early = any(isinstance(n, s.Return) and n is not body[-1] for n in s.walk(body))
        self._returned = self.variable("returned", ZERO) if early else None
        self.body(body)

    def body(self, body: s.Body, names: Mapping[str, Binding] | None = None) -> None:
        outer, self.scope = self.scope, self.scope.new_child(dict(names or {}))
        with self.deeper("depth", limits.DEPTH, "operators and calls"):
            for position, node in enumerate(body):
                self.statement(node)
                rest = body[position + 1 :]
                if self._returned and rest and any(isinstance(n, s.Return) for n in s.walk(node)):
                    self.emit(s.If(unary("!", self._returned), self.branch(rest), line=self.line))
                    break
        self.scope = outer

    def branch(self, body: s.Body, names: Mapping[str, Binding] | None = None) -> s.Body:
        with self.capture() as result, self.deeper("branches", limits.BRANCHES, "conditionals"):
            self.body(body, names)
        return tuple(result)

    def statement(self, node: s.Statement) -> None:
        self.line = line = node.line or self.line
        self.spend(1)
        match node:
            case s.Assign():
                value = self.expression(node.value)
                self.assign(self.target(node.target), value)
            case s.Evaluate():
                self.expression(node.call)
            case s.Local():
                for declaration in node.declarations:
                    self.declare(declaration)
            case s.If():
                condition = self.expression(node.condition)
                if isinstance(condition, s.Number):
                    self.body(node.then if condition.value else node.otherwise)
                else:
                    branches = self.branch(node.then), self.branch(node.otherwise)
                    self.emit(s.If(condition, *branches, line=line))
            case s.For():
                self.for_loop(node)
            case s.While():
                self.while_loop(node.condition, node.body, {})
            case s.Solve():
                self.solve(node)
            case s.Return():
                if self._result and node.value:
                    self.assign(self._result, node.value)
                if self._returned:
                    self.assign(self._returned, ONE)
            case s.Derivative() | s.Flux():
                value = self.expression(node.value)
                self.emit(replace(node, target=self.species(node.target, True), value=value))
            case s.Reaction():
                left, right = (
                    tuple(replace(term, species=self.species(term.species, False)) for term in side)
                    for side in (node.left, node.right)
                )
                rates = self.expression(node.forward), self.expression(node.backward)
                self.emit(s.Reaction(left, right, *rates, line=line))
            case s.Conserve():
                self.emit(s.Conserve(*map(self.expression, (node.left, node.total)), line=line))
            case s.Equation():
                self.emit(s.Equation(*map(self.expression, (node.left, node.right)), line=line))
            case s.Compartment():
                self.compartment(node)
            case s.SolveDense():
                parts = (node.unknowns, node.entries, node.right)
                unknowns, entries, sides = (tuple(map(self.expression, part)) for part in parts)
                self.emit(s.SolveDense(unknowns, node.positions, entries, sides))  # type: ignore[arg-type]
            case s.Fail() | s.Unknowns():
                self.emit(node)
            case s.Watch() | s.ForConnections() if "flag" not in self.scope:
                raise NmodlError("WATCH and FOR_NETCONS belong directly in NET_RECEIVE", line)
            case s.Watch():
                events.arm(self, node, events.watches_in(self.mechanism._net_receive.body))  # type: ignore[union-attr]
            case s.ForConnections():
                with self.deeper("loops", limits.LOOPS, "loops"):
                    events.for_connections(self, node)
            case s.Reload() if node.name in self.mechanism._ions:
                first = self.reloaded.setdefault(node.name, self.fresh(node.name))
                self.assign(s.Name(node.name), first)
            case s.Rewind():
                if (counter := builtins.draw_counter(0)) in self.mechanism._variables:
                    self.assign(s.Name(counter), ZERO)
            case s.Remark():
                self.omitted.add((line, node.text))
            case s.Declarations():
                pass
            case s.Unsupported() | s.Pick() | s.Reload() | s.Break():
                raise UnsupportedError("VERBATIM with C code is not supported", line)
            case _:
                raise NmodlError("an inner INITIAL block belongs directly in NET_RECEIVE", line)

    def declare(self, declaration: s.Declaration) -> None:
        name = self.fresh(declaration.name)
        if declaration.size is None:
            self.scope[declaration.name] = name
            return
        size = array_size(declaration, self.expression(declaration.size))
        self._local_values += size
        if self._local_values > limits.VALUES:
            cause = f"local arrays hold more than the limit of {limits.VALUES} values"
            raise self.error(cause, declaration)
        self.scope[declaration.name] = _Array(name.name, size)
        self.emit(s.Local((s.Declaration(name.name, s.Number(size)),), line=self.line))

    def for_loop(self, node: s.For) -> None:
        first = call("trunc", self.expression(node.first))
        with self.capture():
            last, step = self.expression(node.last), call("trunc", self.expression(node.step))
        if not (isinstance(step, s.Number) and 1 <= step.value < math.inf):
            raise UnsupportedError("BY takes a positive constant", node.line)
        if isinstance(first, s.Number) and isinstance(last, s.Number):
            count = (last.value - first.value) // step.value + 1
            needed = any(isinstance(n, EQUATIONS) for n in s.walk(node.body))
            short = needed or count * self._unrolled <= UNROLLED_PASSES
            plain = not self._returned and node.variable not in s.assigned_in(node.body)
            plain = plain and _without_breaks(node.body) == node.body
            if short and plain and math.isfinite(count):
                outer, self._unrolled = self._unrolled, self._unrolled * max(int(count), 1)
                for k in range(int(count)):
                    self.spend(1)
                    self.body(node.body, {node.variable: s.Number(first.value + k * step.value)})
                self._unrolled = outer
                return
        index = s.Name(node.variable)
        names = {node.variable: self.variable(node.variable, first)}
        body = (s.If(ONE, node.body), s.Assign(index, add(index, step)))
        self.while_loop(s.Binary("<=", index, node.last), body, names)

    def while_loop(self, test: s.Expression, body: s.Body, names: Mapping[str, Binding]) -> None:
        """All loops of a block share one count, so that nested ones end as soon."""
        line, going = self.line, self.fresh("going")
        names = {**names, "going.": going}
        if (unbroken := _without_breaks(body)) != body:
            body, test = unbroken, s.Binary("&&", s.Unary("!", _BROKEN), test)
            names = {**names, _BROKEN.name: self.variable("broken", ZERO)}
        check = s.Assign(s.Name("going."), test, line=line)
        self.body((check,), names)
        with self.deeper("loops", limits.LOOPS, "loops"):
            inner = self.branch((s.If(ONE, body), check), names)
        for node in s.walk(inner):
            if isinstance(node, EQUATIONS) and not isinstance(node, s.Derivative):
                cause = "reactions are not supported in a loop whose ends are not constants"
                raise UnsupportedError(cause, node.line)
        condition = binary("&&", going, binary("<", self._passes, limits.ITERATIONS))
        if self._returned:
            condition = binary("&&", condition, unary("!", self._returned))
        counted = (*inner, s.Assign(self._passes, add(self._passes, 1)))
        self.emit(s.While(condition, counted, line=line))
        self.line = line
        unfinished = multiply(binary("!=", going, 0), subtract(1, self._returned or ZERO))
        self.fail_if(unfinished, f"a loop did not end within {limits.ITERATIONS} passes")

    def compartment(self, node: s.Compartment) -> None:
        for name in node.species:
            if name not in self.scope and name not in self.mechanism._variables:
                continue  # NEURON ignores it, and published files list states that they have lost
            binding = self.lookup(s.Name(name, line=node.line))
            if isinstance(binding, s.Number):
                continue  # only states have volumes that matter
            array = isinstance(binding, _Array)
            for k in range(binding.size if isinstance(binding, _Array) else 1):
                self.scope = self.scope.new_child({node.index: s.Number(k)} if node.index else {})
                species = f"{binding.name}[{k}]" if array else binding.name
                volume = self.expression(node.volume)
                self.emit(s.Compartment(None, volume, (species,), line=node.line))
                self.scope = self.scope.parents

    def solve(self, node: s.Solve) -> None:
        block = self.mechanism._blocks.get(node.block)
        if block is None:
            raise self.error(f"SOLVE names {node.block}, which is not declared", node)
        if block.arguments:
            raise self.error(f"{node.block} takes arguments, so it cannot be solved", node)
        with self.capture() as body:
            self.inline(block, [])
        if block.kind not in SYSTEMS:
            self.emit(*body)
            return
        with self.capture() as solution:
            self.solver(self, self.mechanism, node, block, tuple(body))
        for loop in (n for n in s.walk(solution) if isinstance(n, s.While) and not n.line):
            for draw in s.walk(loop):
                if isinstance(draw, s.Call) and draw.name in builtins.DRAWS:
                    cause = "a random draw cannot be part of equations that are solved by iteration"
                    raise UnsupportedError(cause, draw.line)
        self.emit(*solution)


def flatten(mechanism: Mechanism, solver: Solver, body: s.Body) -> s.Body:
    """Return `body` as straight code. Equations that no SOLVE consumes stay in it."""
    flattener = Flattener(mechanism, solver)
    flattener.routine(body)
    return tuple(flattener.statements)
