"""A folder refuses a trial that has changed, and only that."""

import json
import re
import sys

import pytest

from brian2_dca import ensemble

SOURCE = """
import argparse, dataclasses, enum, functools, pathlib, threading, time
import networkx as nx, numpy as np, scipy.sparse
from brian2 import Equations, TimedArray, check_units, ms, mV

args = argparse.Namespace(size=10, jobs=1)
tau = 10 * ms
rest = -70 * mV
stimulus = TimedArray([1, 2] * mV, dt=1 * ms)
equations = Equations("dv/dt = (rest - v + stimulus(t) + bump(t)) / tau : volt")
weights = np.arange(5000.0)
matrix = scipy.sparse.csr_array(np.eye(3) * 2)
graph = nx.path_graph(4)
names = {"alpha", "beta", "gamma", "delta"}
lock = threading.Lock()
rare = [np.longdouble(1), np.ones(2, np.longdouble), np.ma.array([1, 2], mask=[0, 1])]
rare += [np.random.default_rng(1), enum.Enum("Kind", "a b").a, pathlib.Path("data"), np.sin]
t = began = ndmin = local = time.time()

@check_units(t=ms, result=mV)
def bump(t):
    return 3 * mV

@dataclasses.dataclass
class Model:
    gain: float = 1.5
    def respond(self):
        return self.gain + 4

model = Model(2.5)

@functools.cache
def helper(n):
    return n * 7 if n < 1 else helper(n - 1)

def make(offset):
    def trial(seed, power=2, *, scale):
        local = np.array([weights[k] for k in range(args.size)], ndmin=1)
        used = equations, matrix, graph, names, lock, rare
        if seed:
            local = local + offset
        return local.sum() + helper(1) + model.respond()
    return trial

trial = functools.partial(make(0.25), scale=9)
"""


def define(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["trial"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("results")
    ensemble(define(SOURCE), 1, seed=1, folder=path)
    return path


@pytest.fixture(autouse=True)
def fresh_brian():
    """Unlike the shared fixture, leave the settings as they were when the folder was filled."""


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("local + offset", "local - offset", "the code of make.<locals>.trial"),
        ("ndmin=1)", "subok=1)", "the code of make.<locals>.trial"),
        ("power=2", "power=3", "the code of make.<locals>.trial"),
        ("n * 7", "n * 8", "the code of helper"),
        ("gain + 4", "gain + 5", "the code of Model.respond"),
        ("3 * mV", "4 * mV", "the code of bump"),
        ("Model(2.5)", "Model(2.6)", "model"),
        ("make(0.25)", "make(0.5)", "offset"),
        ("scale=9", "scale=8", "the trial"),
        ("size=10", "size=11", "args.size"),
        ("tau = 10 * ms", "tau = 11 * ms", "tau"),
        ("tau = 10 * ms", "tau = 10 * mV", "tau"),
        ("[1, 2] * mV", "[1, 3] * mV", "stimulus"),
        ("rest - v", "rest - 2*v", "equations"),
        ("np.arange(5000.0)", "np.arange(5000.0); weights[2500] = 0", "weights"),
        ("np.eye(3) * 2", "np.eye(3) * 3", "matrix"),
        ("path_graph", "cycle_graph", "graph"),
        ("mask=[0, 1]", "mask=[1, 0]", "rare"),
        ("default_rng(1)", "default_rng(2)", "rare"),
        ('"gamma"', '"omega"', "names"),
    ],
)
def test_a_change_is_refused_by_name(old, new, named, folder):
    assert old in SOURCE
    with pytest.raises(ValueError, match=re.escape(f"(what differs: {named})")):
        ensemble(define(SOURCE.replace(old, new)), 1, seed=1, folder=folder)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("import argparse", "# A comment.\n\n\nimport argparse"),
        ("*, scale):", '*, scale):\n        """A docstring."""'),
        (
            "equations, matrix, graph, names, lock, rare",
            "(equations,\nmatrix,\ngraph, names, lock, rare)",
        ),
        ("local = local + offset", "local = (local\n+ offset)"),
        ("jobs=1", "jobs=2"),
        ("path_graph(4)", "path_graph(4); graph.degree, graph.adj; matrix.has_sorted_indices"),
        ("model = ", "def unrelated(): pass\nmodel = "),
    ],
)
def test_what_cannot_change_results_is_accepted(old, new, folder):
    assert old in SOURCE
    results = ensemble(define(SOURCE.replace(old, new)), 1, seed=1, folder=folder)
    assert results == [sum(range(10)) + 2.5 + 6.5]


def test_the_users_own_modules_count(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(module):
        (tmp_path / "my_model.py").write_text(module)
        trial = define("import my_model\ndef trial(seed): return my_model.answer()")
        try:
            return ensemble(trial, 1, seed=1, folder=tmp_path / "results")
        finally:
            del sys.modules["my_model"]

    assert run("K = 1\ndef answer(): return K") == run("K = L = 1\ndef answer(): return K") == [1]
    with pytest.raises(ValueError, match="what differs: K"):
        run("K = 2\ndef answer(): return K")


def test_identities_of_format_version_1_never_change(tmp_path):
    code = {
        (3, 11): "6d21e19d9b262d0b09378d5cc78f4ca2",
        (3, 12): "e1132ca666b9f1670f2e5c0a8af96601",
        (3, 13): "e1132ca666b9f1670f2e5c0a8af96601",
    }
    trial = define(
        "import numpy as np\n"
        "table, options = np.arange(3.0), {'on': True, 'names': {'a', 'b'}}\n"
        "def trial(seed, x=1): return table[x] * len(options)"
    )
    ensemble(trial, 1, folder=tmp_path)
    (parts,) = json.loads((tmp_path / "ensemble.json").read_text())["trial"]
    assert parts["the trial"] == "a05a16a120a8b9b1f05034a5559f3a1f"
    assert parts["table"] == "caf7a2bf8538d8f8ce71bbc7a09bdbe1"
    assert parts["options"] == "eaa3c702928a8365ae4c1b607035b651"
    if sys.version_info[:2] in code:
        assert parts["the code of trial"] == code[sys.version_info[:2]]


def test_another_process_recognises_the_trial(run_script):
    script = f"""{SOURCE}
from brian2_dca import ensemble

@dataclasses.dataclass
class Result:
    stamp: float

def stamped(seed):
    trial(seed)
    return Result(time.time())

(result,) = ensemble(stamped, 1, folder="results")
print(result, type(result) is Result)
"""
    first, second = (run_script(script, PYTHONHASHSEED=seed) for seed in "12")
    assert first == second and first.endswith("True\n")
