"""What SOLVE means: each method turns a flattened block into plain assignments."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from brian2_dca.nmodl.analysis.algebra import (
    ONE,
    ZERO,
    add,
    binary,
    call,
    divide,
    first_nonlinear,
    multiply,
    product,
    split_linear,
    subtract,
    total,
)
from brian2_dca.nmodl.analysis.builtins import DRAWS
from brian2_dca.nmodl.analysis.emitter import Emitter
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.errors import NmodlError, UnsupportedError
from brian2_dca.nmodl.solvers.systems import (
    System,
    check_size,
    correct,
    implicit_step,
    newton,
    steady_state,
)
from brian2_dca.nmodl.solvers.tangents import differentiate
from brian2_dca.nmodl.syntax import tree as s

T, DT = s.Name("t"), s.Name("dt")
_METHODS = {
    "DERIVATIVE": ("cnexp", "derivimplicit", "sparse", "euler", "runge", "stochastic"),
    "KINETIC": ("sparse", "derivimplicit", "cnexp"),
}


def _translate(out: Emitter, body: s.Body, rule: Callable[[s.Statement], bool]) -> s.Body:
    """Offer each statement to `rule`, which emits its replacement and returns True, or declines."""
    with out.capture() as result:
        for node in body:
            out.line = node.line or out.line
            if isinstance(node, s.If):
                then, otherwise = (_translate(out, b, rule) for b in (node.then, node.otherwise))
                out.emit(replace(node, then=then, otherwise=otherwise))
            elif isinstance(node, s.While):
                out.emit(replace(node, body=_translate(out, node.body, rule)))
            elif not rule(node):
                out.emit(node)
    return tuple(result)


def _equations(body: s.Body) -> list[s.Derivative]:
    return [node for node in s.walk(body) if isinstance(node, s.Derivative)]


def _with_rates(out: Emitter, body: s.Body) -> tuple[s.Body, dict[s.Name, s.Name]]:
    """Store each derivative in a variable. A state whose equation is not reached stays put."""
    rates = {s.Name(e.target.name): out.fresh("rate") for e in _equations(body)}

    def rule(node: s.Statement) -> bool:
        if isinstance(node, s.Derivative):
            out.assign(rates[s.Name(node.target.name)], node.value)
        return isinstance(node, s.Derivative)

    cleared = tuple(s.Assign(rate, ZERO) for rate in rates.values())
    return cleared + _translate(out, body, rule), rates


def _euler(out: Emitter, body: s.Body) -> None:
    body, rates = _with_rates(out, body)
    out.emit(*body)
    for state, rate in rates.items():
        out.assign(state, add(state, multiply(rate, DT)))


def _runge_kutta(out: Emitter, body: s.Body) -> None:
    """The classical step of fourth order. As in NEURON, its times run on from the present `t`."""
    body, rates = _with_rates(out, body)
    start, count = out.variable("start", T), out.variable("stage", ZERO)
    old = {state: out.variable("old", state) for state in rates}
    sums = {state: out.variable("sum", ZERO) for state in rates}
    with out.capture() as stage:
        out.emit(*body)
        weight = out.atom(call("select", binary("==", call("fmod", count, 3), 0), 1, 2))
        ahead = out.atom(multiply(DT, call("select", binary("<", count, 2), 0.5, 1)))
        for state, rate in rates.items():
            out.assign(sums[state], add(sums[state], multiply(weight, rate)))
            out.assign(state, add(old[state], multiply(ahead, rate)))
        out.assign(T, add(start, ahead))
        out.assign(count, add(count, 1))
    out.emit(s.While(binary("<", count, 4), tuple(stage), line=out.line))
    for state in rates:
        out.assign(state, add(old[state], multiply(divide(DT, 6), sums[state])))
    out.assign(T, start)
    out.emit(*body)


def _euler_maruyama(out: Emitter, body: s.Body, noise: Sequence[str]) -> None:
    """With W = N(0, 1)/sqrt(dt), an Euler step of an equation that is linear in W is Itô's."""
    if equation := first_nonlinear(body, noise):
        cause = "white noise enters this equation nonlinearly; it must have the form f + g*W"
        raise NmodlError(cause, equation.line)
    used = s.names_in(body)
    scale = out.variable("scale", divide(1, call("sqrt", DT)))
    values = {
        s.Name(name): out.variable(name, multiply(call("white_noise", k), scale))
        for k, name in enumerate(noise)
        if name in used
    }

    def rule(node: s.Node) -> s.Node:
        return values.get(node, node) if isinstance(node, s.Name) else node

    _euler(out, tuple(s.rewrite(node, rule) for node in body))


