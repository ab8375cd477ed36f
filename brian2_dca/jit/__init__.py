"""The decorators that compile a function with Numba and keep its machine code on disk."""

from brian2_dca.jit import requirements as requirements  # first, so that it can name a cause
from brian2_dca.jit.decorators import INLINE_OPTIONS, bind, inline, kernel, outline, splice

__all__ = ["INLINE_OPTIONS", "bind", "inline", "kernel", "outline", "splice"]
