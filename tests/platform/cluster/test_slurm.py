"""The job script: its text, a run of it under bash alone, and a run under a real SLURM."""

import os
import re
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import epitune as et
from epitune.platform.cluster.slurm import Allocation, job_script, save_job_script
from epitune.platform.execution.status import read_status
from tests.platform.cluster.hosts import hosts
from tests.scripts import EPITUNE, alive, run, started, wait_until, write

STUDY = """
    import os, sys, time
    import epitune as et

    @et.simulator
    def model(rng):
        import ray

        time.sleep(0 if os.environ.get("SLURM_RESTART_COUNT") else 0.5)
        host = int(ray.util.get_node_ip_address().split(".")[-1])
        return {"x": rng.random(), "host": host, "cores": ray.cluster_resources()["CPU"]}

    with et.Study(sys.argv[1], workers=0) as study:
        study.simulate(model, 600, name="runs")
    """
AWKWARD = "a b'\"$(touch injected);@{python}"


def assert_right_numbers(folder):
    runs = xr.load_dataset(folder / "runs.nc")
    assert runs.x.values.tolist() == [np.random.default_rng(seed).random() for seed in runs.replicate_seed.values]
    return runs


def saved_runs(folder):
    return (folder / "status" / "runs.json").exists() and read_status(folder)["steps"][0]["finished"]


@pytest.mark.parametrize(
    ("time", "warning"), [("2", 20), ("3:30", 35), ("00:04:00", 40), ("1-0", 60), ("0-00:03", 30), ("2-03:04:05", 60)]
)
def test_the_warning_comes_before_the_time_limit(time, warning):
    assert f"#SBATCH --signal=B:USR1@{warning}\n" in job_script(Path(__file__), (), Allocation(1, time), (), 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nodes": 0}, "--nodes must be"),
        ({"cores": -1}, "--cores must be"),
        ({"time": "4h"}, "HH:MM:SS"),
        ({"time": "1:30"}, "90 seconds"),
        ({"memory": "lots"}, "such as 8000M"),
        ({"partition": "short\nrm x"}, "on one line"),
        ({"options": ["qos high"]}, "--name=value"),
    ],
)
def test_bad_requests_are_named(changes, message):
    with pytest.raises(et.EpituneError, match=message):
        job_script(Path(__file__), (), Allocation(**{"nodes": 1, "time": "10"} | changes), (), 1)


@pytest.mark.parametrize(
    ("changes", "wanted"),
    [
        ({}, ["--exclusive", "--mem=0"]),
        ({"memory": "8G"}, ["--exclusive", "--mem=8G"]),
        ({"options": ["--mem-per-cpu=2G"]}, ["--exclusive", "--mem-per-cpu=2G"]),
        ({"cores": 4}, ["--cpus-per-task=4"]),
    ],
)
def test_whole_nodes_come_with_their_memory(changes, wanted):
    text = job_script(Path(__file__), (), Allocation(2, "10", **changes), (), 1)
    assert re.findall(r"^#SBATCH (--(?:exclusive|mem|cpus).*)$", text, re.MULTILINE) == wanted


def test_only_a_job_script_is_overwritten(tmp_path):
    text = job_script(Path(__file__), (), Allocation(1, "10"), (), 1)
    assert [save_job_script(text, tmp_path / "job.sh") for _ in range(2)] == [f"sbatch {tmp_path}/job.sh"] * 2
    with pytest.raises(et.EpituneError, match="no job script"):
        save_job_script(text, write(tmp_path / "study.py", "work = 1"))
    assert (tmp_path / "study.py").read_text() == "work = 1"