def _exponential_step(out: Emitter, equation: s.Derivative) -> None:
    """The exact step of x' = a*x + b, in forms that stay finite as a goes to 0 or -infinity."""
    state, value = equation.target, equation.value
    numerator, denominator = value, ONE
    if isinstance(value, s.Binary) and value.operator == "/":
        numerator, denominator = value.left, value.right  # type: ignore[assignment]
    coefficients, rest = split_linear(numerator, {state.name}) or ({}, ZERO)
    slope = coefficients.get(state.name, ZERO)
    exponent = divide(multiply(slope, DT), denominator)
    if slope == ZERO:
        new = add(state, multiply(value, DT))
    elif rest == ZERO:
        # Rounding would hold a decaying state among the subnormal numbers, which are slow.
        decayed = out.variable("decayed", multiply(state, call("exp", exponent)))
        new = call("select", binary("<", call("fabs", decayed), 1e-280), 0, decayed)
    elif isinstance(slope, s.Number):
        new = add(state, multiply(divide(numerator, slope), call("expm1", exponent)))
    else:
        new = add(state, divide(multiply(value, DT), call("exprelr", exponent)))
    out.assign(state, new)


def _cnexp(out: Emitter, body: s.Body) -> None:
    def rule(node: s.Statement) -> bool:
        if isinstance(node, s.Derivative):
            _exponential_step(out, node)
        return isinstance(node, s.Derivative)

    out.emit(*_translate(out, body, rule))


def _is_diagonal_linear(block: s.Block, body: s.Body) -> bool:
    """Whether cnexp applies. The block shows states that flattening moved into a call's body."""
    for equation in _equations(block.body):
        calls = [node for node in s.walk(equation.value) if isinstance(node, s.Call)]
        if equation.target.name in s.names_in(calls):
            return False
    return all(split_linear(e.value, {e.target.name}) for e in _equations(body))


def _derivimplicit(out: Emitter, body: s.Body, steady: bool) -> None:
    linear = first_nonlinear(body, [e.target.name for e in _equations(body)]) is None
    line = out.line
    body, rates = _with_rates(out, body)
    states = list(rates)
    out.line = line
    check_size(out, states)

    def linearise(old: Sequence[s.Expression], per_time: s.Expression) -> System:
        tangents = differentiate(out, body, [state.name for state in states])
        system = System()
        for row, (state, rate) in enumerate(rates.items()):
            moved = ZERO if old[row] == state else subtract(state, old[row])
            system.right[row] = subtract(rate, multiply(moved, per_time))
            system.add(row, row, per_time)
            for column, other in enumerate(states):
                slope = tangents.get(rate.name, {}).get(other.name, ZERO)
                system.add(row, column, subtract(ZERO, slope))
        return system

    if steady:
        steady_state(out, states, linearise)
    else:
        implicit_step(out, states, linearise, linear)
        if linear:
            out.emit(*body)  # what the block assigns follows the new states, as after iterating


