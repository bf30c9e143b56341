"""Steps that go in rounds give the same bits in one process as after a kill in each and an end on two workers."""

import signal
import subprocess
import sys

import xarray as xr

from tests.scripts import python, write

STUDY = """
    import os, signal, sys
    import epitune as et

    @et.simulator
    def model(rng, beta: float = 0.3, days: float = 7.0, share: float = 0.5):
        if mark := os.environ.get("KILL_IN"):
            with open(mark, "a") as calls:
                if calls.tell() == 60:
                    calls.write("!")
                    calls.flush()
                    os.kill(os.getpid(), signal.SIGKILL)
                calls.write(".")
        r0 = rng.poisson(beta * days * 200) / 200
        return {"r0": r0, "size": rng.poisson(100 * share * r0), "growth": rng.normal(beta - 1 / days, 0.01)}

    def named(step):
        if sys.argv[3:] == ["killed"]:
            os.environ["KILL_IN"] = f"{step}.calls"
        return step

    with et.Study(sys.argv[1], seed=3, workers=int(sys.argv[2])) as study:
        fit = study.calibrate(model, vary={"beta": (0.05, 1.5)}, target=et.R0(2.5, 0.05), name="fit")
        vary = {"R0": (2, 3), "share": (0.2, 0.8)}
        study.simulate(fit, 20, hold=fit, vary=vary, precision={"size": 8}, name=named("uncertain"))
        targets = [et.R0(2.5, 0.05), et.Target("growth", 0.3, 0.005)]
        study.calibrate(model, vary={"beta": (0.1, 1.5), "days": (2, 9)}, target=targets, name=named("two"))
        study.sensitivity(fit, vary=vary, hold=fit, outputs=["size"], method="emulator", budget=200, name=named("gp"))
    """
STEPS = ("uncertain", "two", "gp")


def test_kills_and_workers_change_no_number(tmp_path):
    script = write(tmp_path / "study.py", STUDY)
    python(script, "calm", 0)
    for step in STEPS:
        ended = subprocess.run([sys.executable, script, "stormy", "0", "killed"], cwd=tmp_path, capture_output=True)
        assert ended.returncode == -signal.SIGKILL, ended.stderr
        assert not (tmp_path / "stormy" / f"{step}.nc").exists()
    # The workers redo every step, from the runs that the kills left.
    python(script, "stormy", 2)
    for step in STEPS:
        xr.testing.assert_equal(*(xr.load_dataset(tmp_path / each / f"{step}.nc") for each in ("calm", "stormy")))
