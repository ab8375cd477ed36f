"""Every example runs at a small size and draws something."""

import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import image

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example(example, tmp_path, request):
    target = request.config.getoption("--target")
    (tmp_path / "brian_preferences").write_text(f"codegen.target = {target!r}")
    command = [sys.executable, example, "--quick", "--output", "picture.png"]
    if example.stem == "retina_waves":
        command += ["--animation", "waves.gif"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert all(image.imread(tmp_path / name).std() > 0.02 for name in command[4::2])


def test_the_retina_is_the_same_in_standalone_mode(tmp_path):
    (example,) = (path for path in EXAMPLES if path.stem == "retina_waves")
    for name, options in [("a.png", []), ("b.png", ["--standalone"])]:
        command = [sys.executable, example, "--quick", "--output", name, *options]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert (image.imread(tmp_path / "a.png") == image.imread(tmp_path / "b.png")).all()