@pytest.mark.skipif(sys.platform != "linux", reason="job scripts are for Linux")
def test_the_script_saves_and_asks_for_a_requeue_at_the_time_limit(tmp_path):
    folder = write(tmp_path / AWKWARD / f"{AWKWARD}.py", STUDY).parent
    run([*EPITUNE, "slurm", f"{AWKWARD}.py", "--out", "job.sh", "--", AWKWARD], folder)
    write(tmp_path / "scontrol", '#!/bin/sh\necho "scontrol $*"').chmod(0o755)
    job = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_CPUS_ON_NODE": "1"}
    with started(["bash", folder / "job.sh"], tmp_path, **job) as script:
        saved = wait_until(lambda: script.poll() is not None or saved_runs(folder / AWKWARD))
        assert script.poll() is None, script.stdout.read()
        processes = script.children(recursive=True)
        assert not any("dashboard.py" in " ".join(process.cmdline()) for process in alive(processes))
        gcs = next(process for process in processes if process.name() == "gcs_server")
        assert len(gcs.environ()["RAY_AUTH_TOKEN"]) == 64
        sockets = [socket for process in alive(processes) for socket in process.net_connections("inet")]
        assert {socket.laddr.ip.removeprefix("::ffff:") for socket in sockets} == {"127.0.0.1"}
        script.send_signal(signal.SIGUSR1)
        assert script.stdout.read().endswith("scontrol requeue 7\n")
    assert alive(processes) == []
    resumed = run(["bash", folder / "job.sh"], tmp_path, SLURM_RESTART_COUNT="1", **job)
    assert int(re.search(r"([\d,]+) reused", resumed.stderr)[1].replace(",", "")) >= saved
    assert "scontrol" not in resumed.stdout
    assert set(assert_right_numbers(folder / AWKWARD).cores.values) == {1}
    assert list(tmp_path.rglob("injected")) == []


CONFIGURATION = """
    ClusterName=test
    SlurmctldHost={controller}({address})
    SlurmUser=root
    AuthInfo=socket={folder}/munge,cred_expire=10
    StateSaveLocation={folder}/state
    SlurmdSpoolDir={folder}/spool-%n
    SlurmctldPidFile={folder}/controller.pid
    SlurmdPidFile={folder}/%n.pid
    ProctrackType=proctrack/linuxproc
    TaskPlugin=task/none
    SelectType=select/cons_tres
    SlurmdParameters=config_overrides
    MpiDefault=none
    ReturnToService=2
    PartitionName=main Nodes=ALL Default=YES
    """


@pytest.mark.validation
@pytest.mark.skipif(not (shutil.which("slurmctld") and shutil.which("munged")), reason="needs slurm-wlm and munge")
@pytest.mark.parametrize("nodes", [1, 2])
def test_a_real_slurm_requeues_the_job_and_it_resumes(tmp_path, nodes):
    with hosts(nodes) as made:
        first, folder = made[0], made[0].folder
        addresses = [host.ip for host in made] if nodes > 1 else ["127.0.0.1"]
        text = CONFIGURATION.format(controller=os.uname().nodename.split(".")[0], address=addresses[0], folder=folder)
        text += "".join(f"NodeName=n{index} NodeAddr={address} CPUs=4\n    " for index, address in enumerate(addresses))
        slurm = {"SLURM_CONF": str(write(folder / "slurm.conf", text))}
        write(folder / "cgroup.conf", "CgroupPlugin=cgroup/v1")  # it lies idle, where v2 would want systemd
        (folder / "key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={folder}/{kind}" for kind in ("key", "pid", "seed")]
        first.start("munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
        wait_until((folder / "munge").exists)
        first.start("slurmctld", "-D", **slurm)
        for index, host in enumerate(made):
            (folder / f"spool-n{index}").mkdir()
            host.start("slurmd", "-D", "-N", f"n{index}", **slurm)

        def ask(*words):
            return run(first.command(*words), tmp_path, check=False, **slurm).stdout

        wait_until(lambda: ask("sinfo", "--noheader", "--format=%D %t").split() == [str(nodes), "idle"], 60)
        write(tmp_path / "study.py", STUDY)
        request = ["--nodes", nodes, "--cores", 1, "--time", 2, f"--sbatch=--comment={AWKWARD}"]
        run([*EPITUNE, "slurm", "study.py", *request, "--out", "job.sh", "--", "out"], tmp_path)
        job = ask("sbatch", "--parsable", "job.sh").strip()
        wait_until(lambda: re.search("JobState=(COMPLETED|FAILED|TIMEOUT)", ask("scontrol", "show", "job", job)), 400)
        record, log = ask("scontrol", "show", "job", job), (tmp_path / f"study-{job}.log").read_text()
        assert list(folder.glob("epitune-*")) == []
    assert "JobState=COMPLETED" in record, log
    assert "Killed" not in log
    assert "8.8.8.8" not in log
    assert "Restarts=1" in record
    assert f"Comment={AWKWARD}" in record
    assert "saved before it stopped" in log
    assert "reused" in log
    runs = assert_right_numbers(tmp_path / "out")
    assert len(set(runs.host.values)) == runs.cores.max() == nodes
