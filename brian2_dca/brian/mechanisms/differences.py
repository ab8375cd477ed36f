"""Tells where a network of mechanisms is about to give other numbers than NEURON would."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from brian2_dca.brian.mechanisms.insertion import Insertion
from brian2_dca.nmodl.errors import NmodlWarning
from brian2_dca.nmodl.solvers.differences import unshared_globals
from brian2_dca.nmodl.solvers.standard import CONCENTRATIONS


def _share_a_cell(one: Insertion, other: Insertion) -> bool:
    if one is other or not (one.host and other.host):
        return one is other
    same = one.host.parent.name == other.host.parent.name
    return same and bool(np.isin(one.host.in_parent, other.host.in_parent).any())


def _differences(insertion: Insertion, insertions: Sequence[Insertion]) -> Iterator[str]:
    mechanism = insertion.sites.mechanism
    for name in unshared_globals(mechanism) if insertion.sites.n > 1 else ():
        yield f"each site has its own {name}, where in NEURON all would share one value"
    for name in insertion.inputs.by_default:
        ours, start = mechanism._ions[name], f"{name} keeps its default"
        for other in (x for x in insertions if _share_a_cell(insertion, x)):
            for theirs, use in other.sites.mechanism._ions.items():
                is_its_concentration = use.ion == ours.ion and use.quantity in CONCENTRATIONS
                if is_its_concentration and ours.quantity == "reversal":
                    yield f"{start}, where NEURON would use Nernst's equation; give it in ions="
                elif theirs == name and use.written and other is not insertion:
                    yield f"{start}, although {other.name} writes one; link both in ions="


def warn_once(insertion: Insertion, text: str) -> None:
    if text not in insertion.warned:
        insertion.warned.add(text)
        warnings.warn(
            f"{insertion.name} ({insertion.sites.mechanism.file}): {text}", NmodlWarning, 2
        )


def warn_of_differences(insertion: Insertion, insertions: Sequence[Insertion]) -> None:
    if insertion.sites.mechanism._is_imported:
        return  # the import has told them
    for text in _differences(insertion, insertions):
        warn_once(insertion, text)
