"""Compiles helpers only as far as linking needs.

Numba emits machine code for every function, and again within each of its callers. A helper only
ever runs inside a kernel, so that work is wasted. Its optimisation is not: without it some kernels
are up to a fifth slower.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler


class _LinkOnly(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        # Numba would also set up a pass manager for each mere declaration.
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))

    def _finalize_final_module(self) -> None:
        self._finalized = True


class HelperCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _LinkOnly(state.targetctx.codegen(), state.func_id.func_qualname)
        context = state.targetctx
        # Without machine code there is nowhere to put the address of the function's globals.
        unplaced = SimpleNamespace(
            get_pointer_to_function=lambda name: 0,
            codegen=SimpleNamespace(set_env=lambda name, environment: None),
        )
        state.targetctx = context.subtarget(
            get_executable=lambda _, *function: context.get_executable(unplaced, *function)
        )
        return super().define_pipelines()
