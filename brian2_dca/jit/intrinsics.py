"""Machine instructions that Numba has no name for. Callable from compiled code only."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Casts for indices. An unsigned index spares Numba's test for a negative one, but Numba makes a
# float of any sum or variable that mixes signed with unsigned 64-bit integers.
signed: Any = np.int64
unsigned: Any = np.uint64


@intrinsic
def float_bits(typing_context: Any, value: Any) -> Any:
    """Return the 64 bits of a float as an unsigned integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.uint64(types.float64), generate


@intrinsic
def bits_float(typing_context: Any, bits: Any) -> Any:
    """Return the float that has these 64 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.uint64), generate


@intrinsic
def whole(typing_context: Any, array: Any) -> Any:
    """Return an array of floats as one of integers with the same bits."""
    kind = array.copy(dtype=types.int64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old = context.make_array(array)(context, builder, arguments[0])
        new = context.make_array(kind)(context, builder)
        data = builder.bitcast(old.data, new.data.type)
        layout = {"shape": old.shape, "strides": old.strides, "itemsize": old.itemsize}
        context.populate_array(new, data=data, meminfo=None, **layout)
        return new._getvalue()

    return kind(array), generate


@intrinsic
def seldom(typing_context: Any, condition: Any) -> Any:
    """Return a condition, and tell the compiler that it is nearly always false."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag = arguments[0].type
        kind = ir.FunctionType(flag, [flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(function, [arguments[0], flag(0)])

    return types.boolean(types.boolean), generate


@intrinsic
def multiply_high(typing_context: Any, a: Any, b: Any) -> Any:
    """Return the upper 64 bits of the product of two unsigned words, as a signed index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.int64(types.uint64, types.uint64), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading element `index` of a contiguous array. An index out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # read, keep, data cache
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@intrinsic
def rarely_called(typing_context: Any) -> Any:
    """Keep the calling function out of line, so that its code does not bloat a hot loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def opaque(typing_context: Any, index: Any) -> Any:
    """Return an index as it is, but hide from the compiler what it is.

    A loop that counts through this is not unrolled. Where the number of rounds is small and
    random, unrolling adds a second branch that cannot be predicted.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
        return builder.asm(kind, "", "=r,0", arguments, side_effect=False)

    return index(index), generate


def _word_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def acquire(typing_context: Any, words: Any, index: Any) -> Any:
    """Load a word, and with it all that the thread which released it had written before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_word_at(context, builder, signature, arguments), "acquire", 8)

    return types.int64(words, types.int64), generate


@intrinsic
def release(typing_context: Any, words: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _word_at(context, builder, signature, arguments)
        builder.store_atomic(arguments[2], word, "release", 8)
        return context.get_dummy_value()

    return types.void(words, types.int64, types.int64), generate


@intrinsic
def exchange_if(typing_context: Any, words: Any, index: Any, old: Any, new: Any) -> Any:
    """Set a word to `new` if it is `old`, in one step. Return whether it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = _word_at(context, builder, signature, arguments)
        return builder.extract_value(builder.cmpxchg(word, *arguments[2:], "acq_rel", "acquire"), 1)

    return types.boolean(words, types.int64, types.int64, types.int64), generate
