"""A posterior from hundreds of runs: history matching, then sampling the emulator (Andrianakis et al. 2015).

The emulator's own error is part of the likelihood that `match_data` gives. A last round runs the model at draws from
the result. The emulator has not seen these runs, so they check it, and they carry the forecast.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from epitune.calibration.posterior import coverage
from epitune.calibration.posterior.approximate.forecast import continued
from epitune.calibration.posterior.approximate.summaries import Comparison
from epitune.calibration.posterior.evidence import Evidence
from epitune.calibration.posterior.found import Found, Ranks
from epitune.calibration.posterior.mixture import Mixture
from epitune.calibration.posterior.smc import IMPOSSIBLE, Stage
from epitune.calibration.posterior.surface import TOLERANCE_IN_SDS
from epitune.calibration.posterior.weights import effective_size, largest_power, resample
from epitune.calibration.search.data_matching import DataMatch, match_data
from epitune.platform.model.outputs import Floats

# The last round has this share of the budget, up to so many runs.
_CHECK_SHARE, _MOST_CHECK = 0.25, 200
_LEAST_CHECK = 10
# Above this share of the data's variance, few runs follow the data, and they cannot confirm the emulator.
_LITTLE_SCATTER = 0.25
# The emulator is sampled in at most so many steps, of so many points each.
_MOST_STEPS, _POINTS, _GUIDES = 12, 5000, 400
# Real runs confirm the emulator if weighting them by true over emulated likelihood keeps this share of them effective,
# and moves no mean by more than this many SDs.
_CONFIRMING_SHARE, _CONFIRMING_SHIFT = 0.5, 0.2
# An emulator's SD of this many of the data's widens the posterior by a quarter.
_WORST_ERROR = 0.75
_NEARLY_ALL = 0.95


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
    outcomes = evidence.series_at(tried, "check")
    alive = ~np.isnan(outcomes).any(axis=1)
    series, width = outcomes[:, : len(match.series.panel.values)], len(match.series.panel.values)
    alive[alive] = match.took_off(series[alive])
    tried, series, future = tried[alive], series[alive], outcomes[alive, width:]
    emulated, failures = match.draw(numbers, rng), list(_failures(match, len(tried)))
    sizes = evidence.drawn_sizes(emulated, rng)
    if match.series.synthetic:
        sizes[:] = match.series.sizes
    typical = np.median(sizes, axis=0).tolist()
    data, ranks, is_confirmed = evidence.with_noise(series, typical, rng), Ranks(), False
    if len(tried) >= _LEAST_CHECK:
        ranks = _ranks(evidence, match, (tried, data), (positions, emulated), typical, rng)
        is_confirmed = not (failures or evidence.scalars) and _confirms(evidence, match, tried, series)
    if future.size and len(tried) >= _LEAST_CHECK:
        comparison = Comparison(match.series.panel.values, evidence.strands())
        future = continued(prior.features(tried), data, future, prior.features(positions), comparison, rng)
    else:
        future = np.full((len(positions), future.shape[1]), math.nan)
    shown = np.resize(series, emulated.shape) if len(tried) >= _LEAST_CHECK else emulated
    outcomes = np.hstack([shown, future, _targets(evidence, match, numbers)])
    likelihood = "a synthetic likelihood" if match.series.synthetic else "the likelihood in full"
    found = Found(
        positions[:count],
        outcomes[:count],
        sizes[:count],
        min(ess, effective_size(np.unique(positions[:count], axis=0, return_counts=True)[1])),
        [Stage(1.0, math.nan, math.nan, ess, evidence.spent)],
        "emulator",
        f"History matching in {match.rounds} rounds, then importance sampling of a Gaussian-process emulator, with "
        f"{likelihood} and the emulator's own error.",
        ranks,
        failures=tuple(failures),
        remarks=() if is_confirmed else tuple(_remarks(match)),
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
    return np.hstack([values + tolerances * misses, TOLERANCE_IN_SDS * misses, np.hypot(1, TOLERANCE_IN_SDS * errors)])


def _failures(match: DataMatch, checks: int) -> Iterator[str]:
    if match.error > _WORST_ERROR:
        yield (
            f"The budget ended while the emulator's error was {match.error:.2g} times the noise in the data, so these "
            "draws are not the posterior, and are probably wider. Raise budget=, or narrow the prior."
        )
    elif checks < _LEAST_CHECK:
        yield f"Only {checks} runs at the draws took off, too few to check them or to forecast. Raise budget=."


def _remarks(match: DataMatch) -> Iterator[str]:
    if match.series.synthetic:
        yield (
            "With so few runs, the data are taken as normal about the emulated mean, with the scatter of the best fit. "
            "The draws may be off where scatter is skewed or depends on the parameters. A budget of 10,000 or more "
            "avoids that assumption."
        )
    else:
        yield "The draws rest on an emulator of the model's mean, which may miss a narrow second mode."
    if match.surviving < _NEARLY_ALL:
        yield (
            f"Near the best fit {1 - match.surviving:.0%} of runs die out. The data are compared with the others, so "
            "that the outbreak took off is not counted as evidence."
        )
