"""Imports follow the layers of docs/architecture.md, and the public names are the promised ones."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import brian2_dca

PACKAGE = Path(brian2_dca.__file__).parent
LAYERS = """checks internals progress storage model_files moved quantities space jit rng sampling
    events lattice reactions markov nmodl cable brian neuron analysis ensembles
    plotting cli __init__""".split()
FOLDERS = {
    "nmodl": "syntax analysis solvers codegen engine channels".split(),
    "brian": "step neurons mechanisms cells".split(),
}


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_imports_point_upwards():
    downwards = set()
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports_of(file):
            if top == "brian2_dca" and LAYERS.index(rest[0]) > LAYERS.index(layer):
                downwards.add((layer, rest[0]))
            assert top != "brian2" or layer == "brian", file
            assert top != "neuron" or layer == "neuron", file
    assert downwards == {("reactions", "plotting")}


@pytest.mark.parametrize("layer", FOLDERS)
def test_imports_point_upwards_within_a_layer(layer):
    folders = FOLDERS[layer]
    assert {file.parent.name for file in PACKAGE.glob(f"{layer}/*/*.py")} == set(folders)
    for file in PACKAGE.glob(f"{layer}/*/*.py"):
        later = folders[folders.index(file.parent.name) + 1 :]
        for name in imports_of(file):
            assert name[:2] != ["brian2_dca", layer] or name[2] not in later, (file, name)


def test_the_standalone_parts_do_not_import_brian2():
    script = """
import sys, brian2_dca as dca
dca.lattice, dca.sampling, dca.plotting, dca.ReactionNetwork, dca.localized_connectivity
dca.load_mechanism("hh"), dca.find_waves, dca.to_neo
assert dca.ensemble(lambda seed: 1, runs=2) == [1, 1]
sys.exit("brian2" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


PUBLIC = {
    "brian2_dca": """CableCell CableGroup LFPMonitor find_waves from_neuron
        spatial_connectivity to_neo
        CellGroup EnsembleError ExactNeuronGroup ExactPoissonGroup
        ExactPoissonInput ExactSpikeGeneratorGroup ExactSpikeMonitor ExactSynapses
        MarkovGroup Mechanism
        MechanismGroup MechanismSynapses NmodlError NmodlWarning ReactionNetwork ThreeRateGroup
        Transition ensemble lattice load_mechanism load_morphology load_sbml localized_connectivity
        mechanism_moments plotting reactions sampling""",
    "brian2_dca.lattice": "ContactProcess Epitaxy Lattice ReactionDiffusion load",
    "brian2_dca.plotting": "lattice mean_band morphology wave_animation wave_map wave_movie",
    "brian2_dca.reactions": "Event EventLimitError EventLog ReactionNetwork ReactionResult",
    "brian2_dca.sampling": """METHODS TooManyRatesError clear draw exponential make_alias_table
        make_sampler new_stream rate_of set_rate total_rate uniform""",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    manual = "".join(page.read_text("utf-8") for page in (PACKAGE.parent / "docs").glob("*.md"))
    for member in module.__all__:
        assert getattr(module, member) is not None and member in manual, member
