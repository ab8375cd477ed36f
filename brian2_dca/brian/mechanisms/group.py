"""NMODL mechanisms as a Brian2 group."""

from __future__ import annotations

import hashlib
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import BrianObject, Group, Quantity, SpikeSource
from brian2.core.namespace import get_local_namespace

from brian2_dca.brian.mechanisms.differences import warn_of_differences, warn_once
from brian2_dca.brian.mechanisms.host import Host, brian_names, dimensions_of, whole_numbers
from brian2_dca.brian.mechanisms.inputs import Inputs
from brian2_dca.brian.mechanisms.insertion import Insertion, first_repeat
from brian2_dca.brian.mechanisms.planner import HasInsertion, HostPlanner
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.objects import KernelGroup, active_of
from brian2_dca.brian.step.running import is_running, objects_being_prepared
from brian2_dca.brian.step.seeds import Seed
from brian2_dca.brian.step.variables import OwnVariable, add_spike_space, spike_space
from brian2_dca.checks import check_format, check_integer, check_threads
from brian2_dca.jit.arrays import read_only
from brian2_dca.jit.calls import Call
from brian2_dca.nmodl import Mechanism, NmodlWarning, load_mechanism
from brian2_dca.nmodl.engine.exchange import gather
from brian2_dca.nmodl.engine.sites import Sites
from brian2_dca.nmodl.solvers.lowering import NEXT_TWIN, makes_spikes
from brian2_dca.nmodl.solvers.standard import check_correlation, writes_ions
from brian2_dca.rng.located import MECHANISM_ID

__all__ = ["MechanismGroup"]

STATE_FORMAT = 3
_ATTRIBUTES = {
    *"start stop events namespace variables codeobj_class indices mechanism host method".split(),
    *"sites cell_ids site_ids mechanism_id channel_states group source spikes".split(),
}


def ranks_on_cells(cells: np.ndarray) -> np.ndarray:
    """How many earlier sites have the same cell."""
    order = np.argsort(cells, kind="stable")
    ranks = np.empty(len(cells), dtype=np.uint64)
    ranks[order] = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    return ranks


def attribute_names(mechanism: Mechanism, kind: type | None = None) -> dict[str, str]:
    """The attribute for each variable or array element that users see."""
    names = [x for v in mechanism._variables.values() if v.role != "hidden" for x in v.elements]
    return brian_names(names, mechanism.name, _ATTRIBUTES.union(dir(kind or MechanismGroup)))


