"""From the checked model to the straight code of each phase of a simulation."""

from __future__ import annotations

import weakref
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from brian2_dca.nmodl.analysis import events
from brian2_dca.nmodl.analysis.algebra import (
    ZERO,
    add,
    divide,
    first_nonlinear,
    multiply,
    subtract,
    total,
)
from brian2_dca.nmodl.analysis.builtins import DRAWS
from brian2_dca.nmodl.analysis.flatten import EQUATIONS, Binding, Flattener
from brian2_dca.nmodl.analysis.model import Mechanism, Variable
from brian2_dca.nmodl.analysis.units import declared_unit
from brian2_dca.nmodl.errors import NmodlError, UnsupportedError, in_file
from brian2_dca.nmodl.solvers.methods import solve
from brian2_dca.nmodl.solvers.tangents import differentiate
from brian2_dca.nmodl.syntax import tree as s

#: The hidden variable that holds dI/dv.
CONDUCTANCE = "dI.dv"
#: The hidden variable that says how far on the next site of the same compartment is, in a ring.
NEXT_TWIN = "twin.next"
#: In mV: the step of NEURON's difference quotient for dI/dv.
PROBE = 0.001

#: The phases that may send events.
SENDING_PHASES = ("initial", "connect", "receive", "watch")

_T, _DT = s.Name("t"), s.Name("dt")
_RANDOM = ("white_noise", "net_send", *DRAWS)
_HOMES = {s.Derivative: "DERIVATIVE", s.Equation: "LINEAR or NONLINEAR"}


@dataclass(frozen=True)
class Phase:
    """Code for one site. It has only assignments, conditionals, loops, `SolveDense` and `Fail`."""

    body: s.Body
    inputs: frozenset[str]  # names whose old values matter; an indexed array counts as a whole
    outputs: frozenset[str]


@dataclass(frozen=True)
class Program:
    """The phases, by name.

    "initial" runs once. "current" runs before the host's step and "advance" after it;
    "conductance" is "current" with dI/dv. "post" follows a spike of the host. "connect" runs once
    for each connection and "receive" for each event; ``#k`` is the connection's argument k.
    "watch" tests the conditions of WATCH.
    """

    phases: Mapping[str, Phase]
    variables: Mapping[str, Variable]
    noise_streams: tuple[int, ...]  # for each WHITE_NOISE source
    reached: frozenset[str]
    omitted: frozenset[tuple[int, str]]
    #: Whether events go through a queue. They then see their connection as `analysis.events` says.
    has_queue: bool
    #: For each current that SOLVE computes again, as a clamp does, the hidden variable with the
    #: value that goes to the host. The current itself keeps what SOLVE found to have flowed.
    provisional: Mapping[str, str]


def slope_of(current: str) -> str:
    """Return the hidden variable that holds an ion current's dI/dv, with secondorder 2."""
    return f"d{current}.dv"


def _reads(node: s.Statement) -> set[str]:
    """What a statement reads, apart from the statements in it."""
    if isinstance(node, s.Assign):
        indexed = s.names_in(node.target) if isinstance(node.target, s.Element) else set()
        return s.names_in(node.value) | indexed
    if isinstance(node, s.Derivative):
        return s.names_in(node.value)
    if isinstance(node, s.SolveDense):
        return s.names_in(node.entries + node.right)
    return s.names_in(node.condition) if isinstance(node, s.If | s.While) else set()


def _prune(body: s.Body, live: set[str]) -> s.Body:
    """Drop assignments that nothing reads. `live` goes from what is needed after to before."""
    kept: list[s.Statement] = []
    for node in reversed(body):
        if isinstance(node, s.If):
            other = set(live)
            then, otherwise = _prune(node.then, live), _prune(node.otherwise, other)
            live |= other
            if not then and not otherwise:
                continue
            node = replace(node, then=then, otherwise=otherwise)
        elif isinstance(node, s.While):
            # One round must also provide what the next one reads.
            live |= _reads(node) | carried_over(node.body)
            inside = set(live)
            node = replace(node, body=_prune(node.body, inside))
            live |= inside
        elif isinstance(node, s.Assign) and isinstance(node.target, s.Name):
            if node.target.name not in live:
                continue
            live.remove(node.target.name)
        elif isinstance(node, s.SolveDense):
            live -= s.assigned_in(node)
        live |= _reads(node)
        kept.append(node)
    return tuple(reversed(kept))


