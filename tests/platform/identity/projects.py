"""A user's project in a folder, whose modules are imported afresh for each run, as by a new process."""

import contextlib
import importlib
import io
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

import pytest

import epitune as et
from epitune.platform.execution.status import read_status
from epitune.platform.identity import origins
from tests.scripts import write

PRELUDE = (
    "import ctypes, functools, glob, importlib, os, subprocess, sys\nfrom pathlib import Path\nimport numpy as np\n"
)


class Outcome(NamedTuple):
    x: list
    ran: bool
    said: str


class Project:
    def __init__(self, folder, monkeypatch):
        self.folder, self._monkeypatch, self._before = folder, monkeypatch, set(sys.modules)
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        monkeypatch.setattr(sys, "path", list(sys.path))
        self._path = list(sys.path)
        self._enter()

    def write(self, files):
        """A file named .c is compiled to a shared library as well."""
        for name, text in files.items():
            path = write(self.folder / name, text)
            if name.endswith("model.py"):
                path.write_text(PRELUDE + path.read_text())
            if name.endswith(".c"):
                compiler = shutil.which("cc") or pytest.skip("no C compiler")
                flags = ["-shared", "-fPIC", f"-I{sysconfig.get_path('include')}"]
                subprocess.run([compiler, *flags, "-o", path.with_suffix(".so"), path], check=True)

    def move(self, name):
        self.folder = self.folder.rename(self.folder.with_name(name))
        self._enter()

    def load(self, module="model"):
        self.forget()
        sys.path[:] = [str(self.folder), *self._path]
        return importlib.import_module(module)

    def forget(self):
        root = str(self.folder.parent)
        for name in set(sys.modules) - self._before:
            scope = vars(sys.modules[name])
            if root in str(scope.get("__file__") or scope.get("__path__")):
                del sys.modules[name]
        for cache in vars(origins).values():
            getattr(cache, "cache_clear", int)()
        importlib.invalidate_caches()

    def run(self, module=None, replicates=3, workers=0, verify=False, **options):
        """With `verify=False`, only watching can notice an edit."""
        function = (module or self.load()).model
        model = function if isinstance(function, et.Simulator) else et.simulator(function)
        with (
            contextlib.redirect_stderr(io.StringIO()) as said,
            et.Study("out", workers=workers, verify=verify) as study,
        ):
            x = study.simulate(model, replicates, **options).x.values.ravel().tolist()
        return Outcome(x, " runs in " in said.getvalue(), said.getvalue())

    def steps(self):
        return [step["name"] for step in read_status(Path("out"))["steps"]]

    def _enter(self):
        self.folder.mkdir(exist_ok=True)
        self._monkeypatch.chdir(self.folder)
        self._monkeypatch.setenv("HOME", os.fspath(self.folder.parent))
