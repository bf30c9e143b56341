"""Ray's temporary folder and stray processes go when their owner does, even after `kill -9`."""

from __future__ import annotations

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Self

import psutil

# A socket's path has at most 103 bytes on macOS, and Ray adds about 70 to its folder's.
_LONGEST_FOLDER = 33
_PREFIX = "epitune-"
# Its input closes when its owner dies. A process handle, unlike a number, cannot come to mean another process.
_WATCHER = """
import contextlib, os, shutil, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)  # SLURM sends it to every process of a step
handles, pauses = [], (1, 4)
for line in sys.stdin:
    if line == "done":
        pauses = (0,)
    else:
        with contextlib.suppress(OSError, AttributeError):
            handles.append(os.pidfd_open(int(line)))
for handle in handles:
    with contextlib.suppress(OSError):
        signal.pidfd_send_signal(handle, signal.SIGKILL)
for pause in pauses:
    time.sleep(pause)
    shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


class TemporaryRayFolder:
    def __init__(self) -> None:
        parent = tempfile.gettempdir()
        fits = len(f"{parent}/{_PREFIX}12345678".encode()) <= _LONGEST_FOLDER
        self.folder = tempfile.mkdtemp(prefix=_PREFIX, dir=parent if fits else "/tmp")
        self.adopted: set[psutil.Process] = set()
        self._watcher = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _WATCHER, self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            bufsize=0,
        )

    def adopt_ray_processes(self) -> None:
        """Those of the Ray in this folder. Its agents would outlive a killed raylet by a minute or more."""
        found = set()
        for child in psutil.Process().children():
            with contextlib.suppress(psutil.Error, IndexError):
                command = child.cmdline()
                if Path(command[0]).name in ("raylet", "gcs_server") and self.folder in " ".join(command):
                    found |= {child, *child.children(recursive=True)}
        assert self._watcher.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            self._watcher.stdin.write("".join(f"{process.pid}\n" for process in found - self.adopted).encode())
        self.adopted |= found

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.adopt_ray_processes()  # a start that failed may have left some
        for process in self.adopted:
            with contextlib.suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(list(filter(_is_running, self.adopted)), timeout=2)
        self._watcher.communicate(b"done")


def _is_running(process: psutil.Process) -> bool:
    try:
        return bool(process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