def _exposed(body: s.Body, defined: set[str]) -> set[str]:
    """The names that `body` may read before it assigns them. Adds to `defined` what it must."""
    names: set[str] = set()
    for node in body:
        names |= _reads(node) - defined
        if isinstance(node, s.If):
            then, otherwise = set(defined), set(defined)
            names |= _exposed(node.then, then) | _exposed(node.otherwise, otherwise)
            defined |= then & otherwise
        elif isinstance(node, s.While):
            names |= _exposed(node.body, set(defined))
        elif not isinstance(getattr(node, "target", None), s.Element):
            defined |= s.assigned_in(node)
    return names


def carried_over(body: s.Body) -> set[str]:
    """The names that `body` may read before it assigns them."""
    return _exposed(body, set())


def _index_in_memory(body: s.Body) -> s.Body:
    """An array with a computed index anywhere is indexed everywhere, never held in variables."""
    indexed = {node.name for node in s.walk(body) if isinstance(node, s.Element)}

    def rule(node: s.Node) -> s.Node:
        if isinstance(node, s.Name):
            array, _, index = node.name.partition("[")
            if array in indexed:
                return s.Element(array, s.Number(float(index[:-1])))
        return node

    return tuple(s.rewrite(node, rule) for node in body) if indexed else body


def _finish(mechanism: Mechanism, body: s.Body, stored: Collection[str]) -> Phase:
    for node in s.walk(body):
        if isinstance(node, EQUATIONS):
            home = _HOMES.get(type(node), "KINETIC")
            raise NmodlError(f"this statement belongs in a {home} block that is solved", node.line)
        if isinstance(node, s.Name) and node.name in mechanism.noise:
            cause = f"the white noise {node.name} belongs in equations with METHOD stochastic"
            raise NmodlError(cause, node.line)
    body = _index_in_memory(body)
    outputs = {name for name in s.assigned_in(body) if name in stored}
    live = set(outputs)
    body = _prune(body, live)
    return Phase(body, frozenset(live), frozenset(outputs))


def _noise_streams(mechanism: Mechanism) -> tuple[int, ...]:
    """Arbor numbers the sources by the statement that first uses them. Ties go as declared."""
    blocks = [mechanism._blocks[n.block] for n in mechanism._advance if isinstance(n, s.Solve)]
    used = [s.names_in(statement) for block in blocks for statement in block.body]
    order = sorted(
        mechanism.noise, key=lambda w: next((k for k, u in enumerate(used) if w in u), len(used))
    )
    return tuple(order.index(name) for name in mechanism.noise)


