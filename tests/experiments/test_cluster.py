"""Real processes, all on loopback."""

import concurrent.futures
import contextlib
import json
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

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


def test_a_scheduler_outlives_the_loss_of_a_worker(tmp_path, config, undisturbed):
    contact, out = tmp_path / "scheduler.json", tmp_path / "out"
    with concurrent.futures.ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        scheduler = ("dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", contact)
        stack.enter_context(running(*scheduler))
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        worker = ("dask", "worker", address, *LOOPBACK, "--no-nanny", "--nthreads", 2)
        worker += ("--local-directory", tmp_path)
        # Alone, it is sure to hold unfinished solves when it dies.
        with running(*worker):
            table = pool.submit(ij.sweep, config, out, scheduler=address)
            wait_for(lambda: len(pieces(out)) >= 3 or table.done())
        assert len(pieces(out)) < len(undisturbed)
        stack.enter_context(running(*worker))
        np.testing.assert_array_equal(table.result(timeout=300).gain, undisturbed.gain)


def test_a_scheduler_that_does_not_answer_is_named(config, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"cannot reach a Dask scheduler at {address}"):
            ij.sweep(config, scheduler=address)


def test_solves_that_kill_every_worker_become_errors():
    future = mock.Mock(**{"result.side_effect": distributed.KilledWorker("key", None, 3)})
    assert [result["status"] for result in cluster._results(future, 2)] == ["error"] * 2


def test_a_worker_of_another_version_refuses(monkeypatch):
    job = cluster._Job([])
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
