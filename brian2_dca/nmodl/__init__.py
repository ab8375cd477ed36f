"""NMODL mechanisms: text -> syntax tree -> checked model -> straight code -> kernel source."""

from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.errors import NmodlError, NmodlWarning
from brian2_dca.nmodl.loading import load_mechanism

__all__ = ["Mechanism", "NmodlError", "NmodlWarning", "load_mechanism"]