class _Lowering:
    def __init__(self, mechanism: Mechanism) -> None:
        self.mechanism = mechanism
        unit = declared_unit("S/cm2" if mechanism.kind == "density" else "uS", {})
        self.variables = {
            **mechanism._variables,
            CONDUCTANCE: Variable(CONDUCTANCE, "hidden", unit),
        }
        self.stored = {x for v in self.variables.values() for x in (v.name, *v.elements)}
        self.stored |= {f"#{k}" for k in range(len(mechanism._arguments))}
        # What a file assigns to v, or to an ion variable that it only reads, is its own copy.
        self.stored -= {"v", *(name for name, ion in mechanism._ions.items() if not ion.written)}
        blocks = [*mechanism._blocks.values(), *filter(None, [mechanism._net_receive])]
        self.has_queue = events.has_own_events([*blocks, *mechanism._initial])
        self.has_queue |= mechanism._is_imported and mechanism._net_receive is not None
        self.provisional: dict[str, str] = {}
        self.phases: dict[str, Phase] = {}
        self.reached: set[str] = set()
        self.omitted: set[tuple[int, str]] = set()

    def hidden(self, name: str, unit: Any = None) -> s.Name:
        self.variables[name] = Variable(name, "hidden", unit)
        self.stored.add(name)
        return s.Name(name)

    def start(self, steps: float, bound: Mapping[str, Binding] | None = None) -> Flattener:
        """Begin a phase in which `t` is this many steps past the start of the host's step."""
        out = Flattener(self.mechanism, solve, bound)
        for part in (
            [0.5] * int(2 * steps) if self.mechanism._is_imported else [steps] * bool(steps)
        ):
            out.assign(_T, add(_T, multiply(part, _DT)))
        return out

    def end(self, name: str, out: Flattener) -> None:
        self.reached |= out.reached
        self.omitted |= out.omitted
        mechanism, body = self.mechanism, out.statements
        for ion, first in out.reloaded.items():
            body.insert(0, s.Assign(first, s.Name(ion)))
        for ion in sorted(s.assigned_in(body) & mechanism._ions.keys()):
            if mechanism.kind == "point" and mechanism._ions[ion].quantity == "diffusive":
                # As in Arbor, a point's change is spread over the area of its compartment.
                x, first = s.Name(ion), out.fresh(ion)
                change = divide(multiply(1e3, subtract(x, first)), s.Name("area"))
                body[:] = [s.Assign(first, x), *body, s.Assign(x, add(first, change))]
        sent = [x for x in s.walk(body) if isinstance(x, s.Fail) and x.message.startswith("net_")]
        if sent and not (mechanism._net_receive and name in SENDING_PHASES):
            cause = "events can be sent only from INITIAL and NET_RECEIVE, and need a NET_RECEIVE"
            raise NmodlError(cause, sent[0].line)
        stored = self.stored | ({"v"} if name == "advance" and mechanism._sets_voltage else set())
        if name == "receive" and (block := mechanism._net_receive):
            # As in NEURON, v goes back only if the block itself names it, and no ion does.
            stored |= s.names_in(block.body) & {"v"}
            lost = {x for x, ion in mechanism._ions.items() if ion.quantity != "diffusive"}
            for ion in sorted(lost & stored & s.assigned_in(body) - {*mechanism.currents}):
                stored.remove(ion)
                self.omitted.add((block.line, f"as in NEURON, NET_RECEIVE does not change {ion}"))
        self.phases[name] = _finish(mechanism, tuple(body), stored)

    def phase(
        self, name: str, steps: float, *bodies: s.Body, bound: Mapping[str, Binding] | None = None
    ) -> None:
        out = self.start(steps, bound)
        for body in bodies:
            out.routine(body)
        self.end(name, out)

    def currents(self, name: str, breakpoint_body: s.Body) -> None:
        mechanism, out = self.mechanism, self.start(0.5)
        kept = {x: out.variable("flowed", s.Name(x)) for x in self.provisional}
        out.routine(mechanism._before_breakpoint)
        if name == "current":
            out.routine(breakpoint_body)
        else:
            slopes = self.slopes(out, breakpoint_body)
            signed = (multiply(current_sign(mechanism, x), slope) for x, slope in slopes.items())
            out.assign(s.Name(CONDUCTANCE), total(signed))
            for ion in (x for x in slopes if x in mechanism._ions and mechanism._second_order == 2):
                out.assign(
                    self.hidden(slope_of(ion), self.variables[CONDUCTANCE].unit), slopes[ion]
                )
        for current, flowed in kept.items():
            out.assign(s.Name(self.provisional[current]), s.Name(current))
            out.assign(s.Name(current), flowed)
        self.end(name, out)

    def slopes(self, out: Flattener, breakpoint_body: s.Body) -> dict[str, s.Expression]:
        """Emit BREAKPOINT, and return each current's dI/dv."""
        currents = self.mechanism.currents
        with out.capture() as statements:
            out.routine(breakpoint_body)
        body = tuple(statements)
        ends = tuple(s.Derivative(s.Name(x), s.Name(x)) for x in currents)
        accumulates = carried_over(body) & s.assigned_in(body) & self.stored
        is_plain = not (accumulates or first_nonlinear(body + ends, ["v"]))
        if is_plain or not (self.mechanism._is_imported and currents):
            tangents = differentiate(out, body, ["v"])
            return {x: tangents.get(x, {}).get("v", ZERO) for x in currents}
        v = out.variable("v", s.Name("v"))
        out.assign(s.Name("v"), add(v, PROBE))
        out.emit(*body)
        ahead = {x: out.variable("ahead", s.Name(x)) for x in currents}
        out.assign(s.Name("v"), v)
        out.routine(breakpoint_body)
        return {
            x: out.variable("slope", divide(subtract(y, s.Name(x)), PROBE))
            for x, y in ahead.items()
        }

    def events(self, block: s.Block) -> None:
        bound: dict[str, Binding] = {"flag": ZERO}  # no event comes from the mechanism itself
        bound |= {d.name: s.Name(f"#{k}") for k, d in enumerate(block.arguments)}
        if self.has_queue:
            names = enumerate(d.name for d in block.arguments)
            bound = {"flag": events.FLAG} | {
                x: s.Element(f"#{k}", events.CONNECTION) for k, x in names
            }  # type: ignore[assignment]
        inner = [node for node in block.body if isinstance(node, s.ConnectionInitial)]
        declared = tuple(node for node in block.body if isinstance(node, s.Local))
        self.phase("connect", 0, *(declared + node.body for node in inner), bound=bound)
        rest = tuple(node for node in block.body if not isinstance(node, s.ConnectionInitial))
        self.phase("receive", 0 if self.has_queue else 1, rest, bound=bound)
        if "v" in self.phases["receive"].outputs:
            self.hidden(NEXT_TWIN)
        if watches := events.watches_in(block.body):
            events.check_watches(out := self.start(1), watches)
            self.end("watch", out)

    def program(self) -> Program:
        mechanism = self.mechanism
        watches = events.watches_in(mechanism._net_receive.body) if mechanism._net_receive else []
        ended = tuple(s.Assign(events.watch_state(k), ZERO) for k in range(len(watches)))
        self.phase("initial", 0, ended, mechanism._initial)
        late = mechanism._breakpoint_follows_advance
        before, after = ((), mechanism._breakpoint) if late else (mechanism._breakpoint, ())
        # NEURON's times, except that Euler-Maruyama evaluates at the start of the step.
        bodies = mechanism._advance, after, mechanism._after_solve
        self.phase("advance", 0 if mechanism.noise else 1, *bodies)
        twice = self.phases["advance"].outputs & {*mechanism.currents} - mechanism._ions.keys()
        for name in sorted(twice):
            self.provisional[name] = self.hidden(f"{name}.host", self.variables[name].unit).name
        if twice:
            taken = tuple(s.Assign(s.Name(x), s.Name(y)) for x, y in self.provisional.items())
            (out := self.start(0 if mechanism.noise else 1)).emit(*taken)
            for body in bodies:
                out.routine(body)
            self.end("advance", out)
        self.currents("current", before)
        try:
            self.currents("conductance", before)
        except UnsupportedError:
            pass  # only conductance= needs this phase, and says so
        if mechanism._net_receive:
            self.events(mechanism._net_receive)
        if block := mechanism._post_event:
            since = s.Name(block.arguments[0].name)
            declared = s.Local((s.Declaration(since.name),))
            self.phase("post", 1, (declared, s.Assign(since, _DT), *block.body))
        for name, phase in self.phases.items():
            for node in s.walk(phase.body) if name != "advance" else ():
                if isinstance(node, s.Call) and node.name == "white_noise":
                    line = min(b.line for b in mechanism._blocks.values() if b.kind == "DERIVATIVE")
                    raise NmodlError("METHOD stochastic belongs directly in BREAKPOINT", line)
        return Program(
            self.phases,
            self.variables,
            _noise_streams(mechanism),
            frozenset(self.reached),
            frozenset(self.omitted),
            self.has_queue,
            self.provisional,
        )


