"""Translates the statements of synapses into pathways of their target's model."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from brian2 import Function, Quantity, TimedArray, second
from brian2.core.variables import ArrayVariable, Constant, Subexpression
from brian2.utils.stringtools import get_identifiers

from brian2_dca.brian.neurons.language import GroupScope, Translator
from brian2_dca.brian.neurons.scope import Scope, UnknownName, blame
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.neighbours import assigned_names
from brian2_dca.brian.step.pathway import ends_of, pathways_of
from brian2_dca.brian.step.variables import array_of, is_indexed_plainly, linked_names, parent_of
from brian2_dca.markov import expressions as x
from brian2_dca.markov.continuous.linear import NotLinear, linear_equation
from brian2_dca.markov.model import Equation, Pathway, Statement
from brian2_dca.markov.numbers import Numbers

#: Variables of every group whose meaning in synapses is that of the synapses.
_COMMON = "i", "N", "t", "dt", "t_in_timesteps"


def locate(synapses: Any, name: str) -> tuple[str, str]:
    """Return whose a name is, "pre", "post" or "" for the synapses', and that without a suffix."""
    stem, _, suffix = name.rpartition("_")
    ends = {"pre": parent_of(synapses.source), "post": parent_of(synapses.target)}
    if name in synapses._own_names:
        return "", name
    if suffix in ends and stem in ends[suffix].variables and stem not in _COMMON:
        return suffix, stem
    return ("post", name) if name in ends["post"].variables and name not in _COMMON else ("", name)


def _with_subexpressions(variables: Mapping[str, Any], names: set[str], follows: Any) -> set[str]:
    waiting = list(names)
    while waiting:
        if isinstance(found := variables.get(name := waiting.pop()), Subexpression) and follows(
            name
        ):
            waiting += get_identifiers(found.expr) - names
            names |= get_identifiers(found.expr)
    return names


def read_at_source(synapses: Any) -> set[str]:
    """Return the source's variables that statements or equations name."""
    texts = [pathway.code for pathway in pathways_of(synapses)] + list(synapses._drifting.values())
    own = synapses._own_names.__contains__
    names = _with_subexpressions(synapses.variables, get_identifiers("\n".join(texts)), own)
    stems = {stem for end, stem in (locate(synapses, name) for name in names) if end == "pre"}
    return _with_subexpressions(parent_of(synapses.source).variables, stems, lambda _: True)


def written_at_target(synapses: Any) -> set[str]:
    names = (name for pathway in pathways_of(synapses) for name in assigned_names(pathway.code))
    return {stem for end, stem in (locate(synapses, name) for name in names) if end == "post"}


class _OutsideScope(Scope):
    """The names of an object other than the group whose model this is."""

    def __init__(self, parts: "SynapseTranslator", owner: Any, prefix: str, at_event: bool) -> None:
        super().__init__(at_event)
        self.parts, self.owner, self.prefix = parts, owner, prefix

    def find(self, name: str) -> Any:
        if name.startswith("_") or not name.isascii() or name.startswith("t_in_timesteps"):
            raise SyntaxError(f"the name {name!r} cannot be used here")
        if name in linked_names(self.owner):
            raise TypeError(f"{name!r} is linked; link it in the target, and read it there")
        namespace, checked = self.parts.translator.namespace, [] if name in "ij" else [name]
        try:
            found = self.owner.resolve_all([name], namespace, user_identifiers=checked)[name]
        except KeyError as error:
            raise UnknownName(error.args[0]) from None
        if name not in self.owner.variables and not isinstance(found, Constant | Function):
            raise TypeError(f"{name!r} belongs to another object")
        return found

    def table(self, name: str, timed_array: TimedArray) -> str:
        self.parts.translator.tables[label := f"{self.prefix}_{name}"] = timed_array
        return label

    def element(self, name: str, index: str) -> x.Element:
        variable, label = self.owner.variables[name], f"{self.prefix}_array_{name}"
        self.parts.arrays[label] = variable
        self.parts.has_own_arrays |= index == "s"
        return x.Element(label, index, np.dtype(variable.dtype).name)

    def shared(self, name: str) -> x.Expression:
        self.parts.translator.values[label := f"{self.prefix}_{name}"] = self.find(name)
        return x.Shared(label)

    def target(self, name: str) -> x.State | x.Element | None:
        raise AssertionError("only synapses have statements")


class _SourceScope(_OutsideScope):
    def node(self, name: str) -> x.Expression:
        variable, parts = self.find(name), self.parts
        if isinstance(variable, Subexpression):
            return self.expression(variable.expr)
        if name in ("t", "i"):
            return x.Time() if name == "t" else x.State("i")
        if variable.scalar:
            return self.shared(name)
        if not is_indexed_plainly(self.owner, name):
            raise TypeError(f"{name}_pre is linked; link it in the target, and read it there")
        if name in parts.changing and name in parts.source_columns:
            place = str(2 + parts.source_columns.index(name))
            node = x.Element(f"{parts.prefix}_peeked", place, np.dtype(variable.dtype).name)
        else:
            node = self.element(name, "own")
        parts.unsteady |= {node} if name in parts.changing else set()
        return node


