"""Several targets at once. Optuna finds the region, and a descent on fresh seeds refines it, so luck never wins."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from optuna.samplers import BaseSampler, TPESampler
from scipy import special
from scipy.stats import qmc

from epitune.calibration.evaluation.axes import Axis, choice_position
from epitune.calibration.evaluation.estimates import (
    CHECK_SE,
    FINEST_SE,
    LEAST_CHECK,
    chance_within,
    least_replicates,
)
from epitune.calibration.evaluation.fit_dataset import Solution
from epitune.calibration.evaluation.meter import Meter, Site
from epitune.calibration.search.descent import MOST_ROUNDS, Descent, advance
from epitune.calibration.search.joint_verdict import solution_at, undetermined, unmet
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats
from epitune.platform.model.space import Factor

# Further above the promised 95% than for one target: these errors also rest on slopes that are themselves estimated.
_CONFIDENCE = 0.98
_POINTS_A_PARAMETER = 8
_OWN_ROUNDS, _SAMPLER_ROUNDS, _BATCH = 2, 8, 4
_STARTS, _MOST_STARTS, _STARTS_APART = 4, 24, 0.2
# Further rounds, whose wings are longer, before a combination is called undetermined.
_SECOND_LOOKS = 2
_BISECTIONS = 7
# With no noise the descent goes on to this share of the tolerance, since that costs little.
_NOISELESS_ERROR = 1e-6


def solve_jointly(meter: Meter, factors: Sequence[Factor], sampler: BaseSampler | None) -> Solution:
    """Values that meet every target within its tolerance, all at once at 95%. Raises if the targets conflict."""
    axes = [Axis.of(factor) for factor in factors if not factor.choices]
    least = 8 * len(meter.groups) * (2 * len(axes) + 2)
    if meter.budget < least:
        raise EpituneError(
            f"budget={meter.budget} is too small for these targets and parameters: give at least {least}."
        )
    sites = _search(meter, factors, sampler)
    goal = -1 / float(special.ndtri((1 - _CONFIDENCE) / (2 * len(meter.estimators))))
    stalled = []
    for site in _starts(meter, factors, axes, sites):
        fixed = {factor.name: site.params[factor.name] for factor in factors if factor.choices}
        sds = meter.pooled_sds([site])
        noise = max(float(np.abs(meter.misses(site)).max()) / 8, float(_errors(meter, site).max()) / 2, goal)
        descent = Descent(meter, axes, fixed, _position(axes, site), sds=sds, noise=noise, goal=goal)
        if (solution := _descend(descent)) is not None:
            return solution
        stalled.append(descent)
    if (last := _across_the_plateau(stalled, sites)) is not None:
        if (solution := _descend(last)) is not None:
            return solution
        stalled.append(last)
    raise unmet(meter, factors, stalled)


def _search(meter: Meter, factors: Sequence[Factor], sampler: BaseSampler | None) -> list[Site]:
    """A Sobol scatter, with replicates enough to rank it, and then an Optuna sampler's rounds."""
    assert meter.log is not None
    affordable = meter.budget / (8 * len(meter.groups)) if meter.groups else math.inf
    count = int(min(_POINTS_A_PARAMETER * len(factors) * (1 if meter.groups else 4), affordable))
    unit = qmc.Sobol(len(factors), rng=meter.log.seed).random_base2(math.ceil(math.log2(count)))[:count]
    sites = [meter.site({f.name: _value(f, at) for f, at in zip(factors, row, strict=True)}) for row in unit]
    done, wanted = np.zeros(len(meter.groups), dtype=int), np.full(len(meter.groups), 2)
    while True:
        meter.measure(sites, [(wanted - done).tolist()] * count, "scan")
        done = wanted
        wanted = np.minimum(_to_rank(meter, sites, done), min(affordable / count, 1e9)).astype(int)
        wanted = np.where(wanted >= 2 * done, np.minimum(wanted, 16 * done), done)
        if np.array_equal(wanted, done):
            break
    rounds = _OWN_ROUNDS if sampler is None else _SAMPLER_ROUNDS
    sampler = sampler or TPESampler(seed=meter.log.seed, n_startup_trials=min(count, 10))
    for _ in range(rounds):
        if meter.spent + _BATCH * done.sum() <= meter.budget / 3:
            sites += meter.explore(sampler, _BATCH, done.tolist(), None)
    return sites


