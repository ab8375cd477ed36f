"""Numba's code libraries, with the work left out that a tree of helpers would repeat.

Numba links a function's callees into its module, optimises the whole, and emits machine code. So a
helper that lies five calls deep goes through all that six times. Here only kernels get machine
code, and a helper that is too long to be inlined is optimised once and joins the kernel last.
The others are still optimised at each level: without that some kernels are up to a fifth slower.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core import codegen

#: LLVM inlines no function of more lines than this unless it is told to. A shorter one is linked
#: early even if it stays out of line, so that a hot loop around it learns which memory it touches.
LONGEST_INLINED = 600
#: This is in the symbol of each helper, which stands for the same code in all processes.
MARK = "DcaHelper"


class Bitcode(NamedTuple):
    """The stored form of a `HelperLibrary`."""

    symbol: str
    near: bytes | None
    apart: dict[str, bytes]


class KernelLibrary(codegen.JITCodeLibrary):
    _linking_libraries: list[Any]
    _shared_module: Any

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        #: By symbol: the helpers that are only declared until the kernel has been optimised.
        self.apart: dict[str, Any] = {}

    def _optimize_functions(self, module: Any) -> None:
        # Numba would also set up a pass manager for each mere declaration.
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))

    def finalize(self) -> None:
        callees = dict.fromkeys(self._linking_libraries)
        self._linking_libraries = [x for x in callees if not isinstance(x, HelperLibrary)]
        for callee in callees:
            if isinstance(callee, HelperLibrary):
                self.apart |= callee.apart
                self._dynamic_globals += callee._dynamic_globals
                if callee.near is not None:
                    self._final_module.link_in(callee.near, preserve=True)
        super().finalize()

    def _finalize_final_module(self) -> None:
        _link_missing(self._final_module, self.apart)
        super()._finalize_final_module()


class HelperLibrary(KernelLibrary):
    """It has no machine code, since a helper only ever runs inside a kernel."""

    #: The helper's own symbol, and its module unless that is among those apart.
    symbol: str
    near: Any = None

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized, module = True, self._final_module
        for function in module.functions:
            if function.name == self.symbol:
                function.linkage = "linkonce_odr"
            elif not function.is_declaration and MARK not in function.name:
                # Numba numbers its own functions, and another process has numbered others alike.
                function.linkage = "internal"
        own = module.get_function(self.symbol)
        is_inlined = any(b"alwaysinline" in x for x in own.attributes)
        if not is_inlined and str(own).count("\n") > LONGEST_INLINED:
            self.apart = {self.symbol: module} | self.apart
        else:
            self.near = module

    def _get_module_for_linking(self) -> Any:
        """Return the whole helper, for a function that Numba compiles by itself."""
        self._ensure_finalized()
        if self._shared_module is None:
            self._shared_module = (self.near or self.apart[self.symbol]).clone()
            _link_missing(self._shared_module, self.apart)
        return self._shared_module

    def bitcode(self) -> Bitcode:
        self._ensure_finalized()
        near = self.near and self.near.as_bitcode()
        return Bitcode(self.symbol, near, {x: y.as_bitcode() for x, y in self.apart.items()})

    def adopt(self, bitcode: Bitcode) -> None:
        self.near = bitcode.near and llvm.parse_bitcode(bitcode.near)
        self.apart = {name: llvm.parse_bitcode(data) for name, data in bitcode.apart.items()}
        self.symbol, self._finalized = bitcode.symbol, True


def _link_missing(module: Any, definitions: dict[str, Any]) -> None:
    """Link until none of the `definitions` is declared only. Each can declare further ones."""
    while definitions and (
        missing := [x.name for x in module.functions if x.is_declaration and x.name in definitions]
    ):
        for name in missing:
            module.link_in(definitions[name], preserve=True)
