"""Translates a group's transitions and equations into a `Model`."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from brian2 import Function, TimedArray, hertz, second
from brian2.core.variables import Constant, Subexpression, Variable

from brian2_dca.brian.neurons.scope import Scope, UnknownName, blame, parse
from brian2_dca.brian.step.objects import logger
from brian2_dca.brian.step.variables import linked_names
from brian2_dca.markov import expressions as x
from brian2_dca.markov.continuous.linear import drive_name, linear_equation, with_drives
from brian2_dca.markov.model import Equation, Model, Pathway, Rule, Statement, Transition
from brian2_dca.markov.numbers import Numbers

#: Operations whose value changes only in steps.
_STEPS = "floor ceil int sign timestep // < <= > >= == != and or not".split()
MAX_TRANSITIONS = 256


def _is_number(value: Any) -> bool:
    return isinstance(value, Number) or isinstance(value, np.ndarray) and not value.ndim


class GroupScope(Scope):
    """`side` is the neuron that a bare variable belongs to.

    A transition's targets also see the source, as `x_pre`, and `i`, `j` and `w`.
    """

    def __init__(
        self, translator: "Translator", side: x.Side, at_event: bool, in_targets: bool = False
    ) -> None:
        super().__init__(at_event)
        self.translator, self.side, self.in_targets = translator, side, in_targets
        self.group_variables = translator.group.variables
        self.is_lenient = False

    def locate(self, name: str) -> tuple[Any, str]:
        """Return the side that `name` refers to, and the name without its suffix."""
        if self.in_targets:
            stem, _, suffix = name.rpartition("_")
            if suffix in ("pre", "post") and stem in self.group_variables:
                return ("own" if suffix == "pre" else "post"), stem
            if name in ("i", "j", "w"):
                return {"i": ("own", "i"), "j": ("post", "i"), "w": ("synapse", "w")}[name]
        return self.side, name

    def find(self, name: str) -> Any:
        side, stem = self.locate(name)
        return self.translator.weight if side == "synapse" else self.translator.resolve(stem)

    def table(self, name: str, timed_array: TimedArray) -> str:
        self.translator.tables[name] = timed_array
        return name

    def node(self, spelling: str) -> x.Expression:
        side, name = self.locate(spelling)
        if self.is_lenient and name not in self.group_variables:
            return x.Shared(name)
        variable = self.find(spelling)
        if self.in_targets and (spelling != name or name in ("i", "w")):
            self.translator.warn_if_hidden(spelling)
        if side == "synapse":
            return x.Weight()
        if isinstance(variable, Subexpression):
            inner = GroupScope(self.translator, side, self.at_event)
            return (inner.shape if self.is_lenient else inner.expression)(variable.expr.strip())
        if name == "t":
            return x.Time()
        return x.State("i", side) if name == "i" else self.translator.use(name, variable, side)

    def rate(self, rate: Any) -> x.Expression | None:
        return None if rate is None else self.amount(rate, "a rate", hertz, "in hertz")

    def shape(self, text: str) -> x.Expression:
        """Translate without checks. A name that the run may yet provide stands for a number."""
        self.is_lenient = True
        return self.translate(parse(text))

    def target(self, name: str) -> x.State | None:
        side, stem = self.locate(name)
        if side != "synapse" and stem in self.group_variables:
            self.check_writable(name, side, stem)
            self.translator.use(stem, self.group_variables[stem], side)
            return x.State(stem, side)
        if side == "synapse" or self.translator.fixes(name):
            raise ValueError(self.not_assignable(name))
        return None

    def check_assignment(self, name: str, text: str, kind: str, read: Mapping[str, Any]) -> None:
        fractional = self.in_targets and "w" in read and not self.translator.weight.is_integer
        rounded = kind != "float" or {"floor", "ceil", "int"} & set(read)
        if self.find(name).is_integer and fractional and not rounded:
            raise TypeError(f"{name!r} is an integer, so {text!r} would truncate the weights")

    def check_writable(self, name: str, side: str, stem: str) -> None:
        variable = self.group_variables[stem]
        if isinstance(variable, Subexpression):
            reason = "it is a subexpression"
        elif stem in self.translator.linked:
            reason = "it is linked to another group"
        elif variable.constant or stem in ("t", "t_in_timesteps"):
            reason = "it is a constant"
        elif stem == "not_refractory" and self.translator.dynamics.refractory is not None:
            reason = "it follows from lastspike and the refractory period"
        elif variable.scalar:
            reason = "it is shared by all neurons"
        elif side != self.side:
            reason = "it belongs to the source; assign to it in `effect`"
        else:
            return
        raise ValueError(f"cannot assign to {name!r}: {reason}")


class Additions(NamedTuple):
    """What other objects add to a group's model."""

    inputs: tuple[Rule, ...] = ()
    pathways: tuple[Pathway, ...] = ()
    recorded: tuple[x.Expression, ...] = ()
    may_defer: bool = False


