"""Hosts for tests: network namespaces on a bridge of their own, with no route to anywhere else."""

import contextlib
import os
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.scripts import alive, kill, wait_until


def _ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


class Host:
    """`folder` is its home and its temporary folder. The file there keeps Ray from asking which cloud it is on."""

    def __init__(self, name, ip, folder):
        self.name, self.ip, self.folder = name, ip, folder
        self._started = []
        folder.mkdir()
        (folder / "ray_bootstrap_config.yaml").write_text("{}")

    def command(self, *words, hidden=()):
        settings = [f"HOME={self.folder}", f"TMPDIR={self.folder}", "RAY_USAGE_STATS_ENABLED=0"]
        hiding = [word for path in hidden for word in ("sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', path)]
        return list(map(str, ["ip", "netns", "exec", self.name, *hiding, "env", *settings, *words]))

    def start(self, *words, hidden=(), **environment):
        with (self.folder / "log").open("a") as log:
            command, environment = self.command(*words, hidden=hidden), os.environ | environment
            self._started.append(subprocess.Popen(command, cwd="/", env=environment, stdout=log, stderr=log))

    def processes(self):
        listed = subprocess.run(["ip", "netns", "pids", self.name], capture_output=True, text=True, check=False)
        found = []
        for pid in listed.stdout.split():
            with contextlib.suppress(psutil.NoSuchProcess):
                found.append(psutil.Process(int(pid)))
        return alive(found)

    def kill(self):
        wait_until(lambda: not (processes := self.processes()) or kill(processes))
        for process in self._started:
            process.wait()


@contextlib.contextmanager
def hosts(count):
    if os.geteuid() != 0 or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    with contextlib.ExitStack() as undo:
        # Short, since sockets' paths are.
        folder, made = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="h", dir="/tmp"))), []
        for number in range(1, count + 1):
            host = Host(f"epitune-{secrets.token_hex(4)}", f"10.77.0.{number}", folder / str(number))
            try:
                _ip(f"netns add {host.name}")
            except subprocess.CalledProcessError as error:
                pytest.skip(f"cannot make a network namespace: {error.stderr.decode()}")
            undo.callback(_ip, f"netns delete {host.name}")
            undo.callback(host.kill)
            if made:
                _ip(f"-n {made[0].name} link add port{number} type veth peer name wire netns {host.name}")
                _ip(f"-n {made[0].name} link set port{number} master wire up")
            else:
                _ip(f"-n {host.name} link add wire address 02:00:00:00:00:01 type bridge")
            _ip(f"-n {host.name} address add {host.ip}/24 dev wire")
            _ip(f"-n {host.name} link set wire up")
            _ip(f"-n {host.name} link set lo up")
            made.append(host)
        yield made
