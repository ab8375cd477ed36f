import gc
import itertools
import os
import shutil
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

import brian2_dca as dca

os.environ["MPLBACKEND"] = "Agg"
#: Optimising Brian2's own code takes most of a build, and does not touch the kernels.
QUICK_BUILD = ["-w", "-O0", "-std=c++17"]

#: Most of the rest goes to reading these again for each of a program's files.
HEADERS = "algorithm cmath fstream iostream map random set string vector".split()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--target", default="numpy", help="Brian2's target: numpy or cython")


@pytest.fixture(scope="session")
def compiler_flags(tmp_path_factory):
    """GCC takes a precompiled header where its flags fit, and otherwise reads the header itself."""
    if not shutil.which("g++"):
        return QUICK_BUILD
    header = tmp_path_factory.mktemp("headers") / "standard.h"
    includes = "".join(f"#include <{name}>\n" for name in HEADERS)
    header.write_text(f"#ifdef __cplusplus\n{includes}#endif\n")
    subprocess.run(["g++", *QUICK_BUILD, "-x", "c++-header", header], check=True)
    return [*QUICK_BUILD, f"-include{header}"]


@pytest.fixture(autouse=True)
def fresh_brian(request, compiler_flags):
    """Give each test of a module that uses Brian2 an empty scope and the default time step."""
    # Each Brian2 run starts with a full garbage collection, which need not revisit old objects.
    gc.collect()
    gc.freeze()
    if brian2 := sys.modules.get("brian2"):
        brian2.prefs.codegen.target = request.config.getoption("--target")
        brian2.prefs.codegen.cpp.extra_compile_args = compiler_flags
        brian2.start_scope()
        brian2.defaultclock.dt = 0.1 * brian2.ms


@pytest.fixture
def workplace(tmp_path, request, compiler_flags):
    """A folder whose scripts get the tests' target, and spend no time optimising Brian2's C++."""
    (tmp_path / "brian_preferences").write_text(
        f"codegen.target = {request.config.getoption('--target')!r}\n"
        f"codegen.cpp.extra_compile_args = {compiler_flags}\n"
    )
    return tmp_path


@pytest.fixture(scope="session")
def load(tmp_path_factory):
    """Load a mechanism from its text, or from the bytes of its file."""
    folder, numbers = tmp_path_factory.mktemp("mod"), itertools.count()

    def load(text):
        path = folder / f"file{next(numbers)}.mod"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return dca.load_mechanism(path)

    return load


@pytest.fixture
def run():
    """Run objects in a new network. An error at its start comes without Brian2's wrapper."""
    b2 = sys.modules["brian2"]

    def run(milliseconds, *objects):
        network = objects[0] if isinstance(objects[0], b2.Network) else b2.Network(*objects)
        try:
            network.run(milliseconds * b2.ms, namespace={})
        except b2.BrianObjectException as error:
            raise error.__cause__ from None
        return network

    return run