class MechanismGroup(KernelGroup, HasInsertion, SpikeSource):
    """Sites of one NMODL mechanism, on the neurons or compartments of a host group.

    States, parameters and assigned variables are attributes, in the units that the file declares.
    A name that Brian2 reserves gets the mechanism's name as a suffix, as in ``i_expsyn``. INITIAL
    runs at the start of the first run; states that were set before then keep their values. A
    mechanism that calls ``net_event`` is a source of spikes.

    Parameters
    ----------
    mechanism : Mechanism, str or path
        What `load_mechanism` takes or returns.
    host : NeuronGroup, Subgroup, SpatialNeuron or int
        The group whose ``v`` is read, or a number of free-standing sites with a ``v`` of their own.
    sites : sequence of int, optional
        The host index of each site. By default each element of the host has one site.
    current : str, optional
        The host variable that receives the membrane current, outward positive, summed over all
        sites and all groups that name it: ``amp/meter**2`` for a density mechanism, else ``amp``.
        On a host with an ``area``, a point mechanism can add to a density too.
    conductance : str, optional
        The host variable that likewise receives dI/dv.
    parameters : dict, optional
        A value, or one for each site, for any PARAMETER, and for ``diam`` and ``area``.
    celsius : float or str, optional
        The temperature in degrees Celsius (6.3 by default), or the name of a host variable.
    ions : dict, optional
        For each ion variable, such as ``"ek"`` or ``"cai"``, a value or the name of a host
        variable. What the mechanism writes goes to that variable. Sodium, potassium and calcium
        have NEURON's default concentrations and reversal potentials.
    pointers : dict, optional
        For each POINTER or EXTERNAL, a `linked_var`, a value or the name of a host variable.
    tables : dict, optional
        For each FUNCTION_TABLE, a pair of its arguments and its values, or one value. They are
        plain numbers in the file's units.
    channels : int, array or dict, optional
        Makes the mechanism a finite population of stochastic channels: their number on each site,
        or a dictionary with one such entry for each current.
    method : {"auto", "exact", "multinomial", "diffusion"}
        How `channels` are simulated.
    correlation : array, optional
        The correlation matrix of the WHITE_NOISE sources, in the order of their declaration.
    seed : int, optional
        By default it is drawn from NumPy's global stream, which `brian2.seed` controls, when the
        first run starts.
    cell_ids, site_ids : sequence of int, optional
        Each site's place in the noise fingerprint. By default, the index in the host's parent
        group and the site's rank on its cell.
    mechanism_id : int, optional
        The group's place in the fingerprint. By default, a stable hash of the mechanism's name.
    threads : int
        The number of threads, or -1 for one on each core. It never changes a result.
    dt, clock : optional
        The time step of free-standing sites. Sites on a host use its clock.
    order : int
        The priority among the objects in the same slots of the schedule.
    name : str, optional

    Examples
    --------
    >>> clamped = dca.MechanismGroup("hh", 2)
    >>> clamped.v = [-65, 0]*mV
    >>> Network(clamped).run(1*ms)
    >>> print(clamped.m[:].round(2))
    [0.05 0.97]
    """

    def __init__(
        self,
        mechanism: Mechanism | str | os.PathLike[str],
        host: Group | int,
        *,
        sites: Any = None,
        current: str | None = None,
        conductance: str | None = None,
        parameters: Mapping[str, Any] | None = None,
        celsius: Any = None,
        ions: Mapping[str, Any] | None = None,
        pointers: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
        channels: Any = None,
        method: str = "auto",
        correlation: Any = None,
        seed: int | None = None,
        cell_ids: Any = None,
        site_ids: Any = None,
        mechanism_id: int | None = None,
        threads: int = 1,
        dt: Quantity | None = None,
        clock: Any = None,
        order: int = 0,
        namespace: dict[str, Any] | None = None,
        name: str = "mechanismgroup*",
    ) -> None:
        back_end("MechanismGroup")
        self._mechanism = mechanism = load_mechanism(mechanism)
        threads = check_threads(threads)
        if isinstance(host, Group):
            self._host: Host | None = Host(host, sites)
            cells: np.ndarray = self._host.in_parent
            if (clock not in (None, host.clock)) or (dt is not None and dt != host.clock.dt):
                raise ValueError(f"sites use the clock of their host; set dt on {host.name}")
            dt, clock = None, host.clock
        elif sites is not None:
            raise ValueError("sites= lists indices of a host group, but a number was given for it")
        else:
            self._host = None
            cells = np.arange(check_integer("host (a group or a number)", host, 1, 2**31 - 1))
        n = len(cells)

        inputs = Inputs(mechanism, self._host, n)
        inputs.set_parameters(parameters, attribute_names(mechanism, type(self)))
        inputs.set_celsius(celsius)
        inputs.set_ions(ions)
        inputs.set_pointers(pointers)
        inputs.set_outputs(current, conductance)
        inputs.complete()

        cells = whole_numbers("cell_ids", cells if cell_ids is None else cell_ids, n)
        ranks = (
            ranks_on_cells(cells) if site_ids is None else whole_numbers("site_ids", site_ids, n)
        )
        self._channels = self._make_channels(channels, method, inputs)
        self._sites = Sites(
            self._channels.mechanism if self._channels else mechanism,
            np.stack([cells, ranks]),
            None if correlation is None else check_correlation(correlation, mechanism),
            self._channels,
            inputs.checked_tables(tables),
        )
        for key, values in inputs.values.items():
            self._sites.set_given(key, values)
        self._set_fingerprint(mechanism_id)
        self._seed = Seed(seed, self._sites.reseeding)

        # A mechanism that writes an ion variable goes before those that read it, as in NEURON.
        order = check_integer("order", order, -(2**31))
        place = order - (2 if writes_ions(mechanism) else 1)
        KernelGroup.__init__(
            self, n, dt=dt, clock=clock, when="start", order=place, namespace=namespace, name=name
        )
        self._names = attribute_names(self._sites.mechanism, type(self))
        self._insertion = Insertion(
            self.name, self._sites, inputs, self._seed, self.clock, threads, order
        )
        if self._host:
            self._sites.pair_up(self._host.sites)
        self._create_variables(inputs)
        self._join_host()
        self._open()

    def _make_channels(self, channels: Any, method: str, inputs: Inputs) -> Any:
        if channels is None:
            if method != "auto":
                raise ValueError(f"method={method!r} applies to channels=, which was not given")
            return None
        from brian2_dca.nmodl.channels.populations import make_channels

        scales = {x: inputs.variables[x.partition("[")[0]].scale for x in inputs.values}
        values = {x: value / scales[x] for x, value in inputs.values.items()}
        return make_channels(self._mechanism, channels, method, inputs.n, values)

    def _set_fingerprint(self, mechanism_id: int | None) -> None:
        sites = self._sites
        if mechanism_id is None:
            digest = hashlib.sha256(self._mechanism.name.encode()).digest()
            mechanism_id = int.from_bytes(digest[:8], "big") >> 1
        sites.counters[MECHANISM_ID] = check_integer("mechanism_id", mechanism_id, 0, 2**64 - 1)
        if sites.is_random and (pair := first_repeat(sites.ids)):
            raise ValueError(
                f"{sites.describe(pair[0])} and site {pair[1]} have the same fingerprint and would "
                "get the same noise; give them different cell_ids or site_ids"
            )

    def _create_variables(self, inputs: Inputs) -> None:
        channels, sites = self._channels, self._sites
        fixed = {*inputs.links, *(channels.read_only if channels else ())}
        for key, name in self._names.items():
            source = sites.program.variables[key.partition("[")[0]]
            options = {
                "dimensions": dimensions_of(source),
                "read_only": bool(fixed & {key, source.name}),
            }
            variable = OwnVariable(self, name, sites.data, sites.row(key), **options)
            if channels and key in channels.followed:
                variable.after_set = self._insertion.follow_states_in_a_run
                self._insertion.guarded.append(variable)
            if key in inputs.links:
                self._insertion.fetched.append(variable)
        if makes_spikes(sites.program):
            add_spike_space(self)
            self._insertion.space = spike_space(self)

    def _join_host(self) -> None:
        for target in self._insertion.inputs.links.values():
            self.add_dependency(target.group)
        if self._host:
            self.add_dependency(self._host.group)
            if self._mechanism._post_event and self._host.spike_space is None:
                message = f"{self._host.group.name} has no threshold, so POST_EVENT never runs"
                warnings.warn(message, NmodlWarning, stacklevel=3)
        self._planner = HostPlanner.of(self._host.parent if self._host else self)
        self._planner.make_room(self._insertion, self.order)

    def _set_from(self, name: str, values: np.ndarray, index: np.ndarray) -> None:
        """Set a parameter to some elements of an array that, perhaps, only the device knows."""
        sites, index = self._sites, index.astype(np.uint32)
        for element in sites.program.variables[name].elements if "[" not in name else [name]:
            variable = self.variables[self._names[element]]
            if variable.read_only:
                raise TypeError(f"with channels=, {name} must be given as a number")
            self._back_end.perform([Call(gather, (variable.raw, values, index, 1.0, 0, sites.n))])
            self._back_end.forget(variable)

    def __repr__(self) -> str:
        return f"<MechanismGroup {self.name!r}: {len(self)} sites of {self._mechanism.name}>"

    def __getattr__(self, name: str) -> Any:
        self._refuse_file_spelling(name)
        return super().__getattr__(name)

    def __setattr__(self, key: str, value: Any, level: int = 0) -> None:
        # Brian2 itself switches `active`, and only ever with a bool.
        if self._is_open() and (key != "active" or not isinstance(value, bool)):
            self._refuse_file_spelling(key)
        return super().__setattr__(key, value, level=level + 1)

    def _refuse_file_spelling(self, name: str) -> None:
        attribute = self.__dict__.get("_names", {}).get(name, name)
        if attribute != name and name not in self.variables:
            raise AttributeError(f"Brian2 reserves the name {name!r}; use {attribute!r}")

    @property
    def mechanism(self) -> Mechanism:
        """The checked file."""
        return self._mechanism

    @property
    def seed(self) -> int:
        """The seed in use. Set it for a new trial."""
        return self._seed.get()

    @seed.setter
    def seed(self, seed: int | None) -> None:
        self._seed.set(seed)

    @property
    def spikes(self) -> np.ndarray:
        """The sites that spiked in the latest step."""
        if self._insertion.space is None or not self._sites.events:
            raise AttributeError(f"{self._mechanism.name} never calls net_event")
        return self._insertion.space.get_value()[: self._sites.events.grid.state.latest]

    def _review(self) -> None:
        if self._sites.events and (repeater := self._sites.events.grid.state.repeater):
            text = f"site {repeater - 1} spiked more than once in a step"
            warn_once(self._insertion, f"{text}; its further spikes come in the following steps")

    @property
    def cell_ids(self) -> np.ndarray:
        return read_only(self._sites.ids[0])

    @property
    def site_ids(self) -> np.ndarray:
        return read_only(self._sites.ids[1])

    @property
    def mechanism_id(self) -> int:
        return int(self._sites.counters[MECHANISM_ID])

    @property
    def method(self) -> str | None:
        """How channels are simulated, or None without `channels`."""
        return self._channels.method if self._channels else None

    @property
    def channel_states(self) -> Any:
        """For each current, the names of the variables that count its channels by state."""
        return self._channels.channel_states if self._channels else {}

    @property
    def active(self) -> bool:
        """Whether the group runs. While it does not, it adds no current to its host."""
        return self._insertion.active

    @active.setter
    def active(self, active: bool) -> None:
        BrianObject.active.fset(self, active)
        if self._insertion.active != bool(active):
            self._planner.switch(self._insertion, bool(active))

    def initialize(self) -> None:
        """Run the INITIAL block now, with the present parameters and the host's present values.

        The first run does this by itself. Call it again after changing a parameter from which
        INITIAL computes something.
        """
        self._back_end.will_write(self)
        self._insertion.connect()
        self._insertion.initialize(get_local_namespace(level=1))
        if not is_running():
            self._seed.stop_using()

    def before_run(self, run_namespace: Any = None) -> None:
        self._back_end.will_write(self)
        insertions = [x._insertion for x in active_of(MechanismGroup, objects_being_prepared())]
        earlier = insertions[: insertions.index(self._insertion)] if insertions else []
        self._insertion.connect()
        self._insertion.check_fingerprints(earlier)
        self._insertion.check_writers(earlier)
        self._insertion.follow_states()
        self._insertion.ready(namespace=run_namespace)
        warn_of_differences(self._insertion, insertions)

    def _capture(self) -> dict[str, Any]:
        sites = self._sites
        return {
            "format": STATE_FORMAT,
            "values": {name: sites.values(name).copy() for name in sites.program.variables},
            "starts": {name: values.copy() for name, values in sites.starts.items()},
            "events": sites.events and sites.events.capture(),
            "step": sites.step,
            "initialized": sites.initialized,
            "seed": self._seed.next_value,
        }

    def _adopt(self, state: dict[str, Any]) -> None:
        sites = self._sites
        check_format(self.name, state, STATE_FORMAT)
        shapes = {name: sites.values(name).shape for name in sites.program.variables}
        if state["format"] < 3:
            provisional = {y: state["values"].get(x) for x, y in sites.program.provisional.items()}
            added = {x: y for x, y in provisional.items() if y is not None}
            added |= {NEXT_TWIN: sites.values(NEXT_TWIN)} if NEXT_TWIN in shapes else {}
            state = state | {"values": state["values"] | added}
        if shapes != {name: values.shape for name, values in state["values"].items()}:
            raise ValueError(
                f"the stored state of {self.name} is of another mechanism or number of sites"
            )
        if sites.events:
            sites.events.restore(state["events"])
        for name, values in state["values"].items():
            sites.values(name)[...] = values
        for name, values in state.get("starts", {}).items():
            sites.starts[name][:] = values
        for name in sites.starts if state["format"] == 1 and not state["initialized"] else ():
            # There a state that was a concentration held its default, not the mark of being unset.
            if sites.row(name) in sites.settable:
                sites.starts[name][:], sites.values(name)[:] = sites.values(name), -0.0
        sites.step, sites.initialized = state["step"], state["initialized"]
        self._insertion.unready[0] = not sites.initialized
        if sites.is_random and self._seed.restore(state["seed"]) and state["seed"] is not None:
            self._seed.announce()
        if sites.initialized:
            self._planner.note_restored(self._insertion)
