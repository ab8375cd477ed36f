"""Numba's compiler for kernels and for helpers.

A helper is compiled once for its argument types, whoever calls it. Those of the package are also
kept in the store, so that a new model compiles only its own code.
"""

import pickle
import secrets
from types import SimpleNamespace
from typing import Any

from numba.core import compiler, serialize, typing
from numba.core.environment import Environment

from brian2_dca.jit import store
from brian2_dca.jit.cache import helper_identity, toolchain
from brian2_dca.jit.libraries import MARK, HelperLibrary, KernelLibrary
from brian2_dca.jit.passes import lean

#: Without machine code there is nowhere to put the address of a function's globals.
_UNPLACED = SimpleNamespace(
    get_pointer_to_function=lambda name: 0,
    codegen=SimpleNamespace(set_env=lambda name, environment: None),
)
_helpers: dict[tuple[Any, ...], Any] = {}


class KernelCompiler(compiler.Compiler):
    library_class: Any = KernelLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return [*map(lean, super().define_pipelines())]

    def compile_extra(self, function: Any) -> Any:
        """Drop Numba's own form of the code. Each of Brian2's runs would search it for garbage."""
        result = super().compile_extra(function)
        result.fndesc.typemap = result.fndesc.calltypes = None
        return result._replace(type_annotation=None, call_helper=None, metadata={})


class HelperCompiler(KernelCompiler):
    library_class = HelperLibrary

    def compile_extra(self, function: Any) -> Any:
        """Numba asks again for each set of flags that a caller has, also if ours stay the same."""
        state = self.state
        flags = state.flags.get_mangle_string()
        if (known := (function, state.args, flags)) not in _helpers:
            # A function among the arguments is named by its address, which holds only here.
            identity = None if " at 0x" in str(state.args) else helper_identity(function)
            key = identity and f"helper {identity} {state.args} {flags} {toolchain()}"
            _helpers[known] = (key and self._load(key)) or self._make(function, key)
        return _helpers[known]._replace(metadata={})  # each asker notes its times there

    def define_pipelines(self) -> Any:
        state, context = self.state, self.state.targetctx
        # Numba's count of functions would give two helpers one symbol, if two processes made them.
        state.func_id.unique_id = MARK + secrets.token_hex(12)
        pipelines = super().define_pipelines()

        def place(library: Any, descriptor: Any, environment: Any) -> Any:
            library.symbol = descriptor.llvm_func_name
            return context.get_executable(_UNPLACED, descriptor, environment)

        state.targetctx = context.subtarget(get_executable=place)
        return pipelines

    def _make(self, function: Any, key: str | None) -> Any:
        result = super().compile_extra(function)
        if key and not result.library.has_dynamic_globals:  # addresses hold in this process only
            store.write(key, serialize.dumps((result.fndesc, result.library.bitcode())))
        return result

    def _load(self, key: str) -> Any:
        state, context = self.state, self.state.targetctx
        if not (content := store.read(key)):
            return None
        try:
            descriptor, bitcode = pickle.loads(content)
        except (ImportError, AttributeError):
            return None
        if descriptor.argtypes != state.args:  # made for a type that has the same name
            return None
        library = HelperLibrary(context.codegen(), descriptor.qualname)
        library.adopt(bitcode)
        environment = Environment.from_fndesc(descriptor)
        entry = context.get_executable(_UNPLACED, descriptor, environment)
        context.insert_user_function(entry, descriptor, [library])
        return compiler.compile_result(
            typing_context=state.typingctx,
            target_context=context,
            entry_point=entry,
            library=library,
            signature=typing.signature(descriptor.restype, *state.args),
            objectmode=False,
            lifted=(),
            fndesc=descriptor,
            environment=environment,
            reload_init=[],
        )
