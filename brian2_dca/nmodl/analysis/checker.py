"""From a file's declarations to the checked model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from brian2_dca.nmodl import limits
from brian2_dca.nmodl.analysis import builtins
from brian2_dca.nmodl.analysis.algebra import binary, unary
from brian2_dca.nmodl.analysis.events import watch_state, watches_in
from brian2_dca.nmodl.analysis.flatten import array_size
from brian2_dca.nmodl.analysis.generators import with_own_streams
from brian2_dca.nmodl.analysis.model import IonVariable, Mechanism, Role, Variable
from brian2_dca.nmodl.analysis.units import Unit, declared_unit, parse_unit
from brian2_dca.nmodl.errors import LINES_OF_A_FILE, NmodlError, UnsupportedError
from brian2_dca.nmodl.syntax import tree as s

_INPUTS = {"v": "mV", "celsius": None, "diam": "um", "area": "um2"}
_ROLES: dict[str, Role] = {
    "PARAMETER": "parameter",
    "STATE": "state",
    "ASSIGNED": "assigned",
    "LOCAL": "hidden",
}
_KINDS = {
    "SUFFIX": "density",
    "VOLTAGE_PROCESS": "density",
    "POINT_PROCESS": "point",
    "JUNCTION_PROCESS": "point",
    "ARTIFICIAL_CELL": "artificial",
}
_C_CODE = s.Unsupported | s.Pick | s.Declarations
_HOOKS = "BEFORE INITIAL", "AFTER INITIAL", "BEFORE BREAKPOINT", "AFTER SOLVE", "BEFORE STEP"
VALENCES = {"na": 1.0, "k": 1.0, "ca": 2.0}


class _Checker:
    def __init__(self, nodes: list[s.Node]) -> None:
        self.nodes = nodes
        self.units: dict[str, Unit] = {}
        self.constants: dict[str, float] = {}
        self.variables: dict[str, Variable] = {}
        self.ions: dict[str, IonVariable] = {}
        self.blocks: dict[str, s.Block] = {}
        self.lines: dict[str, int] = {}

    def each(self, kind: type) -> list[Any]:
        return [node for node in self.nodes if isinstance(node, kind)]

    def declared(self, *kinds: str) -> list[s.Declaration]:
        return [d for x in self.each(s.Section) if x.kind in kinds for d in x.declarations]

    def claim(self, name: str, line: int) -> None:
        if name in self.lines:
            first = self.lines[name] % LINES_OF_A_FILE
            raise NmodlError(f"{name} is already declared on line {first}", line)
        self.lines[name] = line

    def identity(self) -> tuple[str, Any]:
        sections = [x for x in self.each(s.Section) if x.kind in _KINDS]
        if not sections:
            raise NmodlError("the file has no NEURON block with a SUFFIX or POINT_PROCESS")
        if len(sections) > 1:
            raise NmodlError("the mechanism is named twice", sections[1].line)
        name = sections[0].declarations[0].name
        if name == "nothing":
            cause = "SUFFIX nothing is not supported: the file holds functions, not a mechanism"
            raise UnsupportedError(cause, sections[0].line)
        return name, _KINDS[sections[0].kind]

    def read_constants(self) -> None:
        for node in self.each(s.UnitDefinition):
            if unit := parse_unit(node.meaning, self.units):
                self.units[node.name] = unit
        for node in self.each(s.UnitConstant):
            quantity, unit = (parse_unit(x, self.units, True) for x in (node.quantity, node.unit))
            if quantity is None or unit is None:
                unknown = node.quantity if quantity is None else node.unit
                raise NmodlError(f"the unit ({unknown}) is not known", node.line)
            if quantity.powers != unit.powers:
                cause = f"({node.quantity}) cannot be expressed in the unit ({node.unit})"
                raise NmodlError(cause, node.line)
            self.claim(node.name, node.line)
            self.constants[node.name] = quantity.scale / unit.scale
        for declaration in self.declared("CONSTANT", "DEFINE"):
            if declaration.value is None or declaration.size:
                raise NmodlError(
                    f"the constant {declaration.name} needs one value", declaration.line
                )
            self.claim(declaration.name, declaration.line)
            self.constants[declaration.name] = declaration.value
        written = s.assigned_in(self.blocks.values()) - self.shadowed()
        for d in self.declared("CONSTANT"):
            if d.name in written and d.name not in _INPUTS:
                value = self.constants.pop(d.name)
                self.variables[d.name] = Variable(d.name, "hidden", default=value, line=d.line)
        for declaration in self.declared("VALENCE"):
            if declaration.unit in VALENCES:
                self.constants[declaration.name] = VALENCES[declaration.unit]
            else:  # an input without a default
                self.variables[declaration.name] = Variable(declaration.name, "input")

    def shadowed(self) -> set[str]:
        """The names that are assigned only in blocks which declare them."""
        free: set[str] = set()
        for block in self.blocks.values():
            own = {x.name for x in s.walk(block) if isinstance(x, s.Declaration)} | {block.name}
            free |= s.assigned_in(block) - own
        return s.assigned_in(self.blocks.values()) - free

    def read_pointers(self, used: set[str]) -> None:
        """One that NMODL never names is a handle for C code, such as a generator's."""
        listed = self.declared("POINTER", "BBCOREPOINTER", "EXTERNAL")
        has_c = any(isinstance(x, _C_CODE) for x in s.walk(self.nodes))
        if self.declared("JUNCTION_PROCESS"):
            listed.append(s.Declaration("v_peer"))
            self.fix("v_peer", "pointer", "mV", 0)
        for d in listed:
            old = self.variables.get(d.name, Variable(d.name, "pointer", line=d.line))
            if d.name in (*self.ions, *self.constants, *_INPUTS, "t", "dt") or old.role == "state":
                raise NmodlError(f"{d.name} cannot be a POINTER or EXTERNAL", d.line)
            if old.size:
                raise UnsupportedError(f"the POINTER {d.name} is an array", d.line)
            role: Role = "hidden" if has_c and d.name not in used else "pointer"
            self.variables[d.name] = replace(old, role=role, default=None)

    def global_names(self) -> tuple[str, ...]:
        """Of those that a block assigns, and what they may be computed from."""
        ranges = {d.name for d in self.declared("RANGE")}
        listed = self.declared("GLOBAL", "PARAMETER", "LOCAL", "CONSTANT")
        names = {d.name for d in listed if d.name in self.variables} - ranges
        names = {x for x in names if self.variables[x].role in ("parameter", "assigned", "hidden")}
        return tuple(sorted(names)) if names & s.assigned_in(self.nodes) else ()

    def fold(self, node: s.Expression) -> s.Expression:
        def rule(part: s.Node) -> s.Node:
            if isinstance(part, s.Name) and part.name in self.constants:
                return s.Number(self.constants[part.name])
            if isinstance(part, s.Binary):
                return binary(part.operator, part.left, part.right)
            return unary(part.operator, part.operand) if isinstance(part, s.Unary) else part

        return s.rewrite(node, rule)

    def read_variables(self) -> None:
        for section in self.each(s.Section):
            for d in section.declarations if section.kind in _ROLES else ():
                if d.name in ("t", "dt"):
                    continue
                if d.name not in _INPUTS:
                    self.claim(d.name, d.line)
                if section.kind == "ASSIGNED" and d.value is not None:
                    raise NmodlError(f"{d.name} is ASSIGNED; give it its value in INITIAL", d.line)
                size = array_size(d, self.fold(d.size)) if d.size else None
                unit = declared_unit(d.unit, self.units)
                role = _ROLES[section.kind]
                self.variables[d.name] = Variable(d.name, role, unit, d.value, size, d.line)

    def fix(self, name: str, role: Role, unit: str | None, line: int) -> None:
        """The simulator decides this variable's meaning and unit, whatever the file declares."""
        if name in self.constants:
            raise NmodlError(f"{name} cannot be a constant", self.lines.get(name, line))
        old = self.variables.get(name, Variable(name, role, line=line))
        if old.size:
            raise NmodlError(f"{name} cannot be an array", old.line)
        if old.role == "state":
            if role == "input":
                raise UnsupportedError(f"{name} as a STATE is not supported", old.line)
            role = "state"
        self.variables[name] = replace(old, role=role, unit=declared_unit(unit, {}))

    def read_ions(self, current_unit: str) -> None:
        written_anywhere = {name for use in self.each(s.UseIon) for name in use.write}
        solved = {x.target.name for x in s.walk(self.nodes) if isinstance(x, s.Derivative)}
        for use in self.each(s.UseIon):
            x = use.ion
            quantities: dict[str, Any] = {
                # What a mechanism reads is the whole membrane's density.
                f"i{x}": ("current", current_unit if f"i{x}" in written_anywhere else "mA/cm2"),
                f"e{x}": ("reversal", "mV"),
                f"{x}i": ("inside", "mM"),
                f"{x}o": ("outside", "mM"),
                f"{x}d": ("diffusive", "mM"),
            }
            for name in use.read + use.write:
                if name not in quantities:
                    cause = f"{name} is not a variable of the ion {x}: {', '.join(quantities)}"
                    raise NmodlError(cause, use.line)
                if name in self.constants and name not in use.write:
                    continue  # as in Arbor, the file's CONSTANT stands in for the ion's value
                quantity, unit = quantities[name]
                old = self.ions.get(name, IonVariable(x, quantity, False, False))
                read, written = old.read or name in use.read, old.written or name in use.write
                self.ions[name] = IonVariable(x, quantity, read, written)
                is_state = quantity == "diffusive" and name in solved
                self.fix(name, "state" if is_state else "ion", unit, use.line)

    def read_blocks(self) -> None:
        picks = any(isinstance(x, s.Pick) for x in s.walk(self.each(s.Block)))
        serves = picks or self.declared("BBCOREPOINTER")  # declarations then go with the idioms
        for node in self.nodes:
            if isinstance(node, _C_CODE) and not (serves and isinstance(node, s.Declarations)):
                raise UnsupportedError("VERBATIM with C code is not supported", node.line)
        for block in map(with_own_streams, self.each(s.Block)):
            if block.kind.split()[0] in ("BEFORE", "AFTER") and block.kind not in _HOOKS:
                raise NmodlError(f"{block.kind} is none of {', '.join(_HOOKS)}", block.line)
            if block.name in self.blocks:
                first = self.blocks[block.name]
                if block.kind not in ("INITIAL", *_HOOKS):
                    cause = (
                        f"{block.name} is already declared on line {first.line % LINES_OF_A_FILE}"
                    )
                    raise NmodlError(cause, block.line)
                scopes = (s.If(s.Number(1.0), b.body, line=b.line) for b in (first, block))
                block = replace(first, body=tuple(scopes))
            names = [argument.name for argument in block.arguments]
            if len(set(names)) < len(names):
                raise NmodlError(f"{block.name} has two arguments of one name", block.line)
            self.blocks[block.name] = block

    def starting_values(self) -> s.Body:
        """NEURON starts the state x at x0, if the file declares that."""
        statements = []
        for x in self.variables.values():
            start = self.variables.get(f"{x.name}0")
            named = f"{x.name}0" in self.constants or bool(
                start and start.role == "parameter" and not start.size
            )
            if x.role == "state" and x.name not in self.ions:
                value = s.Name(f"{x.name}0") if named else s.Number(x.default or 0.0)
                statements += [s.Assign(s.Name(e), value, line=x.line) for e in x.elements]
        return tuple(statements)

    def mechanism(self, file: str, included: tuple[str, ...]) -> Mechanism:
        self.read_blocks()
        name, kind = self.identity()
        self.read_constants()
        self.read_variables()
        code = list(self.blocks.values())
        current_unit = "mA/cm2" if kind == "density" else "nA"
        self.read_ions(current_unit)
        currents = [x for x, ion in self.ions.items() if ion.quantity == "current" and ion.written]
        for d in self.declared("NONSPECIFIC_CURRENT", "ELECTRODE_CURRENT"):
            if d.name not in currents:
                self.fix(d.name, "assigned", current_unit, d.line)
                currents.append(d.name)
        used = s.names_in(code)
        calls = {node.name for node in s.walk(code) if isinstance(node, s.Call)}
        used |= {"celsius"} if "nrn_ghk" in calls else set()
        if kind == "point" and any(
            x.quantity == "diffusive" and x.written for x in self.ions.values()
        ):
            used.add("area")
        self.read_pointers(used)
        for k in range(len(watches_in(code))):
            self.variables[watch_state(k).name] = Variable(watch_state(k).name, "hidden")
        for x, unit in _INPUTS.items():
            if x in self.constants and x != "v":
                continue
            if x == "v" or x in used or x in self.variables:
                self.fix(x, "input", unit, 0)
        noise, random = self.declared("WHITE_NOISE"), self.declared("RANDOM")
        for d in noise + random:
            self.claim(d.name, d.line)
        for d in self.declared("RANGE", "GLOBAL"):  # NEURON takes an undeclared one as ASSIGNED
            if d.name not in (*self.lines, *self.variables, *self.blocks, "t", "dt"):
                self.variables[d.name] = Variable(d.name, "assigned", line=d.line)
        if random or not calls.isdisjoint(builtins.RANDOM):
            for counter in map(builtins.draw_counter, range(1 + len(random))):
                self.variables[counter] = Variable(counter, "hidden")
        stored = 0
        for variable in self.variables.values():
            stored += variable.size or 1
            if stored > limits.VALUES:
                cause = f"a site would store more than the limit of {limits.VALUES} values"
                raise NmodlError(cause, variable.line)

        empty = s.Block("", "", (), ())
        global_names, valences = self.global_names(), self.each(s.UseIon)
        self.blocks.pop("DESTRUCTOR", None)

        def scopes(*kinds: str) -> s.Body:
            blocks = [self.blocks[kind] for kind in kinds if kind in self.blocks]
            return tuple(s.Evaluate(s.Call(block.name, ()), line=block.line) for block in blocks)

        first, last = (
            scopes("CONSTRUCTOR", "BEFORE INITIAL"),
            scopes("AFTER INITIAL", "BEFORE BREAKPOINT", "BEFORE STEP"),
        )
        initial = self.starting_values() + self.blocks.pop("INITIAL", empty).body
        if first or last:  # a return leaves INITIAL alone
            self.blocks["INITIAL block"] = s.Block("INITIAL", "INITIAL block", (), initial)
            initial = first + scopes("INITIAL block") + last
        breakpoint_body = self.blocks.pop("BREAKPOINT", empty).body
        advance = tuple(node for node in breakpoint_body if isinstance(node, s.Solve))
        rest = tuple(node for node in breakpoint_body if not isinstance(node, s.Solve))
        for node in s.walk(rest):
            if isinstance(node, s.Solve):
                raise UnsupportedError("SOLVE under a condition is not supported", node.line)
        sets_voltage = bool(self.declared("VOLTAGE_PROCESS"))
        net_receive = self.blocks.pop("NET_RECEIVE", None)
        if net_receive and (kind == "density" or not net_receive.arguments):
            raise NmodlError("NET_RECEIVE needs a POINT_PROCESS and an argument", net_receive.line)
        post_event = self.blocks.pop("POST_EVENT", None)
        if post_event and len(post_event.arguments) != 1:
            raise NmodlError("POST_EVENT takes one argument", post_event.line)
        return Mechanism(
            name=name,
            kind=kind,
            file=file,
            currents=tuple(currents),
            noise=tuple(d.name for d in noise),
            notes=(),
            _variables=self.variables,
            _constants=self.constants,
            _ions=self.ions,
            _electrode_currents=tuple(d.name for d in self.declared("ELECTRODE_CURRENT")),
            _random=tuple(d.name for d in random),
            _initial=initial,
            _blocks=self.blocks,
            _advance=advance,
            _breakpoint=rest,
            _breakpoint_follows_advance=not currents and not noise,
            _net_receive=net_receive,
            _post_event=post_event,
            _arguments=tuple(
                Variable(d.name, "parameter", declared_unit(d.unit, self.units), line=d.line)
                for d in (net_receive or empty).arguments
            ),
            _included=included,
            _before_breakpoint=scopes("BEFORE BREAKPOINT"),
            _after_solve=scopes("AFTER SOLVE", "BEFORE STEP"),
            _sets_voltage=sets_voltage,
            _tables=tuple(x.name for x in self.blocks.values() if x.kind == "FUNCTION_TABLE"),
            _globals=global_names,
            _valences=tuple(
                (x.ion, x.valence)
                for x in valences
                if x.valence not in (None, 0, VALENCES.get(x.ion))
            ),
        )


def check(nodes: list[s.Node], file: str, included: tuple[str, ...] = ()) -> Mechanism:
    """Give each declared name its meaning. The statements are checked as they are flattened."""
    return _Checker(nodes).mechanism(file, included)
