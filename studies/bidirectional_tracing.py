"""Bradshaw and others (2021): how far forward and backward contact tracing bring down R_eff.

Run with --quick for a short trial. Tables, figures and the report go to results/bidirectional_tracing.
"""

import sys
from pathlib import Path

import numpy as np

import epitune as et
from epitune import report
from epitune.simulators import bidirectional_tracing as model

QUICK = "--quick" in sys.argv
RUNS = 16 if QUICK else 512
OUT = Path("results/bidirectional_tracing")

# Five of the authors' settings. docs/models/bidirectional-tracing.md sets their results beside these.
THEIRS = model.with_params(p_comply=0.9, p_share=0.98, p_trace=0.9, incubation_meanlog=1.644, incubation_sdlog=0.363)
SETTINGS = {
    f"R0 {r0}, {days} days, {'both ways' if both else 'forward'}": {"r_base": r0, "window_days": days, "backward": both}
    for r0, days, both in [(1.3, 6, True), (1.6, 6, False), (1.6, 6, True), (1.9, 2, True), (1.9, 6, True)]
}
UNCERTAIN = {"r_base": (1.2, 2.0), "p_identify": (0.3, 0.7), "p_asym": (0.2, 0.5), "trace_delay_mean": (0.5, 3.0)}
OUTPUTS = ["r_eff", "controlled"]

with et.Study(OUT, seed=1) as study:
    precision = 0.2 if QUICK else 0.025
    runs = study.simulate(
        THEIRS, 30, scenarios=SETTINGS, outputs=OUTPUTS, precision=precision, name="Authors' settings"
    )
    print(report.summary(runs)[["scenario", "output", "mean", "mean_low", "mean_high"]].round(3).to_string(index=False))

    # The paper's Figure 1, on a coarser grid.
    steps = np.linspace(0, 1, 3 if QUICK else 5)
    grid = {"p_trace": steps, "p_share": steps, "r_base": [1.2, 1.6, 2.0], "p_comply": [0.5, 0.7, 0.9]}
    grid |= {"window_days": [2], "r_base": [1.2, 1.6], "p_comply": [0.5, 0.9]} if QUICK else {"window_days": [2, 6]}
    runs = study.simulate(model, 3 if QUICK else 120, grid=grid, outputs=["r_eff"], name="Tracing success and sharing")
    for window in grid["window_days"]:
        mean = runs["r_eff"].sel(window_days=window).mean("replicate").rename(r_base="R0", p_comply="Compliance")
        mean = mean.drop_attrs().rename(f"Effective reproduction number, {window}-day window (black line: 1)")
        panels = mean.plot.contourf(x="p_trace", y="p_share", col="R0", row="Compliance", levels=np.arange(5, 20) / 10)
        for axes, place in zip(panels.axs.flat, panels.name_dicts.flat, strict=True):
            axes.contour(steps, steps, mean.sel(place).transpose("p_share", "p_trace"), levels=[1], colors="black")
        panels.set_axis_labels(model.parameters["p_trace"].label, model.parameters["p_share"].label)
        panels.fig.savefig(OUT / f"r_eff_window_{window}_days.png", dpi=130)

    # Not in the paper: how well must tracing work to bring R_eff to 1, and which uncertainties matter?
    six_days = THEIRS.with_params(r_base=1.6, window_days=6)
    threshold = et.Target("r_eff", 1.0, tolerance=0.15 if QUICK else 0.03)
    fit = study.calibrate(six_days, vary={"p_trace": (0, 1)}, target=threshold, name="Tracing needed for control")
    by_r0 = {"r_base": [1.4, 1.6, 1.8]}
    runs = study.simulate(fit, RUNS, grid=by_r0, hold=fit, outputs=OUTPUTS, name="Tracing needed at each R0")
    print(f"\n{runs['p_trace'].to_series().round(2)}")

    policies = [label for label in model.scenarios if "r_base" not in model.scenarios[label]]
    study.simulate(model, RUNS, scenarios=policies, vary=UNCERTAIN, outputs=OUTPUTS, name="Policies under uncertainty")

    sensitivity = study.sensitivity(
        model,
        vary=UNCERTAIN | {"p_comply": (0.5, 0.9), "p_share": (0.4, 1), "p_trace": (0.4, 1), "window_days": (2, 6)},
        outputs=OUTPUTS,
        samples=32 if QUICK else 256,
        replicates=2 if QUICK else 12,
        name="Sensitivity of control",
    )
    print(f"\n{sensitivity}\n\nReport: {study.report()}")
