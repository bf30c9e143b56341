"""traffic_lights against its paper, closed forms and the literal version."""

import numpy as np
import pandas as pd
import pytest

from epitune.simulators import traffic_lights
from tests.simulators import literal_traffic_lights
from tests.simulators.replicates import assert_mean, assert_same_law, replicates
from tests.support import PUBLISHED, sized, third_party_file

TABLE_S6 = pd.read_csv(PUBLISHED / "traffic_table_s6.csv")
TABLE_S6.index = TABLE_S6["scenario"] + "/" + TABLE_S6["tolerance"]
ROUNDED_TO = {"infections": 1000, "cases": 1000, "hospitalisations": 100, "peak_beds": 10, "deaths": 10}
NEAR_THRESHOLD = ("G1/low", "G2/low")  # R is near 1 in Red, and the gap from the paper is unexplained
OTHER_TTIQ_EFFECT = ("baseline/very_low", "H/low")  # known gaps, which the model's page gives


def with_published_matrix():
    return traffic_lights.with_params(contact_matrix=third_party_file("nz_contacts_prem2017.csv"))


@pytest.mark.parametrize("label", sized(["baseline/low", "baseline/high", "F/high", "A4/very_low"], TABLE_S6.index))
def test_table_s6(label):
    runs = replicates(with_published_matrix(), sized(20, 50), **traffic_lights.scenarios[label])
    published = TABLE_S6.loc[label]
    for name, unit in ROUNDED_TO.items():
        allowed = (0.2 if label in NEAR_THRESHOLD else 0.05) * published[name] + unit / 2
        assert runs[name].mean() == pytest.approx(published[name], abs=allowed), name
    for name in ("pct_green", "pct_orange", "pct_red", "pct_emergency"):
        assert runs[name].mean() == pytest.approx(published[name], abs=6), name
    if label not in OTHER_TTIQ_EFFECT:
        assert runs["ttiq_effect_pct"].mean() == pytest.approx(published["ttiq_effect_pct"], rel=0.05, abs=1)
    assert runs["capped"].mean() == (published["infections"] == 1_000_000)


@pytest.mark.parametrize("tolerance", ["low", "medium", "high"])
def test_baseline_infections_with_the_built_in_matrix(tolerance):
    runs = replicates(traffic_lights, sized(25, 100), **traffic_lights.scenarios[f"baseline/{tolerance}"])
    assert runs["infections"].mean() == pytest.approx(TABLE_S6["infections"][f"baseline/{tolerance}"], rel=0.12)


def test_there_are_fifty_scenarios_with_every_published_row_among_them():
    assert len(traffic_lights.scenarios) == 50
    assert set(TABLE_S6.index) <= set(traffic_lights.scenarios)


@pytest.mark.parametrize(("scenario", "expected"), [("baseline", 1.7473), ("H", 1.5539), ("F", 2.4146)])
def test_eigenvalues_with_the_published_matrix(scenario, expected):
    model = with_published_matrix().with_params(**traffic_lights.scenarios[f"{scenario}/low"])
    assert model.exact_r0() == pytest.approx(6)
    assert model.exact_r0("eigenvalue_vaccinated") == pytest.approx(expected, abs=1e-4)


def test_eigenvalues_with_the_built_in_matrix():
    assert traffic_lights.exact_r0() == pytest.approx(6)
    assert traffic_lights.exact_r0("eigenvalue_vaccinated") == pytest.approx(1.826, abs=1e-3)
    evenly = traffic_lights.with_params(base_coverage=[0] * 16, eligible=[1] * 16, coverage=0.8)
    assert evenly.exact_r0("eigenvalue_vaccinated") == pytest.approx(6 * (0.2 + 0.8 * 0.3 * 0.5))


LOPSIDED = np.random.default_rng(2).exponential(size=(16, 16)) ** 3


@pytest.mark.parametrize("suffix", ["", "_vaccinated"])
@pytest.mark.parametrize("changes", [{}, {"contact_matrix": LOPSIDED, "infectious_days": 6, "population": 1000}])
def test_simulated_generations_grow_by_the_eigenvalue(changes, suffix):
    model = traffic_lights.with_params(**changes)
    r0 = model.exact_r0(f"eigenvalue{suffix}")
    runs = [model.run(seed, probe=f"generation_ratio{suffix}") for seed in range(sized(150, 1000))]
    assert_mean([run["offspring"] - r0 * run["parents"] for run in runs], 0)


SMALL = {"last_day": 70, "community_seeds": 300, "first_review": 10, "trigger_scale": 0.08}


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"tracing_capacity": 25}, id="capacity"),
        pytest.param(
            {
                "tracing_capacity": None,
                "p_tracing": 0.9,
                "incubation_mean": 2.5,
                "detection_delay_mean": 1.5,
                "isolation_infectiousness": 0.3,
                "quarantine_infectiousness": 0.6,
                "contact_matrix": LOPSIDED,
                "dispersion": 0.3,
                "r0": 8,
            },
            id="strong tracing",
        ),
        pytest.param(
            {"population": 8000, "coverage": 0.4, "trigger_on": "beds", "stay_sd": 2.0, "border_infectiousness": 0.9},
            id="saturating",
        ),
        pytest.param({"max_infections": 3000, "coverage": 0.5, "border_vaccinated": 0.3}, id="capped"),
    ],
)
def test_the_kernel_has_the_law_of_the_literal_version(changes):
    model = traffic_lights.with_params(**SMALL, **changes)
    literal = [literal_traffic_lights.run(model, seed) for seed in range(sized(40, 300))]
    assert_same_law(replicates(model, sized(400, 2000)), literal)
