"""Each public class and function has an example, which prints what it says."""

import doctest
import importlib
from pathlib import Path

import brian2
import numpy as np
import pytest
from matplotlib import pyplot

import brian2_dca as dca
from tests.test_layout import PUBLIC

NAMES = {name: value for name, value in vars(brian2).items() if not name.startswith("_")}
DOCUMENTED = {
    name: member
    for module, names in PUBLIC.items()
    for name in names.split()
    if callable(member := getattr(importlib.import_module(module), name))
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_example(name, tmp_path, monkeypatch):
    if name == "from_neuron":
        pytest.importorskip("neuron")
    monkeypatch.chdir(tmp_path)
    names = NAMES | {"dca": dca, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, names, name, None, None)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    pyplot.close("all")
    assert attempted and not failed, "".join(report)
