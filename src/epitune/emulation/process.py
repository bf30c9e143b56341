"""A smooth function through noisy values: stochastic kriging (Ankenman, Nelson and Staum 2010, Oper. Res. 58:371)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas

from epitune.emulation.diagnostics import Validation
from epitune.emulation.kernel import JITTER, Kernel, inverse_root, tune
from epitune.emulation.noise import NoiseModel
from epitune.emulation.threads import one_thread
from epitune.platform.model.outputs import Floats

# Tuning costs the cube of its points at every step, so it sees at most this many. Predictions use them all.
TUNING_POINTS = 384
# Steps of expectation and maximisation for noise that varies. One leaves quiet regions with too much.
_NOISE_STEPS = 2
# Covariances formed at once: few enough to stay in the processor's cache, yet enough rows for BLAS to be quick.
_CELLS, _FEWEST_ROWS = 2**16, 64


class GaussianProcess:
    """The mean of a noisy output, as a function on the unit cube (or on any features of moderate size).

    `values` has an entry for each row of `points`; or a row, whose columns then share one kernel. Give the noise as

    - `noise`, each value's known variance (0 for none); or
    - nothing, and it is learnt, and may vary. If the values are means, give their `replicates`, and if you have them
      the replicates' sample `variances`, which are smoothed over the points.

    Noise that varies makes quiet regions precise, and pulls a noisy peak towards them. With `even_noise` every run has
    the same weight, which suits an average over the whole space.

    `like` is an earlier fit whose kernel is the start of tuning, or with `retune=False` is used as it is.
    Time grows with the cube of the points and memory with the square: beyond about 3,000, add replicates instead.
    """

    @one_thread()
    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike | None = None,
        *,
        replicates: ArrayLike = 1,
        variances: ArrayLike | None = None,
        even_noise: bool = False,
        like: GaussianProcess | None = None,
        retune: bool = True,
        tuning_points: int = TUNING_POINTS,
    ) -> None:
        self.points, self.values = np.array(points, float), np.array(values, float)
        _check(self.points, self.values, noise=noise, variances=variances)
        size = len(self.points)
        columns = self.values.reshape(size, -1)
        self._centre, self._level = self.points.mean(axis=0), columns.mean(axis=0)
        self._x, self._y = self.points - self._centre, columns - self._level
        # Each column's variance, relative to that for which the kernel is tuned.
        squares = np.mean(self._y**2, axis=0)
        self.shares = squares / squares.mean() if squares.any() else np.ones(len(squares))
        self._replicates = np.broadcast_to(np.asarray(replicates, float), size)
        # A random subset, since every other point of a Sobol sequence fills only half of the cube.
        self._tuned_on = np.sort(np.random.default_rng(0).permutation(size)[:tuning_points])
        self._noise_model: NoiseModel | None = None
        start, retune = (None, True) if like is None else (like.kernel, retune)
        if noise is None and even_noise:
            self._condition(1 / self._replicates, True, start, retune)
        elif noise is None:
            self._learn_noise(None if variances is None else np.asarray(variances, float), start, retune)
        else:
            self._condition(np.broadcast_to(np.asarray(noise, float), size), False, start, retune)

    def _condition(self, noise: Floats, learn_nugget: bool, start: Kernel | None, retune: bool) -> None:
        if start is None or retune:
            start = tune(self._x[self._tuned_on], self._y[self._tuned_on], noise[self._tuned_on], learn_nugget, start)
        self.kernel: Kernel = start
        self._noise = noise * start.nugget if learn_nugget else noise
        self._root = inverse_root(start(self._x, self._x), self._noise)
        self._weights = self._solve(self._y)

    def _learn_noise(self, variances: Floats | None, start: Kernel | None, retune: bool) -> None:
        """Fit with a first guess at the noise, regress its expected squares, and fit again if that changes it."""
        counts = self._replicates
        freedom = np.zeros(len(counts)) if variances is None else counts - 1
        within = np.where(freedom > 0, freedom * (0 if variances is None else variances), 0.0)
        if within.any():
            guess = NoiseModel(self._x, self._y[:, 0], within / np.maximum(freedom, 1), freedom)
            self._condition(guess(self._x, self._y[:, 0]) / counts, False, start, retune)
        else:
            self._condition(1 / counts, True, start, retune)
        for step in range(_NOISE_STEPS):
            precisions = self._precisions()
            unknown = np.maximum(self._noise - self._noise**2 * precisions, 0)
            squares = counts * (self._noise**2 * np.mean(self._weights**2, axis=1) + unknown)
            # Means predicted from the other points, so that a value cannot set its own weight.
            means = self._y[:, 0] - self._weights[:, 0] / precisions
            self._noise_model = model = NoiseModel(self._x, means, (squares + within) / (freedom + 1), freedom + 1)
            if not model.varies:
                break
            self._condition(model(self._x, means) / counts, False, self.kernel, retune and step == 0)
        self.kernel = dataclasses.replace(self.kernel, nugget=max(model.average, JITTER * self.kernel.amplitude))

    def mean(self, points: ArrayLike) -> Floats:
        """The predicted mean at each row of `points`."""
        return self._shaped(self._level + self._in_blocks(lambda x: self._combine(x, self._weights), points))

    def variance(self, points: ArrayLike) -> Floats:
        """The variance of the predicted mean's error. It leaves out a new run's noise, and costs more than the mean."""

        def unexplained(x: Floats) -> Floats:
            return np.maximum(self.kernel.diagonal(x) - np.sum(self._whiten(x) ** 2, axis=0), 0.0)

        return self._shaped(self._in_blocks(unexplained, points)[:, None] * self.shares)

    def predict(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        return self.mean(points), self.variance(points)

    @one_thread()
    def covariance(self, points: ArrayLike) -> Floats:
        """The joint covariance of the errors at `points`; of an average column, if there are several."""
        x = np.asarray(points, float) - self._centre
        whitened = self._whiten(x)
        return self.kernel(x, x) - whitened.T @ whitened

    def gradient(self, points: ArrayLike) -> Floats:
        """The mean's derivatives, over (point, input) or (point, input, column)."""

        def derivatives(x: Floats) -> Floats:
            kernel, distances = self.kernel, self.kernel.distances(x, self._x)
            falling = -5 / 3 * kernel.amplitude * (1 + distances) * np.exp(-distances)
            moments = self._x[:, :, None] * self._weights[:, None]
            curved = x[:, :, None] * (falling @ self._weights)[:, None] - np.tensordot(falling, moments, 1)
            return kernel.relevances[:, None] * curved + kernel.slopes[:, None] * moments.sum(axis=0)

        return self._shaped(self._in_blocks(derivatives, points))

    @one_thread()
    def noise(self, points: ArrayLike) -> Floats:
        """The variance of one run at each point. Known noise counts `replicates` times its value's variance."""
        if self._noise_model is None:
            ones = np.ones(len(self._x))
            self._noise_model = NoiseModel(self._x, self._y[:, 0], self._noise * self._replicates, ones)
        model, weights = self._noise_model, self._weights[:, :1]
        noise = self._in_blocks(lambda x: model(x, self._combine(x, weights)[:, 0] if model.varies else x), points)
        return self._shaped(noise[:, None] * self.shares)

    def leave_one_out(self) -> Validation:
        """Each value beside its prediction from all the others, with the same kernel (Dubrule 1983)."""
        variances = 1 / self._precisions()[:, None]
        residuals = self._shaped(self._weights * variances)
        return Validation(self.values, self.values - residuals, self._shaped(variances * self.shares))

    def _precisions(self) -> Floats:
        return np.einsum("ij,ij->j", self._root, self._root)

    def _solve(self, columns: Floats) -> Floats:
        return self._root.T @ (self._root @ columns)

    def _whiten(self, x: Floats) -> Floats:
        return blas.dtrmm(1.0, self._root, self.kernel(x, self._x).T, lower=True, overwrite_b=True)

    def _combine(self, x: Floats, weights: Floats) -> Floats:
        """The covariances with the fitted points, times `weights`."""
        kernel = self.kernel
        trend = kernel.level * weights.sum(axis=0) + (x * kernel.slopes) @ (self._x.T @ weights)
        return trend + kernel.matern(x, self._x) @ weights

    @one_thread()
    def _in_blocks(self, function: Callable[[Floats], Floats], points: ArrayLike) -> Floats:
        x = np.asarray(points, float)
        if x.ndim != 2 or x.shape[1] != len(self._centre):
            raise ValueError(f"Expected points with {len(self._centre)} columns, and got the shape {x.shape}.")
        rows = max(_CELLS // len(self._x), _FEWEST_ROWS)
        return np.concatenate([function(x[at : at + rows] - self._centre) for at in range(0, len(x) or 1, rows)])

    def _shaped(self, array: Floats) -> Floats:
        return array[..., 0] if self.values.ndim == 1 else array


def _check(points: Floats, values: Floats, noise: ArrayLike | None, variances: ArrayLike | None) -> None:
    if points.ndim != 2 or values.ndim not in (1, 2) or len(points) != len(values) or not points.size * values.size:
        raise ValueError(f"An emulator needs a value for each row of points: got {values.shape} for {points.shape}.")
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise ValueError("An emulator needs finite points and values.")
    if noise is not None and variances is not None:
        raise ValueError("Give an emulator either the known noise or the replicates' variances, not both.")
    if noise is not None and not (np.isfinite(noise).all() and np.all(np.asarray(noise) >= 0)):
        raise ValueError("An emulator's noise must be finite and not negative.")
