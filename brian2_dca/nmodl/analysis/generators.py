"""Replaces the C boilerplate that draws from a generator of hoc's by our own streams."""

import re
from dataclasses import replace

from brian2_dca.nmodl.syntax import tree as s

_DRAWS = {
    "uniform": s.Call("scop_random", ()),
    "negexp": s.Call("exprand", (s.Number(1.0),)),
    "normal": s.Call("normrand", (s.Number(0.0), s.Number(1.0))),
}
_BY_NAME = {
    "uniform": r"u_?ran|.*unif",
    "negexp": r"e_?ran|.*exp",
    "normal": r"[gn]_?ran|.*(norm|gaus)",
}
_IN_WORDS = {"uniform": "uniform", "negexp": "exponential", "normal": "normal"}


def _law(block: s.Block) -> tuple[str | None, bool]:
    """Return the law of a function that is only boilerplate, and whether its C code states it.

    Otherwise a script of hoc chooses it, and the function's fallback or its name tell which.
    """
    laws = {node.law for node in block.body if isinstance(node, s.Pick)} - {"none"}
    fallbacks = set()
    for node in block.body:
        if isinstance(node, s.Assign) and node.target.name in (block.name, "value"):
            called = getattr(node.value, "name", "value")
            fallbacks |= {law for law, draw in _DRAWS.items() if draw.name == called}
            if called != "value" and not fallbacks or isinstance(node.value, s.Binary | s.Unary):
                return None, False
        elif not isinstance(node, s.Pick | s.Local):
            return None, False
    if stated := laws - {"unknown"}:
        return min(stated), True
    named = {law for law, pattern in _BY_NAME.items() if re.match(pattern, block.name.lower())}
    return min(fallbacks or named, default=None) if laws else None, False


def with_own_streams(block: s.Block) -> s.Block:
    law, stated = _law(block) if block.kind == "FUNCTION" else (None, False)
    if law is None:
        return block
    body: list[s.Statement] = [s.Assign(s.Name(block.name), _DRAWS[law], line=block.line)]
    if not stated:
        text = f"{block.name} draws standard {_IN_WORDS[law]} deviates; in NEURON, hoc sets the law"
        body.append(s.Remark(text, line=block.line))
    return replace(block, body=tuple(body))