def worth_sharing(phase: Phase, steady: Collection[str]) -> set[str]:
    """Those of the `steady` inputs from which the phase computes something slow, such as q10^x.

    If they are the same on all sites, a kernel can do that once. This only guides a choice.
    """
    sources: dict[str, set[str] | None] = {name: {name} for name in steady}
    sources["dt"] = set()
    found: set[str] = set()

    def visit(node: s.Node) -> set[str] | None:
        if isinstance(node, s.Name):
            return sources.get(node.name)
        below = [visit(child) for child in s.children(node)]
        if None in below or isinstance(node, s.Element) or getattr(node, "name", "") in _RANDOM:
            return None
        names: set[str] = set().union(*below)  # type: ignore[arg-type]
        if isinstance(node, s.Call) or getattr(node, "operator", "") in ("/", "^"):
            found.update(names)
        return names

    for node in s.walk(phase.body):
        if isinstance(node, s.Assign):
            sources[node.target.name] = visit(node.value)
    return found


def makes_spikes(program: Program) -> bool:
    nodes = s.walk([node for phase in program.phases.values() for node in phase.body])
    return any(isinstance(x, s.Fail) and x.message.startswith("net_event") for x in nodes)


def current_sign(mechanism: Mechanism, name: str) -> float:
    """What makes one of the mechanism's currents outward positive."""
    return -1.0 if name in mechanism._electrode_currents else 1.0


_programs: weakref.WeakKeyDictionary[Mechanism, Program] = weakref.WeakKeyDictionary()


def lower(mechanism: Mechanism) -> Program:
    """Return the code of each phase. This is also where a file's statements are checked."""
    if mechanism not in _programs:
        with in_file(mechanism.file, mechanism._included):
            _programs[mechanism] = _Lowering(mechanism).program()
    return _programs[mechanism]
