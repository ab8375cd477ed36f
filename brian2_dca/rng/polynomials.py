"""Elementary functions without branches or library calls, so that loops vectorise.

They use only operations that IEEE 754 defines exactly, so a vector lane and the scalar remainder
of a loop give the same bits, on every processor. Errors are below 3 units in the last place.
"""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic
from numpy import uint64

from brian2_dca.jit import inline
from brian2_dca.jit.intrinsics import bits_float, float_bits

LN2 = math.log(2.0)
LN2_REMAINDER = 2.3190468138462996e-17  # ln 2 - LN2
ROUNDER = 1.5 * 2.0**52  # adding it leaves a whole number in the low bits
MANTISSA = uint64(2**52 - 1)
ONE_BITS = uint64(0x3FF0000000000000)
ROOT_HALF_BITS = uint64(0x3FE6A09E667F3BCD)
TWO_52_BITS = uint64(0x4330000000000000)

# Taylor coefficients, highest power first.
EXPM1 = tuple(1.0 / math.factorial(k) for k in range(13, 1, -1))
ATANH = tuple(2.0 / (2 * k + 1) for k in range(9, 0, -1))
SINE = tuple(
    (-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(7, -1, -1)
)
COSINE = tuple(
    (-1) ** k * (math.pi / 2) ** (2 * k) / math.factorial(2 * k) for k in range(8, -1, -1)
)


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a*b + c, rounded once."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a polynomial from a tuple with the highest power first.

    Estrin's scheme pairs the terms, which makes a much shorter chain of operations than Horner's.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power = arguments[0]
        terms = [builder.extract_value(arguments[1], k) for k in reversed(range(len(coefficients)))]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            unpaired = terms[-1:] if len(terms) % 2 else []
            terms = [builder.fma(high, power, low) for low, high in pairs] + unpaired
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), generate


@intrinsic
def select(typing_context: Any, condition: Any, a: Any, b: Any) -> Any:
    """Return `a if condition else b`, without a branch."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), generate


@inline
def minimum(a: float, b: float) -> float:
    return select(b < a, b, a)


@inline
def maximum(a: float, b: float) -> float:
    return select(b > a, b, a)


@inline
def reduced_exp(x: float) -> tuple[float, uint64]:
    """Return p and the bits of n + ROUNDER, such that exp(x) = (1 + p) * 2**n."""
    rounded = fma(x, 1.0 / LN2, ROUNDER)
    n = rounded - ROUNDER
    r = fma(n, -LN2_REMAINDER, fma(n, -LN2, x))
    return fma(r * r, polynomial(r, EXPM1), r), float_bits(rounded)


@inline
def exp(x: float) -> float:
    """Results below 1e-307 are 0."""
    p, n = reduced_exp(minimum(x, 710.0))
    half = bits_float((n + uint64(1022)) << uint64(52))  # 2**n itself may overflow
    return select(x < -707.0, 0.0, 2.0 * fma(half, p, half))


@inline
def expm1(x: float) -> float:
    p, n = reduced_exp(maximum(minimum(x, 710.0), -50.0))
    half = bits_float((n + uint64(1022)) << uint64(52))
    return 2.0 * fma(half, p, half - 0.5)


@inline
def positive_log(x: float) -> float:
    """Return ln x for a positive, finite x that is not subnormal."""
    # x = m * 2**exponent with m in [sqrt(1/2), sqrt(2)), and ln m = 2 atanh((m - 1)/(m + 1)).
    bits = float_bits(x) + (ONE_BITS - ROOT_HALF_BITS)
    exponent = bits_float((bits >> uint64(52)) | TWO_52_BITS) - (2.0**52 + 1023.0)
    m = bits_float((bits & MANTISSA) + ROOT_HALF_BITS)
    s = (m - 1.0) / (m + 1.0)
    square = s * s
    return fma(exponent, LN2, fma(s * square, polynomial(square, ATANH), s + s))


@inline
def sin_cos_turn(word: uint64) -> tuple[float, float]:
    """Return the sine and cosine of word / 2**64 of a full turn."""
    shifted = word + uint64(2**61)  # its top two bits are the nearest quarter turn
    x = bits_float(((shifted >> uint64(10)) & MANTISSA) | ONE_BITS) - 1.5
    square = x * x
    sine, cosine = x * polynomial(square, SINE), polynomial(square, COSINE)
    if shifted & uint64(2**62):
        sine, cosine = cosine, -sine
    sign = shifted & uint64(2**63)
    return bits_float(float_bits(sine) ^ sign), bits_float(float_bits(cosine) ^ sign)
