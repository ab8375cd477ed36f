"""Synapses whose spikes run a list of calls in place of `on_pre`."""

from collections.abc import Callable
from typing import Any

from brian2 import Synapses
from brian2.synapses.synapses import SynapticPathway

from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import Stored
from brian2_dca.brian.step.runtime import Player, due_synapses, fetch_due
from brian2_dca.brian.step.variables import array_of
from brian2_dca.jit.calls import Calls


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


class KernelSynapses(Synapses):
    """`make_pathway(synapses, delay)` gives their only pathway, `pre`."""

    def __init__(
        self, make_pathway: Callable[..., KernelPathway], *groups: Any, **options: Any
    ) -> None:
        self._make_pathway: Any = make_pathway
        super().__init__(*groups, on_pre="# compiled", **options)
        self._make_pathway = None

    def _add_updater(self, code: str, prepost: str, *, delay: Any = None, **_: Any) -> str:
        """Brian2 calls this for `on_pre`."""
        self.pre = self._make_pathway(self, delay)
        self._synaptic_updaters.append("pre")
        self._pathways.append(self.pre)
        self.contained_objects.append(self.pre)
        return "pre"

    def _add_alias(self, alias: str, name: str) -> None:
        self.variables._variables.pop(alias, None)  # the source's or the target's
        self.variables.add_reference(alias, self, name, index="_idx")
