"""Turns the groups that `ExactSynapses` join into one list of calls. Most are alone in theirs.

Their events run in the steps of the finest of their clocks. Groups on the discrete engine come
first, since nothing leads to them, and the others follow together.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from brian2_dca.brian.neurons.attachments import ExactPathway, Input, engine_of
from brian2_dca.brian.neurons.leaps import Leaps
from brian2_dca.brian.neurons.stops import Stops, is_alone, start_run
from brian2_dca.brian.step.devices import back_end
from brian2_dca.brian.step.neighbours import users_of, works_in_steps
from brian2_dca.brian.step.objects import Operation, Planner, active_of, logger
from brian2_dca.brian.step.running import Run, on_grid
from brian2_dca.brian.step.variables import array_of, parent_of, value_of
from brian2_dca.events.journal import forget
from brian2_dca.jit.calls import Call
from brian2_dca.markov.continuous.circuit import TIE, Link
from brian2_dca.markov.continuous.routes import send_journal, send_listed
from brian2_dca.markov.continuous.stepper import Together


def _ends(pathway: Any) -> list[Any]:
    """Return the engines of the groups that a pathway joins. A source on the grid has none."""
    return [x for x in (pathway._receiver, engine_of(pathway.synapses.source)) if x]


def _check_ends(objects: list[Any], planners: Sequence[Any]) -> None:
    """An inactive source just sends nothing, but Brian2 would still deliver to a target."""
    present = {x.engine: x.stepper is not None for x in planners}
    for item in active_of(ExactPathway | Input, objects):
        is_input = isinstance(item, Input)
        name, ends = (item.name, [item._engine]) if is_input else (item.synapses.name, _ends(item))
        for engine in (x for x in ends if x not in present):
            raise ValueError(f"{name} needs {engine.name}, which is not in the network")
        if not is_input and not present[ends[0]]:
            raise ValueError(f"{name} cannot reach the inactive {ends[0].name}; deactivate it too")


class Circuit:
    """`members` are the planners of its groups."""

    def __init__(self, run: Run, members: Sequence[Any]) -> None:
        self.run, self.members = run, members
        self.pathways = [x for member in members for x in member.attached.incoming]
        self._outside = [x for x in self.pathways if not x._sender]
        self.leader = self._choose_leader()
        back_end().perform([pathway._arranging() for pathway in self.pathways])
        self._routes = {x: x._wiring.route(back_end().contents_of) for x in self.pathways}
        #: What runs events, each with its groups.
        self._runners = [(x.stepper, [x]) for x in members if not x.engine.timeline]
        if timed := [x for x in members if x.engine.timeline]:
            self._runners.append((self._together(timed), timed))
        self._warn_of_equal_seeds()

    def _choose_leader(self) -> Operation:
        """Take the first operation on the finest clock that follows all spikes from the grid."""
        place, taking = self.run.objects.index, [x._taking for x in self._outside]
        operations = [x.operation for x in self.members] + taking
        operations = sorted(operations + [x._stepping for x in self._outside], key=place)
        dt = min(getattr(x.clock, "dt_", np.inf) for x in operations)
        finest = [x for x in operations if getattr(x.clock, "dt_", None) == dt]
        leader = next((x for x in finest if all(place(y) <= place(x) for y in taking)), finest[-1])
        for pathway in self._outside:
            step = getattr(pathway._taking.clock, "dt_", None)
            if place(pathway._taking) > place(leader) or not (step and on_grid(step, dt)):
                logger.warn(
                    f"The spikes of '{pathway.source.name}' can reach '{pathway.synapses.name}' up "
                    f"to {dt} s late, unless the delays are that long. Give all groups one dt.",
                    "late_from_the_grid",
                    once=True,
                )
        return leader

    def _together(self, timed: Sequence[Any]) -> Together:
        places, links = {member.engine: k for k, member in enumerate(timed)}, []
        for k, member in enumerate(timed):
            attached, peeks = member.attached, {}
            for number, pathway in enumerate(attached.incoming, 1):
                if (source := places.get(pathway._sender)) is not None:
                    heard = np.flatnonzero(pathway._wiring.is_heard)
                    is_triggered = not timed[source].stepper.model.triggered.isdisjoint(heard)
                    links.append(Link(source, k, number, True, is_triggered))
            for prefix, synapses in attached.tied.items():
                if (source := places.get(engine_of(synapses.source))) is None:
                    raise ValueError(f"{synapses.name} reads an inactive source; deactivate it too")
                links.append(Link(source, k, TIE, True, False))
                if (peeked := member.stepper.inputs.get(f"{prefix}_peeked")) is not None:
                    peeks[f"{prefix}_peek"] = timed[source].stepper.peeking(peeked)
            routes = (
                [self._routes[x] for x in xs] for xs in (attached.incoming, attached.outgoing)
            )
            member.stepper.join(*routes, attached.transitions_sent(), peeks)
        return Together([member.stepper for member in timed], links)

    def _warn_of_equal_seeds(self) -> None:
        random = [x for x in self.members if x.seed.is_given and x.stepper.model.is_random]
        for a, b in itertools.combinations(random, 2):
            if a.seed.get() == b.seed.get() and bool(a.engine.timeline) == bool(b.engine.timeline):
                logger.warn(
                    f"'{a.engine.name}' and '{b.engine.name}' have the same seed, so they draw the "
                    "same numbers. Give each its own.",
                    "equal_seeds",
                    once=True,
                )

    def _hand_over(self, member: Any) -> list[Call]:
        """Return the calls that give the journal to the monitors and routes, and empty it."""
        attached, journal = member.attached, member.engine.loop.journal
        wanting = (x for x in attached.recorders if x._transitions is not None)
        calls = [call for x in wanting for call in x._record(attached.recorded)]
        for pathway in () if member.engine.timeline else attached.outgoing:
            route = self._routes[pathway]
            calls.append(Call(send_journal, (route.record(), journal), remedies=route.growing()))
        return [*calls, Call(forget, (journal.used,))] if calls else []

    def _records(self) -> list[Call]:
        recorders = (x for member in self.members for x in member.attached.recorders)
        return [call for x in recorders if x._transitions is None for call in x._record([])]

    def _events(self, leaps: Leaps | None) -> list[Call]:
        """Return the calls that run all groups to their goals."""
        calls = [call for member in self.members for call in member.stepper.take_changes()]
        for runner, members in self._runners:
            loops, cut = [x.engine.loop for x in members], []
            if leaps:
                calls += leaps.joining(self, loops)
                cut = leaps.cutting(self, loops[0], runner.bound_for)
            calls += runner.run_events(cut)
            calls += [call for member in members for call in self._hand_over(member)]
        return [*calls, *self._records()]

    def _taking_spikes(self) -> dict[Operation, list[Call]]:
        calls = {}
        for pathway in self._outside:
            route, group = self._routes[pathway], parent_of(pathway.source)
            space = array_of(group.variables[pathway.eventspace_name])
            arguments = route.record(), space, value_of(group.clock.variables["t"])
            calls[pathway._taking] = [Call(send_listed, arguments, remedies=route.growing())]
        return calls

    def _is_alone(self, prepared: list[Any], unprepared: list[Any]) -> bool:
        users = [user for member in self.members for user in member.users(self.run, prepared)]
        synaptic = {
            x.synapses.variables.get(y) for x in self.pathways for y in x.synapses._own_names
        }
        users += users_of(synaptic - {None}, prepared)
        is_linked = any(member.links for member in self.members)
        return is_alone(users, self.run.objects, unprepared) and not (is_linked or self._outside)

    def plan(self, leaps: Leaps, prepared: list[Any], unprepared: list[Any]) -> None:
        run, clock, members = self.run, self.leader.clock, self.members
        settle = [call for runner, _ in self._runners for call in runner.settle()]
        taking, showing = [], []
        for member in members:
            member.dt = clock.dt_
            taking += member.follow_writers(prepared, unprepared)
            progress = member.engine.loop.progress
            back_end().perform([Call(start_run, (progress, run.start, clock.dt_, True))])
            showing += member.serve_readers(run, settle, prepared, unprepared)
        alone, loops = self._is_alone(prepared, unprepared), [x.engine.loop for x in members]
        stops = [Stops(loop.progress, run, clock, alone) for loop in loops]
        set_aside = [member.grid.set_aside() for member in members]
        if rest := [call for x in stops if (call := x.rest_of_first_step())]:
            back_end().perform([*taking, *rest, *self._events(None), *set_aside, *showing])

        lists, publishing = self._taking_spikes(), []
        for member, aside in zip(members, set_aside, strict=True):
            is_coarser = member.clock.dt_ != clock.dt_  # so its spikes reach the grid a step late
            if is_coarser and member.grid.is_read:
                lists[member.operation] = [member.grid.publish()]
            publishing.append(aside if member.operation in lists else member.grid.publish())
        goals = [x.step(value_of(clock.variables["timestep"])) for x in stops]
        events = [*leaps.starting(self), *self._events(leaps), *leaps.finishing(self, loops)]
        lists[self.leader] = [*lists.get(self.leader, ()), *taking, *goals, *events]
        lists[self.leader] += [*publishing, *showing]
        for operation, calls in lists.items():
            operation.plan(calls)
        ending = [call for member in members for call in self._hand_over(member)]
        if halt := leaps.breaking_off(self, loops):
            ending += [*self._records(), *halt, *set_aside]
        if ending or self.pathways:  # whose state is read without asking the groups
            back_end().after_error(self.leader, run, [*settle, *ending])


def plan_circuits(run: Run, planners: Sequence[Any]) -> None:
    _check_ends(run.objects, planners)
    pathways = [x for x in run.objects if isinstance(x, ExactPathway)]
    for operation in (x for pathway in pathways for x in pathway.contained_objects):
        operation.clear()
    prepared, unprepared = run.around(planners[0])
    running = [x for x in planners if x.stepper]
    for planner in (x for x in planners if not x.stepper):
        planner.follow_writers(prepared, unprepared)
        back_end().perform([Call(start_run, (planner.engine.loop.progress, 0.0, 0.0, False))])
    places = {planner.engine: k for k, planner in enumerate(running)}
    joined = np.zeros((len(running), len(running)), dtype=bool)
    for pathway in active_of(ExactPathway, pathways):
        ends = [places[engine] for engine in _ends(pathway) if engine in places]
        joined[ends[0], ends[-1]] = True
    count, labels = connected_components(joined, directed=False)
    circuits = [Circuit(run, list(itertools.compress(running, labels == k))) for k in range(count)]
    circuits.sort(key=lambda circuit: run.objects.index(circuit.leader))

    unwatched = {x.operation for x in planners if not x.follows_each_step()}
    watchers = [x for x in prepared if works_in_steps(x) and x not in unwatched]
    watchers += [x for x in unprepared if x.active and not isinstance(x, Planner)]
    leaps = Leaps(run, [(x, x.leader.clock) for x in circuits], {x.clock for x in watchers})
    for circuit in circuits:
        circuit.plan(leaps, prepared, unprepared)
