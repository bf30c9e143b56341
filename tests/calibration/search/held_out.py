"""Problems that were written after the search was last tuned. Do not tune it on them."""

import numpy as np

import epitune as et
from tests.calibration.search.problems import Counts, Means, some


def malaria_means(biting=0.25, death=0.12, recovery=0.02, density=2.0):
    """The Ross-Macdonald model at equilibrium, with ten days' incubation in the mosquito. Below R0 = 1 it dies out."""
    surviving = np.exp(-10 * death)
    r0 = density * biting**2 * 0.25 * surviving / (death * recovery)
    prevalence = max(r0 - 1, 0) / (r0 + 0.5 * biting / death)
    infected = 0.5 * biting * prevalence
    return {
        "prevalence": prevalence,
        "sporozoites": surviving * infected / (infected + death),
        "parous": biting / (biting + death),
    }


@et.simulator
def malaria(rng, biting=0.25, death=0.12, recovery=0.02, density=2.0, size=None):
    mean = malaria_means(biting, death, recovery, density)
    village = rng.beta(8 * mean["prevalence"] + 1e-9, 8 * (1 - mean["prevalence"]), size)
    return {
        "prevalence": rng.binomial(50, village) / 50,
        "sporozoites": rng.binomial(60, mean["sporozoites"], size) / 60,
        "parous": rng.binomial(40, mean["parous"], size) / 40,
    }


def cascade_means(incidence=0.004, testing=0.3, starting=0.8, stopping=0.15, mortality=0.08):
    """A steady cascade of care for a lifelong infection, with deaths and stops among 10,000 people in a year."""
    turnover = 0.02
    unaware = incidence / (testing + turnover + mortality)
    treated_each = starting / (stopping + turnover)
    waiting = testing * unaware / (turnover + mortality + turnover * treated_each)
    treated = treated_each * waiting
    infected = unaware + waiting + treated
    return {
        "prevalence": infected / (1 + infected),
        "diagnosed": 1 - unaware / infected,
        "treated": treated / (waiting + treated),
        "deaths": 10_000 * mortality * (unaware + waiting),
        "stops": 10_000 * stopping * treated,
    }


@et.simulator
def cascade(rng, incidence=0.004, testing=0.3, starting=0.8, stopping=0.15, mortality=0.08, size=None):
    mean, luck = cascade_means(incidence, testing, starting, stopping, mortality), rng.gamma(6, 1 / 6, size)
    return {
        "prevalence": rng.poisson(500 * mean["prevalence"] * luck) / 500,
        "diagnosed": rng.binomial(25, mean["diagnosed"], size) / 25,
        "treated": rng.binomial(20, mean["treated"], size) / 20,
        "deaths": rng.poisson(mean["deaths"] * luck),
        "stops": rng.poisson(mean["stops"] * luck),
    }


@et.simulator
def lockdown(rng, beta: float = 0.55, cut: float = 0.7, admitted: float = 0.05, size=None):
    """Admissions every four days in an SEIR epidemic among 500,000, with contacts cut on day 28."""
    susceptible, exposed, infectious = (np.full(size or (), count) for count in (499_200, 400, 400))
    periods = np.zeros((20, *np.shape(susceptible)))
    for day in range(80):
        infected = rng.binomial(susceptible, -np.expm1(-beta * (1 - cut * (day >= 28)) * infectious / 500_000))
        onsets = rng.binomial(exposed, 0.3)
        susceptible, exposed = susceptible - infected, exposed + infected - onsets
        infectious = infectious + onsets - rng.binomial(infectious, 0.25)
        periods[day // 4] += onsets
    return {"cases": (admitted * periods).T}


@et.simulator
def superspreading(rng, before: float = 1.8, after: float = 0.6, imports: float = 3.0, size=None):
    """Sixteen generations of a branching process with k = 0.3, of which the last nine are under control."""
    cases = [np.full(size or (), 4)]
    for generation in range(1, 17):
        spread = rng.gamma(0.3 * cases[-1] + 1e-12, (before if generation < 8 else after) / 0.3)
        cases.append(rng.poisson(np.minimum(spread, 1e9) + imports))
    return {"cases": 0.5 * np.array(cases[1:]).T}


_MALARIA = {"biting": (0.05, 1.0), "death": (0.03, 0.4), "recovery": (0.003, 0.1), "density": (0.5, 20.0)}
_SURVEYS = {"prevalence": 0.012, "sporozoites": 0.003, "parous": 0.006}
HELD_OUT = {
    "three targets": Means(malaria, malaria_means, some(_MALARIA, "biting", "death", "recovery"), _SURVEYS),
    "five targets": Means(
        cascade,
        cascade_means,
        {
            "incidence": (0.0005, 0.02),
            "testing": (0.02, 2.0),
            "starting": (0.1, 4.0),
            "stopping": (0.01, 0.8),
            "mortality": (0.01, 0.3),
        },
        {"prevalence": 0.003, "diagnosed": 0.006, "treated": 0.008, "deaths": 0.6, "stops": 3.0},
    ),
    "spare parameters": Means(malaria, malaria_means, _MALARIA, _SURVEYS),
    "low noise": Counts(lockdown, {"beta": (0.2, 1.2), "cut": (0.0, 0.95), "admitted": (0.005, 0.2)}, 30),
    "high noise": Counts(superspreading, {"before": (0.8, 3.5), "after": (0.1, 1.2), "imports": (0.2, 15.0)}, 15),
}
