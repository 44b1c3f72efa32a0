"""Sweeps on workers that are unfit, or that go away. All servers listen on loopback only."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
from independent import scaled

import ocp

DURATIONS = np.linspace(0.2, 1.6, 16)


def test_threads_give_the_closed_form_and_leave_stderr_alone():
    before = sys.stderr
    with ThreadPoolExecutor(4) as pool:
        points = ocp.sweep(scaled(1), {"goal.duration": DURATIONS}, pool)
    assert [point.objective for point in points] == pytest.approx(1 / (1 - DURATIONS / 2), rel=1e-8)
    assert sys.stderr is before


def test_a_worker_of_another_version_is_refused(monkeypatch):
    class Elsewhere(Executor):
        def submit(self, function, *arguments):
            future = Future()
            with monkeypatch.context() as patch, pytest.raises(ocp.InputError) as raised:
                patch.setattr("ocp.tasks.remote.VERSION", "0.1")
                function(*arguments)
            future.set_exception(raised.value)
            return future

    with pytest.raises(ocp.InputError, match=r"a worker has feshbach-ocp 0\.1"):
        ocp.sweep(scaled(1), {"goal.duration": [1.0]}, Elsewhere())


def test_a_worker_without_the_package_and_a_scheduler_that_dies(tmp_path):
    if os.environ.get("OCP_REQUIRE_EXTRAS") != "1":
        pytest.importorskip("distributed")
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare" / "ocp.py").write_text("raise ModuleNotFoundError('No module named ocp')")
    bare, record = os.environ | {"PYTHONPATH": str(tmp_path / "bare")}, tmp_path / "map/sweep.jsonl"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    address = tmp_path / "scheduler.json"

    def start(*words, env=None, stderr=subprocess.DEVNULL):
        options = {"cwd": tmp_path, "env": env, "stdout": subprocess.DEVNULL, "text": True}
        process = subprocess.Popen([sys.executable, "-m", *words], stderr=stderr, **options)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    def until(happened, process):
        deadline = time.monotonic() + 200
        while not happened():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)

    with ExitStack() as stack:
        words = "distributed.cli.dask_scheduler", "--port", "0", "--scheduler-file", address
        scheduler = start(*words, *local, env=bare)  # it never has the package
        until(lambda: address.exists() and address.read_text().endswith("}"), scheduler)
        there = json.loads(address.read_text())["address"]
        work = "distributed.cli.dask_worker", there, "--no-nanny", "--nthreads", "1", *local
        sweep = "ocp", "sweep", "no_loss", "--vary", "goal.duration=0.2 s:2 s:3000", "--out", "map"

        unfit = start(*work, env=bare)
        first = start(*sweep, "--scheduler", there, stderr=subprocess.PIPE)
        messages = first.communicate(timeout=200)[1]
        assert (first.returncode, "on every worker" in messages) == (2, True)
        unfit.kill()

        start(*work)
        second = start(*sweep, "--scheduler", there, stderr=subprocess.PIPE)
        until(lambda: record.read_bytes().count(b"\n") > 1, second)
        before = record.read_bytes().rpartition(b"\n")[0]
        scheduler.kill()
        messages += second.communicate(timeout=200)[1]
    assert (second.returncode, "the scheduler has gone away" in messages) == (3, True)
    assert "Traceback" not in messages
    assert record.read_bytes().startswith(before)
