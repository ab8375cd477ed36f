"""The shortened passes give what Numba's own would."""

import numba
import numpy as np

from brian2_dca.jit import inline, kernel, splice


@splice
def steps_to_one(n):
    steps = 0
    while n > 1:
        n, steps = 3 * n + 1 if n % 2 else n // 2, steps + 1
    return steps


@inline
def share(x, of=4):
    return x / of


def test_a_body_is_spliced_twice_into_each_of_two_kernels():
    for sign in (1, -1):

        def both(a, b, sign):
            return steps_to_one(a) + sign * steps_to_one(b)

        assert kernel(both)(27, 6, sign) == 111 + sign * 8


def test_one_call_has_its_own_answer_for_each_set_of_types():
    def mixed(x, y):
        pair = x, 0.5
        return x + y, x + 1, x + True, y * y, x // y, pair[0], pair[1], share(x), share(x, of=y)

    ours, numbas = kernel(mixed), numba.njit(mixed)
    for x, y in [(7, 2), (7.5, 2), (np.uint64(7), np.uint64(2)), (np.uint64(7), -2), (True, 2.0)]:
        assert repr(ours(x, y)) == repr(numbas(x, y))
    assert ours.nopython_signatures == numbas.nopython_signatures
