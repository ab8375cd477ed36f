"""Finds the places where a file would give other numbers in NEURON, on purpose of ours."""

from collections.abc import Iterator

from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.solvers.lowering import Phase, lower
from brian2_dca.nmodl.syntax import tree as s

Sources = dict[str, set[str]]


def _follow(body: s.Body, sources: Sources, control: set[str], found: Sources, steer: bool) -> None:
    def of(nodes: s.Node) -> set[str]:
        drawn = {x.name for x in s.walk(nodes) if isinstance(x, s.Call) and "draw" in x.name}
        return drawn.union(*(sources.get(name, {name}) for name in s.names_in(nodes)))

    for node in body:
        if isinstance(node, s.If | s.While):
            inner = control | of(node.condition) if steer else control
            branches = (
                (node.then, node.otherwise) if isinstance(node, s.If) else (node.body * 2, ())
            )
            first, second = dict(sources), dict(sources)
            _follow(branches[0], first, inner, found, steer)
            _follow(branches[1], second, inner, found, steer)
            for name in first.keys() | second.keys():
                sources[name] = first.get(name, {name}) | second.get(name, {name})
        elif isinstance(node, s.Assign | s.SolveDense):
            read = control | of(node.value if isinstance(node, s.Assign) else node)
            for name in s.assigned_in(node):
                found.setdefault(name, set()).update(read)
                sources[name] = read


def _assigned_from(phase: Phase, through_conditions: bool) -> Sources:
    """For each stored variable that a phase assigns, the inputs from which it computes that."""
    found: Sources = {}
    _follow(phase.body, {}, set(), found, through_conditions)
    return {name: found[name] for name in sorted(phase.outputs)}


def accumulated_in_breakpoint(mechanism: Mechanism) -> list[str]:
    """NEURON runs a BREAKPOINT with a current twice in each step."""
    found = _assigned_from(lower(mechanism).phases["current"], False) if mechanism.currents else {}
    own = (x for x in found if x in found[x] and "." not in x)
    own = (x for x in own if x not in lower(mechanism).provisional)
    hooks = (x.name for x in s.walk(mechanism._before_breakpoint) if isinstance(x, s.Call))
    before = s.assigned_in([x for name in hooks for x in mechanism._blocks[name].body])
    return [x for x in own if x not in before and x not in mechanism._ions]


def missed_first_breakpoint(mechanism: Mechanism) -> Iterator[tuple[int, str]]:
    """Yield the lines at which it can show that NEURON also runs BREAKPOINT while initialising."""
    if hook := mechanism._blocks.get("BEFORE STEP"):
        ions = (name for name, ion in mechanism._ions.items() if ion.quantity == "current")
        for name in sorted(s.names_in(hook.body) & {*mechanism.currents, *ions}):
            yield hook.line, f"BEFORE STEP reads {name} before the first step has computed it"
    phase = lower(mechanism).phases["current"]
    timed = (name for name, sources in _assigned_from(phase, True).items() if "t" in sources)
    if names := ", ".join(x for x in timed if x in mechanism.states and x in phase.inputs):
        yield mechanism._breakpoint[0].line, f"BREAKPOINT does not set {names} at t = 0"


def unshared_globals(mechanism: Mechanism) -> Iterator[str]:
    """Yield those that carry a site's own value from one block or step to another."""
    phases = lower(mechanism).phases
    shared = {*mechanism._globals, "t", "dt", "celsius"}
    found = [_assigned_from(x, True) for name, x in phases.items() if name != "conductance"]
    carried = {x.partition("[")[0] for phase in phases.values() for x in phase.inputs}
    differing: set[str] = set()
    for _ in range(2):  # one may be computed from another
        for name, sources in (item for by_name in found for item in by_name.items()):
            stem, stems = name.partition("[")[0], {x.partition("[")[0] for x in sources}
            if stem in mechanism._globals and (name in sources or stems - (shared - differing)):
                differing.add(stem)
    yield from sorted(differing & carried)
