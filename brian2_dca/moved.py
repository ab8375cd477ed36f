"""The former names of modules whose classes can occur in what users have pickled."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    f"brian2_dca.{old}": f"brian2_dca.{new}"
    for old, new in {
        "brian.exact_monitor": "brian.neurons.exact_monitor",
        "brian.markov_group": "brian.neurons.group",
        "brian.mechanism_group": "brian.mechanisms.group",
        "brian.mechanism_synapses": "brian.mechanisms.synapses",
        "brian.three_rate_group": "brian.neurons.three_rate",
        "nmodl.model": "nmodl.analysis.model",
        "nmodl.moments": "nmodl.solvers.moments",
        "nmodl.units": "nmodl.analysis.units",
    }.items()
}


class FormerNames:
    """An import hook, so that a former name costs nothing until a pickle asks for it."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
