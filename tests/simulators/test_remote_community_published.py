"""The remote-community model against its paper's tables, and against a word-for-word version of itself.

With `-s`, this prints the comparisons that the model's page gives.
"""

import numpy as np
import pandas as pd
import pytest

from epitune.platform.model.simulator import probe_of
from epitune.platform.runner import Point
from epitune.simulators import remote_community
from tests.simulators import remote_community_literal as literal
from tests.support import PUBLISHED, MemoryRunner, sized

A5_OUTPUTS = {"current_infectious": "infectious_when_identified", "cumulative_infections": "infections_when_identified"}
A6_RUNS = sized(100, 500)


def simulate(changes, replicates, outputs=None, model=remote_community):
    return MemoryRunner(seed=1).run(model, [Point(changes, range(replicates))], outputs).values


def sound_cells(table):
    return pd.read_csv(PUBLISHED / f"remote_table_{table}.csv").query("suspect == 0")


def standard_errors_apart(ours, theirs):
    # The variance is pooled, since the smaller sample may hold none of the rare early extinctions.
    error = np.concatenate([ours, theirs]).std() * np.sqrt(1 / len(ours) + 1 / len(theirs))
    return abs(np.mean(ours) - np.mean(theirs)) / max(error, 1e-12)


@pytest.fixture(scope="module")
def table_a6():
    cells = sound_cells("a6")
    for scenario, rows in cells.groupby("scenario"):
        runs = simulate(remote_community.scenarios[str(scenario)], A6_RUNS, list(rows.metric))
        cells.loc[rows.index, "ours"] = [np.median(runs[metric]) for metric in rows.metric]
    return cells


def test_medians_lie_within_the_quartiles_of_table_a6(table_a6):
    inside = table_a6.ours.between(table_a6.q25, table_a6.q75)
    near = (table_a6.ours - table_a6["median"]).abs() <= 0.1 * table_a6["median"]
    headline = table_a6.metric.isin(["duration_days", "peak_prevalence_pct", "final_size"])
    shown = table_a6[(headline & table_a6.scenario.isin([0, 1, 7, 11, 15, 16, 21, 24])) | ~inside]
    print(f"\nTable A-6: {inside.sum()} of {len(inside)} inside the quartiles, {near.sum()} within 10% of the median")
    print(shown[["scenario", "metric", "median", "q25", "q75", "ours"]].to_string(index=False))
    assert inside.mean() >= 0.97, table_a6[~inside]


def test_rows_with_one_kind_of_outcome_match_table_a6_closely(table_a6):
    cells = table_a6.query("scenario <= 10")
    # A normal sample's median has the standard error 0.93 IQR / sqrt(n). Published figures are rounded.
    error = 0.93 * (cells.q75 - cells.q25) * np.sqrt(1 / 100 + 1 / A6_RUNS)
    close = (cells.ours - cells["median"]).abs() <= 4 * error + 0.5
    known_offset = cells.note.str.contains("systematic offset", na=False)
    assert (close | known_offset).all(), cells[~(close | known_offset)]


def test_medians_lie_within_the_quartiles_of_table_a5():
    cells = sound_cells("a5")
    for chance, rows in cells.groupby("p_mean"):
        runs = simulate({"p_transmission": chance}, sized(200, 2000), list(A5_OUTPUTS.values()))
        for row in rows.itertuples():
            column = remote_community.coords["cases_identified"].index(row.cases_identified)
            cells.loc[row.Index, "ours"] = np.nanmedian(runs[A5_OUTPUTS[row.metric]][:, column])
    inside = cells.ours.between(cells.q25, cells.q75)
    print(f"\nTable A-5: {inside.sum()} of {len(inside)} inside the quartiles")
    print(cells.pivot_table(["median", "ours"], ["r0_label", "metric"], "cases_identified").to_string())
    assert inside.mean() >= 0.97, cells[~inside]


def test_scenarios_are_the_published_rows():
    rows = pd.read_csv(PUBLISHED / "remote_scenarios.csv").fillna({"history_days": 2}).fillna(-1)
    assert list(remote_community.scenarios) == [str(number) for number in rows.scenario]
    for row in rows.to_dict("records"):
        changes = remote_community.scenarios[str(row.pop("scenario"))]
        assert changes.keys() == remote_community.scenarios["0"].keys()
        params = remote_community._schema.params_class(**changes)
        assert params.rules["isolation_swab_day"] == row.pop("isolation_clearance_day")
        assert params.rules["quarantine_swab_day"] == row.pop("quarantine_clearance_day")
        if not row["lockdown"]:
            del row["lockdown_compliance"]
        assert {name: getattr(params, name) for name in row} == row
    assert remote_community.with_params(**remote_community.scenarios["0"]).params == remote_community.params


def test_the_authors_measure_of_r0_is_five_at_the_published_transmission():
    probe = probe_of(remote_community, remote_community.r0_definitions["completed_cases"])
    runs = simulate(remote_community.scenarios["16"], sized(400, 4000), model=probe)
    means = runs["mean_offspring"][runs["any_completed"] == 1]
    print(f"\nThe authors' measure at the published transmission: {means.mean():.2f}")
    assert means.mean() == pytest.approx(5.0, abs=0.05 + 4 * means.std() / np.sqrt(len(means)))


def test_the_index_case_probe_agrees_with_the_literal_model():
    changes = {"population": 80, "p_transmission": 0.1}
    probe = probe_of(remote_community, remote_community.r0_definitions["index_case"])
    rng, params = np.random.default_rng(1), {**remote_community.params, **changes}
    expected = [literal.lone_index_case(rng, params) for _ in range(sized(800, 4000))]
    assert standard_errors_apart(simulate(changes, 2000, model=probe)["offspring"], expected) < 4


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        ("0", {}),
        ("2", {"entry_test": True}),
        ("11", {}),
        ("11", {"tracing": "three_dwellings", "result_delay_days": 5}),
        ("10", {"result_delay_days": 0}),
        ("12", {"isolation": False}),
        ("31", {}),
        ("22", {"tracing": "all", "history_days": 3}),
    ],
)
def test_outbreaks_agree_with_the_literal_model(scenario, changes):
    changes = {**remote_community.scenarios[scenario], **changes, "population": 80, "days": 50}
    rng, params = np.random.default_rng(1), {**remote_community.params, **changes}
    expected = pd.DataFrame(literal.outbreak(rng, params) for _ in range(sized(50, 300)))
    ours = simulate(changes, sized(500, 4000), list(expected))
    distances = {name: standard_errors_apart(ours[name], expected[name]) for name in expected}
    assert max(distances.values()) < 4, distances
