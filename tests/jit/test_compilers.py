"""What is compiled once, or by another process, is still the right code."""

import ast

import numba
import psutil
import pytest

from brian2_dca.jit import inline, kernel, libraries, outline
from brian2_dca.jit.intrinsics import rarely_called
from tests.jit.conftest import printed

PROBE = """
import ctypes
import numpy as np
from numba.extending import overload
from brian2_dca.jit import INLINE_OPTIONS, inline, kernel, outline
from brian2_dca.jit.intrinsics import rarely_called

def times(factor):
    @outline
    def scale(x):
        rarely_called()
        return factor * x
    return scale

twice, thrice, CHOSEN = times(2), times(3), []
LARGE = np.arange(10**6) * 5  # Numba compiles its address in

@inline
def doubled(x):
    return twice(x)

@inline
def tripled(x):
    return thrice(x)

@inline
def looked_up(x):
    return LARGE[x]

def chosen(x):
    raise TypeError

overload(chosen, jit_options=INLINE_OPTIONS)(lambda x: CHOSEN[0])

@inline
def by_choice(x):
    return chosen(x)

@kernel
def put(out):
    out[0] = doubled(21)
    return 0
"""
CHOICE = "from brian2_dca.probe import CHOSEN\nCHOSEN.append(lambda x: x + {})"
#: Runs a statement, and prints its `result` with the functions that this process has compiled.
SCRIPT = """
import os, sys
from numba.core import event
from brian2_dca import choice
from brian2_dca.jit import ahead, libraries
from brian2_dca.jit.calls import Call, compile_ahead, play_once
from brian2_dca.probe import *
ahead.check_threads, libraries.LONGEST_INLINED = lambda _: 2, 0
with event.install_recorder("numba:run_pass") as passes:
    exec(sys.argv[1])
print((result, {x.data["qualname"] for _, x in passes.buffer}))
"""


@pytest.fixture
def outcome(launch, tmp_path):
    (tmp_path / "brian2_dca/probe.py").write_text(PROBE)
    (tmp_path / "brian2_dca/choice.py").write_text(CHOICE.format(1))
    return lambda statement: ast.literal_eval(printed(launch(SCRIPT, statement)))


def of_seven(expression):
    return f"result = kernel(lambda x: {expression})(7)"


def test_helpers_of_two_processes_meet_in_a_third_and_are_not_compiled_again(outcome):
    """Their callees have one name and one signature, and Numba gives them one number."""
    result, compiled = outcome(of_seven("doubled(x)"))
    assert result == 14 and "doubled" in compiled
    assert outcome(of_seven("tripled(x)"))[0] == 21
    assert outcome(of_seven("100*doubled(x) + tripled(x)")) == (1421, {"<lambda>"})


def test_a_helper_is_not_kept_beyond_an_address_or_a_file_that_it_does_not_import(
    outcome, tmp_path
):
    statement = of_seven("100*looked_up(x) + by_choice(x)")
    assert outcome(statement)[0] == 3508
    result, compiled = outcome(statement)
    assert result == 3508 and compiled == {"<lambda>", "looked_up"}
    (tmp_path / "brian2_dca/choice.py").write_text(CHOICE.format(2))
    assert outcome(statement)[0] == 3509


@outline
def innermost(x):
    rarely_called()
    return x + 1


@outline
def middle(x):
    rarely_called()
    return 2 * innermost(x)


@inline
def outermost(x):
    return middle(x) + innermost(x)


@pytest.mark.parametrize("compiled", [kernel, numba.njit])
def test_any_caller_gets_all_helpers_that_stay_out_of_line(compiled, monkeypatch):
    monkeypatch.setattr(libraries, "LONGEST_INLINED", 0)
    assert compiled(lambda x: outermost(x) + middle(x + 1))(3) == 12 + 10


AHEAD = """
out = np.zeros(1, dtype=int)
{}
call = compile_ahead(Call(put, (out,)))
{}
play_once([call])
result = int(out[0])
"""


@pytest.mark.parametrize(
    ("before", "after", "is_compiled_here"),
    [
        ("", "", False),
        ("", "(child,) = ahead._under_way.values(); child.kill()", True),
        ("sys.executable = os.path.abspath('python')", "", True),
        ("ahead.check_threads = lambda _: 1", "", True),
        ("os.environ['BRIAN2_DCA_CACHE_MB'] = '0'", "assert not ahead._under_way", True),
    ],
    ids=["arrives", "killed", "cannot start", "one core", "no cache"],
)
def test_a_kernel_comes_from_the_second_process_or_else_from_this_one(
    outcome, before, after, is_compiled_here
):
    result, compiled = outcome(AHEAD.format(before, after))
    assert result == 42 and ("put_entry" in compiled) == is_compiled_here


def test_the_second_process_ends_with_the_first(outcome):
    start = "compile_ahead(Call(put, (np.zeros(1),)))"
    child, _ = outcome(f"{start}; (result,) = (x.pid for x in ahead._under_way.values())")
    assert not psutil.pid_exists(child)
