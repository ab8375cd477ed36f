"""Workers that come late, and callers that go early."""

import sys
import threading
import time

import joblib
import psutil
import pytest

from brian2_dca import ensemble
from tests.ensembles.conftest import local_cluster

pytestmark = pytest.mark.usefixtures("default_brian")


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_cluster_that_starts_empty_and_grows_is_used_in_full(tmp_path, capsys):
    ballast = bytes(10**5)

    def trial(seed):
        from distributed import get_worker

        (tmp_path / get_worker().id).touch()
        if len(list(tmp_path.iterdir())) < 3:
            time.sleep(0.5)
        return seed + ballast[0]

    def grow():
        wait_until(lambda: client.futures)
        cluster.scale(1)
        wait_until(lambda: any(tmp_path.iterdir()))
        cluster.scale(3)

    with local_cluster(0) as (cluster, client), joblib.parallel_config("dask"):
        threading.Thread(target=grow, daemon=True).start()
        results = ensemble(trial, 300, seed=1, progress=False)
    assert results == results.seeds and len(list(tmp_path.iterdir())) == 3
    assert "waiting for the cluster's first worker" in capsys.readouterr().err


def test_workers_end_when_their_caller_is_killed(start_script, tmp_path):
    caller = start_script("""
        import os, pathlib, time
        from brian2_dca import ensemble

        def trial(seed):
            pathlib.Path(f"{os.getpid()}.pid").touch()
            time.sleep(1000)

        ensemble(trial, 2, n_jobs=3)
    """)
    wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
    workers = psutil.Process(caller.pid).children()
    caller.kill()

    def is_alive(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert len(workers) >= 3
    wait_until(lambda: not any(map(is_alive, workers)))
    caller.communicate()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_worker_ends_if_its_caller_was_killed_while_it_started(start_script):
    caller = start_script("import time; time.sleep(1000)")
    caller.kill()  # and nobody waits for it
    worker = start_script(f"""
        import time
        from brian2_dca.ensembles.dispatch import _end_with

        _end_with({caller.pid}, None, ())
        time.sleep(1000)
    """)
    _, errors = worker.communicate(timeout=60)
    assert worker.returncode == 1 and not errors
    caller.communicate()
