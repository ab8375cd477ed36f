"""The transition matrix of one step, exp(Q dt), for a gate and for a kinetic scheme."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from brian2_dca.jit import inline, outline
from brian2_dca.jit.intrinsics import unsigned
from brian2_dca.nmodl.channels.tables import SOURCE, TARGET, Workspace
from brian2_dca.rng.polynomials import expm1

#: The step is halved until no state is left more often than this, on average.
SHORT_STEP = 0.5
#: The terms after these add up to less than 2**-53 on such a step.
TERMS = 14


@outline
def gate_matrices(work: Workspace, link: int, subunits: int, dt: float, lanes: int) -> None:
    """Set `work.matrix` for a gate with several subunits, whose state is how many are open."""
    alpha, beta = work.rates[2 * link], work.rates[2 * link + 1]
    opens, closes, stays_closed, stays_open = (
        work.lanes[0],
        work.lanes[1],
        work.lanes[2],
        work.lanes[3],
    )
    for i in range(unsigned(lanes)):
        opens[i] = -expm1(-(alpha[i] + beta[i]) * dt)
    for i in range(unsigned(lanes)):
        total = alpha[i] + beta[i]
        time = opens[i] / total if total > 0.0 else 0.0
        opens[i], closes[i] = min(alpha[i] * time, 1.0), min(beta[i] * time, 1.0)
        stays_closed[i], stays_open[i] = 1.0 - opens[i], 1.0 - closes[i]
    # A row is the law of a sum of Bernoulli variables: convolve them one at a time.
    for source in range(subunits + 1):
        law = work.matrix[source]
        for i in range(unsigned(lanes)):
            law[0, i] = 1.0
        for subunit in range(subunits):
            no, yes = (closes, stays_open) if subunit < source else (stays_closed, opens)
            for k in range(subunit, -1, -1):
                lower, upper = law[k], law[k + 1]
                for i in range(unsigned(lanes)):
                    upper[i] = (upper[i] if k < subunit else 0.0) + lower[i] * yes[i]
                    lower[i] *= no[i]


@intrinsic
def combine_four(
    typing_context: Any, target: Any, j: Any, keep: Any, weight: Any, source: Any
) -> Any:
    """Set four entries from `j` on to weight * source, plus what they held if `keep`.

    Rows are too short for the compiler's own vector loops, which would leave them scalar.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), 4)
        pointers = []
        for k in (0, 4):
            data = context.make_array(signature.args[k])(context, builder, arguments[k]).data
            pointers.append(builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer()))
        weights = vector(ir.Undefined)
        for k in range(4):
            weights = builder.insert_element(weights, arguments[3], ir.IntType(32)(k))
        held, added = (builder.load(pointer, align=8) for pointer in pointers)
        added = builder.fmul(weights, added)
        builder.store(
            builder.select(arguments[2], builder.fadd(held, added), added), pointers[0], align=8
        )
        return context.get_dummy_value()

    return types.void(target, types.int64, types.boolean, types.float64, source), generate


@inline
def add_row(target: np.ndarray, weight: float, source: np.ndarray) -> None:
    for block in range(target.size >> 2):
        combine_four(target, 4 * block, True, weight, source)


@inline
def scale_row(target: np.ndarray, weight: float, source: np.ndarray) -> None:
    for block in range(target.size >> 2):
        combine_four(target, 4 * block, False, weight, source)


@inline
def normalise_rows(target: np.ndarray, source: np.ndarray, size: int) -> None:
    for a in range(size):
        total = 0.0
        for b in range(unsigned(size)):
            total += source[a, b]
        scale_row(target[a], 1.0 / total, source[a])


@outline
def scheme_matrix(
    work: Workspace, links: np.ndarray, rates: np.ndarray, size: int, dt: float
) -> None:
    """Set `work.squares[0]` by uniformisation of a short step and repeated squaring.

    No term is negative, so nothing cancels, and a rate of 1e-6 keeps its digits beside one of 1e9.
    """
    result, following, stay = work.squares[0], work.squares[1], work.single[0]
    for a in range(size):
        stay[a] = 0.0
    for k in range(len(links)):
        stay[links[k, SOURCE]] += rates[2 * k]
        stay[links[k, TARGET]] += rates[2 * k + 1]
    fastest = 0.0
    for a in range(size):
        fastest = max(fastest, stay[a])
    for a in range(size):
        stay[a] = fastest - stay[a]
    squarings = 0
    while fastest * dt > SHORT_STEP:
        dt *= 0.5
        squarings += 1

    # Horner's rule for exp((Q + fastest) dt); normalising the rows divides by exp(fastest dt).
    for a in range(size):
        for b in range(result.shape[1]):
            result[a, b] = 1.0 if a == b else 0.0
    for term in range(TERMS, 0, -1):
        h = dt / term
        for a in range(size):
            scale_row(following[a], stay[a] * h, result[a])
        for k in range(len(links)):
            source, target = unsigned(links[k, SOURCE]), unsigned(links[k, TARGET])
            add_row(following[source], rates[2 * k] * h, result[target])
            add_row(following[target], rates[2 * k + 1] * h, result[source])
        for a in range(size):
            following[a, a] += 1.0
        result, following = following, result
    normalise_rows(result, result, size)  # TERMS is even, so this is squares[0] again

    for _ in range(squarings):
        for a in range(size):
            scale_row(following[a], result[a, 0], result[0])
        for b in range(1, size):
            for a in range(size):
                add_row(following[a], result[a, b], result[b])
        normalise_rows(result, following, size)


@outline
def scheme_matrices(
    work: Workspace, links: np.ndarray, first_link: int, size: int, dt: float, lanes: int
) -> None:
    """Set `work.matrix` for a kinetic scheme. Neighbours with equal rates share the work."""
    rates = work.single[1]
    for i in range(lanes):
        changed = i == 0
        for k in range(2 * len(links)):
            rate = work.rates[2 * first_link + k, i]
            changed |= rate != rates[k]
            rates[k] = rate
        if changed:
            scheme_matrix(work, links, rates, size, dt)
        for a in range(size):
            for b in range(size):
                work.matrix[a, b, i] = work.squares[0, a, b]
