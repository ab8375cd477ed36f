"""The package under other tools, and under versions of Brian2 and Numba that lack something."""

import ast
import importlib
import os
import re
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import brian2 as b2
import numba
import pytest

import brian2_dca as dca
from brian2_dca.brian import step
from brian2_dca.internals import TESTED, require_names
from brian2_dca.jit import requirements
from tests.brian.neurons.support import error_of_run
from tests.brian.step.support import poisson_group
from tests.test_layout import PACKAGE, imports_of

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize(("package", "home"), [(b2, step), (numba, requirements)])
def test_a_missing_private_part_is_named_with_the_versions(package, home):
    module, names = next(iter(home.PRIVATE_PARTS.items()))
    version = f"{package.__name__} {package.__version__}; it is tested with"
    with pytest.raises(RuntimeError, match=f"_gone of {module}.*{version}"):
        require_names({module: f"{names} _gone"})
    with pytest.raises(RuntimeError, match=f"the module {module}_gone.*{version}"):
        require_names({f"{module}_gone": names})


def altered(monkeypatch, method, **changes):
    """Change the code of a method of `Network`, under Brian2's decorators."""
    waiting = [getattr(b2.Network, method)]
    while (function := waiting.pop()).__code__.co_qualname != f"Network.{method}":
        cells = (cell.cell_contents for cell in function.__closure__ or ())
        waiting += [x for x in cells if isinstance(x, types.FunctionType)]
    code = function.__code__
    renamed = {
        field: tuple(changes.get(x, x) for x in getattr(code, field))
        for field in ("co_varnames", "co_cellvars")
    }
    name = changes.get("name", code.co_qualname)
    monkeypatch.setattr(function, "__code__", code.replace(co_qualname=name, **renamed))


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        ("run", {"t_end": "stop"}, "variable t_end of Network.run"),
        ("run", {"name": "Network.go"}, "frame of Network.run"),
        ("before_run", {"all_objects": "items"}, "variable all_objects"),
        ("before_run", {"name": "Network.prepare"}, "frame of Network.before_run"),
        ("after_run", {"name": "Network.finish"}, "frame of Network.after_run"),
    ],
)
def test_a_run_that_cannot_be_read_is_refused(monkeypatch, method, changes, message):
    network = b2.Network(poisson_group(1, 1 * b2.Hz))
    altered(monkeypatch, method, **changes)
    assert re.search(f"{message}.*brian2 {b2.__version__}", str(error_of_run(network)))


def test_a_restore_that_cannot_be_read_is_refused(monkeypatch):
    network = b2.Network(poisson_group(1, 1 * b2.Hz))
    network.store()
    altered(monkeypatch, "restore", name="Network.load")
    with pytest.raises(RuntimeError, match="frame of Network.restore"):
        network.restore()


def test_numba_disable_jit_is_named():
    command = [sys.executable, "-c", "import brian2_dca as dca; dca.ReactionNetwork"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]


def test_type_checkers_see_each_public_name_in_its_home():
    imports = ast.walk(ast.parse(Path(dca.__file__).read_text()))
    seen = {
        alias.asname: getattr(importlib.import_module(node.module), alias.name)
        for node in imports
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    assert all(seen.get(name) is getattr(dca, name) for name in dca.__all__)


def test_the_dependencies_are_what_the_package_imports():
    def names(requirements):
        return {re.match(r"[\w-]+", x)[0].removeprefix("python-") for x in requirements}

    imported = {top for file in PACKAGE.rglob("*.py") for top, *_ in imports_of(file)}
    imported -= {*sys.stdlib_module_names, "brian2_dca", "distributed", "PIL"}
    optional = names(x for extra in PROJECT["optional-dependencies"].values() for x in extra)
    assert imported - optional == names(PROJECT["dependencies"])


def test_the_bounds_are_the_tested_versions():
    (oldest, newest), brian = TESTED["numba"], TESTED["brian2"][0]
    assert f"numba>={oldest},<0.{int(newest[2:]) + 1}" in PROJECT["dependencies"]
    assert f"brian2>={brian}" in PROJECT["dependencies"]