class _Scheme:
    """A KINETIC block. As in NEURON, rates are coefficients: only mass action is differentiated."""

    def __init__(self, out: Emitter, body: s.Body, all_states: set[str]) -> None:
        self.out = out
        line = out.line
        self.uses_flux = not s.names_in(body).isdisjoint(("f_flux", "b_flux"))
        self.all_states = all_states
        self.index: dict[str, int] = {}
        self.reactions: list[s.Reaction] = []
        self.fluxes: list[s.Flux] = []
        self.conserved: list[s.Conserve] = []
        self.volumes: dict[str, s.Expression] = {}
        self.cleared: list[s.Statement] = []
        for node in body:
            inner = [n for n in s.walk(node) if isinstance(n, s.Conserve | s.Compartment)]
            if inner and inner[0] is not node:
                raise UnsupportedError("CONSERVE or COMPARTMENT under a condition", inner[0].line)
        self.body = _translate(out, body, self.record)
        self.states = [s.Name(name) for name in self.index]
        self.linear = all(
            sum(term.count for term in side if term.species.name in self.index) <= 1
            for reaction in self.reactions
            for side in (reaction.left, reaction.right)
        )
        out.line = line
        check_size(out, self.states)

    def assign_anew(self) -> None:
        """What the block assigns follows the new states, as it does after iterating."""
        draws = any(isinstance(x, s.Call) and x.name in DRAWS for x in s.walk(self.body))
        if self.linear and not draws and not s.names_in(self.body).isdisjoint(self.index):
            self.out.emit(*self.cleared, *self.body)

    def keep(self, stem: str, value: s.Expression) -> s.Expression:
        """The value here, which later statements cannot change; 0 if they branch around it."""
        if value == ZERO:
            return value
        name = self.out.variable(stem, value)
        self.cleared.append(s.Assign(name, ZERO))
        return name

    def enlist(self, node: s.Node) -> None:
        for part in s.walk(node):
            if isinstance(part, s.Name) and part.name in self.all_states:
                self.index.setdefault(part.name, len(self.index))

    def record(self, node: s.Statement) -> bool:
        if isinstance(node, s.Reaction):
            for term in node.left + node.right:
                self.enlist(term)
            forward, backward = self.keep("kf", node.forward), self.keep("kb", node.backward)
            self.reactions.append(replace(node, forward=forward, backward=backward))
            if self.uses_flux:
                self.out.assign(s.Name("f_flux"), self.mass_action(forward, node.left))
                self.out.assign(s.Name("b_flux"), self.mass_action(backward, node.right))
        elif isinstance(node, s.Flux):
            self.enlist(node.target)
            value = self.keep("flux", node.value)
            self.fluxes += [replace(node, value=value)] * (node.target.name in self.index)
            if self.uses_flux:
                self.out.assign(s.Name("f_flux"), value)
                self.out.assign(s.Name("b_flux"), ZERO)
        elif isinstance(node, s.Conserve):
            self.enlist(node.left)
            self.conserved.append(replace(node, total=self.out.variable("total", node.total)))
        elif isinstance(node, s.Compartment):
            self.volumes.update(dict.fromkeys(node.species, self.out.variable("size", node.volume)))
        else:
            return False
        return True

    @staticmethod
    def mass_action(rate: s.Expression, side: Sequence[s.Term], by: str = "") -> s.Expression:
        """The flux, or its derivative with respect to the state `by`."""
        factors = [term.species for term in side for _ in range(term.count)]
        if not by:
            return product([rate, *factors])
        order = factors.count(s.Name(by))
        factors.remove(s.Name(by))
        return product([order, rate, *factors])

    def linearise(self, old: Sequence[s.Expression], per_time: s.Expression) -> System:
        out, index, system = self.out, self.index, System()
        out.emit(*self.cleared, *self.body)
        for row, state in enumerate(self.states):
            inertia = out.atom(multiply(self.volumes.get(state.name, ONE), per_time))
            system.add(row, row, inertia)
            moved = ZERO if old[row] == state else subtract(old[row], state)
            system.right[row] = multiply(inertia, moved)
        for flux in self.fluxes:
            row = index[flux.target.name]
            system.right[row] = out.atom(add(system.right[row], flux.value))
        for reaction in self.reactions:
            sides = (1, reaction.forward, reaction.left), (-1, reaction.backward, reaction.right)
            net = out.atom(subtract(*(self.mass_action(k, side) for _, k, side in sides)), "net")
            gains: dict[int, int] = {}
            slopes: dict[int, s.Expression] = {}
            for sign, rate, side in sides:
                for term in side:
                    if (row := index.get(term.species.name, -1)) >= 0:
                        gains[row] = gains.get(row, 0) - sign * term.count
                for name in dict.fromkeys(t.species.name for t in side if t.species.name in index):
                    slope = self.mass_action(rate, side, name)
                    combine = add if sign > 0 else subtract
                    slopes[index[name]] = out.atom(combine(slopes.get(index[name], ZERO), slope))
            for row, gain in gains.items():
                system.right[row] = out.atom(add(system.right[row], multiply(gain, net)))
                for column, slope in slopes.items():
                    system.add(row, column, multiply(-gain, slope))
                    if (row, column) in system.matrix:
                        system.matrix[row, column] = out.atom(system.matrix[row, column], "a")
        for law in self.conserved:
            self.conserve(system, law)
        return system

    def conserve(self, system: System, law: s.Conserve) -> None:
        """The law takes the place of the equation of its last state."""
        counts, rest = split_linear(law.left, self.index) or ({}, ONE)
        free = [x for x in counts if self.index[x] not in system.constraints]
        if rest != ZERO or not free:
            raise NmodlError("CONSERVE must sum states, one of them new to it", law.line)
        row = self.index[free[-1]]
        system.constraints.append(row)
        system.matrix = {at: entry for at, entry in system.matrix.items() if at[0] != row}
        weights = {x: multiply(count, self.volumes.get(x, ONE)) for x, count in counts.items()}
        for name, weight in weights.items():
            system.add(row, self.index[name], weight)
        amount = total(multiply(weight, s.Name(x)) for x, weight in weights.items())
        system.right[row] = subtract(law.total, amount)


