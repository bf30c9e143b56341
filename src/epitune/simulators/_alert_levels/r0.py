"""Reproduction numbers: the paper's formulas, and offspring counted in the daily scheme."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from epitune.platform.model.r0 import EstimatedR0, ExactR0, R0Definition
from epitune.simulators._alert_levels.kernel import count_offspring
from epitune.simulators._alert_levels.parameters import Parameters
from epitune.simulators._alert_levels.transmission import DAY
from epitune.simulators._shared.delays import weibull_shape_scale
from epitune.simulators._shared.records import Record

_COHORT = 1000
_VARY_OFFSPRING = {"r_clinical": (0.01, 50.0)}


def basic(params: Parameters) -> float:
    relative = 1 - params.p_subclinical * (1 - params.subclinical_infectiousness)
    return float(params.r_clinical * relative * params.weights.sum())


def share_before_isolation(params: Parameters) -> float:
    """The paper's q: the chance that a generation time ends before isolation (and within the infectious period)."""
    from scipy.special import gammaincinv

    # Gauss-Legendre quadrature over the quantiles of both delays, which suits any mean and SD.
    nodes, node_weights = np.polynomial.legendre.leggauss(128)
    quantiles, rules = (nodes + 1) / 2, params.rules
    onset = gammaincinv(rules.incubation_shape, quantiles) * rules.incubation_scale
    wait = gammaincinv(rules.isolation_delay_shape, quantiles) * rules.isolation_delay_scale
    isolation = np.minimum(np.add.outer(onset, wait), params.infectious_days)
    shape, scale = weibull_shape_scale(params.generation_mean, params.generation_sd)
    with np.errstate(over="ignore"):
        return float(node_weights @ -np.expm1(-((isolation / scale) ** shape)) @ node_weights / 4)


def with_isolation(params: Parameters) -> float:
    """R_eff at C = 1."""
    detected = params.r_clinical * (1 - params.p_subclinical) * params.p_detection
    share_in_isolation = float(params.weights.sum()) - share_before_isolation(params)
    return basic(params) - detected * share_in_isolation * (1 - params.isolation_infectiousness)


def r_eff_before(params: Parameters) -> float:
    return params.c_before * with_isolation(params)


def r_eff_al4(params: Parameters) -> float:
    return params.c_al4 * with_isolation(params)


def r_eff_al3(params: Parameters) -> float:
    return params.c_al3 * with_isolation(params)


def r_eff_al2(params: Parameters) -> float:
    return params.c_al2 * with_isolation(params)


def r_eff_al1(params: Parameters) -> float:
    return params.c_al1 * with_isolation(params)


def offspring(rng: Generator, params: Parameters) -> dict[str, float]:
    rules = np.array([params.rules])[0]
    rules["isolation_infectiousness"] = 1.0
    return _cohort_mean(rng, params, rules)


def offspring_with_isolation(rng: Generator, params: Parameters) -> dict[str, float]:
    return _cohort_mean(rng, params, params.rules)


def _cohort_mean(rng: Generator, params: Parameters, rules: Record) -> dict[str, float]:
    days = np.zeros(params.infectious_days + 1, dtype=DAY)
    return {"r0": count_offspring(rng, rules, params.weights, days, _COHORT) / _COHORT}


R0_DEFINITIONS: dict[str, R0Definition] = {
    "exact": ExactR0(basic, meaning="mean offspring with no control, by formula", vary=_VARY_OFFSPRING),
    "offspring": EstimatedR0(probe=offspring, meaning="counted offspring with no control", vary=_VARY_OFFSPRING),
    "offspring_with_isolation": EstimatedR0(
        probe=offspring_with_isolation, meaning="counted offspring with case isolation, at C = 1", vary=_VARY_OFFSPRING
    ),
    "r_eff_before": ExactR0(r_eff_before, meaning="R_eff before the first level", vary={"c_before": (0.0, 2.0)}),
    "r_eff_al4": ExactR0(r_eff_al4, meaning="R_eff at level 4", vary={"c_al4": (0.0, 2.0)}),
    "r_eff_al3": ExactR0(r_eff_al3, meaning="R_eff at level 3", vary={"c_al3": (0.0, 2.0)}),
    "r_eff_al2": ExactR0(r_eff_al2, meaning="R_eff at level 2", vary={"c_al2": (0.0, 2.0)}),
    "r_eff_al1": ExactR0(r_eff_al1, meaning="R_eff at level 1", vary={"c_al1": (0.0, 2.0)}),
}
