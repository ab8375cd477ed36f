"""From a file's bytes to its syntax tree."""

from typing import Any

from brian2_dca.nmodl.syntax import tree


def __getattr__(name: str) -> Any:
    """Pickled mechanisms of format 1 look for the tree's classes here."""
    return getattr(tree, name)
