"""The noise of observation around a simulated series: its density, its variance and draws from it.

`simulated` always holds expected values of the data, with a row for each run. `size` is what the user may leave to be
estimated: 1 / dispersion, or the SD squared. It is a number, or a column with one for each run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

from epitune.calibration.data.observed import Observed
from epitune.platform.errors import EpituneError
from epitune.platform.model.outputs import Floats

# A predicted count is at least this, so that a case where the model has none is unlikely but possible.
LEAST_COUNT = 1e-3
# The prior of a dispersion that was not given: equal weights on these, so log-uniform.
DISPERSIONS = np.geomspace(0.1, 1000.0, 41)
# An unknown variance lies between these multiples of the data's own.
_VARIANCE_SHARES = 1e-6, 10.0
# NumPy cannot draw a Poisson count with a much larger mean.
_LARGEST_COUNT = 1e15
_LEAST_SIZE = 1e-9
# The step of a second difference, as a share of the value: far above round-off, and small beside any noise.
_STEP = 1e-3

Size = float | Floats


class Likelihood:
    """The noise around the observed `values` of one series. This base stands for none having been given.

    Such a series has no density. Its variance and draws are those of normal noise of unknown size.
    """

    name = ""
    counted = False
    has_density = False
    # Whether `draw` and `variance` are those of the density. If not, they serve only for scales and bands.
    has_draws = False
    size_name = "sd"

    def __init__(self, values: Floats) -> None:
        self.values = values

    @property
    def size_range(self) -> tuple[float, float] | None:
        """The ends of the log-uniform prior of `size`; None if the density has nothing unknown."""
        return None

    def log_density(self, simulated: Floats, size: Size | None = None) -> Floats:
        """That of the values around each run. Without `size`, an unknown one is integrated out."""
        return np.zeros(len(simulated))

    def variance(self, simulated: Floats, size: Size = 0.0) -> Floats:
        known, shape = self._variance_parts(simulated)
        return known if shape is None else known + size * shape

    def variance_terms(self, simulated: Floats) -> tuple[Floats, Floats | None]:
        """The variance averaged over the runs, as `known + size * shape`. `shape` is None when nothing is unknown."""
        known, shape = self._variance_parts(simulated)
        return known.mean(axis=0), None if shape is None else shape.mean(axis=0)

    def draw(self, simulated: Floats, size: Size, rng: np.random.Generator) -> Floats:
        """Data such as each run would give."""
        return rng.normal(simulated, np.sqrt(self.variance(simulated, size)))

    def likeliest_size(self, simulated: Floats) -> float:
        """The size that best suits all these runs; 0 where there is none to find."""
        return 0.0

    def draw_sizes(self, simulated: Floats, rng: np.random.Generator) -> Floats:
        """A size for each run, from its posterior given that run; 0 where there is none to find."""
        return np.zeros(len(simulated))

    def reported(self, size: Any) -> Any:
        """The SD or dispersion as a user would give it; NaN where there is no single one."""
        return np.sqrt(size) if self.size_name else math.nan

    def _variance_parts(self, simulated: Floats) -> tuple[Floats, Floats | None]:
        return np.zeros(simulated.shape), np.ones(simulated.shape)


class Normal(Likelihood):
    name, has_density, has_draws = "normal", True, True

    def __init__(self, values: Floats, sd: Size | None = None) -> None:
        super().__init__(values)
        self._sd = sd

    @property
    def size_range(self) -> tuple[float, float] | None:
        variance = float(self.values.var()) or 1.0
        return (_VARIANCE_SHARES[0] * variance, _VARIANCE_SHARES[1] * variance) if self._sd is None else None

    def log_density(self, simulated: Floats, size: Size | None = None) -> Floats:
        if self._sd is None and size is None:
            # Under the prior 1 / sd, up to a constant.
            return -0.5 * len(self.values) * np.log(self._squares(simulated))
        variance = self.variance(simulated, 0.0 if size is None else size)
        return -0.5 * ((simulated - self.values) ** 2 / variance + np.log(2 * np.pi * variance)).sum(axis=1)

    def likeliest_size(self, simulated: Floats) -> float:
        return float(((simulated - self.values) ** 2).mean())

    def draw_sizes(self, simulated: Floats, rng: np.random.Generator) -> Floats:
        if self._sd is not None:
            return super().draw_sizes(simulated, rng)
        return self._squares(simulated) / rng.chisquare(len(self.values), len(simulated))

    def reported(self, size: Any) -> Any:
        if self._sd is None:
            return np.sqrt(size)
        return math.nan if np.ndim(self._sd) else self._sd

    def _variance_parts(self, simulated: Floats) -> tuple[Floats, Floats | None]:
        return (
            super()._variance_parts(simulated) if self._sd is None else (np.ones(simulated.shape) * self._sd**2, None)
        )

    def _squares(self, simulated: Floats) -> Floats:
        # The round-off of the data keeps a perfect match finite.
        return ((simulated - self.values) ** 2).sum(axis=1) + 1e-12 * (self.values**2).sum() + 1e-300


class Poisson(Likelihood):
    name, counted, has_density, has_draws, size_name = "poisson", True, True, True, ""

    def log_density(self, simulated: Floats, size: Size | None = None) -> Floats:
        mean = np.maximum(simulated, LEAST_COUNT)
        return (self.values * np.log(mean) - mean).sum(axis=1) - gammaln(self.values + 1).sum()

    def draw(self, simulated: Floats, size: Size, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.clip(simulated, 0.0, _LARGEST_COUNT)).astype(float)

    def _variance_parts(self, simulated: Floats) -> tuple[Floats, Floats | None]:
        return simulated, None


class NegativeBinomial(Poisson):
    name, size_name = "negative_binomial", "dispersion"

    def __init__(self, values: Floats, dispersion: float | None = None) -> None:
        super().__init__(values)
        self._dispersion = dispersion

    @property
    def size_range(self) -> tuple[float, float] | None:
        return None if self._dispersion else (1 / DISPERSIONS[-1], 1 / DISPERSIONS[0])

    def log_density(self, simulated: Floats, size: Size | None = None) -> Floats:
        mean = np.maximum(simulated, LEAST_COUNT)
        shared = (self.values * np.log(mean)).sum(axis=1) - gammaln(self.values + 1).sum()
        if self._dispersion is None and size is None:
            return shared + logsumexp(self._over_dispersions(simulated), axis=0) - np.log(len(DISPERSIONS))
        return shared + self._dispersed(mean, self.reported(size))

    def draw(self, simulated: Floats, size: Size, rng: np.random.Generator) -> Floats:
        dispersion = self.reported(size)
        return super().draw(simulated * rng.gamma(dispersion, 1 / dispersion, simulated.shape), size, rng)

    def likeliest_size(self, simulated: Floats) -> float:
        return float(1 / DISPERSIONS[self._over_dispersions(simulated).sum(axis=1).argmax()])

    def draw_sizes(self, simulated: Floats, rng: np.random.Generator) -> Floats:
        if self._dispersion:
            return super().draw_sizes(simulated, rng)
        densities = self._over_dispersions(simulated)
        # The largest after adding Gumbel noise is a draw in proportion to the densities.
        return 1 / DISPERSIONS[(densities + rng.gumbel(size=densities.shape)).argmax(axis=0)]

    def reported(self, size: Any) -> Any:
        return self._dispersion or 1 / np.maximum(size, _LEAST_SIZE)

    def _variance_parts(self, simulated: Floats) -> tuple[Floats, Floats | None]:
        return (simulated + simulated**2 / self._dispersion, None) if self._dispersion else (simulated, simulated**2)

    def _over_dispersions(self, simulated: Floats) -> Floats:
        mean = np.maximum(simulated, LEAST_COUNT)
        return np.array([self._dispersed(mean, dispersion) for dispersion in DISPERSIONS])

    def _dispersed(self, mean: Floats, k: Size) -> Floats:
        """The terms of each run's log density that depend on the dispersion."""
        own = (gammaln(self.values + k) - gammaln(k) - self.values * np.log(k)).sum(axis=-1)
        return own - (np.log1p(mean / k) * (self.values + k)).sum(axis=1)


