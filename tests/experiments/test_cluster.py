"""Real processes, all on loopback."""

import concurrent.futures
import contextlib
import json
import logging
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import isacjax as ij

pytest.importorskip("distributed")

import distributed
import psutil

from isacjax.experiments import cluster

DRAWS = 20
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(autouse=True)
def shared_caches(monkeypatch, tmp_path_factory):
    """Spare each new process the work of compiling what an earlier one did."""
    caches = tmp_path_factory.getbasetemp()
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(caches / "xla"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if sys.dont_write_bytecode:
        monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(caches / "bytecode"))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    text = (Path(__file__).parent / "samples" / "small.toml").read_text()
    path = tmp_path_factory.mktemp("config") / "sweep.toml"
    path.write_text(text.replace("draws = 2", f"draws = {DRAWS}").replace("-20, ", ""))
    return path


@pytest.fixture(scope="module")
def undisturbed(config):
    return ij.sweep(config)


@contextlib.contextmanager
def running(*arguments):
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)]) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def pieces(folder):
    return {path.name: path.read_text() for path in folder.glob("pieces/[!.]*.json")}


def test_a_killed_sweep_resumes_on_two_workers(tmp_path, config, undisturbed):
    with running("isacjax", "sweep", config, "--out", tmp_path) as process:
        wait_for(lambda: len(pieces(tmp_path)) >= 3 or process.poll() is not None)
    before = pieces(tmp_path)
    assert 3 <= len(before) < len(undisturbed)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        resumed = pool.submit(ij.sweep, config, tmp_path, workers=2)
        wait_for(lambda: len(pieces(tmp_path)) > len(before) or resumed.done())
        addresses = set()
        for own in (psutil.Process(), *psutil.Process().children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                addresses |= {link.laddr.ip for link in own.net_connections()}
    assert addresses == {"127.0.0.1"}
    np.testing.assert_array_equal(resumed.result().gain, undisturbed.gain)
    assert before.items() <= pieces(tmp_path).items()


def test_a_sweep_outlives_one_worker_and_ends_without_any(
    tmp_path, config, undisturbed, monkeypatch
):
    contact, out = tmp_path / "scheduler.json", tmp_path / "out"

    # No worker can import this, so it must travel whole.
    def own(key, elements, antennas, users):
        return ij.paper_problem(key, elements, antennas, users)

    with concurrent.futures.ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        scheduler = ("dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", contact)
        stack.enter_context(running(*scheduler))
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        worker = ("dask", "worker", address, *LOOPBACK, "--no-nanny", "--nthreads", 2)
        worker += ("--local-directory", tmp_path)
        table = pool.submit(ij.sweep, config, out, scenario=own, scheduler=address)
        # Alone, each is sure to hold an unfinished solve when it dies.
        for _ in range(2):
            with running(*worker):
                enough = len(pieces(out)) + 3
                wait_for(lambda enough=enough: len(pieces(out)) >= enough or table.done())
        monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 0.5)
        with pytest.raises(ConnectionError, match=r"no Dask worker has been alive.*resumes"):
            table.result(timeout=60)
    before = pieces(out)
    assert 6 <= len(before) < len(undisturbed)
    np.testing.assert_array_equal(ij.sweep(config, out, scenario=own).gain, undisturbed.gain)
    assert before.items() <= pieces(out).items()


def test_workers_that_stay_paused_end_the_sweep(config, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 0.5)
    with distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        memory_limit="1 MB",
        silence_logs=logging.CRITICAL,
    ) as local:
        wait_for(lambda: not local.scheduler.running)
        with pytest.raises(ConnectionError, match="paused, short of memory"):
            ij.sweep(config, scheduler=local.scheduler_address)


def test_a_scheduler_that_does_not_answer_is_named(config, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"cannot reach a Dask scheduler at {address}"):
            ij.sweep(config, scheduler=address)


def test_a_worker_of_another_version_refuses(monkeypatch):
    job = cluster._Job(None)
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(ValueError, match=r"isacjax 0\.0\.1"):
        job()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be"),
        ({"scheduler": 8786}, "scheduler must be an address"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:0"}, "not both"),
    ],
)
def test_wrong_cluster_options_are_named(config, options, message):
    with pytest.raises(ValueError, match=message):
        ij.sweep(config, **options)
