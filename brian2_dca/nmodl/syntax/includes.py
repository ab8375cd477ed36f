"""Reads a file together with those that it INCLUDEs."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from brian2_dca import model_files
from brian2_dca.nmodl import limits
from brian2_dca.nmodl.errors import LINES_OF_A_FILE, NmodlError, in_file
from brian2_dca.nmodl.syntax.text import code_of


@dataclass(frozen=True)
class Source:
    """The text that the grammar reads, and the number by which each of its lines is known."""

    code: str
    lines: tuple[int, ...]
    included: tuple[str, ...] = ()


class _Reader:
    def __init__(self, is_shipped: bool) -> None:
        self.is_shipped = is_shipped
        self.files: list[str] = []
        self.bytes_left = limits.FILE_BYTES
        self.code: list[str] = []
        self.lines: list[int] = []

    def read(self, path: Path, within: tuple[Path, ...]) -> None:
        self.add(path, model_files.read(path, self.bytes_left, noted=not self.is_shipped), within)

    def add(self, path: Path, data: bytes, within: tuple[Path, ...]) -> None:
        first, names = len(self.files) * LINES_OF_A_FILE + 1, list[str]()
        self.files.append(str(path))
        self.bytes_left -= len(data)
        with in_file(str(path)):
            if self.bytes_left < 0:
                what = "the file and those that include it are" if within else "the file is"
                raise NmodlError(f"{what} larger than the limit of {limits.FILE_BYTES} bytes")
            code, within = code_of(model_files.decode(data), names), (*within, path.resolve())
            for number, line in enumerate(code.split("\n")):
                for k, part in enumerate(re.split(r"\bINCLUDE\b", line)):
                    if k:
                        self.include(path, names.pop(0), within, number + 1)
                    self.code.append(part)
                    self.lines.append(first + number)

    def include(self, parent: Path, name: str, within: tuple[Path, ...], line: int) -> None:
        path = parent.parent / name.replace("\\", "/")
        if not name.isprintable() or len(name) > 255 or Path(name).is_absolute():
            raise NmodlError("INCLUDE takes a path relative to the file, in quotes", line)
        if not path.is_file():
            raise NmodlError(f"INCLUDE names {name!r}, but {path} is not a file", line)
        if path.resolve() in within:
            raise NmodlError(f"INCLUDE of {name!r} makes a cycle", line)
        if len(self.files) > limits.INCLUDES:
            raise NmodlError(f"more files are included than the limit of {limits.INCLUDES}", line)
        self.read(path, within)


def read_source(path: Path, is_shipped: bool = False, text: str | None = None) -> Source:
    """A shipped file is part of the library, and so no input that an ensemble should watch.

    If the `text` is given, the file need not exist.
    """
    reader = _Reader(is_shipped)
    if text is None:
        reader.read(path, ())
    else:
        reader.add(path, text.encode(errors="replace"), ())
    return Source("\n".join(reader.code), tuple(reader.lines), tuple(reader.files[1:]))
