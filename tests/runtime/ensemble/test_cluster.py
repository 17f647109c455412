"""Ensembles on a real Dask scheduler and worker processes, all on loopback."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import epigen
from epigen.runtime.ensemble.cluster import Cluster

distributed = pytest.importorskip("distributed")

MODEL = """
time 0 to 100
dim town = labels("people.csv", "town")
compartments S, I, R over town
param people[town] = table("people.csv", "count")
param beta = 0.3 ~ uniform(0.2, 0.5)
param gamma = 0.1
S -> I @ beta * sum(I) / sum(people)
I -> R @ gamma
at 30: S -> R @ 0.2
init S = people
init I = 3
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Its files are gone, so no worker can read them."""
    folder = tmp_path_factory.mktemp("client")
    (folder / "people.csv").write_text("town,count\nhill,400\nport,700\n")
    (folder / "towns.epi").write_text(MODEL)
    loaded = epigen.load(folder / "towns.epi")
    shutil.rmtree(folder)
    return loaded


@contextlib.contextmanager
def scheduler():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def worker(address, folder):
    """A process with a working folder and a cache of its own."""
    arguments = [address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
    arguments += ["--dashboard-address", "127.0.0.1:0", "--local-directory", folder]
    process = subprocess.Popen(
        [sys.executable, "-m", "distributed.cli.dask_worker", *arguments],
        cwd=folder,
        env={**os.environ, "EPIGEN_CACHE": str(folder / "cache")},
        stderr=subprocess.DEVNULL,
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A client, and each worker's process by its folder."""
    with scheduler() as client, contextlib.ExitStack() as stack:
        folders = [tmp_path_factory.mktemp("worker") for _ in range(2)]
        workers = {
            folder: stack.enter_context(worker(client.scheduler.address, folder)) for folder in folders
        }
        client.wait_for_workers(2, timeout=120)
        yield client, workers


def test_workers_compile_once_each_and_give_the_results_of_one_machine(model, cluster):
    client, workers = cluster
    runs, here = (
        model.ensemble(n=500, seed=1, cluster=client.scheduler.address),
        model.ensemble(n=500, seed=1),
    )
    np.testing.assert_array_equal(runs["I"], here["I"])
    assert runs.events == here.events and repr(runs) == repr(here)
    assert [len(list(folder.glob("cache/epigen_*/"))) for folder in workers] == [1, 1]


def test_a_cluster_streams_to_a_file_and_reports_failed_runs(model, cluster, tmp_path, monkeypatch):
    values = {"gamma": np.where(np.arange(40) == 33, np.nan, np.linspace(0.05, 0.2, 40))}
    monkeypatch.setattr("epigen.runtime.ensemble.ensemble._STREAMED_BYTES", 0)
    with pytest.warns(epigen.EpigenWarning, match="run 33: gamma is not finite"):
        model.ensemble(values, cluster=cluster[0], output=tmp_path / "runs.nc")
        here = model.ensemble(values)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "runs.nc")["I"], here["I"])


def test_a_worker_with_another_version_is_refused(model, cluster, monkeypatch):
    monkeypatch.setattr("epigen.runtime.ensemble.cluster._release", lambda: "0.0.0")
    with pytest.raises(epigen.RunError, match=r"and this is 0\.0\.0"):
        model.ensemble(n=8, cluster=cluster[0])


def test_a_task_that_raises_a_timeout_is_an_error(cluster):
    def give_up(shared, item, progress):
        raise TimeoutError("the disk did not answer")

    with pytest.raises(epigen.RunError, match="TimeoutError: the disk did not answer"):
        list(Cluster(cluster[0], 20).map(give_up, None, range(3)))


def test_what_tasks_share_is_sent_once_and_then_dropped(cluster, monkeypatch):
    client = cluster[0]
    submitted = []
    submit = client.submit

    def counting(*call, **options):
        submitted.extend(len(part) for part in call if isinstance(part, bytes))
        return submit(*call, **options)

    monkeypatch.setattr(client, "submit", counting)
    sizes = Cluster(client, 20).map(lambda shared, item, progress: len(shared), bytes(2_000_000), range(64))
    assert list(sizes) == [2_000_000] * 64
    assert sum(submitted) < 10_000
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not [name for names in plugins.values() for name in names if name.startswith("epigen")]


def during(monkeypatch, action):
    """Calls `action(done)` in place of the progress bar."""
    bar = contextlib.nullcontext(lambda done, total: action(done))
    monkeypatch.setattr("epigen.report.text.progress.progress_bar", lambda what: bar)


def test_a_cluster_can_be_used_again_after_ctrl_c(model, cluster, monkeypatch):
    def interrupt(done):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        during(patch, interrupt)
        model.ensemble(n=500, cluster=cluster[0])
    assert len(model.ensemble(n=9, cluster=cluster[0].cluster)) == 9


def test_a_killed_worker_loses_nothing(model, cluster, monkeypatch):
    client, workers = cluster
    here, victim = model.ensemble(n=2000, seed=2), next(iter(workers.values()))
    during(monkeypatch, lambda done: done > 500 and victim.kill())
    runs = model.ensemble(n=2000, seed=2, cluster=client.scheduler.address)
    assert victim.poll() is not None and len(client.nthreads()) == 1
    np.testing.assert_array_equal(runs["I"], here["I"])


def test_a_local_cluster_is_started_and_stopped_and_leaves_the_environment_as_it_was(model, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    before = dict(os.environ)
    runs = model.ensemble(n=20, seed=1, cluster="local", threads=1)
    assert dict(os.environ) == before
    np.testing.assert_array_equal(runs["I"], model.ensemble(n=20, seed=1)["I"])


INTERRUPTED = """
import multiprocessing, os, signal, sys, threading, time, epigen.cli

def press_ctrl_c():
    while not multiprocessing.active_children():
        time.sleep(0.01)
    time.sleep(0.1)
    os.killpg(0, signal.SIGINT)

threading.Thread(target=press_ctrl_c, daemon=True).start()
sys.argv = "epigen ensemble seird --vary k=uniform(0.1,1) --cluster local --threads 1".split()
epigen.cli.main()
"""


def test_ctrl_c_while_local_workers_start_is_one_line():
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED],
        capture_output=True,
        text=True,
        timeout=120,
        start_new_session=True,  # so that its group holds only itself and its workers
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (130, "interrupted\n")


@pytest.mark.parametrize("listens", [False, True], ids=["closed", "silent"])
def test_an_unreachable_cluster_is_a_clear_error(model, monkeypatch, listens):
    monkeypatch.setattr("epigen.runtime.ensemble.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listens:
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        with pytest.raises(epigen.RunError, match=f"cannot reach the cluster {address}"):
            model.ensemble(n=8, cluster=address)


def test_a_cluster_without_workers_is_a_clear_error(model, monkeypatch):
    monkeypatch.setattr("epigen.runtime.ensemble.cluster._NO_WORKER_SECONDS", 0)
    with scheduler() as client, pytest.raises(epigen.RunError, match="has no workers"):
        model.ensemble(n=8, cluster=client.scheduler.address)
