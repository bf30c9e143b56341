"""Workers and the driver are killed at random moments of every kind of step. Nothing changes, and little is redone."""

import collections
import sys

import numpy as np
import xarray as xr

from tests.scripts import alive, kill, python, started, wait_until, write
from tests.support import sized

STEPS = ("simulation", "calibration", "posterior", "sensitivity")
KILLS_A_STEP, WORKERS = sized(1, 5), sized(0, 2)
PAUSE = sized(0.001, 0.004)

STUDY = """
    import os, sys, time
    import epitune as et

    @et.simulator
    def model(rng, beta: float = 0.3, days: float = 7.0):
        identity = f"{rng.random()!r}/{beta!r}/{days!r}"
        outputs = {"r0": rng.poisson(beta * days), "cases": rng.poisson(beta * days * 3, size=4)}
        time.sleep(float(os.environ["PAUSE"]))
        with open(os.environ["DIARY"], "a") as diary:
            diary.write(f"{os.getpid()} {identity}\\n")
        return outputs

    def begin(step):
        with open(os.environ["DIARY"], "a") as diary:
            diary.write(f"step {step}\\n")

    scale = 4 if os.environ.get("EPITUNE_VALIDATE") == "1" else 1
    with et.Study(sys.argv[1], seed=2, workers=int(sys.argv[2])) as study:
        begin("simulation")
        study.simulate(model, 500 * scale, scenarios={"a": {}, "b": {"days": 4}}, name="simulation")
        begin("calibration")
        study.calibrate(model, vary={"beta": (0.05, 1.0)}, target=et.R0(2.5, 0.14 / scale**0.5), name="calibration")
        begin("posterior")
        data = et.Observed("cases", [7, 9, 6, 8], likelihood="poisson")
        study.posterior(model, vary={"beta": (0.05, 1.0)}, target=data, particles=40 * scale, name="posterior")
        begin("sensitivity")
        ranges = {"beta": (0.1, 0.5), "days": (4.0, 9.0)}
        study.sensitivity(model, vary=ranges, outputs=["r0"], samples=128 * scale, replicates=2, name="sensitivity")
    """


def finished(diary):
    """(step, process, replicate) of each replicate that has run to its end, stored or not."""
    step, rows = None, []
    for line in diary.read_text().split("\n")[:-1] if diary.exists() else ():
        who, what = line.split()
        if who == "step":
            step = what
        else:
            rows.append((step, int(who), what))
    return rows


def test_kills_at_random_moments_change_nothing(tmp_path, record_property):
    script, diary, rng = write(tmp_path / "study.py", STUDY), tmp_path / "diary", np.random.default_rng(6)
    python(script, "calm", 0, PAUSE="0", DIARY=str(tmp_path / "calm diary"))
    calm = collections.Counter(row[0] for row in finished(tmp_path / "calm diary"))
    calm_runs = collections.Counter(row[2] for row in finished(tmp_path / "calm diary"))
    moments = [(s, share * calm[s]) for s in STEPS for share in sorted(rng.uniform(0.02, 0.8, KILLS_A_STEP))]
    command, settings = [sys.executable, script, "stormy", WORKERS], {"PAUSE": str(PAUSE), "DIARY": str(diary)}
    kills, rows_at_kills = collections.Counter(), [0]
    while moments:
        with started(command, tmp_path, **settings) as driver:

            def has_come(step, count, driver=driver):
                assert driver.poll() is None, driver.stdout.read()
                rows = finished(diary)
                is_due = len({row[2] for row in rows if row[0] == step}) >= count and len(rows) > rows_at_kills[-1] + 20
                return is_due and rows

            victim = None
            while moments and victim is not driver:
                rows = wait_until(lambda: has_come(*moments[0]))
                moments.pop(0)
                workers = [child for child in driver.children(recursive=True) if child.pid == rows[-1][1]]
                victim = workers[0] if alive(workers) and len(moments) % 2 else driver
                others = driver.children(recursive=True) if victim is driver else []
                kill([victim])
                wait_until(lambda doomed=(victim, *others): not alive(doomed))
                kills["driver" if victim is driver else "worker"] += 1
                rows_at_kills.append(len(finished(diary)))
    python(script, "stormy", WORKERS, **settings | {"PAUSE": "0"})

    assert kills.total() == len(STEPS) * KILLS_A_STEP
    for path in (tmp_path / "calm").glob("*.nc"):
        expected, found = xr.load_dataset(path), xr.load_dataset(tmp_path / "stormy" / path.name)
        xr.testing.assert_identical(found, expected.assign_attrs(created=found.attrs["created"]))
    # A replicate that is run again later was lost. That is charged to the first kill after it.
    rows, lost = finished(diary), collections.Counter()
    spare = collections.Counter(row[2] for row in rows) - calm_runs
    for index, (_, process, replicate) in enumerate(rows):
        if spare[replicate]:
            spare[replicate] -= 1
            lost[np.searchsorted(rows_at_kills, index, side="right"), process] += PAUSE
    record_property("kills", dict(kills))
    record_property("most seconds lost by a worker in one kill", max(lost.values(), default=0))
    assert max(lost.values(), default=0) <= 5
