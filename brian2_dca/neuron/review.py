"""What else in NEURON's present state would make it give other numbers than the import."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from brian2_dca.brian.cells.blueprint import Blueprint
from brian2_dca.neuron.forking import Failed, in_a_copy
from brian2_dca.neuron.inventory import Findings
from brian2_dca.neuron.probes import Model, Start, has_old_stimulus, state_after
from brian2_dca.nmodl.solvers.differences import unshared_globals
from brian2_dca.nmodl.solvers.standard import draws_numbers

#: An `init` that takes longer than this, in seconds, is not the standard one.
PATIENCE = 3.0
_CURRENT = 'initialise the model in NEURON, and pass state="current"'


def refusals(h: Any) -> Iterator[str]:
    """Yield those that show without initialising the model."""
    if len(h.List("LinearMechanism")):
        yield "LinearMechanism"
    layered = (
        x for section in h.allsec() if section.has_membrane("extracellular") for x in section
    )
    if leaky := next((x.sec.name() for x in layered if min(*x.xg, *x.xraxial) < 1e9), None):
        yield f"the layers of extracellular, as in {leaky}"
    species = getattr(sys.modules.get("neuron.rxd.species"), "_all_species", ())
    if any(reference() is not None for reference in species):
        yield "the species of rxd"
    for name in ("fstim", "fsyn"):
        if in_a_copy(partial(has_old_stimulus, h, f"{name}i")):
            yield f"{name}, for which there are point processes"
    if any(context.nhost() > 1 for context in h.List("ParallelContext")):
        yield "a model on more than one rank"


def _has_own_init(model: Model, v_init: float) -> bool:
    if model.h.name_declared("init") != 1:
        return False
    usual = in_a_copy(partial(state_after, model, v_init, False))
    try:
        own = in_a_copy(partial(state_after, model, v_init, True), PATIENCE)
    except Failed:
        return True
    return not np.allclose(own, usual, 1e-12, 0, equal_nan=True)


def _of_the_start(model: Model, plan: Blueprint, start: Start) -> Iterator[str]:
    if len(model.h.List("FInitializeHandler")) or start.moves_v:
        yield (
            "FInitializeHandlers are not run, though the parameters that they set and the events "
            f"that they send are taken; for the rest, {_CURRENT}"
        )
    if _has_own_init(model, plan.v_init):
        yield f"the model's own init is not run; {_CURRENT}"
    voltages = {x.v for section in model.sections for x in section}
    if len(voltages) == 1 and not (model.h.t or np.isclose([plan.v_init, -65], [*voltages]).any()):
        yield f"the cells start at v_init = {plan.v_init:g} mV, and not at {voltages.pop():g} mV"


def _differences(model: Model, plan: Blueprint, start: Start) -> Iterator[str]:
    h, populations = model.h, plan.populations
    switches = {name: f"usetable_{name}" for name in populations}
    if names := [x for x, y in switches.items() if h.name_declared(y) and getattr(h, y)]:
        yield f"the TABLE of {', '.join(names)} is computed exactly, as with usetable = 0"
    if h.CVode().active():
        yield f"the variable step gives way to a fixed one of {plan.dt:g} ms"
    names = [x for x, y in populations.items() if draws_numbers(y.mechanism) and x != "NetStim"]
    names += ["NetStim"] * (
        "NetStim" in populations and populations["NetStim"].values["noise"].any().item()
    )
    if names:
        yield f"the random numbers of {', '.join(names)} have NEURON's law, but not its streams"
    for name, population in populations.items():
        for shared in unshared_globals(population.mechanism) if population.size > 1 else ():
            yield f"each instance of {name} has its own {shared}, where in NEURON all share one"
    if "HocEvent" in start.queue:
        yield "the statements and functions that CVode.event has scheduled are not run"
    if plan.time is None:
        yield from _of_the_start(model, plan, start)


def review(model: Model, plan: Blueprint, start: Start, findings: Findings) -> None:
    findings.differences += _differences(model, plan, start)
