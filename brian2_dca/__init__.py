"""Exact, fast, reproducible stochastic simulation for Brian2.

Names load on first use, so the parts that need no Brian2 never import it.
"""

import sys as _sys
from importlib import import_module as _import_module

from brian2_dca.ensembles.running import EnsembleError as EnsembleError
from brian2_dca.ensembles.running import ensemble as ensemble
from brian2_dca.moved import FormerNames as _FormerNames

_sys.meta_path.append(_FormerNames())
# Importing this former name through the hook would hide the function `ensemble`.
_sys.modules[f"{__name__}.ensemble"] = _sys.modules[ensemble.__module__]

_HOMES = {
    "CableCell": "brian.cells.groups",
    "CellGroup": "brian.cells.groups",
    "ExactSpikeMonitor": "brian.neurons.exact_monitor",
    "MarkovGroup": "brian.neurons.group",
    "Mechanism": "nmodl",
    "MechanismGroup": "brian.mechanisms.group",
    "MechanismSynapses": "brian.mechanisms.synapses",
    "NmodlError": "nmodl",
    "NmodlWarning": "nmodl",
    "ReactionNetwork": "reactions",
    "ThreeRateGroup": "brian.neurons.three_rate",
    "Transition": "markov.model",
    "load_mechanism": "nmodl",
    "load_morphology": "brian.cells.morphology",
    "load_sbml": "reactions.sbml.loading",
    "localized_connectivity": "markov.connectivity",
    "mechanism_moments": "nmodl.solvers.moments",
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
