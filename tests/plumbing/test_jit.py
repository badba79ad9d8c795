"""Each test runs a small package of its own, with a copy of the module, so that it can edit the sources."""

import os
import shutil
import subprocess
import sys

import pytest

from xsifter._plumbing import jit

pytestmark = pytest.mark.slow

IMPORT = "from sample._plumbing.jit import jit\n"
CALLEE = IMPORT + "from sample.constants import STEP\n@jit\ndef inner(x):\n    return x + STEP\n"
CALLER = IMPORT + "from sample.callee import inner\n@jit\ndef outer(x):\n    return 2 * inner(x)\n"
RUN = """
import logging, sys
logging.basicConfig(stream=sys.stdout, format="%(message)s")
logging.getLogger("xsifter").setLevel("INFO")
from sample.caller import outer
print(outer(1))
"""
NOTICE = "This run also compiles code, so it takes longer than later ones"


@pytest.fixture
def package(tmp_path, monkeypatch):
    package = tmp_path / "sample"
    (package / "_plumbing").mkdir(parents=True)
    (package / "cli").mkdir()
    shutil.copy(jit.__file__, package / "_plumbing")
    (package / "constants.py").write_text("STEP = 1")
    (package / "callee.py").write_text(CALLEE)
    (package / "caller.py").write_text(CALLER)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("NUMBA_BOUNDSCHECK", raising=False)
    return package


def run(script=RUN):
    return subprocess.check_output([sys.executable, "-Bc", script], text=True).splitlines()


def test_an_edit_that_compiled_code_can_see_renews_it_and_no_other_does(package):
    assert run() == [NOTICE, "4"]
    (package / "cli" / "words.py").write_text("GREETING = 'hello'")
    assert run() == ["4"]
    (package / "constants.py").write_text("STEP = 2")
    assert run() == [NOTICE, "6"]
    (package / "callee.py").write_text(CALLEE.replace("+", "-"))
    assert run() == [NOTICE, "-2"]


def test_code_that_was_cached_without_bounds_checks_gets_them_when_asked(package, monkeypatch):
    (package / "reader.py").write_text(IMPORT + "@jit\ndef second(values):\n    return values[1]\n")
    script = """
import numpy as np
from sample.reader import second
try:
    print(second(np.arange(2)[:1]))
except IndexError:
    print("refused")
"""
    assert run(script) == ["1"]
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "1")
    assert run(script) == ["refused"]


def test_only_the_caches_that_were_used_last_are_kept(package, tmp_path):
    run()
    parent = tmp_path / "cache" / "xsifter"
    (current,) = parent.iterdir()
    others = [parent / f"{age:016x}" for age in range(20)]
    for age, folder in enumerate([*others, parent / "mine", current]):
        folder.mkdir(exist_ok=True)
        os.utime(folder, (1e9 - age, 1e9 - age))
    assert run() == ["4"]
    assert set(parent.iterdir()) == {current, parent / "mine", *others[: jit.KEPT_CACHES - 1]}


def test_the_users_own_compiled_code_is_left_alone(package, tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    (tmp_path / "mine.py").write_text("import numba\n@numba.njit(cache=True)\ndef one():\n    return 1\n")
    script = RUN.replace(
        "print(outer(1))", "import os, mine; print(mine.one(), os.getenv('NUMBA_CACHE_DIR'))"
    )
    assert run(script) == ["1 None"]
    assert list(tmp_path.glob("__pycache__/mine.one*.nbi"))


def test_a_read_only_installation_uses_the_users_cache_or_else_none(package, tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    (package / "__pycache__").touch()  # A file in the folder's place stops root too; permissions do not.
    script = (
        "import pathlib, platformdirs; platformdirs.user_cache_path = lambda _: pathlib.Path('home')" + RUN
    )
    assert [run(script), run(script)] == [[NOTICE, "4"], ["4"]]
    shutil.rmtree(tmp_path / "home")
    (tmp_path / "home").touch()
    assert run(script) == [NOTICE, "4"]


def test_workers_that_compile_at_once_leave_a_cache_that_works(package):
    wait_for_the_others = """
import os, pathlib, time, sample.caller
pathlib.Path(f"ready-{os.getpid()}").touch()
while len(list(pathlib.Path().glob("ready-*"))) < 3:
    time.sleep(0.005)
"""
    command = [sys.executable, "-Bc", wait_for_the_others + RUN]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    try:
        answers = [worker.communicate(timeout=300)[0].splitlines()[-1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert answers == ["4"] * 3
    assert run() == ["4"]
