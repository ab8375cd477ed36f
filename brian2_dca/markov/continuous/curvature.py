"""Prints how long a linear condition is sure not to hold, from its gap, slope and curvature.

The slopes of the variables follow the same equations as the variables, less the constants. So where
all decay, the present slopes bound all later ones, and with them the curvature of any gap.
"""

import functools
import math
from collections.abc import Callable

from brian2_dca.events.intervals import Interval
from brian2_dca.jit import inline
from brian2_dca.markov.continuous.linear import NotLinear, right_side, slope_of, sum_of, terms_of
from brian2_dca.markov.continuous.motion import Motion
from brian2_dca.markov.expressions import Apply, Expression, State, varies
from brian2_dca.markov.printer import Lines
from brian2_dca.rng.polynomials import maximum, minimum, select


@inline
def highest(factor: float, ends: Interval) -> float:
    return factor * select(factor < 0.0, ends[0], ends[1])


@inline
def slopes(slope: float, growth: float, least_push: float, most_push: float) -> Interval:
    """Return the range of a variable's slope for all time, given that of its input's slope."""
    time, spread = -1.0 / growth, 0.0 if growth < 0.0 else math.inf
    return minimum(least_push * time, slope) - spread, maximum(most_push * time, slope) + spread


@inline
def first_touch(gap: float, slope: float, curvature: float, t: float) -> float:
    """Return when a parabola above a gap reaches 0, or else minus infinity."""
    curvature = maximum(curvature, 0.0) + 0.0  # which makes -0.0 positive
    root = math.sqrt(abs(slope * slope - 2.0 * curvature * gap))
    is_below = (gap < 0.0) | ((gap == 0.0) & (slope > 0.0))  # the second gives `t` itself
    # Each form of the root is free of cancellation for one sign of the slope.
    step = select(slope > 0.0, -2.0 * gap, root - slope) / select(
        slope > 0.0, slope + root, curvature
    )
    return select(is_below & (step >= 0.0), t + step, -math.inf)


class Curvature:
    """The code reads `own_x` and `t`, and holds for a neuron whose equations are all in force."""

    def __init__(self, motion: Motion) -> None:
        self.motion, self.equations = motion, motion.equations

    def lines(self) -> Lines:
        motion, lines = self.motion, self.motion.growths()
        for (name,) in motion.blocks:
            equation = self.equations[name]
            slope = f"scale_{name} * {motion.real(sum_of(right_side(equation)))}"
            inputs = [(motion.coefficient(x, name), x) for x, _ in equation.inputs]
            least = "".join(f" - highest(-({c}), slopes_{x})" for c, x in inputs)
            most = "".join(f" + highest({c}, slopes_{x})" for c, x in inputs)
            lines.append(f"slopes_{name} = slopes({slope}, growth_{name}, 0.0{least}, 0.0{most})")
        return lines

    def clear(self, node: Expression, show_fixed: Callable[[Expression], str]) -> str:
        """Return until when a condition does not hold. Raise NotLinear if it is not linear."""
        match node:
            case _ if not varies(node, self.equations):
                return f"select(bool({show_fixed(node)}), -math.inf, math.inf)"
            case Apply("and" | "or" as operation, parts):
                function = "maximum" if operation == "and" else "minimum"
                ends = [self.clear(part, show_fixed) for part in parts]
                return functools.reduce(lambda a, b: f"{function}({a}, {b})", ends)
            case Apply(">" | ">=" | "<" | "<=" as operation, parts):
                gap = Apply("-", parts if operation[0] == ">" else parts[::-1])
                slope, real = slope_of(gap, self.equations), self.motion.real
                terms = terms_of(slope, self.equations).items()
                bends = [
                    f"highest({real(x)}, slopes_{key.name})"
                    for key, x in terms
                    if isinstance(key, State)
                ]
                touch = f"first_touch({real(gap)}, {real(slope)}, {' + '.join(bends) or '0.0'}, t)"
                return f"select(is_in_force, {touch}, -math.inf)"
        raise NotLinear
