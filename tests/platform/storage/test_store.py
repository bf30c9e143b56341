import json
import os
import resource
import shutil
import signal
import sys
from collections import namedtuple

import numpy as np
import pytest
import xarray as xr

import epitune as et
from epitune.platform.execution.status import read_status
from epitune.platform.storage import netcdf
from tests.scripts import started, write


@et.simulator(outputs={"series": et.Output("new cases", units="people", pad="zero")})
def model(rng, beta: float = 1.0, flag: bool = True, nothing: int | None = None):
    return {"x": rng.random() * beta, "series": rng.random(200)}


def test_a_result_needs_no_epitune_and_no_pickle_is_kept(tmp_path):
    with et.Study(tmp_path, seed=7, workers=0) as study:
        runs = study.simulate(model, 3, name="first step")
    with xr.open_dataset(tmp_path / "first step.nc") as stored:
        xr.testing.assert_identical(stored, runs)
    assert (runs.attrs["seed"], runs.attrs["epitune_format"], runs.series.attrs["units"]) == (7, 1, "people")
    assert json.loads(runs.attrs["parameters"]) == {"beta": 1.0, "flag": True, "nothing": None}
    assert json.loads(runs.attrs["versions"])["numpy"] == np.__version__
    assert not any(file.read_bytes().startswith(b"\x80") for file in tmp_path.rglob("*") if file.is_file())


def test_unnamed_steps_never_overwrite_each_other(tmp_path):
    for seed in (1, 2):
        with et.Study(tmp_path, seed=seed, workers=0) as study:
            for _ in range(2):
                study.simulate(model, 2)
                study.simulate(model, 3)
                study.simulate(model.with_params(beta=2), 2)
                study.simulate(model, 2, scenarios={"a": {}})
                study.simulate(model, 2, scenarios={"b": {}})
    assert len(list(tmp_path.glob("*.nc"))) == 10


def test_a_large_result_is_lazy_and_survives_a_rerun_while_open(tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "LARGEST_LOADED_BYTES", 0)
    with et.Study(tmp_path, workers=0) as study:
        old = study.simulate(model, 4, name="step")
        assert not old.series.variable._in_memory
        new = study.simulate(model.with_params(beta=2), 6, name="step")
    np.testing.assert_array_equal(2 * old.x.values, new.x.values[:4])


def test_a_damaged_result_or_a_torn_log_is_redone(tmp_path):
    with et.Study(tmp_path, workers=0) as study:
        calm = study.simulate(model, 30, name="step")
    for file in (tmp_path / "step.nc", *tmp_path.glob("runs/*"), *tmp_path.glob("status/*")):
        os.truncate(file, file.stat().st_size - 20)
    with et.Study(tmp_path, workers=0) as study:
        xr.testing.assert_equal(study.simulate(model, 30, name="step"), calm)


def test_a_newer_format_is_refused_untouched(tmp_path):
    write(tmp_path / "study.json", '{"epitune_format": 2}')
    with pytest.raises(et.EpituneError, match="format 2, newer"):
        et.Study(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["study.json"]


def test_a_second_process_is_refused_by_name_and_a_dead_one_does_not_block(tmp_path):
    code = "import epitune, time; study = epitune.Study('.'); print('open', flush=True); time.sleep(600)"
    with started([sys.executable, "-c", code], tmp_path) as holder:
        assert holder.stdout.readline() == "open\n"
        with pytest.raises(et.EpituneError, match=f"in use by process {holder.pid} on "):
            et.Study(tmp_path)
        assert str(holder.pid) in read_status(tmp_path)["writer"]
    et.Study(tmp_path).close()


def test_a_notebook_can_open_a_study_again_even_after_deleting_it(tmp_path):
    first, second = et.Study(tmp_path / "s", workers=0), et.Study(tmp_path / "s", workers=0)
    expected = first.simulate(model, 2)
    first.close()
    xr.testing.assert_equal(second.simulate(model, 2), expected)
    shutil.rmtree(tmp_path / "s")
    with et.Study(tmp_path / "s", workers=0) as third:
        xr.testing.assert_equal(third.simulate(model, 2), expected)
    with pytest.raises(et.EpituneError, match="closed"):
        first.simulate(model)


@pytest.mark.parametrize("fills_at", ["the run log", "the result file"])
def test_a_full_disk_is_a_clear_error_and_harms_nothing(tmp_path, fills_at):
    with et.Study(tmp_path, workers=0, progress=False) as study:
        before = study.simulate(model, 10, name="step")
        if fills_at == "the result file":
            study.simulate(model, 400)
        limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
        try:
            with pytest.raises(et.EpituneError, match="is full"):
                study.simulate(model, 400, name="step")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "step.nc"), before)
        after = study.simulate(model, 400, name="step")
    assert after.x.values.tolist() == [model.run(seed)["x"] for seed in after.replicate_seed.values]
    assert not list(tmp_path.glob(".*"))


def test_a_study_that_cannot_fit_is_refused_with_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**6))
    with et.Study(tmp_path, workers=0) as study:
        with pytest.raises(et.EpituneError, match=r"about 3.2 MB.*1.0 MB free.*outputs="):
            study.simulate(model, 1000)
        assert read_status(tmp_path)["steps"][0]["finished"] == 1
        assert study.simulate(model, 1000, outputs=["x"]).x.size == 1000


def test_a_study_of_absurd_size_is_refused_at_once(tmp_path):
    with et.Study(tmp_path, workers=0) as study, pytest.raises(et.EpituneError, match="TB"):
        study.simulate(model, 10**13)


@pytest.mark.parametrize("name", ["../up", "a/b", ".hidden", "", "x.runs", 3])
def test_a_name_cannot_leave_the_folder(tmp_path, name):
    with et.Study(tmp_path, workers=0) as study, pytest.raises(et.EpituneError, match="cannot name a file"):
        study.simulate(model, 1, name=name)


def test_a_path_that_is_a_file_is_named(tmp_path):
    with pytest.raises(et.EpituneError, match="Cannot write the study"):
        et.Study(write(tmp_path / "file", "text"))