class Binomial(Likelihood):
    """Positives among `tested`. As for every likelihood, `simulated` is on the data's scale: tested × probability."""

    name, counted, has_density, has_draws, size_name = "binomial", True, True, True, ""

    def __init__(self, values: Floats, tested: Floats) -> None:
        super().__init__(values)
        self._tested = tested

    def log_density(self, simulated: Floats, size: Size | None = None) -> Floats:
        tested, negatives = self._tested, self._tested - self.values
        share = np.clip(simulated, LEAST_COUNT, tested - LEAST_COUNT) / tested
        ways = (gammaln(tested + 1) - gammaln(self.values + 1) - gammaln(negatives + 1)).sum()
        return ways + (self.values * np.log(share) + negatives * np.log1p(-share)).sum(axis=1)

    def draw(self, simulated: Floats, size: Size, rng: np.random.Generator) -> Floats:
        return rng.binomial(self._tested.astype(np.int64), np.clip(simulated / self._tested, 0.0, 1.0)).astype(float)

    def _variance_parts(self, simulated: Floats) -> tuple[Floats, Floats | None]:
        return np.maximum(simulated * (1 - simulated / self._tested), 0.0), None


class Custom(Likelihood):
    """The user's `function(observed, simulated)`: one run's log likelihood, as a total or a term for each value.

    Its variance is the inverse of its curvature in each simulated value, about the data (Laplace's approximation).
    """

    name, has_density, size_name = "custom", True, ""

    def __init__(self, values: Floats, function: Callable[[Floats, Floats], Any]) -> None:
        super().__init__(values)
        self._function = function
        self._label = f"likelihood={getattr(function, '__name__', type(function).__name__)}"
        self._variances: Floats | None = None

    def log_density(self, simulated: Floats, size: Size | None = None) -> Floats:
        with np.errstate(all="ignore"):
            totals = np.array([self._total(row) for row in simulated])
        # NaN around a run that is itself finite is a fault of the function, and would hide that run in silence.
        for at in np.flatnonzero(~(totals < np.inf) & np.isfinite(simulated).all(axis=1))[:1]:
            raise EpituneError(
                f"{self._label} gave {totals[at]} for a run with values from {simulated[at].min():g} to "
                f"{simulated[at].max():g}. It must give a log likelihood, or -inf where the data are impossible. "
                "If it takes a log or divides, keep the simulated values above zero: np.maximum(simulated, 0.001)."
            )
        return totals

    def _total(self, row: Floats) -> float:
        try:
            terms = np.asarray(self._function(self.values.copy(), row.copy()), dtype=float)
        except Exception as error:
            raise EpituneError(
                f"{self._label} raised {type(error).__name__}: {error}\nIt is called as f(observed, simulated), with "
                f"two arrays of {len(row)} values (blanks are left out), and must return their log likelihood."
            ) from error
        if terms.size not in (1, len(row)):
            raise EpituneError(
                f"{self._label} returned an array of shape {terms.shape}. It must return one log likelihood, or a "
                f"term for each of the {len(row)} values."
            )
        return float(terms.sum())

    def _variance_parts(self, simulated: Floats) -> tuple[Floats, Floats | None]:
        if self._variances is None:
            self._variances = self._inverse_curvatures()
        return np.ones(simulated.shape) * self._variances, None

    def _inverse_curvatures(self) -> Floats:
        filled = np.abs(self.values[self.values != 0])
        # Many likelihoods are undefined at a mean of zero.
        centre = np.where(self.values == 0, filled.min() / 2 if filled.size else 0.5, self.values)
        steps = _STEP * np.abs(centre)
        with np.errstate(all="ignore"):
            middle = self._total(centre)
            bends = np.array([2 * middle - self._total(centre + s) - self._total(centre - s) for s in np.diag(steps)])
            variances = steps**2 / bends
        usable = np.isfinite(variances) & (bends > 1e-12 * abs(middle))
        # Where the function is straight, as a Poisson's is at a count of zero, the least of the others stands in.
        return np.where(usable, variances, variances[usable].min() if usable.any() else self.values.var() or 1.0)


def likelihood_of(observed: Observed, values: Floats, kept: Any = slice(None)) -> Likelihood:
    """The likelihood that an `Observed` asks for, around `values`, which are those of its own that were `kept`."""

    def each(setting: Any) -> Any:
        return np.array(setting)[kept] if isinstance(setting, tuple) else setting

    match observed.likelihood:
        case None:
            return Likelihood(values)
        case "normal":
            return Normal(values, each(observed.sd))
        case "poisson":
            return Poisson(values)
        case "negative_binomial":
            return NegativeBinomial(values, observed.dispersion)
        case "binomial":
            return Binomial(values, each(observed.n) * np.ones(len(values)))
    assert callable(observed.likelihood)
    return Custom(values, observed.likelihood)
