"""Recognises the common idioms of C code in VERBATIM blocks, and says in NMODL what they mean.

Nothing of the C code is kept, apart from the name of an ion variable. `VERBATIM` stands for a block
that is none of them.
"""

import re

_COMMENT_OR_STRING = re.compile(r'/\*.*?(?:\*/|\Z)|//[^\n]*|"(?:[^"\\\n]|\\.)*"', re.DOTALL)
_HARMLESS_DIRECTIVE = re.compile(
    r"^[ \t]*#[ \t]*(?:include|if|ifdef|ifndef|else|endif|define[ \t]+RANDCAST)\b.*", re.MULTILINE
)
_TYPE = r"(?:extern )?(?:double|void|int|long|Rand|IvocVect)"
_DECLARATION = re.compile(rf"{_TYPE}[ *]+\w+ ?\([\w ,*]*\) ?;|extern \w+ \w+ ?;")
_RETURN = r"return ?(?:\(? ?(\d+\.?\d*) ?\)?)? ?;"
_RELOAD = r"([A-Za-z]\w*) ?= ?_ion_\1 ?;"
_PRINT = r'(?:f?printf ?\((?:std(?:err|out) ?, ?)?""(?: ?, ?\w+)* ?\) ?;|fflush ?\(\w+\) ?;)'
_ONLY_WITH_CVODE = r'if ?\( ?cvode_active_[\w &!]*\) ?\{ ?hoc_execerror ?\([" ,0]*\) ?; ?\}'
_REWIND = (
    r"if ?\( ?\w+ ?\) ?\{ ?nrnran123_setseq ?\((?:\([\w *]+\))? ?_p_\w+ ?, ?0 ?, ?0 ?\) ?; ?\}"
)
#: Opens a conditional on a vector that only hoc can hand over.
_IF_VECTOR = re.compile(
    r"(?:(?:void|IvocVect) ?\* ?\w+ ?= ?[*(\w) ]+&_p_\w+\)+ ?; ?)+if ?\(vv_\w+ &&"
)
_SAVING = re.compile(r"static void bbcore_(?:read|write) ?\([^{}]*\) ?\{")

_LAWS = {"nrnran123_dblpick": "uniform", "nrnran123_negexp": "negexp", "nrnran123_normal": "normal"}
_WORDS_OF_A_PICK = re.compile(
    r"double|value|if|else|return|void|Rand|RANDCAST|using\w*123|nrnran123_State|nrn_random_pick"
    rf"|{'|'.join(_LAWS)}|_p_\w+|_l\w+|0|hoc_execerror|assert|_nt|nrn_threads"
)


def _depth(code: str) -> int:
    return code.count("{") - code.count("}")


def _without_saving(code: str) -> str:
    """Drop the functions with which CoreNEURON saves a generator."""
    while match := _SAVING.search(code):
        depth, end = 1, match.end()
        while depth and end < len(code):
            depth, end = depth + _depth(code[end]), end + 1
        code = code[: match.start()] + code[end:]
    return code


def _pick(code: str) -> str | None:
    """A piece of a function that only draws from the generator which hoc has given it."""
    words = re.findall(r"\w+", code)
    arithmetic = re.search(r"[-+/<>%]|\*(?! ?\))", code)
    if arithmetic or not all(map(_WORDS_OF_A_PICK.fullmatch, words)):
        return None
    laws = [law for word, law in _LAWS.items() if word in words]
    return laws[0] if laws else "unknown" if "nrn_random_pick" in words else "none"


class Idioms:
    """Translates the blocks of one file, in order."""

    def __init__(self) -> None:
        self._open = 0  # braces of a conditional whose body is in NMODL

    def meaning(self, code: str) -> str:
        code = _COMMENT_OR_STRING.sub(lambda x: '""' if x[0][0] == '"' else " ", code)
        plain = " ".join(code.split())
        if not plain.strip("; "):
            return ""
        if self._open and (match := re.fullmatch(r"((?:\} ?)+)(return ?;)?", plain)):
            closed, self._open = self._open == match[1].count("}"), 0
            return ("} VERBATIM_RETURN{}" if match[2] else "}") if closed else "} VERBATIM"
        if match := re.fullmatch(_RETURN, plain):
            return f"VERBATIM_RETURN{{{match[1] or ''}}}"
        if re.fullmatch(r"break ?;", plain):
            return "VERBATIM_BREAK"
        if re.fullmatch(rf"(?:{_RELOAD} ?)+", plain):
            return " ".join(f"VERBATIM_RELOAD{{{name}}}" for name in re.findall(_RELOAD, plain))
        if re.fullmatch(rf"(?:{_PRINT} ?)+", plain):
            return 'printf("")'
        if match := re.fullmatch(rf"(?:{_ONLY_WITH_CVODE} ?)?({_REWIND})?", plain):
            return "VERBATIM_REWIND" if match[1] else ""
        if _IF_VECTOR.match(plain) and _depth(plain) > 0 and not self._open:
            self._open = _depth(plain)
            return "if (0) {"
        code = " ".join(_HARMLESS_DIRECTIVE.sub(" ", code).split())
        if not _DECLARATION.sub("", _without_saving(code)).strip():
            return "VERBATIM_DECLARATIONS"
        return f"VERBATIM_PICK{{{law}}}" if (law := _pick(code)) else "VERBATIM"
