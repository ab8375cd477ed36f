"""Loads and stores of one site's variables that tell LLVM that different rows never overlap.

All variables are rows of one array, whose width is known only at run time. Without this promise
LLVM would have to compare every pair of rows before it vectorised a loop, and past a few it gives
up.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from brian2_dca.jit import outline
from brian2_dca.jit.intrinsics import float_bits

_READ_ONLY = "read only"


def _promise(builder: Any, access: Any, own: object, others: Sequence[object]) -> None:
    module = builder.module
    domain = module.add_metadata(["site variables"])

    def scopes(names: Sequence[object]) -> Any:
        return module.add_metadata([module.add_metadata([f"row {n}", domain]) for n in names])

    access.set_metadata("alias.scope", scopes([own]))
    if others:
        access.set_metadata("noalias", scopes(others))


def _reciprocal(scale: float) -> float:
    """1/scale, which is exactly a power of ten if the scale is meant as one."""
    decimal = float(f"{1 / scale:.0e}")
    return decimal if abs(decimal * scale - 1) < 1e-15 else 1 / scale


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    array = context.make_array(kind)(context, builder, array)
    offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    return builder.gep(array.data, [offset], inbounds=True)


@intrinsic
def read_only(typing_context: Any, array: Any, row: Any, column: Any) -> Any:
    """Return `array[row, column]` of a contiguous array that the kernel never writes to."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, array, *arguments))
        _promise(builder, value, _READ_ONLY, ())
        return value

    return array.dtype(array, types.int64, types.int64), generate


@outline
def is_uniform(row: np.ndarray, start: int, stop: int) -> bool:
    """Whether these elements all have the same bits."""
    first, differences = float_bits(row[start]), np.uint64(0)
    for i in range(np.uint64(start), np.uint64(stop)):
        differences |= float_bits(row[i]) ^ first
    return differences == 0


def accessors(loaded: Sequence[tuple[int, float]], stored: Sequence[tuple[int, float]]) -> Any:
    """Return `load(data, site) -> values` and `store(data, site, values)` for (row, scale) pairs.

    Rows hold SI values, and the scale is the file's unit.
    """
    written = [row for row, _ in stored]

    def access(context: Any, builder: Any, kind: Any, arguments: Any, row: int) -> Any:
        return _address(context, builder, kind, arguments[0], ir.IntType(64)(row), arguments[1])

    @intrinsic
    def load(typing_context: Any, data: Any, site: Any) -> Any:
        result = types.UniTuple(types.float64, len(loaded))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for row, scale in loaded:
                value = builder.load(access(context, builder, data, arguments, row))
                _promise(builder, value, row if row in written else _READ_ONLY, ())
                values.append(builder.fmul(value, ir.DoubleType()(_reciprocal(scale))))
            return context.make_tuple(builder, result, values)

        return result(data, types.int64), generate

    @intrinsic
    def store(typing_context: Any, data: Any, site: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            for k, (row, scale) in enumerate(stored):
                value = builder.fmul(builder.extract_value(arguments[2], k), ir.DoubleType()(scale))
                write = builder.store(value, access(context, builder, data, arguments, row))
                _promise(builder, write, row, [_READ_ONLY, *(r for r in written if r != row)])
            return context.get_dummy_value()

        return types.void(data, types.int64, types.UniTuple(types.float64, len(stored))), generate

    return load, store