class Translator:
    """Turns a group's transitions into a `Model`, and collects the inputs that it names."""

    def __init__(self, group: Any, namespace: Mapping[str, Any]) -> None:
        self.group, self.weight, self.namespace = group, group._weight, namespace
        self.linked, self.dynamics = linked_names(group), group._dynamics
        self.arrays: dict[str, Variable] = {}
        self.values: dict[str, Variable] = {}
        self.tables: dict[str, TimedArray] = {}
        self._drives: list[x.LookUp] = []
        self._numbers = Numbers(self.is_real)
        self.numbers = self._numbers.values
        #: Further arguments by name, as synapses need.
        self.others: dict[str, Any] = {}

    def is_real(self, name: str) -> bool:
        variable = self.arrays.get(name) or self.values.get(name)
        return variable is not None and np.dtype(variable.dtype).kind == "f"

    def resolve(self, name: str) -> Any:
        if name.startswith("_") or not name.isascii() or name == "t_in_timesteps":
            raise SyntaxError(f"the name {name!r} cannot be used here")
        if name in self.linked and name not in self.group.variables:
            raise UnknownName(f"{name!r} has not been linked with linked_var")
        try:
            # Brian2 warns if a namespace has one of the model's names. A script's `i` is no news.
            checked = [] if name == "i" else [name]
            found = self.group.resolve_all([name], self.namespace, user_identifiers=checked)[name]
        except KeyError as error:
            if name in self.namespace and callable(self.namespace[name]):
                raise TypeError(f"the function {name!r} is not supported") from None
            raise UnknownName(error.args[0]) from None
        if name not in self.group.variables and not isinstance(found, Constant | Function):
            raise TypeError(f"{name!r} belongs to another object; declare it as (linked)")
        return found

    def fixes(self, name: str) -> bool:
        """Tell whether `name` is a unit, a built-in or a constant of the group's namespace."""
        with contextlib.suppress(KeyError):
            return bool(self.group.resolve_all([name], {}))
        return False

    def warn_if_hidden(self, name: str) -> None:
        """`targets` give some names a meaning of their own. Say so if the user gave another."""
        if name in self.group.variables and name != "i":
            other = f"the variable, which is {name}_pre or {name}_post there"
        elif (
            name in self.group.namespace
            or name not in ("i", "j")
            and _is_number(self.namespace.get(name))
        ):
            other = "the constant of that name; rename the constant to use it"
        else:
            return
        meaning = {"w": "the connection's weight", "i": "the source", "j": "the target"}
        logger.warn(
            f"In the targets of '{self.group.name}', '{name}' is "
            f"{meaning.get(name, 'a variable of the neuron')}, not {other}.",
            "hidden_name",
            once=True,
        )

    def use(self, name: str, variable: Variable, side: x.Side) -> x.Expression:
        """Note that the model needs a variable."""
        if variable.scalar:
            self.values[name] = variable
            return x.Shared(name)
        self.arrays[name] = variable
        return x.State(name, side)

    def rule(self, name: str, transition: Transition, complete: bool = True) -> Rule:
        """Translate a transition. Unless `complete`, skip parts that need the run's namespace."""
        parts: dict[str, Any] = {}
        for part, translate in [
            ("rate", GroupScope(self, "own", at_event=False).rate),
            ("condition", GroupScope(self, "own", at_event=False).condition),
            ("effect", GroupScope(self, "own", at_event=True).statements),
            ("targets", GroupScope(self, "post", True, in_targets=True).statements),
        ]:
            parts[part] = None
            with contextlib.suppress(*([] if complete else [UnknownName])):
                with blame(f"in the {part} of transition {name!r}"):
                    parts[part] = translate(getattr(transition, part))
        if transition.rate is None and parts["condition"]:
            with blame(f"in the condition of transition {name!r}"):
                _refuse_equalities(parts["condition"], self.dynamics.lines)
        if transition.spike and self.dynamics.refractory is not None and parts["condition"]:
            parts["condition"] = x.Apply("and", (x.State("not_refractory"), parts["condition"]))
        if complete:
            for part in ("rate", "condition"):
                parts[part] = parts[part] and self._numbers.out_of(parts[part], part == "rate")
            for part in ("effect", "targets"):
                parts[part] = tuple(map(self._numbers.out_of_statement, parts[part]))
        return Rule(**parts, spike=bool(transition.spike))

    def equation(self, name: str, complete: bool = True) -> Equation:
        scope, text = GroupScope(self, "own", at_event=False), self.group.equations[name].expr.code
        with blame(f"in the equation {self.dynamics.lines[name]!r}"):
            if complete:
                scope.check(text := text.strip())
            tree = scope.translate(parse(text)) if complete else scope.shape(text.strip())
            self.use(name, self.group.variables[name], "own")
            tree = self._numbers.out_of(with_drives(tree, self.dynamics.lines, self._drives), True)
            return linear_equation(name, tree, self.dynamics.lines)

    def refractory(self) -> x.Expression | None:
        if (period := self.dynamics.refractory) is None:
            return None
        for name in ("lastspike", "not_refractory"):
            self.use(name, self.group.variables[name], "own")
        with blame("in refractory"):
            tree = GroupScope(self, "own", at_event=False).amount(period, "it", second, "a time")
            if x.varies(tree, self.dynamics.lines):
                raise ValueError(f"{period!r} must be constant between events")
        return self._numbers.out_of(tree, True)

    def check_early(self, transitions: Mapping[str, Transition]) -> None:
        """Check all that does not need the namespace of a run."""
        for label, transition in transitions.items():
            self.rule(label, transition, complete=False)
        for name in self.dynamics.lines:
            with contextlib.suppress(UnknownName):
                self.equation(name, complete=False)
        with contextlib.suppress(UnknownName):
            self.refractory()

    def from_outside(self, statements: Sequence[Statement]) -> tuple[Statement, ...]:
        """Give input the guards that Brian2 would, and let a preset complete it."""
        lines = list(statements)
        for k, line in enumerate(lines):
            if (
                isinstance(target := line.target, x.State)
                and target.name not in self.dynamics.frozen
            ):
                if guard := self.group.variables[target.name].conditional_write:
                    self.use(guard.name, guard, target.side)
                    lines[k] = replace(line, guard=x.State(guard.name, target.side))
        for side in {line.target.side for line in lines if isinstance(line.target, x.State)}:
            lines += GroupScope(self, side, True).statements(self.group._after_input)
        return tuple(lines)

    def model(
        self, transitions: Mapping[str, Transition], more: Callable[[], Additions] = Additions
    ) -> Model:
        """`more` translates what other objects add, which must not renumber the group's numbers."""
        rules = tuple(self.rule(name, transition) for name, transition in transitions.items())
        equations, refractory = tuple(map(self.equation, self.dynamics.lines)), self.refractory()
        drives: Any = [(drive_name(k), self._numbers.out_of(x)) for k, x in enumerate(self._drives)]
        added = more()
        types = {name: np.dtype(variable.dtype) for name, variable in self.values.items()}
        types |= {name: np.dtype(type(value)) for name, value in self.numbers.items()}
        arrays, kinds = sorted(self.arrays.items()), {"b": "bool", "i": "int64", "u": "int64"}
        return Model(
            rules=rules + added.inputs,
            variables=tuple((name, np.dtype(variable.dtype).name) for name, variable in arrays),
            constants=tuple(
                n for n, variable in arrays if variable.constant and n not in self.linked
            ),
            values=tuple((name, kinds.get(types[name].kind, "float64")) for name in sorted(types)),
            tables=tuple(sorted(self.tables)),
            equations=equations,
            refractory=refractory,
            drives=tuple(drives),
            frozen=self.dynamics.frozen,
            links=tuple(name for name, _ in arrays if name in self.linked),
            columns=self.dynamics.columns,
            recorded=added.recorded,
            pathways=added.pathways,
            arrays=tuple(sorted(self.others)),
            may_defer=added.may_defer,
            is_given="train" in self.others,
        )


def _refuse_equalities(condition: x.Expression, moving: Collection[str]) -> None:
    """A drifting value can pass a number between two floats of time, and would then be missed."""

    def drifts(node: x.Expression) -> bool:
        if isinstance(node, x.Apply):
            return node.operation not in _STEPS and any(map(drifts, node.arguments))
        return not isinstance(node, x.LookUp) and x.varies(node, moving)

    for node in x.walk(condition):
        if isinstance(node, x.Apply) and node.operation == "==":
            sides = [side for side in node.arguments if drifts(side)]
            if sides and sides != [x.Time()]:
                raise ValueError("== can miss a value that changes between events; use >= or <=")
