"""From a file to libSBML's model. libSBML sees only core elements, and only a bounded amount."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from brian2_dca import model_files

FILE_BYTES = 64 * 2**20
#: libSBML walks elements, and the terms of a sum, by recursion.
DEEPEST, LARGEST_FORMULA = 1000, 10_000

_CORE = re.compile(
    r"http://www\.sbml\.org/sbml/level(1|2(/version\d)?|3/version\d/core)"
    r"|http://www\.w3\.org/1998/Math/MathML|"
)
_FOR_READERS = ("notes", "annotation", "annotation-xml", "listOfConstraints")


class _Filter:
    """Copies a document without notes, annotations and packages. Each line keeps its number."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate("utf-8", " ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.characters
        self.pieces = ['<?xml version="1.0" encoding="UTF-8"?>']
        self.spaces: list[str] = []  # of the open elements that are kept
        self.line, self.skipped, self.in_formula = 1, 0, 0

    def fault(self, cause: str) -> ValueError:
        return ValueError(f"line {self.parser.CurrentLineNumber}: {cause}")

    def doctype(self, *_: Any) -> None:
        raise self.fault("a DOCTYPE is refused, since it can define entities and name other files")

    def check_root(self, name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise self.fault(f"this is not SBML: its root element is <{name}>")
        if attributes.get("level", "").strip() == "1":
            raise self.fault("SBML level 1 is not supported; convert the file to level 2 or 3")
        for key, value in attributes.items():
            if key.endswith(" required") and value.strip() in ("true", "1"):
                raise self.fault(f"the package {key.split()[0]} is required, but not supported")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        if not self.spaces:
            self.check_root(name, attributes)
        elif self.skipped or name in _FOR_READERS or not _CORE.fullmatch(space):
            if self.in_formula and not self.skipped and name not in _FOR_READERS:
                raise self.fault(f"<{name}> in a formula is not MathML")
            self.skipped += 1
            return
        if len(self.spaces) == DEEPEST:
            raise self.fault(f"elements are nested deeper than the limit of {DEEPEST}")
        self.in_formula += name == "math" or self.in_formula > 0
        if self.in_formula > LARGEST_FORMULA:
            raise self.fault(f"a formula has more elements than the limit of {LARGEST_FORMULA}")
        kept = {key: value for key, value in attributes.items() if " " not in key}
        kept |= {"xmlns": space} if [space] != self.spaces[-1:] else {}
        listed = "".join(f" {key}={quoteattr(value)}" for key, value in kept.items())
        self.pieces.append("\n" * (self.parser.CurrentLineNumber - self.line) + f"<{name}{listed}>")
        self.line = self.parser.CurrentLineNumber
        self.spaces.append(space)

    def end(self, tag: str) -> None:
        if self.skipped:
            self.skipped -= 1
            return
        name = tag.rpartition(" ")[2]
        self.in_formula *= name != "math"
        self.pieces.append(f"</{name}>")
        self.spaces.pop()

    def characters(self, text: str) -> None:
        if self.in_formula and not self.skipped:
            self.pieces.append(escape(text).replace("\n", " "))

    def copy(self, text: str) -> str:
        if declaration := re.match(r"\s*<\?xml\s[^>]*>", text):
            text = "\n" * declaration[0].count("\n") + text[declaration.end() :]
        try:
            self.parser.Parse(text.rstrip("\x1a\0 \n").encode(errors="replace"), True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise ValueError(f"line {error.lineno}: this is not valid XML: {cause}") from None
        return "".join(self.pieces)


def library() -> Any:
    try:
        import libsbml
    except ImportError as error:
        raise ImportError(
            "load_sbml needs libSBML: install brian2_dca with its extra 'sbml'"
        ) from error
    return libsbml


def read_document(path: Path) -> Any:
    """Return the document, which has a model. That lives only as long as the document."""
    libsbml, data = library(), model_files.read(path, FILE_BYTES)
    if len(data) > FILE_BYTES:
        raise ValueError(f"the file is larger than the limit of {FILE_BYTES} bytes")
    document = libsbml.readSBMLFromString(_Filter().copy(model_files.decode(data)))
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise ValueError(f"line {error.getLine()}: {error.getShortMessage()}. {detail}")
    if document.getModel() is None:
        raise ValueError("the file holds no model")
    return document
