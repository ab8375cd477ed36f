"""What a faulty or unsupported NMODL file raises."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

#: The lines of the k-th included file are numbered from k times this.
LINES_OF_A_FILE = 10**6


def place(file: str, included: Sequence[str], line: int) -> tuple[str, int]:
    """Return the file that a line belongs to, and its number there."""
    return (file, *included)[line // LINES_OF_A_FILE], line % LINES_OF_A_FILE


class NmodlError(ValueError):
    """A fault in an NMODL file, or a construct that is not supported.

    Attributes
    ----------
    cause : str
        What is wrong.
    line : int
        The line, counted from 1.
    file : str
        The file's path.

    Examples
    --------
    >>> _ = Path("bad.mod").write_text("NEURON { SUFFIX bad }\\nINITIAL { x = 1 }")
    >>> try:
    ...     dca.load_mechanism("bad.mod")
    ... except dca.NmodlError as error:
    ...     print(error.line)
    2
    """

    def __init__(self, cause: str, line: int = 1, file: str = "") -> None:
        super().__init__(cause, line, file)
        self.cause = cause
        self.line = max(line, 1)
        self.file = file

    def __str__(self) -> str:
        return f"{self.file or '<text>'}, line {self.line}: {self.cause}"


class UnsupportedError(NmodlError):
    """Valid NMODL that cannot run here. It is no fault in a block that is never called."""


class NmodlWarning(UserWarning):
    """A statement of an NMODL file has no effect here, or another than in NEURON.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=dca.NmodlWarning):
    ...     mechanism = dca.load_mechanism("hh")  # raises if it would differ from NEURON's
    """


@contextmanager
def in_file(file: str, included: Sequence[str] = ()) -> Iterator[None]:
    """Names the file in errors from the passes, which know only lines."""
    try:
        yield
    except NmodlError as error:
        if not error.file:
            error.file, error.line = place(file, included, error.line)
            error.args = (error.cause, error.line, error.file)
        raise
