"""Which compartments a name, an index or a part of a cell stands for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from brian2 import Subgroup

from brian2_dca.brian.mechanisms.host import whole_numbers

STANDARD = ("soma", "axon", "basal", "apical")
#: Brian2's and NEURON's other words for them.
SYNONYMS = {
    **dict.fromkeys(["dend", "dendrite"], "basal"),
    **{"apic": "apical", "somatic": "soma", "axonal": "axon"},
}


def compartments(what: str, where: Any, cell: Any, regions: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the indices of one or more compartments, in the order given."""
    if isinstance(where, str):
        name = SYNONYMS.get(where, where)
        if name not in ("all", *regions):
            cause = "has no compartments in the" if name in STANDARD else "has no"
            known = ", ".join(map(repr, ["all", *regions]))
            raise ValueError(f"{cell.name} {cause} region {where!r}; it has {known}")
        return regions[name].copy() if name in regions else np.arange(len(cell))
    if isinstance(where, list | tuple) and any(isinstance(x, str | Subgroup) for x in where):
        return np.concatenate([compartments(what, part, cell, regions) for part in where])
    if isinstance(where, Subgroup):
        if where.source.name != cell.name:
            raise ValueError(f"{what} is a part of {where.source.name}, not of {cell.name}")
        return np.arange(where.start, where.stop)
    if isinstance(where, slice):
        where = np.arange(len(cell))[where]
    elif hasattr(where, "indices"):  # a section of the morphology, or a part of one
        where = where.indices[:]
    if np.asarray(where).dtype == bool and np.shape(where) == (len(cell),):
        where = np.flatnonzero(where)
    if not np.size(where):
        raise ValueError(f"{what} is an empty region of {cell.name}")
    return whole_numbers(what, where, None, len(cell)).astype(np.int64)
