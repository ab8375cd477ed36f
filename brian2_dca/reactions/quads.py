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


class _QuadType(types.Type):
    pass


_QUAD = _QuadType("Quad")
register_model(_QuadType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Return quad number `index` of a contiguous array of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _QUAD(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Set quad number `index` of a contiguous array of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _QUAD), generate


@intrinsic
def quad(typing_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the quad of four floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for k, argument in enumerate(arguments):
            vector = builder.insert_element(vector, argument, _INDEX(k))
        return vector

    return _QUAD(*[types.float64] * LANES), generate


@intrinsic
def lanes(typing_context: Any, value: Any) -> Any:
    """Return the four floats of a quad."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = [builder.extract_element(arguments[0], _INDEX(k)) for k in range(LANES)]
        return context.make_tuple(builder, signature.return_type, floats)

    return types.UniTuple(types.float64, LANES)(_QUAD), generate


@intrinsic
def count_less(typing_context: Any, a: Any, b: Any) -> Any:
    """Return the number of lanes in which `a` is less than `b`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.ctpop(builder.zext(mask, ir.IntType(64)))

    return types.int64(_QUAD, _QUAD), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def by_lane(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _QUAD(_QUAD, _QUAD), generate

    @overload(operation, jit_options=INLINE_OPTIONS, strict=False)
    def select(a: Any, b: Any) -> Any:
        return (lambda a, b: by_lane(a, b)) if a == b == _QUAD else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
