"""Nothing leaves the machine, nobody gets in, and nothing is left behind."""

import contextlib
import inspect
import ipaddress
import json
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import xarray as xr

import epitune as et
from epitune.platform.cluster import cores, private_ray
from epitune.platform.execution.status import read_status
from tests.scripts import alive, run, started, wait_until, write
from tests.support import sized

HOLD_OPEN = """
    import json, os, sys, time
    import epitune as et

    before = dict(os.environ)
    with et.Study("out") as study:
        study.simulate(et.simulator(lambda rng: {"x": 1}), 1)
        import ray
        context = ray.get_runtime_context()
        ours = [name for name in os.environ if name.startswith(("RAY_AUTH", "RAY_ENABLE")) and name not in before]
        print(json.dumps({"address": context.gcs_address, "leaked": ours}), flush=True)
        while not os.path.exists("go"):
            time.sleep(0.05)
    from ray._private import ray_constants
    needs_token = ray._raylet.get_authentication_mode() == ray._raylet.AuthenticationMode.TOKEN
    print(needs_token, ray_constants.ENABLE_RAY_CLUSTER)
    """
KNOCK = """
    import sys
    from ray._raylet import GcsClient
    GcsClient(address=sys.argv[1]).internal_kv_get(b"anything", None)
    """


def ray_folder(processes):
    watcher = next(process for process in processes if "rmtree" in " ".join(process.cmdline()))
    return Path(watcher.cmdline()[-1])


def test_the_local_ray_is_private_and_leaves_nothing_behind(tmp_path):
    long_folder = tmp_path / ("a_very_long_temporary_folder_" * 5)
    long_folder.mkdir()
    settings = {"TMPDIR": str(long_folder), "RAY_AUTH_MODE": "disabled"}
    with started([sys.executable, write(tmp_path / "s.py", HOLD_OPEN)], tmp_path, **settings) as driver:
        told = json.loads(next(line for line in driver.stdout if line.startswith("{")))
        processes = driver.children(recursive=True)
        folder = ray_folder(processes)
        sockets = [socket for process in [driver, *alive(processes)] for socket in process.net_connections("inet")]
        assert sum(socket.status == psutil.CONN_LISTEN for socket in sockets) >= 4
        for address in (end.ip for socket in sockets for end in (socket.laddr, socket.raddr) if end):
            assert ipaddress.ip_address(address.removeprefix("::ffff:")).is_loopback
        commands = " ".join(word for process in alive(processes) for word in process.cmdline()[:3])
        assert "raylet" in commands
        assert "dashboard.py" not in commands
        assert not list(folder.glob("*/logs/dashboard.log"))
        assert told["leaked"] == []

        gcs = next(process for process in processes if process.name() == "gcs_server")
        knock = [sys.executable, write(tmp_path / "knock.py", KNOCK), told["address"]]
        run(knock, tmp_path, RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=gcs.environ()["RAY_AUTH_TOKEN"])
        refused = run(knock, tmp_path, check=False, RAY_AUTH_MODE="disabled")
        assert refused.returncode != 0
        assert "authenticat" in refused.stderr.lower()

        (tmp_path / "go").touch()
        assert driver.stdout.read().split() == ["False", "True"]
        assert driver.wait() == 0
    assert alive(processes) == []
    assert not folder.exists()
    assert list(long_folder.iterdir()) == []


def test_ray_still_starts_its_api_server_where_we_stop_it():
    from ray._private import node, services

    assert inspect.getsource(node).count("services.start_api_server(") == 1
    assert "services.start_api_server(" in inspect.getsource(node.Node.start_api_server)
    assert inspect.getsource(services).count('"dashboard.py"') == 1
    assert '"dashboard.py"' in inspect.getsource(services.start_api_server)


def test_a_failed_start_is_tried_again_and_then_explained(monkeypatch):
    import ray

    attempts = []

    def fail(**options):
        attempts.append(Path(options["_temp_dir"]))
        raise TimeoutError("the agent did not answer")

    monkeypatch.setattr(ray, "init", fail)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    monkeypatch.setattr(private_ray, "_forget_settings", lambda: None)
    with pytest.raises(et.EpituneError, match="3 attempts: the agent did not answer"):
        private_ray.start_private_ray(1, contextlib.ExitStack())
    assert [folder.exists() for folder in attempts] == [False] * 3


