"""What can be wrong with a posterior however it was sampled. Each check gives sentences for its notes."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from epitune.calibration.data.alignment import Panel
from epitune.calibration.data.dataset import series_labels
from epitune.calibration.data.summaries import are_counts, signed_root
from epitune.calibration.posterior.evidence import Evidence
from epitune.calibration.posterior.found import Found
from epitune.platform.model.outputs import Floats

# Below this effective sample size, or a quarter of fewer particles, a mean is uncertain by over a seventh of an SD.
_LEAST_ESS, _LEAST_ESS_SHARE = 50, 0.25
# An error of this many of a target's SDs in its estimated mean widens the posterior by a quarter.
_WORST_SURFACE_ERROR = 0.75
# A mean over the draws that misses by this many tolerances, which is three SDs, is in conflict with the target.
_WORST_MISS = 1.6
# Data misfit if their squared residuals are this many times what all but 0.5% of replicated data give.
_BEYOND_REPLICATES, _LEAST_SD_OF_ROOT = 1.3, 0.3
# Draws from the prior differ from it by more than this, over the root of their number, one time in a thousand.
_KOLMOGOROV = 1.95
# However few the draws, a larger difference is not called the prior.
_LARGEST_UNSEEN_SHIFT = 0.15

NO_NOISE = (
    "The model has no stochastic variation to account for scatter in the data, so the spread of the draws is set by "
    "the distance threshold, which is the best fit's. For a posterior proper, give Observed a likelihood=."
)


def degeneracy(found: Found) -> Iterator[str]:
    if found.ess < min(_LEAST_ESS, _LEAST_ESS_SHARE * len(found.positions)):
        yield (
            f"The particles have degenerated: the {len(found.positions):,} draws have an effective sample size of "
            f"only {found.ess:.0f}. Raise budget= and particles=."
        )


def missed_targets(found: Found, evidence: Evidence) -> Iterator[str]:
    parts = evidence.parts(found.outcomes)
    errors = np.sqrt(np.maximum((parts.spreads**2).mean(axis=0) - 1, 0.0))
    for estimator, mean, error in zip(evidence.scalars, parts.means.mean(axis=0), errors, strict=True):
        tolerance = estimator.tolerance * math.hypot(1, error)
        if not found.failures and abs(mean - estimator.value) > _WORST_MISS * tolerance:
            yield (
                f"The target {estimator} ± {estimator.tolerance:g} is not met: the draws give {mean:.4g} on average. "
                "It conflicts with the prior or with the other targets."
            )
        elif error > _WORST_SURFACE_ERROR:
            yield (
                f"The mean of {estimator.label} is too noisy for its tolerance, which in effect is {tolerance:.2g} and "
                f"not {estimator.tolerance:g}, so the draws are too wide. Raise budget= or the tolerance."
            )


def unmoved(draws: Floats, prior_draws: Floats, ess: float) -> list[bool]:
    """For each column, whether the draws cannot be told from the prior's."""
    limit = min(_KOLMOGOROV * math.sqrt(1 / ess + 1 / len(prior_draws)), _LARGEST_UNSEEN_SHIFT)
    found = []
    for columns in zip(np.sort(draws, axis=0).T, np.sort(prior_draws, axis=0).T, strict=True):
        after, before = (np.searchsorted(each, np.concatenate(columns), side="right") / len(each) for each in columns)
        found.append(bool(np.abs(after - before).max() < limit))
    return found


def like_the_prior(names: list[str], found: Found) -> str:
    them = "them" if len(names) > 1 else "it"
    cause = f"the summaries miss what they say about {them}" if found.summarised else f"the model does not use {them}"
    mend = " Raise budget= to 10,000 or more." if found.sampler == "emulator" else " Try your own summaries=."
    return (
        f"The posterior of {', '.join(names)} cannot be told from the prior: either the data say little about {them}, "
        f"or {cause}.{mend * found.summarised}"
    )


def misfits(panel: Panel, replicated: Floats) -> Iterator[str]:
    """Compare the data with data sets drawn from the posterior: in level, and in steps from one value to the next."""
    for label, (matched, columns) in zip(series_labels(panel), panel, strict=True):
        table, least = np.vstack([matched.values, replicated[:, columns]]), 1e-6 * np.abs(matched.values).max()
        if are_counts(matched.values):
            table, least = signed_root(table), _LEAST_SD_OF_ROOT
        for rows in (table, np.diff(table)):
            squares = (((rows - rows[1:].mean(axis=0)) / np.maximum(rows[1:].std(axis=0), least)) ** 2).sum(axis=1)
            if squares[0] > _BEYOND_REPLICATES * np.quantile(squares[1:], 0.995):
                yield (
                    f"The data for {label} scatter more than the model and its noise do, so the posterior is probably "
                    "too narrow, and may be misplaced. Look at .plot(), and try likelihood='negative_binomial' or "
                    "other parameters."
                )
                break
