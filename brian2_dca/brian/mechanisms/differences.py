"""Tells where a network of mechanisms is about to give other numbers than NEURON would."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from brian2_dca.brian.mechanisms.member import Member
from brian2_dca.nmodl.errors import NmodlWarning
from brian2_dca.nmodl.solvers.differences import unshared_globals
from brian2_dca.nmodl.solvers.standard import CONCENTRATIONS


def _share_a_cell(one: Member, other: Member) -> bool:
    if one is other or not (one.host and other.host):
        return one is other
    same = one.host.parent.name == other.host.parent.name
    return same and bool(np.isin(one.host.in_parent, other.host.in_parent).any())


def _differences(member: Member, members: Sequence[Member]) -> Iterator[str]:
    mechanism = member.sites.mechanism
    for name in unshared_globals(mechanism) if member.sites.n > 1 else ():
        yield f"each site has its own {name}, where in NEURON all would share one value"
    for name in member.inputs.by_default:
        ours, start = mechanism._ions[name], f"{name} keeps its default"
        for other in (x for x in members if _share_a_cell(member, x)):
            for theirs, use in other.sites.mechanism._ions.items():
                is_its_concentration = use.ion == ours.ion and use.quantity in CONCENTRATIONS
                if is_its_concentration and ours.quantity == "reversal":
                    yield f"{start}, where NEURON would use Nernst's equation; give it in ions="
                elif theirs == name and use.written and other is not member:
                    yield f"{start}, although {other.name} writes one; link both in ions="


def warn_once(member: Member, text: str) -> None:
    if text not in member.warned:
        member.warned.add(text)
        warnings.warn(f"{member.name} ({member.sites.mechanism.file}): {text}", NmodlWarning, 2)


def warn_of_differences(member: Member, members: Sequence[Member]) -> None:
    for text in _differences(member, members):
        warn_once(member, text)
