"""Exact, fast, reproducible stochastic simulation for Brian2.

Names load on first use, so the parts that need no Brian2 never import it.
"""

import sys as _sys
import typing as _typing
from importlib import import_module as _import_module

from brian2_dca.ensembles.running import EnsembleError as EnsembleError
from brian2_dca.ensembles.running import ensemble as ensemble
from brian2_dca.moved import FormerNames as _FormerNames

if _typing.TYPE_CHECKING:
    from brian2_dca import lattice as lattice
    from brian2_dca import plotting as plotting
    from brian2_dca import reactions as reactions
    from brian2_dca import sampling as sampling
    from brian2_dca.analysis.neo_export import to_neo as to_neo
    from brian2_dca.analysis.waves import find_waves as find_waves
    from brian2_dca.brian.cells.cable_cell import CableCell as CableCell
    from brian2_dca.brian.cells.cable_group import CableGroup as CableGroup
    from brian2_dca.brian.cells.groups import CellGroup as CellGroup
    from brian2_dca.brian.cells.lfp import LFPMonitor as LFPMonitor
    from brian2_dca.brian.cells.morphology import load_morphology as load_morphology
    from brian2_dca.brian.mechanisms.group import MechanismGroup as MechanismGroup
    from brian2_dca.brian.mechanisms.synapses import MechanismSynapses as MechanismSynapses
    from brian2_dca.brian.neurons.exact_monitor import ExactSpikeMonitor as ExactSpikeMonitor
    from brian2_dca.brian.neurons.group import MarkovGroup as MarkovGroup
    from brian2_dca.brian.neurons.poisson_input import ExactPoissonInput as ExactPoissonInput
    from brian2_dca.brian.neurons.presets import ExactNeuronGroup as ExactNeuronGroup
    from brian2_dca.brian.neurons.presets import ExactPoissonGroup as ExactPoissonGroup
    from brian2_dca.brian.neurons.presets import (
        ExactSpikeGeneratorGroup as ExactSpikeGeneratorGroup,
    )
    from brian2_dca.brian.neurons.synapses import ExactSynapses as ExactSynapses
    from brian2_dca.brian.neurons.three_rate import ThreeRateGroup as ThreeRateGroup
    from brian2_dca.markov.connectivity import localized_connectivity as localized_connectivity
    from brian2_dca.markov.connectivity import spatial_connectivity as spatial_connectivity
    from brian2_dca.markov.model import Transition as Transition
    from brian2_dca.neuron.importing import from_neuron as from_neuron
    from brian2_dca.nmodl import Mechanism as Mechanism
    from brian2_dca.nmodl import NmodlError as NmodlError
    from brian2_dca.nmodl import NmodlWarning as NmodlWarning
    from brian2_dca.nmodl import load_mechanism as load_mechanism
    from brian2_dca.nmodl.solvers.moments import mechanism_moments as mechanism_moments
    from brian2_dca.reactions import ReactionNetwork as ReactionNetwork
    from brian2_dca.reactions.sbml.loading import load_sbml as load_sbml

_sys.meta_path.append(_FormerNames())
# Importing this former name through the hook would hide the function `ensemble`.
_sys.modules[f"{__name__}.ensemble"] = _sys.modules[ensemble.__module__]

_HOMES = {
    "CableCell": "brian.cells.cable_cell",
    "CableGroup": "brian.cells.cable_group",
    "CellGroup": "brian.cells.groups",
    "ExactNeuronGroup": "brian.neurons.presets",
    "ExactPoissonGroup": "brian.neurons.presets",
    "ExactPoissonInput": "brian.neurons.poisson_input",
    "ExactSpikeGeneratorGroup": "brian.neurons.presets",
    "ExactSpikeMonitor": "brian.neurons.exact_monitor",
    "ExactSynapses": "brian.neurons.synapses",
    "LFPMonitor": "brian.cells.lfp",
    "MarkovGroup": "brian.neurons.group",
    "Mechanism": "nmodl",
    "MechanismGroup": "brian.mechanisms.group",
    "MechanismSynapses": "brian.mechanisms.synapses",
    "NmodlError": "nmodl",
    "NmodlWarning": "nmodl",
    "ReactionNetwork": "reactions",
    "ThreeRateGroup": "brian.neurons.three_rate",
    "Transition": "markov.model",
    "find_waves": "analysis.waves",
    "from_neuron": "neuron.importing",
    "load_mechanism": "nmodl",
    "load_morphology": "brian.cells.morphology",
    "load_sbml": "reactions.sbml.loading",
    "localized_connectivity": "markov.connectivity",
    "mechanism_moments": "nmodl.solvers.moments",
    "spatial_connectivity": "markov.connectivity",
    "to_neo": "analysis.neo_export",
}
_MODULES = ("lattice", "plotting", "reactions", "sampling")

__all__ = sorted([*_HOMES, *_MODULES, "EnsembleError", "ensemble"])


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
