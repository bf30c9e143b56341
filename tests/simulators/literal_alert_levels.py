"""The alert-level model as its paper tells it: every person kept, and one Poisson draw a person a day.

It shares no sampling or calendar code with the kernel. It is the reference for tests and benchmarks.
"""

import numpy as np

import epitune as et
from epitune.simulators._shared.delays import weibull_shape_scale

DAY_ZERO = np.datetime64("2020-02-01")
LEVEL_4_START = 53
# First day, days and arrivals.
BLOCKS = [(22, 11, 6), (33, 8, 25), (41, 2, 22), (43, 3, 82), (46, 7, 359), (53, 3, 45), (56, 13, 25), (69, 4, 10)]
BLOCKS += [(73, 12, 2)]


def run(model, seed):
    rng, p = np.random.default_rng(seed), dict(model.params)
    level, end_4, end_3, judged = _calendar(p)
    factor = np.array([p["c_before"], p["c_al1"], p["c_al2"], p["c_al3"], p["c_al4"]])[level]
    shape, scale = weibull_shape_scale(p["generation_mean"], p["generation_sd"])
    weight = np.diff(1 - np.exp(-((np.arange(p["infectious_days"] + 1) / scale) ** shape)), prepend=0)

    people = _seeds(rng, p)
    imported, local = len(people["infected"]), np.zeros(len(level), dtype=int)
    for t in range(len(level)):
        age = t - people["infected"]
        active = np.flatnonzero((age >= 1) & (age <= p["infectious_days"]) & (t >= people["arrival"]))
        left = np.where(t > people["isolation"][active], p["isolation_infectiousness"], 1.0)
        susceptible = max(p["population"] - np.count_nonzero(age >= 1), 0)
        mean = factor[t] * susceptible / p["population"] * people["r"][active] * left * weight[age[active].astype(int)]
        local[t] = min(rng.poisson(mean).sum(), susceptible)
        if local[t]:
            new = _local(rng, p, t, local[t])
            people = {key: np.concatenate([people[key], new[key]]) for key in people}

    report = people["report"][people["report"] < len(level)].astype(int)
    reported = np.bincount(report.clip(0), minlength=len(level))
    clinical = np.sum(people["clinical"] & (people["infected"] <= end_3))
    return {
        "cumulative_cases": reported[: end_3 + 1].sum(),
        "deaths": rng.poisson(clinical * p["infection_fatality_ratio"] / (1 - p["p_subclinical"])),
        "peak_daily_cases": reported[: end_3 + 1].max(),
        "eliminated": float(local[max(judged + 1 - p["elimination_window"], 0) : judged + 1].sum() == 0),
        "peak_day": reported[: end_3 + 1].argmax(),
        "daily_cases_end_al4": reported[end_4],
        "total_infections": np.sum(people["infected"][:imported] < len(level)) + local.sum(),
        "reported_cases": reported,
        "local_infections": local,
    }


def _calendar(p):
    """Levels by day, the ends of levels 4 and 3, and the day of judging. A schedule must lift its level 4."""
    if not p["lockdown"]:
        return np.zeros(p["last_day"] + 1, dtype=int), p["last_day"], p["last_day"], p["last_day"]
    level = np.repeat([0, 4, 3, 2, 1], [LEVEL_4_START, p["al4_days"], p["al3_days"], p["al2_days"], 2000])
    if p["schedule"] is not None:
        level[:] = 0
        for date, new_level in p["schedule"].items():
            level[(np.datetime64(date) - DAY_ZERO).astype(int) :] = new_level
    delay = p["lockdown_delay"]
    level = np.concatenate([np.zeros(max(delay, 0), dtype=int), level[max(-delay, 0) :]])
    end_4, end_3 = np.flatnonzero(level == 4)[-1], np.flatnonzero(level >= 3)[-1]
    judged = end_3 + p["elimination_wait"]
    return level[: max(judged, p["last_day"]) + 1], end_4, end_3, judged


def _delay(rng, p, name, count):
    mean = p[f"{name}_mean"]
    sd = p[f"{name}_sd"] or mean
    return rng.gamma((mean / sd) ** 2, sd**2 / mean, count)


