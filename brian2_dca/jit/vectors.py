"""Four floats in one vector register, for compiled code.

The compiler vectorises long loops by itself, but not the few dozen numbers of a small network.
Each lane follows IEEE arithmetic, so results do not depend on the processor's vector width.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from brian2_dca.jit import INLINE_OPTIONS

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    pass


_FOUR_FLOATS = _VectorType("FourFloats")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Return vector number `index` of a contiguous array of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _FOUR_FLOATS(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Set vector number `index` of a contiguous array of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _FOUR_FLOATS), generate


@intrinsic
def vector(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the vector of four floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        filled = _VECTOR(ir.Undefined)
        for k, argument in enumerate(arguments):
            filled = builder.insert_element(filled, argument, _INDEX(k))
        return filled

    return _FOUR_FLOATS(*[types.float64] * LANES), generate


@intrinsic
def lanes(typing_context: Any, value: Any) -> Any:
    """Return the four floats of a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = [builder.extract_element(arguments[0], _INDEX(k)) for k in range(LANES)]
        return context.make_tuple(builder, signature.return_type, floats)

    return types.UniTuple(types.float64, LANES)(_FOUR_FLOATS), generate


@intrinsic
def count_less(typing_context: Any, a: Any, b: Any) -> Any:
    """Return the number of lanes in which `a` is less than `b`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.ctpop(builder.zext(mask, ir.IntType(64)))

    return types.int64(_FOUR_FLOATS, _FOUR_FLOATS), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def by_lane(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _FOUR_FLOATS(_FOUR_FLOATS, _FOUR_FLOATS), generate

    @overload(operation, jit_options=INLINE_OPTIONS, strict=False)
    def select(a: Any, b: Any) -> Any:
        return (lambda a, b: by_lane(a, b)) if a == b == _FOUR_FLOATS else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
