"""The functions that a file can call without defining them."""

from __future__ import annotations

import math
from collections.abc import Callable

from brian2_dca.nmodl.analysis.algebra import (
    ONE,
    add,
    binary,
    call,
    divide,
    multiply,
    subtract,
    unary,
)
from brian2_dca.nmodl.analysis.evaluate import FUNCTIONS
from brian2_dca.nmodl.analysis.units import FARADAY, THERMAL_VOLTAGE
from brian2_dca.nmodl.syntax import tree as s

Formula = Callable[..., s.Expression]
_T, _DT = s.Name("t"), s.Name("dt")


def _at_time(time: s.Expression) -> s.Expression:
    """True in the step that has just passed `time`."""
    just_before = subtract(time, 1e-11)
    return binary("&&", binary("<=", just_before, _T), binary(">", just_before, subtract(_T, _DT)))


def _ghk(*operands: s.Expression) -> s.Expression:
    """The Goldman-Hodgkin-Katz current for a permeability of 1 cm/s, in mA/cm2."""
    v, inside, outside, valence = operands
    x = divide(multiply(valence, v), multiply(THERMAL_VOLTAGE, add(s.Name("celsius"), 273.15)))
    outward = multiply(inside, call("exprelr", unary("-", x)))
    flux = subtract(outward, multiply(outside, call("exprelr", x)))
    return multiply(multiply(1e-3 * FARADAY, valence), flux)


def _primitive(name: str) -> tuple[int, Formula]:
    arity = {"atan2": 2, "fmod": 2, "min": 2, "max": 2, "select": 3}.get(name, 1)
    return arity, lambda *operands: call(name, *operands)


#: The number of arguments and the meaning of each function without effects.
PURE: dict[str, tuple[int, Formula]] = {name: _primitive(name) for name in FUNCTIONS} | {
    "abs": _primitive("fabs"),
    "fmin": _primitive("min"),
    "fmax": _primitive("max"),
    "pow": (2, lambda a, b: binary("^", a, b)),
    "log10": (1, lambda x: divide(call("log", x), math.log(10))),
    "step_right": (1, lambda x: binary(">=", x, 0)),
    "step_left": (1, lambda x: binary(">", x, 0)),
    "step": (1, lambda x: multiply(0.5, add(binary(">=", x, 0), binary(">", x, 0)))),
    "signum": (1, lambda x: subtract(binary(">", x, 0), binary("<", x, 0))),
    "sigmoid": (1, lambda x: divide(1, add(1, call("exp", unary("-", x))))),
    "relu": (1, lambda x: call("max", x, 0)),
    "safeinv": (1, lambda x: divide(1, call("select", _is_tiny(x), 2.0**-52, x))),
    "at_time": (1, _at_time),
    "nrn_ghk": (4, _ghk),
}
#: Those whose meaning mentions an argument twice.
REPEATING = ("step", "signum", "safeinv", "at_time", "nrn_ghk")


def _is_tiny(x: s.Expression) -> s.Expression:
    return binary("<=", call("fabs", x), 2.0**-53)


def _normal(
    z: s.Expression, mean: s.Expression | float = 0, sd: s.Expression = ONE
) -> s.Expression:
    return add(mean, multiply(sd, z))


def _exponential(u: s.Expression, mean: s.Expression = ONE) -> s.Expression:
    return multiply(mean, unary("-", call("log", u)))


def _uniform(
    u: s.Expression, low: s.Expression | float = 0, high: s.Expression = ONE
) -> s.Expression:
    return add(low, multiply(subtract(high, low), u))


#: For each random function: the deviate that it starts from, its numbers of arguments, and its
#: value. Those named random_* take a RANDOM variable first.
RANDOM: dict[str, tuple[str, tuple[int, ...], Formula]] = {
    "normrand": ("draw_normal", (2,), _normal),
    "scop_random": ("draw_uniform", (0, 1), lambda u, *ignored: u),
    "exprand": ("draw_uniform", (1,), _exponential),
    "random_normal": ("draw_normal", (0, 2), _normal),
    "random_uniform": ("draw_uniform", (0, 2), _uniform),
    "random_dpick": ("draw_uniform", (0,), _uniform),
    "random_negexp": ("draw_uniform", (0, 1), _exponential),
}
DRAWS = ("draw_normal", "draw_uniform")

#: Calls that are left out, and why. Loading a file warns of them.
WITHOUT_EFFECT = {
    "printf": "printf prints nothing",
    "set_seed": "set_seed has no effect; pass seed= to the group",
    "random_setids": "random_setids has no effect; pass cell_ids= and site_ids= to the group",
}


def draw_counter(stream: int) -> str:
    """The hidden variable that counts a site's draws from one stream."""
    return f"draws.{stream}.count"
