"""Vattiato and others (2023): a year of Delta under New Zealand's traffic lights, and what the border adds to it.

Tables, figures and the report go to results/traffic_lights.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import epitune as et
from epitune import report
from epitune.simulators import border, traffic_lights

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short trial")
parser.add_argument("--matrix", type=Path, help="New Zealand's contact matrix, in place of the built-in stand-in")
args = parser.parse_args()
OUT = Path("results/traffic_lights")
model = traffic_lights.with_params(contact_matrix=args.matrix)
plt.style.use("tableau-colorblind10")


def changes_from_baseline(table):
    """Against the baseline of the same tolerance: counts in per cent, and time in a setting in points."""
    baseline = table.loc["baseline"].reindex(table.index, level="tolerance")
    changes = 100 * (table / baseline - 1)[["infections", "hospitalisations", "deaths"]]
    changes.columns = [f"{model.outputs[name].label} (%)" for name in changes]
    changes["Time in Emergency (points)"] = (table - baseline)["pct_emergency"]
    return changes.drop("baseline", level="scenario")


def draw_changes(ours, published):
    figure, panels = plt.subplots(1, 4, figsize=(11, 1.5 + 0.2 * len(ours)), sharey=True, layout="constrained")
    labels = ["/".join(key) for key in ours.index]
    for axes, column in zip(panels, ours, strict=True):
        axes.barh(labels, ours[column], label="Epitune")
        axes.plot(published[column].reindex(ours.index), labels, "k|", markeredgewidth=2, label="Published")
        axes.axvline(0, color="grey", linewidth=0.8)
        axes.set(xlabel=column, ylim=(len(ours) - 0.5, -0.5))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2, title="Change from baseline")
    figure.savefig(OUT / "changes_from_baseline.png", dpi=130)


def draw_border_formula():
    """Red as the relaxed phase and Emergency as the controlled one, with vaccination but no isolation."""
    red, emergency = (model.exact_r0("eigenvalue_vaccinated") * model.params[c] for c in ("c_red", "c_emergency"))
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    imports = np.linspace(0, 60, 241)
    for threshold in (100, 300, 1000, 3000):
        share = border.share_under_control(
            r_relaxed=red, r_controlled=emergency, imports=imports, incidence_threshold=threshold
        )
        axes.plot(imports, 100 * share, label=f"{threshold:,}")
    axes.set(xlabel="Imported infections a day", ylabel="Time under controls (%)", ylim=(0, 102))
    axes.set_title(f"The border formula, with R = {red:.2f} relaxed and {emergency:.2f} controlled", loc="left")
    axes.legend(title="Controls start at this many infections a day", ncols=4, loc="lower right")
    figure.savefig(OUT / "border_formula.png", dpi=130)


with et.Study(OUT, seed=1) as study:
    published = pd.read_csv(Path(__file__).parent / "published" / "traffic_table_s6.csv", index_col=[0, 2])
    published = published.drop(columns="change")
    labels = [label for label in model.scenarios if label.endswith("/low") or not args.quick]
    runs = study.simulate(model, 2 if args.quick else 50, scenarios=labels, outputs=list(published), name="Scenarios")
    ours = runs.mean("replicate").to_pandas()
    ours.index = ours.index.str.split("/", expand=True).set_names(published.index.names)
    table = ours.join(published.add_suffix("_published"))[[name + end for name in ours for end in ("", "_published")]]
    report.write_csv(table.reset_index(), OUT / "table_s6.csv")
    print(table.filter(regex="infections|deaths|emergency").round().to_string(float_format="{:,.0f}".format, na_rep=""))
    draw_changes(changes_from_baseline(ours), changes_from_baseline(published))

    sizes = [2000, 5000, 10_000] if args.quick else [500, 2000, 5000, 10_000, 20_000]
    study.simulate(
        model,
        2 if args.quick else 10,
        scenarios=["baseline/very_low"] if args.quick else ["baseline/very_low", "baseline/low"],
        grid={"community_seeds": sizes, "border_cases": sizes},
        outputs=["infections", "peak_beds", "pct_emergency"],
        name="Initial infections against border cases",
    )
    draw_border_formula()

    # Not in the paper: which uncertainties decide the toll and the time in Emergency?
    sensitivity = study.sensitivity(
        model.with_params(**model.scenarios["baseline/low"], last_day=60 if args.quick else 360),
        vary={
            "r0": (5.0, 7.0),
            "coverage": (0.88, 0.95),
            "efficacy_infection": (0.6, 0.8),
            "p_detection": (0.3, 0.6),
            "border_cases": (0.0, 20_000.0),
        },
        outputs=["infections", "deaths", "pct_emergency"],
        method="emulator",
        budget=100 if args.quick else 500,
        name="Sensitivity at low tolerance",
    )
    print(f"\n{sensitivity}\n\nReport: {study.report()}")
