"""Random balance designs (Tarantola et al. 2006; Plischke 2010): SALib's estimate, for all days at once."""

from __future__ import annotations

import dataclasses

import numpy as np

from epitune.platform.model.outputs import Floats
from epitune.sensitivity.latin import latin_design
from epitune.sensitivity.method import (
    DUMMIES,
    Design,
    Estimate,
    Method,
    Problem,
    Response,
    critical_value,
    divide,
    with_conf,
)

_HARMONICS = 10


def design(problem: Problem, samples: int, replicates: int) -> Design:
    """Points that validators refuse are not replaced: shares of the variance need independent inputs."""
    whole_box = dataclasses.replace(problem, accepts=None)
    return latin_design(whole_box, samples, replicates, least=3 * _HARMONICS, method="RBD-FAST")


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    outputs = divide(response.means - response.means.mean(axis=0), response.means.std(axis=0))
    index, conf = np.stack([_first_order(values, outputs) for values in design.unit.T], axis=1)
    dummies = problem.rng("dummies").random((DUMMIES, len(outputs)))
    floor = np.max([_first_order(values, outputs)[0] for values in dummies], axis=0)
    return Estimate({"S1": index, "S1_conf": conf}, floor={"S1": floor})


def _first_order(values: Floats, outputs: Floats) -> Floats:
    """The share of the standardised outputs that the first harmonics explain, and its interval by the delta method."""
    from SALib.analyze.rbd_fast import permute_outputs, unskew_S1

    samples = len(values)
    periodic = permute_outputs(values, outputs)
    smooth = np.fft.irfft(np.fft.rfft(periodic, axis=0)[: _HARMONICS + 1], samples, axis=0)
    share = (smooth**2).mean(axis=0)
    influence = 2 * smooth * periodic - smooth**2 - share * periodic**2
    error = influence.std(axis=0, ddof=1) / np.sqrt(samples) / (1 - 2 * _HARMONICS / samples)
    return np.array([unskew_S1(share, _HARMONICS, samples), critical_value(samples - 1) * error])


METHOD = Method(
    name="rbd_fast",
    title="RBD-FAST indices",
    design=design,
    analyse=analyse,
    measures=with_conf("S1"),
    shown=("S1",),
    samples=1024,
)
