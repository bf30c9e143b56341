"""Programs and job scripts written against a release keep working, on the study that the release stored."""

import shutil
import sys
from pathlib import Path

import pytest
import xarray as xr

from tests.scripts import python, run, write

RELEASES = sorted(Path(__file__).parent.glob("release_*"))
# A search may take another path to its answer. These may not change.
SAME_NUMBERS = ("runs.nc", "indices.runs.nc", "indices.nc")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def test_a_program_that_uses_every_public_name_and_flag_still_runs(release, tmp_path):
    folder = shutil.copytree(release, tmp_path / "project")
    python(folder / "program.py")
    for name in SAME_NUMBERS:
        then, now = xr.load_dataset(release / "study" / name), xr.load_dataset(folder / "study" / name)
        assert set(then.attrs) <= set(now.attrs)
        for variable in then.variables:
            # The held parameter comes from a root finder, so its last digits are free.
            xr.testing.assert_allclose(then.variables[variable], now.variables[variable], rtol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="job scripts are for Linux")
def test_a_job_script_still_runs(release, tmp_path):
    write(
        tmp_path / "script.py",
        """
        import sys
        import epitune as et

        with et.Study(sys.argv[1]) as study:
            print(study.simulate(et.simulator(lambda rng, x=2.0: {"y": 3 * x}), 1).y.item())
        """,
    )
    text = (release / "job.sh").read_text().replace("FOLDER", str(tmp_path)).replace("PYTHON", sys.executable)
    done = run(["bash", write(tmp_path / "job.sh", text)], tmp_path, SLURM_JOB_ID="7", SLURM_CPUS_ON_NODE="1")
    assert done.stdout.split() == ["6.0"]