def _to_rank(meter: Meter, sites: Sequence[Site], done: Floats) -> list[int]:
    """The replicates at which the better sites' noise is well below their misses."""
    better = _ranked(meter, sites)[: max(len(sites) // 4, 2)]
    if len(better) < 2:
        return np.minimum(4 * done, 1024).tolist()
    sds = meter.pooled_sds(better)
    # Misses that noise alone explains, as of an event not yet seen, say nothing of the true ones.
    misses = [np.linalg.norm(np.maximum(np.abs(meter.misses(s)) - _errors(meter, s), 0)) for s in better]
    noise = max(float(np.median(misses)) / 4, float(np.max([_errors(meter, s) for s in better])) / 4, 3.0)
    return meter.by_group((sds / noise) ** 2)


def _starts(meter: Meter, factors: Sequence[Factor], axes: Sequence[Axis], sites: Sequence[Site]) -> Iterator[Site]:
    """The best sites that lie apart, and the best of each combination of choices."""
    taken: dict[tuple[int, ...], list[Floats]] = {}
    count = 0
    for site in _ranked(meter, sites):
        position = _position(axes, site)
        others = taken.setdefault(tuple(choice_position(f, site.params[f.name]) for f in factors if f.choices), [])
        apart = all(np.abs(position - other).max() > _STARTS_APART for other in others)
        if apart and count < (_STARTS if others else _MOST_STARTS):
            others.append(position)
            count += 1
            yield site


def _across_the_plateau(stalled: Sequence[Descent], sites: Sequence[Site]) -> Descent | None:
    """A start where the most missed target is met, found by bisection: a steep target shows no slope from afar."""
    rested = [each for each in stalled if each.stencil is not None]
    if not rested or rested[0].meter.left < rested[0].meter.spent:
        return None
    best = min(rested, key=lambda each: float(np.linalg.norm(each.misses)))
    meter, axes, misses = best.meter, best.axes, best.meter.misses(best.sites[0])
    worst = int(np.argmax(np.abs(misses)))
    near = _position(axes, best.sites[0])
    beyond = [_position(axes, site) for site in sites if meter.misses(site)[worst] * misses[worst] < 0]
    if not beyond:
        return None
    far = min(beyond, key=lambda position: float(np.linalg.norm(position - near)))
    noise = abs(float(misses[worst])) / 4
    for _ in range(_BISECTIONS):
        site = meter.site(best.params(middle := (near + far) / 2))
        meter.measure([site], [meter.by_group(np.maximum((best.sds / noise) ** 2, 2))], "narrow")
        near, far = (middle, far) if meter.misses(site)[worst] * misses[worst] > 0 else (near, middle)
    wing = 4 * float(np.abs(far - near).max()) + 1e-9
    return Descent(meter, axes, best.fixed, (near + far) / 2, sds=best.sds, noise=noise, goal=best.goal, wing=wing)


def _descend(descent: Descent) -> Solution | None:
    """None if it comes to rest with a target clearly missed."""
    meter = descent.meter
    second_looks = 0
    while descent.rounds < MOST_ROUNDS:
        counts = descent.counts()
        room = meter.left - sum(_check_counts(descent))
        if counts.size and counts.sum() > room:
            if room < 2 * counts.size:
                return solution_at(descent, _check(descent), _over_budget(descent))
            counts = 2 + (counts - 2) * int(room - 2 * counts.size) // max(int((counts - 2).sum()), 1)
        advance([descent], [counts])
        if descent.stalled:
            return None
        if _met(descent):
            assert descent.stencil is not None
            if undetermined(descent.stencil).size and second_looks < _SECOND_LOOKS and room > 3 * counts.sum():
                second_looks += 1
                continue
            check = _check(descent)
            if np.all(np.abs(meter.misses(check)) <= 1 + 2.5 * _errors(meter, check)):
                return solution_at(descent, check)
            if meter.left < 4 * LEAST_CHECK * len(meter.groups):
                return solution_at(descent, check, "The check on fresh seeds missed a target, and the budget is spent.")
            descent.include(check)
        elif descent.near and _undecidable(descent):
            return solution_at(
                descent, _check(descent), "The nearest that can be reached is at the edge of a tolerance."
            )
    if descent.offset - 1 > 4 * descent.error:
        return None
    return solution_at(descent, _check(descent), f"The search did not settle in {MOST_ROUNDS} rounds.")


def _met(descent: Descent) -> bool:
    if not descent.near or descent.lacking.any():
        return False
    if not descent.sds.any() and descent.error > _NOISELESS_ERROR and descent.rounds < MOST_ROUNDS / 2:
        return False
    degrees = np.sum(
        [[max(each.replicates - 1, 0) or 1e9 for each in site.estimates] for site in descent.sites], axis=0
    )
    return math.prod(map(chance_within, np.abs(descent.misses), descent.errors, degrees)) >= _CONFIDENCE


def _undecidable(descent: Descent) -> bool:
    at_the_edge = np.abs(np.abs(descent.misses) - 1) < 3 * descent.errors
    return bool(descent.sds[at_the_edge].any()) and descent.error < FINEST_SE and not descent.lacking.any()


def _check_counts(descent: Descent) -> list[int]:
    meter = descent.meter
    skews = [estimate.skew for estimate in descent.sites[0].estimates] if descent.sites else 0 * descent.sds
    wanted = [
        max((sd / CHECK_SE) ** 2, least_replicates(sd, skew)) for sd, skew in zip(descent.sds, skews, strict=True)
    ]
    counts = np.maximum(meter.by_group(np.array(wanted)), LEAST_CHECK)
    share = min(min(meter.budget / 5, meter.left) / max(counts.sum(), 1), 1.0)
    return [max(int(count * share), 2) for count in counts]


def _check(descent: Descent) -> Site:
    meter = descent.meter
    site = meter.site(descent.params(descent.position), f"check {len(meter.evaluations)}")
    meter.measure([site], [_check_counts(descent)], "check")
    return site


def _over_budget(descent: Descent) -> str:
    meter = descent.meter
    enough = max(4 * sum(meter.by_group((descent.sds / descent.goal) ** 2)), 2 * meter.budget)
    return (
        f"The budget of {meter.budget:,.0f} replicates ran out before every target was placed within its tolerance. "
        f"Raise budget= to about {float(f'{enough:.2g}'):,.0f}, or widen the tolerances."
    )


def _ranked(meter: Meter, sites: Sequence[Site]) -> list[Site]:
    return sorted((site for site in sites if not np.isnan(site.means).any()), key=meter.loss)


def _errors(meter: Meter, site: Site) -> Floats:
    return np.array([estimate.se for estimate in site.estimates]) / meter.tolerances


def _position(axes: Sequence[Axis], site: Site) -> Floats:
    return np.array([axis.position(site.params[axis.name]) for axis in axes])


def _value(factor: Factor, unit: float) -> object:
    if factor.choices or factor.distribution is not None:
        return factor.value(float(factor.quantile(unit)))
    return Axis.of(factor).value(unit)
