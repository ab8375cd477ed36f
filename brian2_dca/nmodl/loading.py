"""Finding, reading and checking a mechanism's file."""

from __future__ import annotations

import functools
import os
import warnings
from pathlib import Path

from brian2_dca.nmodl import limits
from brian2_dca.nmodl.analysis.checker import check
from brian2_dca.nmodl.analysis.flatten import Flattener
from brian2_dca.nmodl.analysis.model import Mechanism
from brian2_dca.nmodl.errors import NmodlWarning, UnsupportedError, in_file
from brian2_dca.nmodl.solvers.lowering import lower
from brian2_dca.nmodl.solvers.methods import solve
from brian2_dca.nmodl.syntax.parser import parse
from brian2_dca.nmodl.syntax.text import decode


def _shipped() -> dict[str, Path]:
    """A wheel has the folder inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    folder = package / "mechanisms"
    folder = folder if folder.is_dir() else package.parent / "mechanisms"
    return {path.stem: path for path in sorted(folder.glob("*.mod"))}


def _locate(source: str | os.PathLike[str]) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"expected a mechanism, a path or a shipped name, got {source!r}")
    shipped = _shipped()
    path = shipped.get(source) if isinstance(source, str) else None
    path = path or Path(source).expanduser()
    if not os.path.isfile(path):
        raise FileNotFoundError(
            f"{os.fspath(source)[:200]!r} is neither a file nor one of the shipped mechanisms: "
            + ", ".join(shipped)
        )
    return path


def _survey(mechanism: Mechanism) -> list[tuple[int, str, bool]]:
    """Check all statements. List those without effect: line, reason, and whether to warn."""
    program = lower(mechanism)
    notes = [(line, reason, True) for line, reason in program.omitted]
    unused = Flattener(mechanism, solve)  # one for all, so that they share one size limit
    for block in mechanism._blocks.values():
        if block.name in program.reached:
            continue
        routine = block.kind in ("FUNCTION", "PROCEDURE")
        reason = f"{block.kind} {block.name} is never {'called' if routine else 'solved'}"
        surprising = not routine
        try:
            unused.inline(block, [unused.fresh(argument.name) for argument in block.arguments])
        except UnsupportedError as error:
            reason, surprising = f"{reason}, and could not run ({error.cause})", True
            unused.recover()
        notes.append((block.line, reason, surprising))
    return sorted(notes)


@functools.lru_cache(maxsize=64)
def _load(data: bytes, file: str) -> tuple[Mechanism, list[str]]:
    with in_file(file):
        mechanism = check(parse(decode(data)), file)
        notes = _survey(mechanism)
    # Set in place, since the lowered program is remembered for this very object.
    object.__setattr__(mechanism, "notes", tuple(f"line {n}: {why}" for n, why, _ in notes))
    return mechanism, [f"{file}, line {n}: {why}" for n, why, surprising in notes if surprising]


def load_mechanism(source: str | os.PathLike[str] | Mechanism) -> Mechanism:
    """Read and check an NMODL file written for NEURON or Arbor.

    Parameters
    ----------
    source : str or path
        The path of a ``.mod`` file, or the name of a shipped mechanism, such as ``"hh"``.

    Returns
    -------
    Mechanism
        For `MechanismGroup`. Nothing is compiled until a group runs.

    Raises
    ------
    NmodlError
        If the file has a fault or needs an unsupported construct. It names the line and the cause.
    """
    if isinstance(source, Mechanism):
        return source
    path = _locate(source)
    with open(path, "rb") as file:
        data = file.read(limits.FILE_BYTES + 1)
    mechanism, surprises = _load(data, str(path))
    for message in surprises:
        warnings.warn(message, NmodlWarning, stacklevel=2)
    return mechanism