class _SynapseScope(_OutsideScope):
    """In an equation, the `drifting` variables are states, as `linear.py` wants them."""

    def __init__(self, parts: "SynapseTranslator", drifting: Collection[str] = ()) -> None:
        super().__init__(parts, parts.synapses, parts.prefix, at_event=not drifting)
        self.drifting = drifting
        source = parent_of(self.owner.source)
        self.pre = _SourceScope(parts, source, f"{parts.prefix}pre", self.at_event)
        self.post = GroupScope(parts.translator, "post", self.at_event)

    def find(self, name: str) -> Any:
        end, stem = locate(self.owner, name)
        return {"pre": self.pre, "post": self.post, "": super()}[end].find(stem)  # type: ignore[attr-defined]

    def node(self, name: str) -> x.Expression:
        synapses, (end, stem) = self.owner, locate(self.owner, name)
        if end:
            return (self.pre if end == "pre" else self.post).node(stem)
        if name in ("i", "i_pre"):
            return x.Apply("-", (x.State("i"), x.Number(int(synapses.source.start))))
        if name in ("j", "i_post"):
            return x.Apply("-", (x.State("i", "post"), x.Number(int(synapses.target.start))))
        if name in ("t", "t_pre", "t_post"):
            return x.Time()
        if isinstance(variable := self.find(name), Subexpression):
            return self.expression(variable.expr)
        if variable.scalar:
            return self.shared(name)
        if name in self.drifting:
            return x.State(name)
        return self.element(name, {"N_incoming": "post", "N_outgoing": "own"}.get(name, "s"))

    def target(self, name: str) -> x.State | x.Element | None:
        end, stem = locate(self.owner, name)
        if end == "pre":
            raise ValueError(
                f"cannot assign to {name!r}: it belongs to the source; assign to it in the "
                "source's reset, or keep a variable on each synapse"
            )
        if end == "post" and not self.post.find(stem).read_only:
            return self.post.target(stem)
        if name not in self.owner.variables:
            with contextlib.suppress(KeyError):
                self.owner.resolve_all([name], {})
                raise ValueError(self.not_assignable(name))
            return None
        variable = self.find(name)
        if not isinstance(variable, ArrayVariable) or variable.constant or variable.read_only:
            raise ValueError(f"cannot assign to {name!r}: it is a constant or a subexpression")
        if variable.scalar:
            raise ValueError(f"cannot assign to {name!r}: it is shared by all synapses")
        self.parts.written.add(variable)
        return self.element(name, "s")


class SynapseTranslator:
    """Adds to the `translator` of the target. The two sets have the variables that change."""

    def __init__(
        self,
        synapses: Any,
        translator: Translator,
        prefix: str,
        at_source: Collection[str],
        at_target: Collection[str],
    ) -> None:
        self.synapses, self.translator, self.prefix = synapses, translator, prefix
        self.changing, self._at_target = at_source, at_target
        self.source_columns = parent_of(synapses.source)._dynamics.columns if at_source else ()
        self.arrays: dict[str, Any] = {}
        self.written: set[Any] = set()
        self.has_own_arrays = False
        #: What reads the source's variables that change.
        self.unsteady: set[x.Expression] = set()
        self._numbers = Numbers(translator.is_real, prefix)

    def _equation(self, name: str) -> tuple[Equation, x.Element]:
        drifting = self.synapses._drifting
        with blame(f"in the equation for {name} of {self.synapses.name!r}"):
            scope = _SynapseScope(self, drifting)
            unit = Quantity(1, dim=self.synapses.variables[name].dim) / second
            tree = self._numbers.out_of(scope.amount(drifting[name], "it", unit, ""), True)
            for node in x.walk(tree):
                is_post = isinstance(node, x.State) and node.side == "post"
                if node in self.unsteady or is_post and node.name in self._at_target:  # type: ignore[union-attr]
                    raise ValueError(
                        "it reads a variable of a neuron that changes between the synapse's "
                        "events, so it has no exact solution; read that in a statement"
                    )
            try:
                return linear_equation(name, tree, drifting), scope.element(name, "s")
            except NotLinear:
                raise ValueError(
                    "it must be linear, and must not read the time; otherwise use Synapses, with "
                    "(clock-driven)"
                ) from None

    def _pathway(self, pathway: Any, equations: Any) -> Pathway:
        scope = _SynapseScope(self)
        with blame(f"in the pathway {pathway.objname!r} of {self.synapses.name!r}"):
            lines = self.translator.from_outside(scope.statements(pathway.code))
        if equations:
            lines += (Statement(scope.element("lastupdate", "s"), x.Time(), False),)
        read = x.walk(*(line.expression for line in lines))
        peeks = any(isinstance(node, x.Element) and node.index.isdigit() for node in read)
        lines = tuple(map(self._numbers.out_of_statement, lines))
        return Pathway(self.prefix, pathway.prepost == "post", lines, equations, peeks)

    def check_early(self) -> None:
        """Check all that does not need the namespace of a run."""
        for name in self.synapses._drifting:
            with contextlib.suppress(UnknownName):
                self._equation(name)
        for pathway in pathways_of(self.synapses):
            with contextlib.suppress(UnknownName):
                self._pathway(pathway, ())

    def pathways(self) -> dict[Any, Pathway]:
        """Return the translation of each of Brian2's pathways, and give the model its inputs."""
        equations = tuple(map(self._equation, self.synapses._drifting))
        found = {item: self._pathway(item, equations) for item in pathways_of(self.synapses)}
        for item in found if self.has_own_arrays else ():
            item._wiring.keep_indices()
        self.arrays[f"{self.prefix}_sources"] = ends_of(self.synapses)[0]
        self.translator.others |= {name: array_of(item) for name, item in self.arrays.items()}
        self.translator.numbers |= self._numbers.values
        if any(pathway.peeks for pathway in found.values()):
            self.translator.others[f"{self.prefix}_peeked"] = np.zeros(2 + len(self.source_columns))
        for variable in self.written | (
            {self.synapses.variables["lastupdate"]} if equations else set()
        ):
            back_end().forget(variable)
        return found
