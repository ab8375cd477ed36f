"""Every example runs at a small size and draws something."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from matplotlib import image

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example(example, workplace):
    if example.stem == "from_neuron" and not find_spec("neuron"):
        pytest.skip("NEURON is not installed")
    command = [sys.executable, example, "--quick", "--output", "picture.png"]
    if example.stem == "retina_waves":
        command += ["--animation", "waves.gif"]
    result = subprocess.run(command, cwd=workplace, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert all(image.imread(workplace / name).std() > 0.02 for name in command[4::2])


def test_the_retina_is_the_same_in_standalone_mode(workplace):
    (example,) = (path for path in EXAMPLES if path.stem == "retina_waves")
    for name, options in [("a.png", []), ("b.png", ["--standalone"])]:
        command = [sys.executable, example, "--quick", "--output", name, *options]
        subprocess.run(command, cwd=workplace, check=True, capture_output=True)
    assert (image.imread(workplace / "a.png") == image.imread(workplace / "b.png")).all()
