"""The problems on which the search was developed."""

import numpy as np

import epitune as et
from tests.calibration.coupled_models import final_size
from tests.calibration.search.problems import Counts, Means, some


def household_means(beta=0.4, days=5.0, latent=3.0, home=0.06, severe=0.03):
    """The means of five outputs that share five parameters, and the chance that an outbreak takes off."""
    sar = -np.expm1(-home * days)
    r0 = beta * days + 2 * sar
    growth = (np.sqrt((latent - days) ** 2 + 4 * latent * days * r0) - latent - days) / (2 * latent * days)
    takes_off = max(1 - 1 / r0, 0.0)
    beds = 1000 * severe * final_size(r0) * takes_off
    return {"sar": sar, "r0": r0, "growth": growth, "serial": latent + days / 2, "beds": beds, "takes_off": takes_off}


@et.simulator
def household(rng, beta=0.4, days=5.0, latent=3.0, home=0.06, severe=0.03, size=None):
    mean = household_means(beta, days, latent, home, severe)
    chance = mean["takes_off"]
    return {
        "sar": rng.binomial(20, mean["sar"], size) / 20,
        "r0": rng.poisson(rng.gamma(2, 5 * mean["r0"], size)) / 10,
        "growth": rng.normal(mean["growth"], 0.03, size),
        "serial": rng.gamma(20, mean["serial"] / 20, size),
        "beds": rng.poisson(mean["beds"] / (chance or 1), size) * (rng.random(size) < chance),
    }


def _household(parameters, targets):
    ranges = {"beta": (0.05, 2), "days": (1, 14), "latent": (0.5, 10), "home": (0.005, 0.3), "severe": (0.001, 0.2)}
    tolerances = {"r0": 0.1, "growth": 0.008, "sar": 0.012, "serial": 0.2, "beds": 1.2}
    return Means(household, household_means, some(ranges, *parameters.split()), some(tolerances, *targets.split()))


def _weekly_sir(people, seeds):
    def weekly_sir(rng, beta: float = 0.45, period: float = 4.0, reporting: float = 0.4, size=None):
        susceptible, infectious = np.full(size or (), people - seeds), np.full(size or (), seeds)
        weeks = np.zeros((12, *np.shape(susceptible)))
        for day in range(84):
            infected = rng.binomial(susceptible, -np.expm1(-beta * infectious / people))
            infectious = infectious + infected - rng.binomial(infectious, -np.expm1(-1 / period))
            susceptible = susceptible - infected
            weeks[day // 7] += infected
        return {"cases": (reporting * weeks).T}

    return Counts(et.simulator(weekly_sir), {"beta": (0.1, 1.0), "period": (2.0, 10.0), "reporting": (0.05, 1.0)}, 20)


TUNED_ON = {
    "three targets": _household("beta days home", "r0 growth sar"),
    "five targets": _household("beta days latent home severe", "r0 growth sar serial beds"),
    "spare parameters": _household("beta days latent home", "r0 growth"),
    "low noise": _weekly_sir(1_000_000, 1000),
    "high noise": _weekly_sir(5000, 8),
}
