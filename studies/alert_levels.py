"""Binny and others (2021): New Zealand in 2020, had level 4 or the border measures come earlier or later.

Tables, figures and the report go to results/alert_levels.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import epitune as et
from epitune import report
from epitune.simulators import alert_levels

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short trial")
parser.add_argument("--cases", type=Path, help="a case list, whose travellers replace the generated imported cases")
parser.add_argument("--daily", type=Path, help="daily reported cases, or a full case list, to fit the model to")
parser.add_argument("--column", help="the column of counts in that file, if it has several")
args = parser.parse_args()
OUT = Path("results/alert_levels")
MEASURES = ["cumulative_cases", "deaths", "peak_daily_cases", "peak_day", "daily_cases_end_al4", "eliminated"]
model = alert_levels.with_params(imported_cases=args.cases)
observed = args.daily and et.Observed("reported_cases", args.daily, "negative_binomial", column=args.column)


def published_table():
    """Table S3 under the model's names, with its dates as day numbers."""
    table = pd.read_csv(Path(__file__).parent / "published" / "alert_table_s3.csv").query("scenario != 'actual'")
    dated, figures = table["measure"] == "peak_date", ["value", "lower_90", "upper_90"]
    days = table.loc[dated, figures].apply(
        lambda dates: (pd.to_datetime(dates) - pd.Timestamp(model.start_date)).dt.days
    )
    table[figures] = pd.concat([table.loc[~dated, figures].astype(float), days])
    table["output"] = table["measure"].replace({"peak_date": "peak_day", "p_elim": "eliminated"})
    return table[["scenario", "c_al3", "output", *figures]].rename(columns={"value": "published"})


def draw_beside_published(table):
    figure, panels = plt.subplots(3, 2, figsize=(10, 8), layout="constrained")
    for axes, output in zip(panels.flat, MEASURES, strict=True):
        rows = table[table["output"] == output]
        ours = ["mean", "mean_low", "mean_high"] if output == "eliminated" else ["mean", "p05", "p95"]
        for shift, label, columns in (
            (-0.12, "Published", ["published", "lower_90", "upper_90"]),
            (0.12, "Epitune", ours),
        ):
            middle, low, high = rows[columns].to_numpy().T
            places = pd.RangeIndex(len(rows)) + shift
            axes.vlines(places, low, high, color=axes.plot(places, middle, "o", label=label)[0].get_color())
        axes.set_xticks(range(len(rows)), rows["scenario"])
        axes.set(title=model.outputs[output].label, ylabel=model.outputs[output].units or "share of runs")
    figure.supxlabel("Scenario", fontsize="medium")
    title = "Mean and 90% range (elimination: 95% interval of the share)"
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, title=title)
    figure.savefig(OUT / "table_s3.png", dpi=130)


with et.Study(OUT, seed=1) as study:
    published = published_table()
    labels, level_3 = list(published["scenario"].unique()), {"c_al3": sorted(set(published["c_al3"]))}
    count = 50 if args.quick else 5000
    runs = study.simulate(model, count, scenarios=labels, grid=level_3, outputs=MEASURES, name="Timing of measures")
    table = published.merge(report.summary(runs))
    report.write_csv(table, OUT / "table_s3.csv")
    central = table.query("c_al3 == 0.4")
    print(central.set_index(["output", "scenario"])[["published", "mean"]].stack().unstack(1).round(2).to_string())
    draw_beside_published(central)

    # One last day for all, since a run otherwise stops when elimination is judged.
    to_july = model.with_params(last_day="2020-07-06")
    study.simulate(to_july, count // 5, scenarios=labels[:5], outputs=["reported_cases"], name="Epidemic curves")
    outputs = [*MEASURES[:3], "reported_cases"]
    study.simulate(model, 2 if args.quick else 20, scenarios=["6"], outputs=outputs, name="No lockdown")

    if observed is not None:
        vary = {"c_before": (0.3, 1.2), "c_al4": (0.0, 0.5)}
        fit = study.calibrate(model, vary=vary, target=observed, name="Fit to daily cases")
        print(f"\n{fit}\nThe paper has c_before = 0.75 and c_al4 = 0.147.")

    # Not in the paper: which uncertainties decide the toll and the probability of elimination?
    fit = study.calibrate(model, target=et.R0(2.5), name="Calibration to an R0 of 2.5")
    sensitivity = study.sensitivity(
        fit,
        vary={
            "R0": (2.2, 2.8),
            "lockdown_delay": (-5, 5),
            "c_al4": (0.1, 0.25),
            "p_subclinical": (0.2, 0.5),
            "generation_mean": (4.0, 6.5),
            "dispersion": (0.1, 1.0),
            "isolation_infectiousness": (0.3, 0.9),
        },
        hold=fit,
        outputs=["cumulative_cases", "deaths", "eliminated"],
        samples=32 if args.quick else 1024,
        replicates=2 if args.quick else 8,
        name="Sensitivity of cases, deaths and elimination",
    )
    print(f"\n{sensitivity}\n\nReport: {study.report()}")
