"""Numba's passes, less the work that kernels do not need or that it would do several times."""

import copy
import operator
from typing import Any, ClassVar

from numba.core import types, utils
from numba.core.compiler import DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NopythonTypeInference
from numba.core.untyped_passes import InlineInlinables

#: Numba's passes for what compiled code here does not use: `with`, closures, literal arguments,
#: expressions of whole arrays, and counted references, whose ends `ir_legalization` marks.
NEEDLESS_PASSES = frozenset(
    """with_lifting inline_closure_likes find_literally literal_unroll ir_legalization
    make_function_op_code_to_jit_function LiteralPropagation nopython_rewrites""".split()
)
_OPERATORS = {*utils.BINOPS_TO_OPERATORS.values(), operator.getitem, operator.setitem}


class _Answers:
    """A typing context that looks a call up once for its types, not in each place and round.

    Typing a call can compile it with the caller's flags, so only operators' answers are shared
    between callers: Numba looks those up again when it emits their code.
    """

    _of_operators: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context, self._of_others = context, dict[Any, Any]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        is_operator = isinstance(function, types.Function) and function.typing_key in _OPERATORS
        known, call = self._of_operators if is_operator else self._of_others, (function, *arguments)
        if keywords:
            return self._context.resolve_function_type(function, arguments, keywords)
        if not known.get(call):
            known[call] = self._context.resolve_function_type(function, arguments, keywords)
        return known[call]


@register_pass(mutates_CFG=True, analysis_only=False)
class _Inference(NopythonTypeInference):
    _name = "dca_type_inference"

    def run_pass(self, state: Any) -> bool:
        context, state.typingctx = state.typingctx, _Answers(state.typingctx)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx = context


@register_pass(mutates_CFG=True, analysis_only=False)
class _Splice(InlineInlinables):
    """Numba translates a body anew for each call, so the two copies that it makes are needless."""

    _name = "dca_splice"

    def _do_work(self, *arguments: Any) -> bool:
        worker = copy.copy(arguments[-1])
        translate = worker.run_untyped_passes

        def uncopied(function: Any) -> Any:
            body = translate(function)
            for block in body.blocks.values():
                block.__deepcopy__ = lambda memo, block=block: block
            return body

        worker.run_untyped_passes = uncopied
        worker._compiler_pipeline = lambda x: lean(DefaultPassBuilder.define_untyped_pipeline(x))
        return super()._do_work(*arguments[:-1], worker)


def lean(pipeline: Any) -> Any:
    ours = {InlineInlinables: _Splice, NopythonTypeInference: _Inference}
    pipeline.passes = [
        (ours.get(step, step), purpose)
        for step, purpose in pipeline.passes
        if step.name() not in NEEDLESS_PASSES
    ]
    pipeline.finalize()
    return pipeline
