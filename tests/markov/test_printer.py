"""A conversion is left out only where it would change nothing."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from brian2_dca.markov.printer import as_real

NAMES = {"np": np, "n": np.int64(3), "m": SimpleNamespace(known_x=np.float64(2), value_k=5)}
CODE = st.recursive(
    st.sampled_from(["2", "0.5", "True", "n", "m.known_x", "m.value_k", "np.float64(n)"]),
    lambda x: (
        st.builds("({} {} {})".format, x, st.sampled_from("+-*<"), x)
        | st.builds("(- (1 * {}))".format, x)
        | st.builds("np.int64({})".format, x)
    ),
).filter(lambda code: "-" not in code or "<" not in code)  # NumPy subtracts no booleans


@given(CODE)
def test_the_result_is_a_double_of_the_same_value(code):
    value = eval(as_real(code), dict(NAMES))
    assert isinstance(value, float) and value == eval(code, dict(NAMES))


def test_a_double_is_not_converted_again():
    assert "float64" not in as_real("(1 / m.known_x) * (- 1)")
