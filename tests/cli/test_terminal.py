import logging
import os
import subprocess
import sys
import time
import warnings

import pytest

import xsifter
from xsifter.cli import terminal

log = logging.getLogger("xsifter")


def log_a_run():
    log.info("Reading")
    log.debug("a detail")
    log.info("Said once", extra={"notice": True})
    log.warning("Failed: [red]one")
    log.info("Fetching [bold]: 3 of 4", extra={"progress": (3, 4)})


def messages(text):
    return [line.split(" s  ")[1] for line in text.splitlines()]


def test_warnings_are_plain_lines_that_cannot_steer_the_terminal(capsys):
    with terminal.reporting():
        for _ in range(2):
            warnings.warn("OBJECT is \x1b[2J\nodd", xsifter.XSifterWarning, stacklevel=1)
    assert capsys.readouterr().err == "warning: OBJECT is  [2J odd\n"


def test_a_terminal_shows_each_step_and_its_count(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with terminal.reporting():
        log_a_run()
    shown = capsys.readouterr().err
    assert all(words in shown for words in ("Reading", "Failed: [red]one", "Fetching [bold]", "75%"))
    assert shown.count("Said once") == 1
    assert "a detail" not in shown


def test_a_log_gets_lines_during_a_silent_step(monkeypatch):
    monkeypatch.setattr(terminal, "LOG_INTERVAL", 0.01)
    printed = []
    monkeypatch.setattr("click.echo", lambda line, err: printed.extend(messages(line)))
    deadline = time.monotonic() + 60
    with terminal.reporting():
        log_a_run()
        while printed.count("Fetching [bold]: 3 of 4") < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
    assert printed.count("Fetching [bold]: 3 of 4") >= 3
    assert printed.count("Said once") == 1


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["Failed: [red]one"]),
        ({"verbose": True}, ["Reading", "a detail", "Said once", "Failed: [red]one"]),
        ({"quiet": True}, []),
    ],
)
def test_what_a_short_run_logs(capsys, monkeypatch, options, expected):
    monkeypatch.setattr(terminal, "LOG_INTERVAL", 3600)
    with terminal.reporting(**options):
        log_a_run()
    assert messages(capsys.readouterr().err) == expected


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["closed pipe", "full disk"])
def test_a_log_that_cannot_be_written_changes_neither_result_nor_status(events, tmp_path, trouble):
    if trouble == "closed pipe":
        reader, log_file = os.pipe()
        os.close(reader)
    elif sys.platform == "linux":
        log_file = os.open("/dev/full", os.O_WRONLY)
    else:
        pytest.skip("needs /dev/full")

    def status(input):
        script = "from xsifter.cli import main; main()"
        options = ["-o", tmp_path / "out", "--overwrite", "--verbose", "--no-report", "--no-transients"]
        return subprocess.call([sys.executable, "-c", script, "detect", input, *options], stderr=log_file)

    statuses = status(events), status(tmp_path / "absent.fits")
    os.close(log_file)
    assert statuses == (0, 2)
    assert (tmp_path / "out" / "sources.fits").is_file()


def test_running_out_of_memory_gives_one_line_with_a_remedy(run, events, tmp_path, monkeypatch):
    monkeypatch.setattr(xsifter, "detect", lambda *_, **__: bytes(2**62))
    done = run("detect", events, "-o", tmp_path / "out", "--quiet")
    (line,) = done.stderr.splitlines()
    assert done.exit_code == 2
    assert "out of memory" in line
    assert "--threads" in line
