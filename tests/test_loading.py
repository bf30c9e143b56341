"""`epitune.load`, on new results and on those of every release."""

import json
import shutil
from pathlib import Path
from typing import Literal

import pytest
import xarray as xr

import epitune as et

STORED = sorted(
    path
    for pattern in ("platform/storage/stores/*/*.nc", "compatibility/*/study/*.nc")
    for path in Path(__file__).parent.glob(pattern)
)
KINDS = {"calibration": et.Fit, "posterior": et.Posterior, "sensitivity": et.Sensitivity}


@et.simulator
def model(
    rng,
    beta: float = et.param(0.3, units="1/day"),
    contacts: int = 4,
    place: Literal["1", "town"] = "town",
    masks: bool = False,
):
    return {"r0": beta * contacts * (1 + (place == "town")) * (1 - 0.5 * masks) + 0.01 * rng.normal()}


@pytest.fixture
def study(tmp_path):
    with et.Study(tmp_path, seed=1, workers=0, progress=False) as study:
        yield study


def typed(values):
    return {name: (type(value), value) for name, value in values.items()}


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_released_file_loads_and_prints(path):
    raw, result = xr.load_dataset(path, decode_timedelta=False), et.load(path)
    if (kind := raw.attrs.get("kind")) not in KINDS:
        xr.testing.assert_identical(result, raw)
        return
    assert type(result) is KINDS[kind] and raw.attrs["model"] in repr(result) and result._repr_html_()
    xr.testing.assert_identical(result.dataset, raw)
    assert json.dumps(result.to_dict()) and len(et.report.summary(result))
    if kind == "calibration":
        assert result.params["beta"] == result.model.params["beta"] == raw.estimate.sel(parameter="beta")
        assert json.loads(raw.attrs["parameters"])["beta"] != result.params["beta"]
    elif kind == "posterior":
        assert [draw["beta"] for draw in result.draws] == result.samples["beta"].values.tolist()
    else:
        assert result.runs.data_vars and result.indices.data_vars


@pytest.mark.parametrize(
    ("vary", "r0"),
    [
        ({"beta": (0.1, 1)}, 2),
        ({"contacts": (1, 20)}, 6),
        ({"place": ["1", "town"]}, 1.2),
        ({"masks": [False, True]}, 1.2),
    ],
)
def test_a_fit_comes_back_as_it_was(study, vary, r0):
    fit = study.calibrate(model, target=et.R0(r0, 0.1), vary=vary, name="fit")
    loaded = et.load(study.path / "fit.nc")
    assert typed(loaded.params) == typed(fit.params) and loaded.interval == dict(fit.interval)
    assert repr(loaded) == repr(fit) and loaded.to_dict() == fit.to_dict()
    assert json.loads(loaded.dataset.attrs["fitted_parameters"]) == fit.params
    assert json.loads(loaded.dataset.attrs["parameters"]) == model.params
    with pytest.raises(et.EpituneError, match="loaded fit"):
        study.simulate(model, hold=loaded)


def test_a_loaded_posterior_projects_as_the_first_did(study):
    vary = {"beta": (0.1, 1), "contacts": (2, 6), "masks": [False, True]}
    posterior = study.posterior(model, vary=vary, target=et.R0(2, 1), particles=40, name="posterior")
    loaded = et.load(study.path / "posterior.nc")
    assert list(map(typed, loaded.draws)) == list(map(typed, posterior.draws)) and repr(loaded) == repr(posterior)
    xr.testing.assert_identical(loaded.samples, posterior.samples)
    xr.testing.assert_equal(study.simulate(model, vary=loaded), study.simulate(posterior))
    with pytest.raises(et.EpituneError, match="vary=posterior"):
        study.simulate(loaded)


def test_indices_load_without_their_runs(study, tmp_path):
    result = study.sensitivity(model, vary={"beta": (0.1, 1), "contacts": (2, 6)}, samples=16, name="indices")
    alone = shutil.copy(study.path / "indices.nc", tmp_path / "sent.nc")
    assert repr(et.load(alone)) == repr(result)
    xr.testing.assert_equal(et.load(study.path / "indices.nc").runs, result.runs)


def test_what_is_no_result_is_named(study, tmp_path):
    runs = study.simulate(model, 2, name="runs")
    runs.assign_attrs(epitune_format=99).to_netcdf(tmp_path / "newer.nc", engine="h5netcdf")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "torn.nc").write_bytes((tmp_path / "runs.nc").read_bytes()[:900])
    problems = {
        "": "folder.*runs.nc",
        "run.nc": "no file.*runs.nc",
        "newer.nc": "Upgrade",
        "other.nc": "not the result",
    }
    for name, message in (problems | {"torn.nc": "damaged", "study.json": "another kind"}).items():
        with pytest.raises(et.EpituneError, match=message):
            et.load(tmp_path / name)
