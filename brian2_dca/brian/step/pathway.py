"""Synapses with pathways of our own, in place of the code that Brian2 would make."""

from collections.abc import Callable
from typing import Any

import numpy as np
from brian2 import Synapses
from brian2.synapses.synapses import SynapticPathway

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import IDLE, Stored
from brian2_dca.brian.step.runtime import Player, due_synapses, fetch_due
from brian2_dca.brian.step.variables import array_of
from brian2_dca.jit.calls import Calls

#: The names by which a pathway's code indexes the variables of its two ends.
END_INDICES = {"pre": "_presynaptic_idx", "post": "_postsynaptic_idx"}


def pathways_of(synapses: Any) -> list[Any]:
    return synapses._pathways


def ends_of(synapses: Any) -> tuple[Any, Any]:
    """Return the variables with each synapse's source and target, as indices of whole groups."""
    return synapses.variables["_synaptic_pre"], synapses.variables["_synaptic_post"]


class KernelPathway(Stored, SynapticPathway):
    """Brian2's pathway, with its delays and its queue."""

    def __init__(self, synapses: Synapses, delay: Any) -> None:
        self._due = due_synapses()
        self.player: Player | None = None
        SynapticPathway.__init__(self, synapses, "", "pre", delay=delay)

    def _list_calls(self, targets: Any) -> Calls:
        """Return what delivers the synapses in `_due`. Synapse k ends at `targets[k]`."""
        raise NotImplementedError

    def _calls(self) -> Calls:
        return self._list_calls(array_of(self.synapse_targets))

    def before_run(self, run_namespace: Any) -> None:
        back_end().play_for(self, self._due, self._calls, run_namespace)

    def run(self) -> None:
        player = self.player = self.player or Player(self._calls())
        self.push_spikes()
        if fetch_due(self.queue, self._due):
            player.play()
        self.queue.advance()

    def after_run(self) -> None:
        self.code_objects.clear()
        self.player = None


class IdlePathway(Stored, SynapticPathway):
    """Only Brian2's delays, and a place in the schedule. It has no code, and queues nothing."""

    run = IDLE

    def before_run(self, run_namespace: Any) -> None:
        if not self.synapses._connect_called:
            raise TypeError(
                f"{self.synapses.name!r} has no synapses, since connect has not been called; set "
                "its active attribute to False if it is meant for a later run"
            )


class OwnSynapses(Synapses):
    """Synapses whose pathways are of a class of ours."""

    def _new_pathway(self, code: str, prepost: str, name: str, delay: Any, event: str) -> Any:
        raise NotImplementedError

    def _before_other_synapses(self) -> None:
        """A restore is about to bring back another list of synapses."""

    def _add_updater(
        self, code: Any, prepost: str, objname: Any = None, delay: Any = None, event: str = "spike"
    ) -> str:
        """Brian2 calls this for each entry of `on_pre` and `on_post`."""
        if hasattr(self, name := objname or prepost):
            raise ValueError(f"a pathway cannot be called {name!r}, an attribute of the synapses")
        pathway = self._new_pathway(getattr(code, "code", code), prepost, name, delay, event)
        setattr(self, name, pathway)
        self._synaptic_updaters.append(name)
        self._pathways.append(pathway)
        self.contained_objects.append(pathway)
        return name

    def _restore_from_full_state(self, state: dict[str, Any]) -> None:
        ends = (x for x in ends_of(self) if x.name in state)
        if not all(np.array_equal(state[x.name][0], x.get_value()) for x in ends):
            self._before_other_synapses()
        super()._restore_from_full_state(state)


class KernelSynapses(OwnSynapses):
    """`make_pathway(synapses, delay)` gives their only pathway, `pre`."""

    def __init__(self, make_pathway: Callable[..., Any], *groups: Any, **options: Any) -> None:
        self._make_pathway: Any = make_pathway
        super().__init__(*groups, on_pre="# compiled", **options)
        self._make_pathway = None

    def _new_pathway(self, code: str, prepost: str, name: str, delay: Any, event: str) -> Any:
        return self._make_pathway(self, delay)

    def _add_alias(self, alias: str, name: str) -> None:
        self.variables._variables.pop(alias, None)  # the source's or the target's
        self.variables.add_reference(alias, self, name, index="_idx")
