"""Hui and others (2021): an outbreak in a remote community, and what each response achieves.

Run with --quick for a short trial. Tables, figures and the report go to results/remote_community.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import epitune as et
from epitune import report
from epitune.simulators import remote_community as model

QUICK = "--quick" in sys.argv
RUNS = 10 if QUICK else 500
PUBLISHED = Path(__file__).parent / "published"
OUT = Path("results/remote_community")
THEIRS, OURS = ["published", "q25", "q75"], ["median", "lower_quartile", "upper_quartile"]
A5 = {"current_infectious": "infectious_when_identified", "cumulative_infections": "infections_when_identified"}


def beside_published(name, ours, keys):
    """Save and draw our medians beside the published ones. `keys` label the columns that name a row of the table."""
    published = pd.read_csv(PUBLISHED / f"remote_{name}.csv", dtype={"scenario": str}).query("suspect == 0")
    published = published.rename(columns={"metric": "output", "median": "published", "p_mean": "p_transmission"})
    table = published.replace({"output": A5}).merge(ours)[[*keys, "output", *THEIRS, *OURS]]
    table["inside"] = table["median"].between(table["q25"], table["q75"])
    report.write_csv(table, OUT / f"{name}.csv")
    print(f"{name}: {table['inside'].sum()} of our {len(table)} medians are in the published interquartile range")

    table["place"], labels = table[list(keys)].astype(str).agg("\n".join, axis=1).factorize()
    outputs = table.groupby("output", sort=False)
    figure, panels = plt.subplots(len(outputs), sharex=True, figsize=(9, 1.5 + 1.4 * len(outputs)), layout="tight")
    for axes, (output, cells) in zip(panels, outputs, strict=True):
        for shift, label, columns in ((-0.15, "Published", THEIRS), (0.15, "Epitune", OURS)):
            middle, low, high = cells[columns].to_numpy().T
            axes.errorbar(cells["place"] + shift, middle, [middle - low, high - middle], fmt=".", label=label)
        axes.set_title(f"{model.outputs[output].label} ({model.outputs[output].units})", loc="left", fontsize="medium")
    panels[-1].set(xticks=range(len(labels)), xticklabels=labels, xlabel="\n".join(keys.values()))
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, title="Median and interquartile range")
    figure.savefig(OUT / f"{name}.png", dpi=130)


with et.Study(OUT, seed=1) as study:
    # The paper's R0 of 1, 2, 3 and 5 are labels for these transmission probabilities.
    labelled = {"p_transmission": [0.0325, 0.0475, 0.07, 0.175]}
    runs = study.simulate(model, 4 * RUNS, grid=labelled, outputs=list(A5.values()), name="Outbreak size at detection")
    ours = pd.concat(report.summary(runs.sel(cases_identified=n)).assign(cases_identified=n) for n in (1, 2, 5))
    beside_published("table_a5", ours, {"r0_label": "The paper's R0", "cases_identified": "Cases identified"})

    scenarios = ["0", "1", "7", "11", "16"] if QUICK else model.scenarios
    a6 = list(model.outputs)[:9]
    runs = study.simulate(model, RUNS, scenarios=scenarios, outputs=a6, name="Outcomes of each response")
    beside_published("table_a6", report.summary(runs), {"scenario": "Scenario"})

    quarantine, lockdown = (model.with_params(**model.scenarios[number]) for number in ("11", "16"))
    curves = {
        "Community size": (quarantine, {"population": [100, 500, 1000, 3500]}),
        "Test turnaround": (lockdown, {"result_delay_days": [2, 4, 6]}),
        "Lockdown compliance": (lockdown, {"lockdown_compliance": [0.5, 0.6, 0.7, 0.8, 0.9, 1.0]}),
    }
    for name, (response, grid) in list(curves.items())[: 1 if QUICK else None]:
        study.simulate(response, RUNS, grid=grid, outputs=["final_size", "infectious"], name=name)

    # Not in the paper: the responses when R0 is the number that one case infects, and which uncertainties matter.
    fit = study.calibrate(model, target=et.R0(5, tolerance=0.5 if QUICK else 0.1), name="Calibration to an R0 of 5")
    numbers = {"Isolation": "1", "Quarantine": "11", "Lockdown": "16"}
    responses = {label: model.scenarios[number] for label, number in numbers.items()}
    outputs = ["final_size", "peak_prevalence_pct"]
    by_r0 = {"R0": [2, 3, 5]}
    runs = study.simulate(fit, RUNS, scenarios=responses, grid=by_r0, hold=fit, outputs=outputs, name="Responses by R0")
    print(f"\n{runs['p_transmission'].to_pandas().round(4)}")

    sensitivity = study.sensitivity(
        fit.model.with_params(**responses["Lockdown"]),
        vary={
            "R0": (3.0, 12.0),
            "dwelling_size": (5.0, 10.0),
            "latent_mean": (3.5, 5.5),
            "seek_probability": (0.25, 0.75),
            "result_delay_days": (1, 6),
            "lockdown_compliance": (0.5, 1.0),
        },
        hold=fit,
        outputs=outputs,
        samples=32 if QUICK else 512,
        replicates=2 if QUICK else 4,
        name="Sensitivity of the full response",
    )
    print(f"\n{sensitivity}\n\nReport: {study.report()}")
