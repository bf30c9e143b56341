"""How long a user waits, from the start of a new process. Kernels are cached."""

from __future__ import annotations

import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict

from benchmarks.measure import REPEATS, table

BARE_RAY = """
import contextlib
from epitune.platform.cluster.private_ray import start_private_ray

class Actor:
    def answer(self):
        return 1

with contextlib.ExitStack() as undo:
    start_private_ray(2, undo)
    import ray
    actors = [ray.remote(num_cpus=1)(Actor).remote() for _ in range(2)]
    ray.get([actor.answer.remote() for actor in actors])
    print("ready", flush=True)
"""
FIRST_RESULT = """
import epitune as et
{model}

with et.Study("out", workers=2) as study:
    study.simulate(model, 2)
    print("ready", flush=True)
"""
OWN_MODEL = "model = et.simulator(lambda rng: {'x': rng.random()})"
BUILT_IN = "from epitune.simulators import remote_community as model"
WHOLE_STUDY = """
import epitune as et

@et.simulator
def model(rng, beta: float = 0.3, days: float = 7.0):
    return {"r0": rng.poisson(beta * days), "incidence": rng.poisson(beta, size=200)}

with et.Study("whole", workers=2) as study:
    fit = study.calibrate(model, vary={"beta": (0.01, 2.0)}, target=et.R0(2.5))
    study.simulate(fit.model, 1000, scenarios={"base": {}, "short": {"days": 4}})
    study.sensitivity(model, vary={"beta": (0.2, 0.5), "days": (4.0, 10.0)}, outputs=["r0"])
"""
MAIN_JOB = ["-m", "epitune", "calibrate", "remote_community", "--r0", "5", "--workers", "2"]
COMMANDS = {
    "A bare private Ray with two actors that have answered": ["-c", BARE_RAY],
    "First Dataset of a plain Python model": ["-c", FIRST_RESULT.format(model=OWN_MODEL)],
    "First Dataset of `remote_community`": ["-c", FIRST_RESULT.format(model=BUILT_IN)],
    "`epitune calibrate remote_community --r0 5`": MAIN_JOB,
    "The same again": MAIN_JOB,
    "A script that calibrates, simulates and finds Sobol indices": ["-c", WHOLE_STUDY],
    "The same script again": ["-c", WHOLE_STUDY],
    "`epitune --help`": ["-m", "epitune", "--help"],
}


def wait_for(arguments: list[str], folder: str) -> float:
    """Seconds until the process says that it is ready, or else until it ends."""
    began, command = time.perf_counter(), [sys.executable, *arguments]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout is not None
        ready = [time.perf_counter() for line in process.stdout if line == b"ready\n"]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return (ready[0] if ready else time.perf_counter()) - began


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        wait_for([*MAIN_JOB[:-1], "0"], folder)  # compiles, if need be
    waits = defaultdict(list)
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory() as folder:
            for name, arguments in COMMANDS.items():
                waits[name].append(wait_for(arguments, folder))
    table(("Wait", "Seconds"), ((name, f"{statistics.median(found):.2f}") for name, found in waits.items()))


if __name__ == "__main__":
    main()
