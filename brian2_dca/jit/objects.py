"""A kernel as an object file, for linking into a program that has no Python in it."""

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock

from brian2_dca.jit import store
from brian2_dca.jit.cache import identity_of, machine, toolchain
from brian2_dca.jit.calls import entry_identity, entry_of
from brian2_dca.jit.frames import Layout

#: Functions of Numba's own library that the C library has too.
_IN_LIBM = {"numba_lgamma": "lgamma"}


@dataclass(frozen=True)
class ObjectFile:
    """Defines the C++ function `int name(void* status, void* exception, void* frame)`.

    It is made for this processor, and needs nothing but the C library.
    """

    name: str
    content: bytes


@functools.cache
def object_file(function: Any, layout: Layout) -> ObjectFile:
    key = repr((entry_identity(function), _IDENTITY, layout, toolchain()))
    name = f"dca_{function.__name__}_{hashlib.sha256(key.encode()).hexdigest()[:16]}"
    if (content := store.read(key)) is None:
        with global_compiler_lock:
            content = _emit(entry_of(function, layout), f"_Z{len(name)}{name}PvS_S_")
        store.write(key, content)
    return ObjectFile(name, content)


def _emit(entry: Any, symbol: str) -> bytes:
    """Generate code from the very instructions that runtime mode runs, so both round alike."""
    module = entry.library._get_module_for_linking().clone()
    for item in [*module.functions, *module.global_variables]:
        if item.name == entry.fndesc.llvm_func_name:
            item.name, item.linkage = symbol, "external"
        elif not item.is_declaration:
            item.linkage = "internal"
        elif item.name in _IN_LIBM:
            item.name = _IN_LIBM[item.name]
    triple, processor, features = machine()
    target = llvm.Target.from_triple(triple).create_target_machine(
        cpu=processor, features=features, opt=3, reloc="pic", codemodel="default"
    )
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return target.emit_object(module)


_IDENTITY = identity_of(_emit)
