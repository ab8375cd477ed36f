"""From a file's bytes to the text that the grammar reads, line for line."""

from __future__ import annotations

import codecs
import re

from brian2_dca.nmodl import limits
from brian2_dca.nmodl.errors import NmodlError
from brian2_dca.nmodl.syntax.verbatim import Idioms

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What editors and web pages put in place of plain characters; Ctrl-Z ended DOS files.
_PLAIN = str.maketrans(
    {"\u00b5": "u", "\u03bc": "u", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": " "}
)
_NOT_CODE = re.compile(
    r'"(?:[^"\\\n]|\\.)*"?|[:?].*|\bTITLE\b.*|\bREPRESENTS[ \t]+\[?[\w:]+\]?'
    r"|\b(?:UNITSO(?:FF|N)|PROTECT|MUTEX(?:UN)?LOCK)\b|\b(COMMENT|VERBATIM)\b"
    r'|\bINCLUDE\b[ \t]*(?:"([^"\n]*)")?'
)
_REFUSED = re.compile(r"\b(?:DISCRETE|PARTIAL|LONGITUDINAL_DIFFUSION|LAG)\b")


def decode(data: bytes) -> str:
    """Decode a file and end its lines with newlines.

    Code is ASCII, so a wrong guess between 8-bit encodings can only garble comments.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    if encoding:
        text = data.decode(encoding, errors="replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    return re.sub(r"\r{0,2}\n|\r", "\n", text)


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def code_of(text: str, included: list[str]) -> str:
    """Blank out comments, titles, strings, locks and C code, and refuse what is never supported.

    Of an INCLUDE only the word stays, and the file's name is appended to `included`.
    """
    text, idioms = text.translate(_PLAIN), Idioms()
    pieces, position = [], 0
    while match := _NOT_CODE.search(text, position):
        pieces.append(text[position : match.start()])
        position = match.end()
        if keyword := match[1]:
            end = text.find(f"END{keyword}", position)
            if end < 0:
                raise NmodlError(f"{keyword} has no END{keyword}", _line(text, position))
            inside = text[position:end]
            marker = idioms.meaning(inside) if keyword == "VERBATIM" else ""
            pieces.append(f" {marker} " + "\n" * inside.count("\n"))
            position = end + len(f"END{keyword}")
        elif match[0].startswith("INCLUDE"):
            if not match[2]:
                raise NmodlError("INCLUDE takes a path in quotes", _line(text, position))
            pieces.append(" INCLUDE ")
            included.append(match[2])
        else:
            pieces.append('""' if match[0].startswith('"') else " ")
    code = "".join(pieces) + text[position:]

    if match := _REFUSED.search(code):
        raise NmodlError(f"{match[0]} is not supported", _line(code, match.start()))
    depth = 0
    for match in re.finditer(r"[][(){}]", code):
        depth += 1 if match[0] in "([{" else -1
        if depth > limits.BRACKETS:
            cause = f"brackets are nested deeper than the limit of {limits.BRACKETS}"
            raise NmodlError(cause, _line(code, match.start()))
    return code
