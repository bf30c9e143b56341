"""After Blakely and others (2020): how soon each of four lockdown policies leaves Victoria with no infections.

The model is a redesign, and there is no published result to set these beside: see docs/models/victoria-lockdown.md.
Run with --quick for a short trial. Tables, figures and the report go to results/victoria_lockdown.
"""

import sys
from pathlib import Path

import epitune as et
from epitune import report
from epitune.simulators import victoria_lockdown as model

QUICK = "--quick" in sys.argv
OUT = Path("results/victoria_lockdown")
POLICIES = {"1": "Standard", "2": "Standard, masks", "3": "Stringent, masks", "4": "Stringent, more masks"}
ELIMINATION = ["cleared_by_day_42", "eliminated_within_eight_weeks", "clearance_day", "last_infection_day"]

with et.Study(OUT, seed=1) as study:
    # The paper's targets with no measures: R0 from 2.3 to 2.75, and about 60% ever infected.
    r0 = et.R0(2.5, tolerance=0.25 if QUICK else 0.05)
    fit = study.calibrate(
        model.with_params(population=10_000 if QUICK else 100_000),
        vary={"contact_rate": (0.25, 0.45), "sociability_shape": (0.5, 2.0)},
        target=[r0, et.Target("attack_rate", 0.6, tolerance=0.04 if QUICK else 0.01)],
        name="Calibration to R0 and the attack rate",
    )
    print(fit)

    runs = study.simulate(
        fit.model.derive(eliminated_within_eight_weeks=lambda run: run["clearance_day"] <= 56),
        15 if QUICK else 100,
        scenarios={f"{number}: {label}": model.scenarios[number] for number, label in POLICIES.items()},
        outputs=[*ELIMINATION, "total_infections", "active_cases"],
        precision={"cleared_by_day_42": 0.3 if QUICK else 0.035},
        name="Time to elimination under each policy",
    )
    table = report.summary(runs)
    print(f"\n{table[['scenario', 'output', 'mean', 'median', 'p05', 'p95']].round(2).to_string(index=False)}")

    # Not in the paper: which assumptions decide how the strictest policy performs?
    strictest = fit.model.with_params(**model.scenarios["4"])
    held = study.calibrate(strictest, vary={"contact_rate": (0.2, 0.6)}, target=r0, name="Calibration to R0 alone")
    sensitivity = study.sensitivity(
        held,
        vary={
            "R0": (2.3, 2.75),
            "household_weight": (0.03, 0.09),
            "isolation_leak": (0.2, 0.8),
            "find_chance": (0.15, 0.35),
            "mask_efficacy": (0.5, 0.9),
            "distancer_share": (0.75, 0.95),
        },
        outputs=["total_infections", "cleared_by_day_42"],
        hold=held,
        method="emulator",
        budget=150 if QUICK else 1500,
        name="Sensitivity of the strictest policy",
    )
    print(f"\n{sensitivity}\n\nReport: {study.report()}")
