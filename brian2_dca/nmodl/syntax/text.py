"""From a file's text to that that the grammar reads, line for line."""

from __future__ import annotations

import re

from brian2_dca.nmodl import limits
from brian2_dca.nmodl.errors import NmodlError
from brian2_dca.nmodl.syntax.verbatim import Idioms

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
