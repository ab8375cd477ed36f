import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import brian2_dca


@pytest.fixture
def launch(tmp_path):
    """Start scripts with an empty cache, on a copy of the package to which files can be added."""
    shutil.copytree(Path(brian2_dca.__file__).parent, tmp_path / "brian2_dca")

    def launch(script, *arguments, cache=tmp_path / "cache"):
        environment = os.environ | {"BRIAN2_DCA_CACHE": str(cache)}
        command = [sys.executable, "-B", "-c", script, *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes)

    return launch


def printed(process):
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output.strip()
