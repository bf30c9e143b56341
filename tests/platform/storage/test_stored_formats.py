"""A study of each released store format still opens, whole. The files in stores/ are never made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from epitune import report
from epitune.platform.execution.status import read_status
from epitune.platform.storage import frames, store
from epitune.platform.storage.run_log import RunLog
from epitune.study import write_report

STEPS = ["simulation", "calibration", "posterior", "sensitivity"]


@pytest.fixture(params=range(1, store.FORMAT + 1))
def folder(request, tmp_path):
    return shutil.copytree(Path(__file__).parent / "stores" / f"format_{request.param}", tmp_path / "study")


def test_every_step_is_listed_summarised_and_reported(folder):
    assert [(step["name"], step["state"]) for step in read_status(folder)["steps"]] == [(s, "done") for s in STEPS]
    assert all(len(report.summary(xr.load_dataset(folder / f"{step}.nc"))) for step in STEPS)
    assert write_report(folder, (), None).read_text().count('<section id="step-') == len(STEPS)


def test_the_run_log_holds_the_simulations_values(folder):
    (path,) = folder.glob("runs/*.log")
    size, log = path.stat().st_size, RunLog(path)
    stored = [frames.decode_rows(*log.read(number, "r0"), frame.rows) for number, frame in enumerate(log.frames)]
    log.close()
    assert path.stat().st_size == size
    assert np.isin(xr.load_dataset(folder / "simulation.nc").r0, np.concatenate(stored)).all()
