"""The manual's Covasim, EoN and Mesa examples, as they stand there. `make frameworks` installs them and runs this."""

import os
import re

import numpy as np
import pytest

import epitune as et
from tests.support import ROOT

pytestmark = [
    pytest.mark.validation,
    pytest.mark.skipif(
        os.environ.get("EPITUNE_FRAMEWORKS") != "1", reason="needs the environment of `make frameworks`"
    ),
    pytest.mark.filterwarnings("error::epitune.EpituneWarning"),
]


def example(package):
    page = (ROOT / "docs" / "existing-models.md").read_text()
    (block,) = (block for block in re.findall(r"^```py\n(.*?)^```", page, re.S | re.M) if package in block)
    assert sum(bool(line) and not line.startswith(("import ", "from ")) for line in block.splitlines()) <= 5
    scope = {"et": et, "__name__": "__main__"}
    exec(block, scope)
    return scope


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with et.Study(tmp_path_factory.mktemp("frameworks"), workers=1, progress=False) as study:
        yield study


def test_covasim(study):
    scope = example("covasim")
    runs = study.simulate(scope["model"], 3, grid={"beta": [0.008, 0.024]}, outputs=["cum_infections"])
    final = runs.cum_infections.isel(day=-1)
    assert runs.date[-1] == np.datetime64("2020-04-10")
    assert final[0].max() < final[1].min() < final[1].max()
    own = scope["model"].with_params(beta=0.024).run(int(runs.replicate_seed[2]))
    assert own["cum_infections"].iloc[-1] == final[1, 2]


def test_eon(study):
    scope, count = example("EoN"), 40
    runs = study.simulate(scope["model"], count)
    assert (runs.S + runs.I + runs.R == 1000).all() and (runs.I.isel(day=-1) == 0).all()
    # The final size on a large regular network (Newman 2002), with degree 5, 1% seeded and tau / (tau + gamma) = 0.6.
    escapes = 0.0
    for _ in range(200):
        escapes = 0.4 + 0.6 * 0.99 * escapes**4
    final = runs.R.isel(day=-1)
    assert abs(final.mean() - 1000 * (1 - 0.99 * escapes**5)) < 4 * final.std() / np.sqrt(count)


def test_mesa(study):
    scope = example("mesa")
    runs = study.simulate(scope["model"], 10, grid={"virus_spread_chance": [0.0, 0.8]})
    assert runs.sizes["day"] == 21 and (runs.Infected + runs.Susceptible + runs.Resistant == 100).all()
    assert runs.Infected[0].max() == 1 < runs.Infected[1].max()
    own = scope["model"].with_params(virus_spread_chance=0.8).run(int(runs.replicate_seed[2]))
    assert own["Infected"].tolist() == runs.Infected[1, 2].values.tolist()
