"""Finding, reading and checking a mechanism's file."""

from __future__ import annotations

import functools
import os
import warnings
from dataclasses import replace
from pathlib import Path

from brian2_dca.nmodl.analysis.checker import check
from brian2_dca.nmodl.analysis.flatten import SYSTEMS, Flattener
from brian2_dca.nmodl.analysis.model import Mechanism, Variable, rest_of
from brian2_dca.nmodl.analysis.units import declared_unit
from brian2_dca.nmodl.errors import NmodlWarning, UnsupportedError, in_file
from brian2_dca.nmodl.solvers.differences import accumulated_in_breakpoint, missed_first_breakpoint
from brian2_dca.nmodl.solvers.lowering import lower
from brian2_dca.nmodl.solvers.methods import solve
from brian2_dca.nmodl.solvers.standard import is_assigned
from brian2_dca.nmodl.syntax import tree as s
from brian2_dca.nmodl.syntax.includes import Source, read_source
from brian2_dca.nmodl.syntax.parser import parse

_TIME = declared_unit("ms", {}).powers  # type: ignore[union-attr]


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
    for name in accumulated_in_breakpoint(mechanism):
        reason = f"BREAKPOINT changes {name} once in each step, where NEURON runs it twice"
        notes.append((mechanism._breakpoint[0].line, reason, True))
    for line, reason in missed_first_breakpoint(mechanism):
        notes.append((line, f"{reason}, where NEURON also runs BREAKPOINT to initialise", True))
    for node in s.walk([*mechanism._advance, *mechanism._initial]):
        if isinstance(node, s.Solve) and not node.method:
            if mechanism._blocks[node.block].kind == "DERIVATIVE":
                reason = f"{node.block} is solved without a METHOD, where NEURON leaves its states"
                notes.append((node.line, f"{reason} as they are; say METHOD cnexp", True))
    phases = program.phases.values()
    for name, ion in mechanism._ions.items():
        line, is_read = mechanism._variables[name].line, any(name in x.inputs for x in phases)
        if ion.quantity == "diffusive":
            notes.append((line, f"{name} diffuses only if the host's equations make it", True))
        elif mechanism.kind == "point" and name in mechanism.currents and ion.read and is_read:
            notes.append((line, f"{name} is read in nA, where NEURON gives a density", True))
    unused = Flattener(mechanism, solve)  # one for all, so that they share one size limit
    for block in mechanism._blocks.values():
        if block.name in program.reached:
            continue
        routine = block.kind not in SYSTEMS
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
def _load(source: Source, file: str) -> tuple[Mechanism, list[str]]:
    with in_file(file, source.included):
        mechanism = check(parse(source), file, source.included)
        notes = _survey(mechanism)
    # Set in place, since the lowered program is remembered for this very object.
    texts = {f"{mechanism._at(line)}: {why}": surprising for line, why, surprising in notes}
    object.__setattr__(mechanism, "notes", tuple(x.removeprefix(f"{file}, ") for x in texts))
    return mechanism, [text for text, surprising in texts.items() if surprising]


def load_text(text: str, file: str) -> tuple[Mechanism, list[str]]:
    """Return a mechanism and the warnings that loading its file would give."""
    return _load(read_source(Path(file), text=text), file)


@functools.lru_cache(maxsize=256)
def variant_of(
    mechanism: Mechanism, second_order: int, is_imported: bool, inexact: tuple[str, ...] = ()
) -> Mechanism:
    """Return the same object for the same request, so that its code is made once.

    An imported file keeps the times that it counts in its own unit. Going through seconds in each
    step would round them, and move the step at which such a count runs out. For the same reason,
    the times among the `inexact` parameters get their last bit back.
    """
    variables = dict(mechanism._variables)
    for name, x in variables.items() if is_imported else ():
        if (
            x.role == "assigned"
            and x.unit
            and x.unit.powers == _TIME
            and is_assigned(mechanism, name)
        ):
            variables[name] = replace(x, unit=None)
    for x in map(mechanism._variables.__getitem__, inexact):
        if x.unit and x.unit.powers == _TIME and not is_assigned(mechanism, x.name):
            variables[rest_of(x.name)] = Variable(rest_of(x.name), "hidden")
    changes = {"_second_order": second_order, "_is_imported": is_imported, "_variables": variables}
    return replace(mechanism, **changes)  # type: ignore[arg-type]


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

    Examples
    --------
    >>> dca.load_mechanism("hh").states  # or the path of a file
    ('m', 'h', 'n')
    """
    if isinstance(source, Mechanism):
        return source
    path = _locate(source)
    mechanism, surprises = _load(read_source(path, path in _shipped().values()), str(path))
    for message in surprises:
        warnings.warn(message, NmodlWarning, stacklevel=2)
    return mechanism
