"""However a replicate ends, its program, the program's children and its scratch folder go with it."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time

import psutil
import pytest

import epitune as et
from epitune.platform.errors import ModelError
from epitune.platform.external import external

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a daemon be followed")

# It starts a child and a daemon, none of which heed SIGTERM, and notes their ids.
FAMILY = """
import os, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
def note():
    with open(sys.argv[1], "a") as file:
        file.write(f"{os.getpid()}\\n")
def linger():
    note(); time.sleep(120); os._exit(0)
if not os.fork():
    linger()
if not os.fork():
    os.setsid()
    os._exit(0) if os.fork() else linger()
note()
print("halfway", file=sys.stderr, flush=True)
while len(open(sys.argv[1]).readlines()) < 3:
    time.sleep(0.01)
time.sleep(float(sys.argv[2]))
print('{"done": 1}')
"""


class Family:
    def __init__(self, folder):
        self.notes, self.scratch = folder / "ids", folder / "scratch"
        self.scratch.mkdir()
        self.command = [sys.executable, "-I", "-S", "-c", FAMILY, str(self.notes), "{seconds}"]

    def model(self, seconds=120.0, **options):
        return external(self.command, params={"seconds": seconds}, **options)

    def ids(self):
        return list(map(int, self.notes.read_text().split())) if self.notes.exists() else []

    def alive(self):
        found = []
        for number in self.ids():
            with contextlib.suppress(psutil.Error):
                if str(self.notes) in psutil.Process(number).cmdline():
                    found.append(number)
        return found

    def gone(self):
        return len(self.ids()) >= 3 and not self.alive() and not list(self.scratch.glob("epitune-run-*"))


@pytest.fixture
def family(tmp_path, monkeypatch):
    family = Family(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(family.scratch))
    yield family
    for number in family.alive():
        os.kill(number, signal.SIGKILL)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def test_after_a_normal_end(family):
    assert family.model(0.0).run() == {"done": 1}
    assert family.gone()


def test_after_its_own_timeout(family):
    with pytest.raises(ModelError, match=r"(?s)timeout=2 seconds.*Standard error:\nhalfway"):
        family.model(timeout=2).run()
    assert family.gone()


def test_after_the_timeout_of_a_study(family, tmp_path):
    with et.Study(tmp_path / "study", workers=0) as study, pytest.raises(ModelError, match="timeout"):
        study.simulate(family.model(), replicates=1, timeout=0.1)
    assert family.gone()


def interrupt(caller):
    os.killpg(caller.pid, signal.SIGINT)


def kill_group(caller):
    os.killpg(caller.pid, signal.SIGKILL)


def kill_as_ray_does(caller):
    caller.suspend()
    for child in caller.children():
        child.kill()
    caller.kill()


@pytest.mark.parametrize("stop", [interrupt, kill_group, kill_as_ray_does])
def test_after_the_caller_is_stopped(family, stop):
    script = (
        "import signal, epitune as et; signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"et.external({family.command!r}, params={{'seconds': 120}}).run()"
    )
    with psutil.Popen(
        [sys.executable, "-c", script],
        env={**os.environ, "TMPDIR": str(family.scratch)},
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as caller:
        started = eventually(lambda: len(family.alive()) == 3)
        stop(caller)
    assert started and eventually(family.gone)
