"""Partial rank correlation coefficients on a Latin hypercube (Blower and Dowlatabadi 1994; Marino et al. 2008)."""

from __future__ import annotations

import dataclasses

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.sensitivity.latin import latin_design
from epitune.sensitivity.method import (
    Design,
    Estimate,
    Method,
    Problem,
    Response,
    critical_value,
    divide,
    has_numbers,
    ordered_values,
)

# The variance of Fisher's z of a rank correlation, relative to that of a plain one (Fieller et al. 1957).
_RANK_VARIANCE = 1.06


def design(problem: Problem, samples: int, replicates: int) -> Design:
    latin = latin_design(problem, samples, replicates, least=len(problem.factors) + 3, method="PRCC")
    notes = [
        f"PRCC ranks the choices of {factor.name} in the order given. If they have no order, use Sobol."
        for factor in problem.factors
        if factor.choices and not has_numbers(factor)
    ]
    return dataclasses.replace(latin, notes=[*latin.notes, *notes])


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    from scipy import stats

    values = [ordered_values(factor, unit) for factor, unit in zip(problem.factors, design.unit.T, strict=True)]
    inputs, outputs = stats.rankdata(values, axis=1).T, stats.rankdata(response.means, axis=0)
    inputs, outputs = inputs - inputs.mean(axis=0), outputs - outputs.mean(axis=0)
    samples, count = inputs.shape
    prcc = np.array([_partial_correlation(inputs[:, i], np.delete(inputs, i, axis=1), outputs) for i in range(count)])
    freedom = samples - count - 1
    size = np.minimum(np.abs(prcc), 1 - 1e-15)
    # Fisher's interval is lopsided. Its longer side, towards zero, is the half-width.
    conf = size - np.tanh(np.arctanh(size) - critical_value(np.inf) * np.sqrt(_RANK_VARIANCE / (freedom - 1)))
    p_value = 2 * stats.t.sf(size * np.sqrt(freedom / (1 - size**2)), freedom)
    floor = np.full(outputs.shape[1], 1 / np.sqrt(1 + freedom / critical_value(freedom) ** 2))
    return Estimate({"PRCC": prcc, "PRCC_conf": conf, "p_value": p_value}, floor={"PRCC": floor})


def _partial_correlation(own: Floats, others: Floats, outputs: Floats) -> Floats:
    both = np.column_stack([own, outputs])
    left = both - others @ np.linalg.lstsq(others, both)[0]
    sizes = np.linalg.norm(left, axis=0)
    # Where the others explain every rank, what is left is rounding error, and this input adds nothing.
    explained = sizes[1:] < 1e-9 * np.linalg.norm(outputs, axis=0)
    return np.where(explained, 0.0, np.clip(divide(left[:, 0] @ left[:, 1:], sizes[0] * sizes[1:]), -1, 1))


METHOD = Method(
    name="prcc",
    title="Partial rank correlations",
    design=design,
    analyse=analyse,
    measures=("PRCC", "PRCC_conf", "p_value"),
    shown=("PRCC",),
    samples=1024,
    takes_given_data=True,
)
