"""The objects of a network that take part in a group's events: synapses, input and monitors."""

import hashlib
from typing import Any

import numpy as np

from brian2_dca.brian.neurons.language import Additions, GroupScope, Translator
from brian2_dca.brian.neurons.scope import blame
from brian2_dca.brian.neurons.synaptic_language import (
    SynapseTranslator,
    read_at_source,
    written_at_target,
)
from brian2_dca.brian.step.neighbours import assigned_names
from brian2_dca.brian.step.objects import active_of
from brian2_dca.brian.step.variables import parent_of
from brian2_dca.jit.calls import Call
from brian2_dca.markov.continuous.wiring import Wiring
from brian2_dca.markov.engine import Engine
from brian2_dca.markov.model import Rule
from brian2_dca.markov.numbers import Numbers


class Recorder:
    """A monitor of the events of `_engine`. Without `_transitions` it needs only the spike log."""

    name: str
    _engine: Engine
    _transitions: np.ndarray | None
    _variables: list[str]

    def _record(self, journal_has: list[str]) -> list[Call]:
        raise NotImplementedError


class Input:
    """Adds a transition to the model of `_engine`, which writes `target_var`."""

    _engine: Engine
    target_var: str

    def _rule(self, translator: Translator) -> Rule:
        raise NotImplementedError


class ExactPathway:
    """Takes the events of `_sender`, or else of a group on the grid, to `_receiver`."""

    name: str
    synapses: Any
    prepost: str
    contained_objects: list[Any]
    _sender: Engine | None
    _receiver: Engine
    _wiring: Wiring

    def _arranging(self) -> Call:
        raise NotImplementedError


def engine_of(group: Any) -> Engine | None:
    found = vars(parent_of(group)).get("_engine")
    return found if isinstance(found, Engine) else None


def _synapses_of(pathways: list[Any]) -> list[Any]:
    return list({pathway.synapses.name: pathway.synapses for pathway in pathways}.values())


class Attachments:
    """What a run's active `objects`, in the order of the schedule, have to do with one group."""

    def __init__(self, group: Any, objects: list[Any]) -> None:
        self._group, self._objects, engine = group, objects, group._engine
        pathways = active_of(ExactPathway, objects)
        self.incoming = [x for x in pathways if x._receiver is engine]
        self.outgoing = [x for x in pathways if x._sender is engine]
        self.inputs = [x for x in active_of(Input, objects) if x._engine is engine]
        self.recorders = [x for x in active_of(Recorder, objects) if x._engine is engine]
        self.recorded = sorted({name for x in self.recorders for name in x._variables})
        self._readers = [x for x in _synapses_of(pathways) if engine_of(x.source) is engine]
        #: The synapses that read present values of their source, by their prefix in the model.
        self.tied: dict[str, Any] = {}

    def changing(self) -> set[str]:
        """Return the variables that change at events or between them."""
        group, dynamics = self._group, self._group._dynamics
        texts = [text for x in group._transitions.values() for text in (x.effect, x.targets)]
        texts += [group._after_input] * bool(self.incoming or self.inputs)
        names = {name.removesuffix("_post") for text in texts for name in assigned_names(text)}
        names |= {*dynamics.lines, *(x.target_var for x in self.inputs)}
        names |= set() if dynamics.refractory is None else {"lastspike", "not_refractory"}
        return names.union(*map(written_at_target, _synapses_of(self.incoming)))

    @property
    def may_defer(self) -> bool:
        reading = (read_at_source(x) & self.changing() for x in self._readers)
        return bool(self.incoming) or any(reading)

    @property
    def needs_own_streams(self) -> bool:
        """The discrete engine runs ahead on its own, so nothing can reach into it on time."""
        return self.may_defer or bool(self.inputs)

    def transitions_sent(self) -> set[int]:
        return {int(k) for x in self.outgoing for k in np.flatnonzero(x._wiring.is_heard)}

    def transitions_recorded(self) -> set[int]:
        wanted = (x._transitions for x in self.recorders if x._transitions is not None)
        return {int(k) for mask in wanted for k in np.flatnonzero(mask)}

    def translate(self, translator: Translator) -> Additions:
        rules = []
        for k, item in enumerate(self.inputs):
            numbers, rule = Numbers(translator.is_real, f"_input{k}"), item._rule(translator)
            assert rule.rate
            effect = tuple(map(numbers.out_of_statement, rule.effect))
            rules.append(
                Rule(numbers.out_of(rule.rate), numbers.out_of(rule.condition), effect, (), False)
            )
            translator.numbers |= numbers.values
        pathways: dict[Any, Any] = {}
        for k, synapses in enumerate(_synapses_of(self.incoming)):
            source, at_source = parent_of(synapses.source), set()
            if engine_of(source):
                at_source = Attachments(source, self._objects).changing()
            parts = SynapseTranslator(synapses, translator, f"_s{k}", at_source, self.changing())
            pathways |= parts.pathways()
            self.tied |= {parts.prefix: synapses} if parts.unsteady else {}
        for number, item in enumerate(self.incoming, 1):
            translator.others[f"at_once_{number}"] = item._wiring.at_once
        with blame("in the variables of a monitor"):
            recorded = tuple(map(GroupScope(translator, "own", False).expression, self.recorded))
        ordered = tuple(pathways[item] for item in self.incoming)
        return Additions(tuple(rules), ordered, recorded, self.may_defer)

    def outlook(self, translator: Translator) -> float:
        """Return a number that changes with the inputs and given spikes; 0 if there are none."""
        parts = [np.asarray(x).tobytes() for x in translator.others.get("train", ())]
        parts += [b"input" for _ in self.inputs]
        digest = hashlib.sha256(b" ".join(parts)).digest()
        return 1.0 + int.from_bytes(digest[:6]) if parts else 0.0