def _algebraic(out: Emitter, block: s.Block, body: s.Body, all_states: set[str]) -> None:
    """A LINEAR or NONLINEAR block, whose unknowns are the states in its equations."""
    equations = [node for node in body if isinstance(node, s.Equation)]
    names = sorted(s.names_in(equations) & all_states)
    states = [s.Name(name) for name in names]
    check_size(out, states)
    if len(equations) != len(states) or not states:
        cause = f"{block.name} has {len(equations)} equations for {len(states)} states"
        raise NmodlError(cause, block.line)
    if block.kind == "LINEAR":
        system = System()
        for node in body:
            if not isinstance(node, s.Equation):
                out.emit(node)
                continue
            parts = split_linear(s.Binary("-", node.left, node.right), names)
            if parts is None:
                raise NmodlError("this equation is not linear in the states", node.line)
            row = len(system.right)
            system.right[row] = out.variable("b", subtract(ZERO, parts[1]))
            for name, coefficient in parts[0].items():
                system.add(row, names.index(name), out.variable("a", coefficient))
        for state in states:
            out.assign(state, ZERO)
        correct(out, states, system, pivoting=True)
        return

    residuals = [out.fresh("residual") for _ in equations]
    unused = iter(residuals)
    assignments = tuple(
        s.Assign(next(unused), subtract(n.left, n.right)) if isinstance(n, s.Equation) else n
        for n in body
    )

    def linearise() -> System:
        tangents, system = differentiate(out, assignments, names), System()
        for row, residual in enumerate(residuals):
            system.right[row] = subtract(ZERO, residual)
            for name, slope in tangents.get(residual.name, {}).items():
                system.add(row, names.index(name), slope)
        return system

    moving = newton(out, states, linearise, pivoting=True)
    out.line = block.line
    out.fail_if(moving, f"no solution of {block.name} was found")


@contextlib.contextmanager
def _by_midpoint(out: Emitter, states: Iterable[s.Name]) -> Iterator[None]:
    """NEURON's second order: an implicit step of half the length, and as far again."""
    old, whole = {x: out.variable("old", x) for x in states}, out.variable("whole", DT)
    out.assign(DT, multiply(0.5, DT))
    yield
    out.assign(DT, whole)
    for state, start in old.items():
        out.assign(state, add(state, subtract(state, start)))


def solve(out: Emitter, mechanism: Mechanism, node: s.Solve, block: s.Block, body: s.Body) -> None:
    """Emit what `node` does to `block`, whose flattened statements are `body`."""
    out.line = node.line
    method = node.method
    if block.kind in _METHODS and method and method not in _METHODS[block.kind]:
        choices = ", ".join(_METHODS[block.kind])
        cause = f"METHOD {method} is not supported for a {block.kind} block; use one of {choices}"
        raise UnsupportedError(cause, node.line)
    if method != "stochastic" or node.steady_state:
        for name in sorted(s.names_in(body).intersection(mechanism.noise)):
            cause = f"{block.name} uses the white noise {name}, so it needs METHOD stochastic"
            raise NmodlError(cause, node.line)
    variables = mechanism._variables.values()
    states = {x for v in variables if v.role == "state" for x in v.elements}
    if body and isinstance(listed := body[0], s.Unknowns):
        if others := set(listed.names) - set(mechanism.states):
            raise NmodlError(f"SOLVEFOR names {min(others)}, which is not a STATE", listed.line)
        states, body = {x for x in states if x.partition("[")[0] in listed.names}, body[1:]
        if block.kind == "DERIVATIVE":
            raise UnsupportedError("SOLVEFOR is not supported in a DERIVATIVE block", listed.line)

    def stepping(names: Iterable[s.Name]) -> contextlib.AbstractContextManager[None]:
        return _by_midpoint(out, names) if mechanism._second_order else contextlib.nullcontext()

    if block.kind == "KINETIC":
        scheme = _Scheme(out, body, states)
        if node.steady_state and scheme.states:
            steady_state(out, scheme.states, scheme.linearise)
        else:
            with stepping(scheme.states):
                implicit_step(out, scheme.states, scheme.linearise, scheme.linear)
                scheme.assign_anew()
    elif block.kind != "DERIVATIVE":
        _algebraic(out, block, body, states)
    elif not _equations(body):
        out.emit(*body)
    elif node.steady_state:
        _derivimplicit(out, body, steady=True)
    elif method == "stochastic":
        _euler_maruyama(out, body, mechanism.noise)
    elif method == "runge":
        _runge_kutta(out, body)
    elif method == "euler":
        _euler(out, body)
    elif method in ("cnexp", None) and _is_diagonal_linear(block, body):
        _cnexp(out, body)
    else:  # NEURON too falls back on this method where cnexp does not apply
        with stepping(s.Name(x.target.name) for x in _equations(body)):
            _derivimplicit(out, body, steady=False)
