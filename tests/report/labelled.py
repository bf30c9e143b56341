"""Steps of every kind on models whose names are plainly code, and whose labels are not."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import epitune as et

AGES, SHARES, DAYS = ["0-19", "20-64", "65+"], np.array([0.25, 0.6, 0.15]), np.arange(70)
OUTPUTS = {
    "tot_inf": et.Output("People ever infected", label="Total infections", units="people"),
    "icu_pk": et.Output("Most in ICU on one day; NaN if nobody is", label="Peak ICU occupancy", units="beds"),
    "is_big": et.Output("Whether over 300 were infected", label="Major outbreak"),
    "inc_d": et.Output("New cases by day of onset", label="Daily cases", units="cases/day", pad="zero"),
    "inc_age": et.Output("New cases by age", label="Daily cases by age", units="cases/day", dims=("day", "age")),
}


def _incidence(beta_t, mask_eff, inf_d):
    r = beta_t * inf_d * (1 - mask_eff)
    return 400 * r**2 / (4 + r**2) / 8 * np.exp(-(((DAYS - 12 - 45 / (1 + r)) / 9) ** 2))


@et.simulator(outputs=OUTPUTS, coords={"age": AGES}, start_date="2020-03-01")
def town_seir(
    rng,
    beta_t: float = et.param(0.4, "Infectious contacts a day", label="Transmission rate", units="1/day", low=0),
    inf_d: float = et.param(5.0, label="Infectious period", units="days"),
    mask_eff: float = et.param(0.0, label="Mask efficacy", low=0, high=1),
    icu_p: float = et.param(0.05, label="ICU admission risk"),
):
    by_age = rng.poisson(np.outer(_incidence(beta_t, mask_eff, inf_d) * rng.gamma(40, 1 / 40), SHARES))
    daily = by_age.sum(axis=1)
    return {
        "tot_inf": daily.sum(),
        "icu_pk": rng.binomial(8 * daily.max(), icu_p),
        "is_big": daily.sum() > 300,
        "r0": rng.normal(beta_t * inf_d, 0.1),
        "inc_d": daily,
        "inc_age": by_age,
    }


@et.simulator(outputs={name: OUTPUTS[name] for name in ("tot_inf", "inc_d")}, deterministic=True)
def town_ode(
    beta_t: float = et.param(0.4, label="Transmission rate", units="1/day"),
    inf_d: float = et.param(5.0, label="Infectious period", units="days"),
    mask_eff: float = et.param(0.0, label="Mask efficacy"),
):
    daily = _incidence(beta_t, mask_eff, inf_d)
    return {"tot_inf": daily.sum(), "r0": beta_t * inf_d, "inc_d": daily}


CODE_NAMES = [*OUTPUTS, "beta_t", "inf_d", "mask_eff", "icu_p", "town_seir", "town_ode", "no_masks"]
SCENARIOS = {"no_masks": {}, "cloth masks": {"mask_eff": 0.1}, "respirators": {"mask_eff": 0.4}}
BETA, RANGES = {"beta_t": (0.05, 2.0)}, {"beta_t": (0.2, 0.8), "mask_eff": (0.0, 0.3), "icu_p": (0.03, 0.07)}
UNCERTAIN = {"beta_t": stats.lognorm(0.25, scale=0.4), "icu_p": (0.03, 0.07)}


def run_step(study, name):
    """The result of this step, which has no name of its own in the study."""
    run, dates = town_seir.run(seed=3), pd.date_range("2020-03-01", periods=70)
    daily = pd.Series(run["inc_d"], dates)
    by_age = pd.DataFrame(run["inc_age"], dates, AGES).resample("W-SAT").sum()
    early = et.Observed("inc_d", daily.to_numpy()[:24], likelihood="negative_binomial")

    def r0(value=2.5):
        return study.calibrate(town_seir, vary=BETA, target=et.R0(value, tolerance=0.03))

    def fit(target, vary=BETA, model=town_seir, **options):
        return study.calibrate(model, vary=vary, target=target, **options)

    def indices(model=town_seir, vary=RANGES, **options):
        return study.sensitivity(model, vary=vary, **{"outputs": ["tot_inf", "icu_pk", "inc_d"]} | options)

    steps = {
        "uncertainty": lambda: study.simulate(town_seir, 200, scenarios=SCENARIOS, vary=UNCERTAIN),
        "projection": lambda: study.simulate(town_seir, 200, vary=UNCERTAIN, outputs=["tot_inf", "inc_d"]),
        "precise": lambda: study.simulate(town_seir, outputs=["tot_inf"], precision=2, budget=300),
        "held": lambda: study.simulate(
            town_seir, 20, scenarios={"short": {"inf_d": 4}, "long": {"inf_d": 7}}, grid={"R0": [1.5, 2, 3]},
            hold=r0(), outputs=["tot_inf"],
        ),
        "held_draws": lambda: study.simulate(
            town_seir, 60, scenarios=SCENARIOS, vary={"R0": (2, 3)}, hold=r0(), outputs=["tot_inf"]
        ),
        "ode": lambda: study.simulate(town_ode, scenarios=SCENARIOS),
        "ode_grid": lambda: study.simulate(town_ode, 3, grid={"mask_eff": [0, 0.2, 0.4, 0.6]}),
        "r0": r0,
        "r0_high": lambda: r0(4),
        "quantile": lambda: fit(et.Target("tot_inf", 500, tolerance=15, quantile=0.9)),
        "ratio": lambda: fit(et.Target("icu_pk", 0.04, tolerance=0.002, per="tot_inf"), {"icu_p": (0.01, 0.2)}),
        "undetermined": lambda: fit(
            [et.R0(2.5, tolerance=0.05), et.Target("tot_inf", 486, tolerance=10)],
            {"beta_t": (0.2, 1.0), "inf_d": (3.0, 9.0)},
            town_ode,
        ),
        "monthly": lambda: fit(et.Observed("inc_d", daily[:61].resample("ME").sum(), "poisson", counts="monthly")),
        "by_age": lambda: fit(et.Observed("inc_age", by_age, "poisson", counts="weekly", week="ending"), budget=1500),
        "forecast": lambda: study.posterior(
            town_seir, vary={"beta_t": UNCERTAIN["beta_t"]}, target=early, particles=200, budget=3000, forecast=10
        ),
        "sobol": lambda: indices(samples=256, replicates=2),
        "rough": lambda: indices(samples=8, replicates=2, outputs=["icu_pk"]),
        "emulator": lambda: indices(method="emulator", budget=120, outputs=["tot_inf", "is_big"]),
        "ode_oat": lambda: indices(town_ode, {"beta_t": (0.2, 0.8), "inf_d": (3, 7)}, method="oat", outputs=None),
    }  # fmt: skip
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", et.EpituneWarning)
        return steps[name]()
