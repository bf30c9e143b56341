"""The places that people run a study from. A long TMPDIR is in test_private_ray.py."""

import contextlib
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import epitune as et
from tests.scripts import EPITUNE, run
from tests.support import sized

STUDY = """
import os, sys, time
import epitune as et

def helper(rng):
    return rng.random()

@et.simulator
def model(rng):
    import ray
    return {"x": helper(rng), "cores": ray.cluster_resources()["CPU"], "same_python": sys.prefix == PREFIX}

PREFIX = sys.prefix
with et.Study("out") as study:
    study.simulate(model, 20, name="runs")
"""


def checked_runs(folder):
    runs = xr.load_dataset(folder / "out" / "runs.nc")
    assert runs.x.values.tolist() == [np.random.default_rng(seed).random() for seed in runs.replicate_seed.values]
    assert runs.same_python.all()
    return runs


def tool(name):
    return shutil.which(name, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}") or pytest.skip(f"no {name}")


@pytest.mark.parametrize("surroundings", sized(["uv and one core"], ["uv and one core", "plain"]))
def test_from_a_notebook_kernel(tmp_path, surroundings):
    from jupyter_client.manager import KernelManager

    manager = KernelManager()
    if surroundings != "plain":
        one_core = [tool("taskset"), "--cpu-list", str(min(os.sched_getaffinity(0)))]
        uv = [tool("uv"), "run", "--offline", "--no-project", "--python", sys.executable]
        manager.kernel_spec.argv = [*one_core, *uv, "python", "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    shown = []
    with contextlib.ExitStack() as stop:
        manager.start_kernel(cwd=str(tmp_path))
        stop.callback(manager.shutdown_kernel, now=True)
        kernel = manager.blocking_client()
        kernel.start_channels()
        stop.callback(kernel.stop_channels)
        kernel.wait_for_ready(timeout=120)

        def cell(code):
            reply = kernel.execute_interactive(code, output_hook=lambda message: shown.append(str(message["content"])))
            assert reply["content"]["status"] == "ok", reply["content"]

        cell(STUDY)
        assert set(checked_runs(tmp_path).cores.values) == {1} or surroundings == "plain"
        shown.clear()
        cell(STUDY)
        assert not any("runs in" in text for text in shown)
        cell("def helper(rng):\n    return -1")
        cell("et.Study('out', workers=0).simulate(et.simulator(lambda rng: {'x': helper(rng)}), 2, name='runs')")
    assert xr.load_dataset(tmp_path / "out" / "runs.nc").x.values.tolist() == [-1, -1]


@pytest.mark.validation
@pytest.mark.skipif(os.geteuid() != 0, reason="a read-only mount needs root")
@pytest.mark.parametrize("home", ["writable", "read-only"])
def test_with_the_package_installed_read_only(tmp_path, home):
    site = tmp_path / "site-packages"
    shutil.copytree(Path(et.__file__).parent, site / "epitune", ignore=shutil.ignore_patterns("__pycache__"))
    read_only = [tool("unshare"), "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', site]
    settings = {"PYTHONPATH": str(site), "HOME": str(site if home == "read-only" else tmp_path), "XDG_CACHE_HOME": ""}
    settings["XDG_CACHE_HOME"] = f"{settings['HOME']}/cache"
    run([*read_only, *EPITUNE, "simulate", "alert_levels", "-n", "10", "--name", "runs"], tmp_path, **settings)
    assert xr.load_dataset(tmp_path / "results" / "alert_levels" / "runs.nc").sizes["replicate"] == 10
    assert bool(list(tmp_path.rglob("*.nbi"))) == (home == "writable")
