"""Elementary effects (Morris 1991; mu_star by Campolongo et al. 2007). A trajectory's points share a stream."""

from __future__ import annotations

import numpy as np

from epitune.platform.errors import EpituneError
from epitune.sensitivity.method import Design, Estimate, Method, Problem, Response, Streams, has_tails

_LEVELS = 4
_STEP = _LEVELS / (2 * (_LEVELS - 1))


def design(problem: Problem, samples: int, replicates: int) -> Design:
    from SALib.sample import morris

    if samples < 2:
        raise EpituneError(f"Morris needs at least 2 samples (trajectories), but samples is {samples}.")
    unit = morris.sample(problem.for_salib(), samples, num_levels=_LEVELS, seed=problem.seed("morris"))
    level = np.round(unit * (_LEVELS - 1))
    tails = [has_tails(factor) for factor in problem.factors]
    unit = np.where(tails, (level + 0.5) / _LEVELS, level / (_LEVELS - 1))
    sample, step = np.divmod(np.arange(len(unit)), len(problem.labels) + 1)
    notes = [
        f"Morris tries {_LEVELS} levels, so it ran {_LEVELS} of the {len(factor.choices)} choices of {factor.name}."
        for factor in problem.factors
        if len(factor.choices) > _LEVELS
    ]
    return Design(unit, sample, Streams("morris", samples), sample, replicates, notes, independent=step == 0)


def analyse(problem: Problem, design: Design, response: Response) -> Estimate:
    from SALib.analyze import morris

    seed = problem.seed("analysis")
    results = [
        morris.analyze(problem.for_salib(), design.unit, column, num_levels=_LEVELS, seed=seed)
        for column in response.means.T
    ]
    indices = {name: np.array([result[name] for result in results], dtype=float).T for name in METHOD.measures}
    # The effect of a step that changes nothing but the noise: its SD, and its mean size if it is normal.
    spread = np.sqrt(2 * response.noise_of_means) / _STEP
    return Estimate(indices, floor={"mu_star": spread * np.sqrt(2 / np.pi), "sigma": spread})


METHOD = Method(
    name="morris",
    title="Morris elementary effects",
    points=lambda problem, samples: samples * (len(problem.labels) + 1),
    design=design,
    analyse=analyse,
    measures=("mu", "mu_star", "mu_star_conf", "sigma"),
    shown=("mu_star", "mu", "sigma"),
    samples=64,
    takes_groups=True,
    in_output_units=True,
)
