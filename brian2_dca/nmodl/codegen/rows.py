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

#: Values travel in tuples of at most this many, since LLVM copies a whole tuple for each element.
BATCH = 16
_INTEGER = ir.IntType(64)


def _promise(builder: Any, access: Any, place: int | None, count: int) -> None:
    """The access is to the `place`th of `count` rows that are written, or to one that is not.

    Each bit of the place is a domain of its own. Two places differ in some bit, so the promise
    grows with the logarithm of the number of rows.
    """
    module = builder.module
    bits = [] if place is None else [place >> k & 1 for k in range(count.bit_length())]

    def scopes(values: Sequence[int]) -> Any:
        domains = [module.add_metadata([f"bit {k}"]) for k in range(len(values))]
        names = [f"bit {k} is {value}" for k, value in enumerate(values)]
        return module.add_metadata([*map(module.add_metadata, zip(names, domains, strict=True))])

    access.set_metadata("alias.scope", scopes([int(place is not None), *bits]))
    access.set_metadata("noalias", scopes([int(place is None), *(1 - bit for bit in bits)]))


def reciprocal(scale: float) -> float:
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
        _promise(builder, value, None, 0)
        return value

    return array.dtype(array, types.int64, types.int64), generate


@outline
def is_uniform(row: np.ndarray, start: int, stop: int) -> bool:
    """Whether these elements all have the same bits."""
    first, differences = float_bits(row[start]), np.uint64(0)
    for i in range(np.uint64(start), np.uint64(stop)):
        differences |= float_bits(row[i]) ^ first
    return differences == 0


def loader(rows: Sequence[tuple[int, float]], written: Sequence[int]) -> Any:
    """Return `load(data, site) -> values` for (row, scale) pairs. The kernel has `written` rows.

    Rows hold SI values, and the scale is the file's unit.
    """

    @intrinsic
    def load(typing_context: Any, data: Any, site: Any) -> Any:
        result = types.UniTuple(types.float64, len(rows))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (array, i), values = arguments, []
            for row, scale in rows:
                value = builder.load(_address(context, builder, data, array, _INTEGER(row), i))
                place = written.index(row) if row in written else None
                _promise(builder, value, place, len(written))
                values.append(builder.fmul(value, ir.DoubleType()(reciprocal(scale))))
            return context.make_tuple(builder, result, values)

        return result(data, types.int64), generate

    return load


def storer(rows: Sequence[tuple[int, float]], written: Sequence[int]) -> Any:
    """Return `store(data, site, values)`, the counterpart of `loader`'s function."""

    @intrinsic
    def store(typing_context: Any, data: Any, site: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array, i, batch = arguments
            for k, (row, scale) in enumerate(rows):
                value = builder.fmul(builder.extract_value(batch, k), ir.DoubleType()(scale))
                address = _address(context, builder, data, array, _INTEGER(row), i)
                _promise(builder, builder.store(value, address), written.index(row), len(written))
            return context.get_dummy_value()

        return types.void(data, types.int64, types.UniTuple(types.float64, len(rows))), generate

    return store
