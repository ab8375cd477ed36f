"""Reconstructed cells as Brian2 morphologies."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from brian2 import Morphology, Quantity, have_same_dimensions, um

from brian2_dca.brian.cells.sections import sections_of
from brian2_dca.cable.neurolucida import read_neurolucida
from brian2_dca.cable.swc import read_swc
from brian2_dca.cable.tracing import (
    END,
    MIDDLE,
    Branch,
    Fault,
    rooted_at_soma,
    without_empty_branches,
)
from brian2_dca.checks import check_integer, check_real
from brian2_dca.model_files import decode, read

READERS = {".swc": read_swc, ".asc": read_neurolucida}


def _odd_count(length: Quantity) -> int:
    return 1 + 2 * int(length / (40 * um))


def _checked_stub(axon: Any) -> list[list[float]]:
    def is_pair(x: Any) -> bool:
        return np.shape(x) == (2,) and all(have_same_dimensions(value, um) for value in x)

    if not isinstance(axon, list | tuple) or not all(map(is_pair, axon)):
        raise TypeError(f"axon must be a list of pairs of a length and a diameter, got {axon!r}")
    return [[check_real("a size in axon", x / um, positive=True) for x in pair] for pair in axon]


def _replace_axon(root: Branch, stub: list[list[float]]) -> None:
    if root.region != "soma":
        raise Fault("there is no soma for a new axon to start from")
    for branch in root.walk():
        for axon in (x for x in branch.children if x.region == "axon"):
            for other in (x for x in axon.walk() if x.region != "axon"):
                raise Fault(f"the axon cannot be replaced, since {other.describe()} hangs on it")
        branch.children = [x for x in branch.children if x.region != "axon"]
    parent, at, (x, y, z, _) = root, MIDDLE, root.position(np.float64(MIDDLE))
    for length, diameter in stub:
        piece = Branch("axon", np.array([[x, y, z, diameter], [x, y - length, z, diameter]]), at)
        parent.children.append(piece)
        parent, at, y = piece, END, y - length


def load_morphology(
    path: str | os.PathLike[str],
    compartments: Callable[[Quantity], int] = _odd_count,
    *,
    axon: Sequence[tuple[Quantity, Quantity]] | None = None,
) -> Morphology:
    """Read a reconstructed cell, with the sections and measures that NEURON's Import3d gives it.

    Parameters
    ----------
    path : str or path
        An SWC (``.swc``) or Neurolucida (``.asc``) file.
    compartments : callable, optional
        Takes the length of a section, and returns its number of compartments. By default that is
        ``1 + 2*int(length/(40*um))``.
    axon : list of (length, diameter), optional
        Replaces the traced axon with these cylinders in a row, from the middle of the soma.

    Returns
    -------
    Morphology
        For `CableCell`, or any `SpatialNeuron`. Its ``distance`` is from the middle of the soma.

    Raises
    ------
    ValueError
        If the file has a fault. It names the line, or else the coordinates.

    Examples
    --------
    >>> _ = Path("cell.swc").write_text("1 1 0 0 0 10 -1\\n2 3 0 10 0 1 1\\n3 3 0 110 0 1 2")
    >>> dca.load_morphology("cell.swc").total_compartments
    6
    """
    file = Path(path).expanduser()
    if file.suffix.lower() not in READERS:
        raise ValueError(f"{file}: a morphology must be an .swc or a Neurolucida .asc file")
    if not callable(compartments):
        raise TypeError(f"compartments must be a function of the length, got {compartments!r}")
    stub = None if axon is None else _checked_stub(axon)

    def count(branch: Branch) -> int:
        length = branch.arc[-1] * um
        return check_integer(f"compartments({length})", compartments(length), 1, 2**15 - 1)

    try:
        root = READERS[file.suffix.lower()](decode(read(file)), needs_axon=stub is None)
        root = without_empty_branches(rooted_at_soma(root))
        if stub is not None:
            _replace_axon(root, stub)
        return sections_of(root, count)
    except Fault as fault:
        raise ValueError(
            f"{file}{', ' if fault.args[0].startswith('line ') else ': '}{fault}"
        ) from None
