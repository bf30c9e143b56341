"""A real cluster, started with `ray start`: a head with no cores, and workers that cannot see the study's folder."""

import json
import secrets
import sys
from pathlib import Path

import pytest
import xarray as xr

from tests.platform.cluster.hosts import hosts
from tests.scripts import EPITUNE, run, started, wait_until, write
from tests.support import WHOLE

TOKEN = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16)}
ADDRESS = "10.77.0.1:6379"
RAY = Path(sys.executable).with_name("ray")

STUDY = """
    import os, sys, time
    from pathlib import Path
    import numpy as np
    import epitune as et
    from helpers import mixing

    @et.simulator
    def model(rng, rates: str = "data/rates.txt", table: np.ndarray = np.arange(300_000.0)):
        import late_helper

        if host := os.environ.get("HOST_FOLDER"):
            assert not Path(os.environ["STUDY_FOLDER"], "study.py").exists()
            Path(host, "worked").touch()
            time.sleep(0 if Path(host).with_name("hurry").exists() else 0.5)
        rate = np.loadtxt(rates) * int(os.environ["SET_BY_THE_SCRIPT"])
        rate *= float((Path(__file__).parent / "data" / "scale.txt").read_text())
        # Only watching finds these: a listing, a name that is computed, and a file that the model can do without.
        rate += sum(float(part.read_text()) for part in Path(__file__).with_name("parts").glob("*"))
        if rng.random() < 0.05 and os.path.exists(extra := f"extra{len(rate)}"):
            rate += np.loadtxt(extra)
        return {"cases": rng.poisson(mixing.mixed(rate)), "pick": late_helper.pick(rng, table)}

    os.environ["SET_BY_THE_SCRIPT"] = "2"
    with et.Study(sys.argv[1], seed=4) as study:
        study.simulate(model, 1000, name="runs")
    """
FILES = {
    "study.py": STUDY,
    "helpers/__init__.py": "",
    "helpers/mixing.py": "def mixed(rates):\n    return rates + rates.mean()",
    "late_helper.py": "def pick(rng, table):\n    return rng.choice(table)",
    "data/rates.txt": "1 2 30",
    "data/scale.txt": "1.5",
    "parts/one": "4",
    "extra3": "50",
}
ELASTIC = """
    import json, os, threading, time
    import ray
    from ray.autoscaler.v2.sdk import get_cluster_status
    import epitune as et

    def wait_for(condition):
        deadline = time.time() + 120
        while not (found := condition()) and time.time() < deadline:
            time.sleep(0.2)
        return found

    @et.simulator
    def slow(rng):
        time.sleep(0 if os.path.exists(os.environ["HOST_FOLDER"] + "/../enough") else 0.2)
        return {"x": 1}

    def watch():
        status = lambda: get_cluster_status(os.environ["RAY_ADDRESS"])
        seen["demand"] = bool(wait_for(lambda: status().resource_demands.ray_task_actor_demand))
        open(os.environ["HOME"] + "/../enough", "w").close()

    seen = {}
    ray.init()
    cores = ray.cluster_resources()["CPU"]
    threading.Thread(target=watch).start()
    with et.Study("elastic") as study:
        study.simulate(slow, 2000)
        seen["released"] = wait_for(lambda: ray.available_resources().get("CPU") == cores)
        study.simulate(slow, 2010)
    seen["still running"] = ray.get(ray.remote(lambda: True).remote())
    print(json.dumps(seen))
    """


def start_ray(host, *flags, hidden=(), **environment):
    common = ["--block", "--disable-usage-stats", "--object-store-memory=100000000", "--include-log-monitor=false"]
    places = [f"--node-ip-address={host.ip}", f"--temp-dir={host.folder}"]
    host.start(RAY, "start", *common, *places, *flags, hidden=hidden, **TOKEN, **environment)


def join(host, folder, **environment):
    own = {"HOST_FOLDER": str(host.folder), "STUDY_FOLDER": str(folder)}
    # Older Rays use the path of the head's temporary folder on every node, so that must not be shared either.
    hidden = (folder, host.folder.with_name("1"))
    start_ray(host, f"--address={ADDRESS}", "--num-cpus=1", hidden=hidden, **own, **environment)


def wait_for_ray(host):
    wait_until(lambda: "Ray runtime started" in (host.folder / "log").read_text())


@pytest.fixture
def cluster():
    with hosts(4) as made:
        start_ray(made[0], "--head", "--num-cpus=0", "--include-dashboard=false")
        wait_for_ray(made[0])
        yield made


def test_a_study_survives_a_lost_host_and_takes_in_a_new_one(cluster, tmp_path):
    head, doomed, steady, newcomer = cluster
    for name, text in FILES.items():
        write(tmp_path / name, text)
    first = [doomed, steady] if WHOLE else [doomed]  # in the small version, the newcomer alone is left
    for host in first:
        join(host, tmp_path)
    command = head.command(*EPITUNE, "run", "study.py", "--address", ADDRESS, "on_cluster")
    with started(command, tmp_path, **TOKEN) as driver:

        def has_worked(host):
            assert driver.poll() is None, driver.stdout.read()
            return (host.folder / "worked").exists()

        wait_until(lambda: all(map(has_worked, first)))
        doomed.kill()
        join(newcomer, tmp_path)
        wait_until(lambda: has_worked(newcomer))
        assert len(list(newcomer.folder.glob("epitune-*/**/rates.txt"))) == 1
        head.folder.with_name("hurry").touch()
        assert driver.wait() == 0, driver.stdout.read()
    assert list(newcomer.folder.glob("epitune-*")) == []
    run([*EPITUNE, "run", "study.py", "--workers", "0", "here"], tmp_path)
    here, there = (xr.load_dataset(tmp_path / name / "runs.nc") for name in ("here", "on_cluster"))
    assert all(here[name].values.tobytes() == there[name].values.tobytes() for name in ("cases", "pick"))


@pytest.mark.validation
def test_the_users_own_ray_is_asked_for_more_gets_its_cores_back_and_stays_running(cluster, tmp_path):
    join(cluster[1], tmp_path)
    wait_for_ray(cluster[1])
    command = cluster[0].command(sys.executable, write(tmp_path / "elastic.py", ELASTIC))
    seen = json.loads(run(command, tmp_path, RAY_ADDRESS=ADDRESS, **TOKEN).stdout.splitlines()[-1])
    assert seen == {"demand": True, "released": True, "still running": True}


@pytest.mark.validation
def test_a_wrong_token_a_wrong_port_and_another_version_are_named_before_any_work(cluster, tmp_path):
    head, other = cluster[:2]
    write(other.folder / "epitune" / "__init__.py", "__version__ = '0.0.1'")
    join(other, tmp_path, PYTHONPATH=str(other.folder))
    write(tmp_path / "model.py", "import epitune as et\nmodel = et.simulator(lambda rng: {'x': 1})")

    def refusal(**changes):
        settings = TOKEN | {"RAY_ADDRESS": ADDRESS} | changes
        done = run(head.command(*EPITUNE, "simulate", "model.py:model"), tmp_path, check=False, **settings)
        assert done.returncode == 1
        assert "Traceback" not in done.stderr
        return done.stderr

    assert "RAY_AUTH_TOKEN" in refusal(RAY_AUTH_TOKEN="wrong")
    assert "Connection refused" in refusal(RAY_ADDRESS=f"{head.ip}:6380")
    wait_for_ray(other)
    assert f"({other.ip}) has Epitune 0.0.1" in refusal()
    assert not any(log.stat().st_size for log in tmp_path.glob("results/*/runs/*.log"))