def test_a_ray_that_lacks_a_private_name_is_not_started(monkeypatch):
    import ray
    from ray._private.node import Node

    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("it was started"))
    monkeypatch.delattr(Node, "start_api_server")
    with pytest.raises(et.EpituneError, match=r"(?s)lacks ray._private.node.Node.start_api_server.*2.52 to 2.\d+ are"):
        private_ray.start_private_ray(1, contextlib.ExitStack())


def test_a_ray_that_listens_beyond_loopback_is_stopped(monkeypatch):
    import ray

    def listener(ip, port):
        return SimpleNamespace(status=psutil.CONN_LISTEN, laddr=SimpleNamespace(ip=ip, port=port))

    sockets, stopped = [listener("0.0.0.0", 8888)], []  # the user's own, which is no concern of ours
    monkeypatch.setattr(psutil.Process, "net_connections", lambda *_: sockets)
    monkeypatch.setattr(ray, "init", lambda **_: sockets.extend([listener("::ffff:127.0.0.1", 1), listener("::", 2)]))
    monkeypatch.setattr(ray, "shutdown", lambda: stopped.append(True))
    monkeypatch.setattr(private_ray, "_forget_settings", lambda: None)
    with pytest.raises(et.EpituneError, match="listened on :::2, not on loopback"):
        private_ray.start_private_ray(1, contextlib.ExitStack())
    assert stopped == [True]


SLOW = """
    import os, sys, time
    import epitune as et

    @et.simulator
    def slow(rng):
        time.sleep(float(os.environ["PAUSE"]))
        return {"x": rng.random()}

    with et.Study(sys.argv[1], workers=int(sys.argv[2])) as study:
        study.simulate(slow, 3000, name="step")
    """


# The signal, the workers and the exit code. The test of the job script sends SIGTERM to a driver that has Ray.
STOPS = [(signal.SIGINT, sized(1, 2), -2), (signal.SIGTERM, 0, 143), (signal.SIGKILL, sized(1, 2), -9)]


def test_a_stopped_driver_saves_cleans_up_and_resumes(tmp_path):
    script, saved = write(tmp_path / "s.py", SLOW), 0

    def has_added():
        steps = read_status(tmp_path / "out")["steps"] if (tmp_path / "out/status").exists() else []
        return steps and steps[0]["state"] == "running" and steps[0]["finished"] > saved and steps[0]["finished"]

    for how, workers, code in STOPS + sized([], [(signal.SIGTERM, 2, 143)]):
        with started([sys.executable, script, "out", workers], tmp_path, PAUSE="0.1") as driver:
            wait_until(has_added)
            processes = driver.children(recursive=True)
            folder = ray_folder(processes) if workers else tmp_path / "none"
            driver.send_signal(how)
            assert driver.wait(timeout=60) == code
            wait_until(lambda left=processes, folder=folder: not alive(left) and not folder.exists(), seconds=30)
        (step,) = read_status(tmp_path / "out")["steps"]
        assert step["state"] == "interrupted"
        saved = step["finished"]
    resumed = run([sys.executable, script, "out", 0], tmp_path, PAUSE="0")
    assert int(resumed.stderr.split()[-2].replace(",", "")) >= saved
    runs = xr.load_dataset(tmp_path / "out/step.nc")
    uniform = et.simulator(lambda rng: {"x": rng.random()})
    assert runs.x.values[:300].tolist() == [uniform.run(seed)["x"] for seed in runs.replicate_seed.values[:300]]


@pytest.mark.parametrize(
    ("groups", "files", "slurm", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000"}, {}, 16),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "350000 100000"}, {}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, {}, 1),
        (
            "3:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "400000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            {},
            4,
        ),
        ("0::/", {}, {"SLURM_CPUS_ON_NODE": "6"}, 6),
        ("0::/", {}, {"SLURM_CPUS_ON_NODE": "6", "SLURM_CPUS_PER_TASK": "2"}, 2),
    ],
)
def test_only_allowed_cores_are_counted(tmp_path, monkeypatch, groups, files, slurm, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr("os.environ", slurm)
    for name, text in files.items():
        write(tmp_path / name, text)
    assert cores.allowed_cores(write(tmp_path / "cgroup", groups), tmp_path) == expected
