"""A step is a list of calls, and Brian2's internals stay in one folder."""

import ast
from pathlib import Path

import brian2 as b2
import numpy as np
from brian2 import Hz

import brian2_dca as dca
from benchmarks.mechanisms import python_calls_a_step
from tests.brian.step.support import cell, leak_on, poisson_group

PACKAGE = Path(dca.__file__).parent


def test_ten_mechanisms_make_as_many_python_calls_as_one(run):
    def calls(mechanisms):
        host = cell()
        leaks = [leak_on(host, g=0.1 * b2.msiemens / b2.cm**2) for _ in range(mechanisms)]
        return python_calls_a_step(run(1, host, *leaks))

    assert calls(0) < calls(1) == calls(10)


def test_a_busy_group_with_monitors_makes_as_many_python_calls_as_a_quiet_one(run):
    def calls(rate, monitors):
        group = poisson_group(100, rate, dt=None)
        exact = [dca.ExactSpikeMonitor(group) for _ in range(monitors)]
        for monitor in exact:
            monitor._i.reserve(10**5), monitor._t.reserve(10**5)
        return python_calls_a_step(run(1, group, *exact))

    assert calls(0 * Hz, 0) == calls(1000 * Hz, 3) > 0


def test_each_order_has_its_place_in_the_schedule(run):
    host = cell()
    early, late = (dca.MechanismGroup("expsyn", host, order=k) for k in (0, 3))
    early.g = late.g = 1 * b2.uS
    seen = [b2.StateMonitor(x, "g", 0, when="after_groups", order=1) for x in (early, late)]
    run(0.1, host, early, late, *seen)
    np.testing.assert_allclose([x.g[0, 0] / b2.uS for x in seen], [np.exp(-0.05), 1])


def private_names(folder):
    for file in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            for name in (getattr(node, field, None) for field in ("attr", "name", "value")):
                if isinstance(name, str) and name.startswith("_") and not name.startswith("__"):
                    yield file, name


def test_brians_internals_are_used_in_one_folder_and_listed_in_the_manual():
    group = b2.NeuronGroup(1, "v : 1", threshold="True")
    synapses = b2.Synapses(group, group, on_pre="v += 1")
    samples = [
        group,
        group.variables,
        group.clock,
        synapses,
        synapses.pre,
        b2.Network(),
        b2.DEFAULT_FUNCTIONS["abs"],
    ]
    theirs = {name for x in samples for name in dir(x)} | {*group.variables, *synapses.variables}
    theirs -= {"_create_variables", "_variables"}  # our own classes have these names too
    uses = {(file, name) for file, name in private_names(PACKAGE / "brian") if name in theirs}
    assert uses and [(x.name, name) for x, name in uses if x.parent.name != "step"] == []
    users = {file for file, _ in uses}
    manual = (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8")
    assert [file.name for file in users if f"`{file.name}`" not in manual] == []