def _reproduction_numbers(rng, p, clinical):
    individual = rng.gamma(p["dispersion"], 1 / p["dispersion"], len(clinical))
    return individual * p["r_clinical"] * np.where(clinical, 1, p["subclinical_infectiousness"])


def _local(rng, p, t, count):
    clinical = rng.random(count) >= p["p_subclinical"]
    detected = clinical & (rng.random(count) < p["p_detection"])
    isolation = t + _delay(rng, p, "incubation", count) + _delay(rng, p, "isolation_delay", count)
    isolation[~detected] = np.inf
    return {
        "infected": np.full(count, t),
        "arrival": np.full(count, t),
        "clinical": clinical,
        "r": _reproduction_numbers(rng, p, clinical),
        "isolation": isolation,
        "report": np.round(isolation + _delay(rng, p, "report_delay", count)),
    }


def _recorded_dates(rng, p):
    """Report, arrival, onset and isolation days of the clinical seeds, NaN where unknown."""
    if p["imported_cases"] is not None:
        cases = et.read_case_list(p["imported_cases"]).query("overseas_travel")
        events = ("report", "arrival", "onset", "isolation")
        return [(cases[f"{event}_date"].to_numpy() - DAY_ZERO) / np.timedelta64(1, "D") for event in events]
    per_day = np.concatenate([np.full(days, count / days) for _, days, count in BLOCKS])
    ranks = (np.arange(p["generated_imports"]) + 0.5) / p["generated_imports"] * per_day.sum()
    arrival = BLOCKS[0][0] + np.searchsorted(per_day.cumsum(), ranks - 1e-9).astype(float)
    unknown = np.full(len(arrival), np.nan)
    return arrival + np.floor(_delay(rng, p, "arrival_to_report", len(arrival))), arrival, unknown, unknown


def _seeds(rng, p):
    report, arrival, onset, recorded_isolation = _recorded_dates(rng, p)
    real, late = len(report), p["closure_delay"]
    copied = np.concatenate([np.arange(real), rng.integers(real, size=rng.poisson(p["open_border_imports"] * late))])
    report, arrival, onset, recorded = (dates[copied] for dates in (report, arrival, onset, recorded_isolation))
    count, extra = len(copied), np.arange(len(copied)) >= real

    t1, t2, t3 = (_delay(rng, p, name, count) for name in ("incubation", "isolation_delay", "report_delay"))
    infected = np.where(np.isnan(onset), arrival, onset) - t1
    infected = np.round(np.where(np.isnan(infected), report - t1 - t2 - t3, infected))
    arrival = np.where(np.isnan(arrival), infected, arrival)
    on_arrival = arrival > p["self_isolation_day"] - p["self_isolation_advance"]
    if np.isnan(recorded_isolation).all():
        isolation = infected + t1 + t2
    else:
        isolation = np.nan_to_num(recorded - 0.5, nan=np.inf)
        on_arrival &= arrival <= p["self_isolation_day"]
    isolation = np.where(on_arrival | extra, arrival - 0.5, isolation)

    in_the_gap = p["closure_day"] + rng.integers(1, max(late, 1) + 1, size=count)
    shift = np.where(extra, in_the_gap - arrival, late * (arrival > p["closure_day"]))
    hidden = rng.integers(count, size=rng.poisson(count * p["p_subclinical"] / (1 - p["p_subclinical"])))
    everyone = np.concatenate([np.arange(count), hidden])
    clinical, arrival = np.arange(len(everyone)) < count, (arrival + shift)[everyone]
    quarantined = arrival > p["quarantine_day"] + late
    return {
        "infected": (infected + shift)[everyone],
        "arrival": arrival,
        "clinical": clinical,
        "r": _reproduction_numbers(rng, p, clinical) * np.where(quarantined, p["quarantine_infectiousness"], 1),
        "isolation": np.where(clinical & ~quarantined, (isolation + shift)[everyone], np.inf),
        "report": np.where(clinical, (report + shift)[everyone], np.inf),
    }
