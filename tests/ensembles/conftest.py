import contextlib
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="package", autouse=True)
def stop_workers():
    yield
    from joblib.externals.loky import get_reusable_executor

    get_reusable_executor().shutdown(kill_workers=True)


@pytest.fixture
def default_brian(fresh_brian):
    """Spare the workers from importing Brian2 only to take over the test suite's settings."""
    if brian2 := sys.modules.get("brian2"):
        brian2.prefs.codegen.target = "auto"


@contextlib.contextmanager
def local_cluster(workers):
    distributed = pytest.importorskip("distributed")
    with (
        # By default the cluster gives up on a worker that is slow to restart.
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={
                "dashboard": False,
                "dashboard_address": "127.0.0.1:0",
                "allowed_failures": 0,
            },
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield cluster, client


@pytest.fixture(scope="package")
def dask_client():
    """Two worker processes on loopback. When one dies, a single thread is left for a while."""
    with local_cluster(2) as (_, client):
        yield client


@pytest.fixture
def start_script(tmp_path):
    """Return a function that starts a script in `tmp_path`, in a process group of its own."""
    processes = []

    def start(source, *arguments, **variables):
        path = tmp_path / "script.py"
        path.write_text(textwrap.dedent(source))
        process = subprocess.Popen(
            [sys.executable, path, *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(ROOT), **variables},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, 9)
            process.communicate()


@pytest.fixture
def run_script(start_script):
    """Return a function that runs a script to its end and returns what it printed."""

    def run(source, *arguments, **variables):
        process = start_script(source, *arguments, **variables)
        output, errors = process.communicate(timeout=300)
        assert process.returncode == 0, errors
        return output

    return run
