"""Clusters that lose their workers, or lack X-Sifter."""

import json
import logging
import socket
import subprocess
import sys
import time
import traceback
from contextlib import contextmanager

import pytest
from astropy.table import Table

from xsifter import InputError, batch
from xsifter.batch import cluster, resuming

pytestmark = pytest.mark.slow


@pytest.fixture
def fields(write_field, tmp_path):
    return [write_field(tmp_path / f"f{seed}", seed=seed) for seed in (1, 2, 3, 4)]


@pytest.fixture
def retiring(threads, monkeypatch):
    """A cluster whose only worker leaves when the first result is in."""
    real, calls = resuming.time_left, []

    def time_left(seconds, **kwargs):
        if seconds and not calls:
            calls.append(threads.scale(0))
        return real(seconds, **kwargs)

    monkeypatch.setattr(resuming, "time_left", time_left)
    monkeypatch.setattr(cluster, "POLL", 0.1)
    monkeypatch.setattr(cluster, "COLLECT", 1.0)
    return threads


def test_with_no_worker_left_it_says_so_and_stops_with_its_results_merged(fields, retiring, tmp_path, caplog):
    with pytest.raises(InputError, match=r"no worker is left.*merged results of [123] of 4"):
        batch.run(fields, tmp_path / "out", scheduler=retiring, wait=2, report=False)
    assert "has no worker; waiting up to 2 s" in caplog.text
    status = Table.read(tmp_path / "out/status.parquet")
    done = status["STATUS"] == "done"
    assert all("no worker is left" in reason for reason in status["REASON"][~done])
    assert set(Table.read(tmp_path / "out/sources.fits")["OBS_ID"]) == set(status["OBS_ID"][done])


def test_a_worker_that_comes_in_time_finishes_the_batch(fields, retiring, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(cluster, "RESTART", 0.2)
    monkeypatch.setattr(cluster.log, "warning", lambda *_: retiring.scale(1))
    with caplog.at_level(logging.INFO, "xsifter"):
        status = batch.run(fields, tmp_path / "out", scheduler=retiring, report=False)
    assert list(status["STATUS"]) == ["done"] * 4
    (record,) = (record for record in caplog.records if record.getMessage() == "Searched 3 of 4 observations")
    assert record.time_left.startswith("; about")


@contextmanager
def dask_process(role, *arguments, has_xsifter=True):
    program = f"import sys; from distributed.cli.dask_{role} import main; "
    program += "main()" if has_xsifter else "sys.modules['xsifter'] = None; main()"
    options = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    command = [sys.executable, "-c", program, *options, *arguments]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def scheduler_process(file, **options):
    with dask_process("scheduler", "--port", "0", "--scheduler-file", file, **options) as process:
        while not (file.exists() and file.read_text().endswith("}")):
            assert process.poll() is None
            time.sleep(0.05)
        yield process, json.loads(file.read_text())["address"]


def test_a_scheduler_without_xsifter_is_named(fields, tmp_path):
    with (
        scheduler_process(tmp_path / "scheduler.json", has_xsifter=False) as (_, address),
        pytest.raises(InputError, match=r"scheduler cannot import X-Sifter.*install"),
    ):
        batch.run(fields, tmp_path / "out", scheduler=address)


def test_a_worker_without_xsifter_is_named(fields, threads, tmp_path):
    with dask_process("worker", threads.scheduler_address, "--no-nanny", has_xsifter=False):
        threads.wait_for_workers(2, timeout=120)
        with pytest.raises(InputError, match=r"worker cannot import X-Sifter.*install"):
            batch.run(fields, tmp_path / "out", scheduler=threads.scheduler_address)


def test_a_lost_scheduler_ends_the_batch_in_one_line(fields, tmp_path, monkeypatch, caplog):
    with scheduler_process(tmp_path / "scheduler.json") as (process, address):
        monkeypatch.setattr(cluster, "RESTART", 0.0)
        monkeypatch.setattr(cluster.log, "warning", lambda *_: process.kill())
        with pytest.raises(InputError, match=r"scheduler was lost.*0 of 4"):
            batch.run(fields, tmp_path / "out", scheduler=address)
    assert len(Table.read(tmp_path / "out/status.fits")) == 4
    assert "Traceback" not in caplog.text


def test_a_script_without_the_main_guard_gets_one_error_that_names_it(fields, tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import sys, xsifter.batch\nxsifter.batch.run(*sys.argv[1:], workers=2)\n")
    run = subprocess.run(
        [sys.executable, script, fields[0], tmp_path / "out"], capture_output=True, text=True
    )
    assert run.returncode == 1 and run.stderr.count("Traceback") == 1
    assert 'if __name__ == "__main__":' in run.stderr.splitlines()[-1] and "another run" not in run.stderr


def test_a_job_that_raises_fails_alone(threads):
    with cluster.Cluster(threads, workers=None, wait=None) as connected:
        outcomes = dict(connected.outcomes(lambda number: 1 / number, [0, 2]))
    assert outcomes[2] == 0.5 and str(outcomes[0]).startswith("0: ")
    assert "ZeroDivisionError" in str(outcomes[0])


@pytest.mark.parametrize("scheme", ["tcp://", ""])
def test_a_password_in_the_schedulers_address_is_not_shown(fields, tmp_path, scheme, caplog):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"{scheme}alice:hush@127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=rf"^{scheme}127.0.0.1:\d+: no Dask scheduler") as raised:
            batch.run(fields, tmp_path / "out", scheduler=address)
    assert "hush" not in "".join(traceback.format_exception(raised.value)) + caplog.text
