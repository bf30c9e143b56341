"""A posterior from hundreds of runs: history matching, then sampling the emulator (Andrianakis et al. 2015).

The emulator's own error is part of the likelihood that `match_data` gives. A last round runs the model at draws from
the result. The emulator has not seen these runs, so they check it, and they carry the forecast.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from epitune.calibration.evaluation.estimates import Z95
from epitune.calibration.posterior import coverage
from epitune.calibration.posterior.approximate.forecast import continued
from epitune.calibration.posterior.approximate.regression import stepwise_slopes
from epitune.calibration.posterior.approximate.summaries import Comparison
from epitune.calibration.posterior.evidence import Evidence
from epitune.calibration.posterior.found import Found, Ranks
from epitune.calibration.posterior.monte_carlo.mixture import Mixture
from epitune.calibration.posterior.monte_carlo.smc import IMPOSSIBLE, Stage
from epitune.calibration.posterior.monte_carlo.weights import effective_size, largest_power, resample
from epitune.calibration.posterior.prior import Prior
from epitune.calibration.search.data_matching import DataMatch, match_data
from epitune.platform.model.outputs import Floats

# The last round has this share of the budget, up to so many runs.
_CHECK_SHARE, _MOST_CHECK = 0.25, 200
# Fewer of its runs can carry no regression at all, and too few to show that the draws are too wide.
_LEAST_TO_FORECAST, _LEAST_TO_CHECK = 10, 30
# Above this share of the data's variance, few runs follow the data, and they cannot confirm the emulator.
_LITTLE_SCATTER = 0.25
# The emulator is sampled in at most so many steps, of so many points each.
_MOST_STEPS, _POINTS, _GUIDES = 12, 5000, 400
# Real runs confirm the emulator if weighting them by true over emulated likelihood keeps this share of them effective,
# and moves no mean by more than this many SDs.
_CONFIRMING_SHARE, _CONFIRMING_SHIFT = 0.5, 0.2
# An emulator's SD of this many of the data's widens the posterior by a quarter.
_WORST_ERROR = 0.75
# Under the true posterior, a second data set explains at most half of a parameter's variance, and the observed one
# moves no mean. Draws that are 1.7 times too wide leave it this share, and draws one SD off are moved this many SDs.
_WORST_EXPLAINED, _WORST_SHIFT = 0.75, 0.5
_NEARLY_ALL = 0.95

_ROUGH = (
    "The budget ended while the emulator's error was {:.2g} times the noise in the data, so these draws are not the "
    "posterior, and are probably wider. Raise budget=, or narrow the prior."
)
_SYNTHETIC = (
    "With so few runs, the draws rest on summaries of the data, taken as normal about the emulated mean. Where the "
    "model's stochastic variation is skewed or depends on the parameters, a mean can be off by a posterior SD or more. "
    "Raise budget= to 10,000 or more to avoid that assumption."
)
_UNCHECKED = "Only {} runs at the draws could be compared with the data, too few to check the emulator. Raise budget=."


def has_little_scatter(evidence: Evidence) -> bool:
    """Whether, at the pilot's likeliest points, replicates differ little beside the noise of observation."""
    assert evidence.panel is not None
    if not all(matched.likelihood.has_density for matched in evidence.panel.series):
        return False
    pilot = evidence.pilot[np.isfinite(evidence.pilot).all(axis=(1, 2))]
    if len(pilot) == 0 or pilot.shape[1] == 1:
        return len(pilot) > 0
    pilot = pilot[np.argsort(-evidence.series_log_likelihood(pilot.mean(axis=1)))[: max(len(pilot) // 4, 1)]]
    means, own = pilot.mean(axis=1), pilot.var(axis=1, ddof=1)
    sizes = zip(evidence.panel, evidence.likeliest_sizes(means[:1]), strict=True)
    noise = np.hstack([matched.likelihood.variance(means[:, at], size) for (matched, at), size in sizes])
    return bool(np.average(own / (own + noise + 1e-300), weights=(own + noise > 0) + 1e-9) < _LITTLE_SCATTER)


def sample(evidence: Evidence, count: int, runs: int, rng: np.random.Generator) -> tuple[Found, bool]:
    """Draws from at most `runs` more runs, and whether real runs confirm them as the exact posterior."""
    prior, checks = evidence.prior, min(int(_CHECK_SHARE * runs), _MOST_CHECK)
    match = match_data(
        evidence.runner,
        evidence.model,
        factors=prior.factors,
        targets=[*evidence.observed, *(each.target for each in evidence.scalars)],
        budget=runs - checks,
        log_prior=prior.log_density_of_numbers,
    )
    positions, ess = _sampled(evidence, match, max(count, coverage.MOST_DRAWS), rng)
    numbers, tried = prior.numbers(positions), positions[:checks]
    outcomes, panel = evidence.series_at(tried, "check"), match.series.panel
    alive = np.asarray(~np.isnan(outcomes).any(axis=1))
    alive[alive] = match.took_off(outcomes[alive, : len(panel.values)])
    tried, (series, future) = tried[alive], np.hsplit(outcomes[alive], [len(panel.values)])
    emulated, is_synthetic = match.draw(numbers, rng), match.series.synthetic
    sizes = np.tile(match.series.sizes, (len(emulated), 1)) if is_synthetic else evidence.drawn_sizes(emulated, rng)
    failures, ranks, is_confirmed = [_ROUGH.format(match.error)] * (match.error > _WORST_ERROR), Ranks(), False
    ahead = np.full((len(positions), future.shape[1]), math.nan)
    if len(tried) >= _LEAST_TO_FORECAST:
        typical = np.median(sizes, axis=0).tolist()
        data, comparison = evidence.with_noise(series, typical, rng), Comparison(panel.values, evidence.strands())
        ranks = _ranks(evidence, match, (tried, data), (positions, emulated), typical, rng)
        is_confirmed = not (failures or evidence.scalars) and _confirms(evidence, match, tried, series)
        if not (failures or is_confirmed or evidence.lacks_noise):
            failures += _unused_information(prior, tried, *comparison.beside_the_data(data))
        if future.size:
            ahead = continued(prior.features(tried), data, future, prior.features(positions), comparison, rng)
        emulated = np.resize(series, emulated.shape)
    if len(tried) < _LEAST_TO_CHECK and not (failures or is_confirmed):
        failures.append(_UNCHECKED.format(len(tried)))
    outcomes = np.hstack([emulated, ahead, _targets(evidence, match, numbers)])
    likelihood = "a synthetic likelihood (Wood 2010)" if is_synthetic else "the likelihood in full"
    likelihood = "the distance from the data as a likelihood" if evidence.lacks_noise else likelihood
    found = Found(
        positions[:count],
        outcomes[:count],
        sizes[:count],
        min(ess, effective_size(np.unique(positions[:count], axis=0, return_counts=True)[1])),
        [Stage(1.0, math.nan, math.nan, ess, evidence.spent)],
        "emulator",
        f"The prior was narrowed by history matching (Andrianakis et al. 2015) in {match.rounds} rounds. The draws "
        f"were made by importance sampling of a Gaussian-process emulator, with {likelihood} and the emulator's own "
        "error.",
        ranks,
        summarised=is_synthetic,
        failures=tuple(failures),
        cautions=(_SYNTHETIC,) * (is_synthetic and not failures),
        remarks=tuple(_remarks(match)),
    )
    return found, is_confirmed


def _sampled(evidence: Evidence, match: DataMatch, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Shuffled positions and their effective number, by importance sampling that starts from the plausible region."""
    prior, pool = evidence.prior, list[tuple[Floats, Floats]]()
    guides = prior.to_normal(prior.positions_of(match.starts, rng))
    for _ in range(_MOST_STEPS):
        proposal = Mixture(len(prior.factors), guides, rng)
        scores = proposal.draw(max(_POINTS, 2 * count), rng)
        logs = match.log_likelihood(prior.numbers(prior.from_normal(scores))) - proposal.log_ratio(scores)
        logs = np.maximum(np.nan_to_num(logs, nan=IMPOSSIBLE), IMPOSSIBLE)
        logs -= logs.max()
        power = largest_power(logs, min(_GUIDES, np.count_nonzero(logs > IMPOSSIBLE / 2) / 2))
        guides = scores[resample(np.exp(power * logs), 2 * _GUIDES, rng)]
        # Each step counts in proportion to its effective sample size.
        pool.append((scores, np.exp(logs) * effective_size(np.exp(logs)) / np.exp(logs).sum()))
        scores, weights = map(np.concatenate, zip(*pool, strict=True))
        if effective_size(weights) >= 2 * count:
            break
    return prior.from_normal(rng.permutation(scores[resample(weights, count, rng)])), effective_size(weights)


def _confirms(evidence: Evidence, match: DataMatch, positions: Floats, series: Floats) -> bool:
    logs = evidence.series_log_likelihood(series) - match.log_likelihood(evidence.prior.numbers(positions))
    weights, scores = np.exp(logs - logs.max()), evidence.prior.to_normal(positions)
    shifts = np.abs(np.average(scores, axis=0, weights=weights) - scores.mean(axis=0)) / scores.std(axis=0)
    is_whole = match.surviving >= _NEARLY_ALL and not match.series.synthetic
    return bool(
        is_whole and effective_size(weights) >= _CONFIRMING_SHARE * len(logs) and shifts.max() <= _CONFIRMING_SHIFT
    )


def _unused_information(prior: Prior, positions: Floats, summaries: Floats, observed: Floats) -> Iterator[str]:
    """Whether summaries of real runs at the draws say more of a parameter than the draws have taken from the data."""
    scores = prior.to_normal(positions)
    for factor, column in zip(prior.factors, ((scores - scores.mean(axis=0)) / scores.std(axis=0)).T, strict=True):
        slopes = stepwise_slopes(summaries, column[:, None])[:, 0]
        explained, shift = np.var(summaries @ slopes), abs((observed - summaries.mean(axis=0)) @ slopes)
        error = math.sqrt(max(1 - explained, 0) * (1 + np.count_nonzero(slopes)) / len(column))
        if explained > _WORST_EXPLAINED or shift > _WORST_SHIFT + Z95 * error:
            yield (
                f"Runs at the draws show that the data say more about {factor.name} than the emulator of the model's "
                "mean has used, so these draws are not the posterior: they are too wide or misplaced. Raise budget= "
                "to 10,000 or more, which uses the runs themselves."
            )
            return


def _ranks(
    evidence: Evidence,
    match: DataMatch,
    tests: tuple[Floats, Floats],
    draws: tuple[Floats, Floats],
    sizes: list[float],
    rng: np.random.Generator,
) -> Ranks:
    """Of real runs' parameters, in what the emulator makes of their data. Each pair is positions and series."""
    (positions, emulated), series = draws, match.series
    if series.synthetic:
        places = match.sampler.space.positions(evidence.prior.numbers(positions))
        means = series.whiten(series.scale(series.panel.values)) - series.residuals(places)
        logs = (-0.5 * ((series.whiten(series.scale(data)) - means) ** 2).sum(axis=1) for data in tests[1])
    elif evidence.has_draws:
        logs = (evidence.series_log_likelihood(emulated, sizes, data) for data in tests[1])
    else:
        return Ranks()
    return coverage.ranks_by_weights(tests[0], positions, logs, positions.shape[1], rng)


def _targets(evidence: Evidence, match: DataMatch, numbers: Floats) -> Floats:
    """The columns of `Evidence.targets_at`."""
    if (targets := match.wave.emulation.targets) is None:
        return numbers[:, :0]
    places = match.sampler.space.positions(numbers)
    values, tolerances = np.array([(each.value, each.tolerance) for each in evidence.scalars]).T
    misses, errors = targets.misses(places), targets.errors(places)
    return np.hstack([values + tolerances * misses, Z95 * misses, np.hypot(1, Z95 * errors)])


def _remarks(match: DataMatch) -> Iterator[str]:
    if not match.series.synthetic:
        yield "The draws rest on an emulator of the model's mean, which may miss a narrow second mode."
    if 0 < match.surviving < _NEARLY_ALL:
        yield (
            f"Near the best fit {1 - match.surviving:.0%} of runs die out. The data are compared with the others, so "
            "that the outbreak took off is not counted as evidence."
        )
