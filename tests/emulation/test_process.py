import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from epitune.emulation import Emulator, GaussianProcess, space_filling, spread_out
from epitune.emulation.diagnostics import missed_variance

FRESH = np.random.default_rng(1).random((400, 3))


def wave(x):
    return np.sin(5 * x[:, 0]) + 2 * x[:, 0] * x[:, 1]


def noisy(count=150, sd=0.2):
    x = space_filling(count, 3, seed=0)
    return x, wave(x) + sd * np.random.default_rng(0).normal(size=count)


def test_it_agrees_with_scikit_learn_and_finds_as_likely_a_kernel():
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import DotProduct, Matern

    x, y = noisy(80)
    process = GaussianProcess(x, y, 0.04)
    kernel = process.kernel
    # In these coordinates the trend's slopes all have a variance of 1.
    stretch = np.sqrt(kernel.slopes)
    same = kernel.amplitude * Matern(kernel.lengths * stretch, nu=2.5) + DotProduct(np.sqrt(kernel.level), "fixed")
    inside, fresh = (x - x.mean(axis=0)) * stretch, (FRESH[:20] - x.mean(axis=0)) * stretch
    peer = GaussianProcessRegressor(same, alpha=0.04, optimizer=None).fit(inside, y - y.mean())
    mean, covariance = peer.predict(fresh, return_cov=True)
    assert process.mean(FRESH[:20]) == pytest.approx(mean + y.mean(), abs=1e-6)
    assert process.covariance(FRESH[:20]) == pytest.approx(covariance, abs=1e-6)
    assert process.variance(FRESH[:20]) == pytest.approx(covariance.diagonal(), abs=1e-6)
    nudges = np.log(2) * np.r_[np.eye(4), -np.eye(4)]
    best_nearby = max(peer.log_marginal_likelihood(same.theta + nudge) for nudge in nudges)
    assert best_nearby < peer.log_marginal_likelihood_value_ + 0.5


def test_it_learns_the_noise_and_drops_an_input_with_no_effect():
    process = GaussianProcess(*noisy())
    assert process.noise(FRESH) == pytest.approx(0.04, rel=3 * np.sqrt(2 / 150))
    assert process.kernel.lengths[2] > 5 * process.kernel.lengths[0]
    assert np.mean(np.abs(process.mean(FRESH) - wave(FRESH)) < 1.96 * np.sqrt(process.variance(FRESH))) > 0.85


@pytest.mark.parametrize("replicates", [1, 5])
def test_new_runs_are_covered_where_noise_is_low_and_where_it_is_high(replicates):
    rng, x = np.random.default_rng(2), space_filling(300, 3, seed=0)

    def runs(x, count):
        return rng.poisson(np.exp(2 + 4 * x[:, :1]), (len(x), count))

    y = runs(x, replicates)
    variances = y.var(axis=1, ddof=1) if replicates > 1 else None
    process = GaussianProcess(x, y.mean(axis=1), replicates=replicates, variances=variances)
    squares = (runs(FRESH, 1)[:, 0] - process.mean(FRESH)) ** 2 / (process.variance(FRESH) + process.noise(FRESH))
    # Each third has about 100 runs fitted and 133 new.
    for third in (FRESH[:, 0] < 1 / 3, FRESH[:, 0] > 2 / 3):
        assert abs(np.log(squares[third].mean())) < 3 * np.sqrt(2 / 100 + 2 / 133)


def test_leaving_one_out_is_refitting_without_it():
    x, y = noisy(60)
    whole = GaussianProcess(x, y, 0.04)
    rest = GaussianProcess(x[1:], y[1:], 0.04, like=whole, retune=False)
    assert rest.kernel is whole.kernel
    assert whole.leave_one_out().predictions[0] == pytest.approx(rest.mean(x[:1])[0], abs=2e-3)
    assert whole.leave_one_out().variances[0] == pytest.approx(rest.variance(x[:1])[0] + 0.04, rel=1e-2)


def test_the_gradient_is_the_slope():
    process = GaussianProcess(*noisy())
    slopes = [(process.mean(FRESH + step) - process.mean(FRESH - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert process.gradient(FRESH) == pytest.approx(np.transpose(slopes), abs=1e-4)


def test_the_bits_do_not_depend_on_the_threads():
    def everything(threads):
        with threadpool_limits(threads):
            process = GaussianProcess(*noisy(300), tuning_points=150)
            return np.array([*process.predict(FRESH), process.noise(FRESH)])

    assert everything(1).tobytes() == everything(4).tobytes()


def test_a_series_keeps_what_its_leading_components_leave_out():
    def curves(x):
        return 100 * x[:, :1] * np.exp(-(((np.arange(40) - 10 - 20 * x[:, 1:2]) / 6) ** 2))

    rng, x = np.random.default_rng(4), space_filling(150, 3, seed=0)
    emulator = Emulator(x, curves(x) + rng.normal(size=(150, 40)), components=1, scales=1)
    errors = emulator.level + emulator.scores(FRESH) @ emulator.loadings - curves(FRESH)
    assert np.mean(errors**2) < 1


def test_residuals_have_a_pattern_at_a_threshold_and_not_on_a_smooth_function():
    x, y = noisy(300)
    assert not GaussianProcess(x, y, even_noise=True).leave_one_out().has_pattern
    assert GaussianProcess(x, 1.0 * (wave(x) > 0.8), even_noise=True).leave_one_out().has_pattern


@pytest.mark.parametrize("missed", [0.0, 0.5])
def test_repeats_measure_the_variance_that_was_missed_apart_from_noise(missed):
    rng, counts = np.random.default_rng(5), np.resize([2, 1, 1, 1, 1], 400)
    runs = np.sqrt(missed) * rng.normal(size=(400, 1, 300)) + rng.normal(size=(400, 2, 300))
    means = np.where(counts[:, None] == 2, runs.mean(axis=1), runs[:, 0])
    found, errors = missed_variance(means, runs.var(axis=1, ddof=1), counts)
    assert np.mean(np.abs(found - missed) <= 1.96 * errors) > 0.95 - 3 * np.sqrt(0.05 / 300)
    assert errors.mean() < np.sqrt(((1 + missed) ** 2 + missed**2) / 80)  # that of the pairs alone


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.integers(1, 3), st.sampled_from([0, 1e-9, 1, 1e9]), st.sampled_from([None, 0.0]))
def test_few_repeated_or_equal_values_give_finite_answers(count, width, size, noise):
    rng = np.random.default_rng(count)
    x = rng.integers(0, 3, (count, width)) / 2
    process = GaussianProcess(x, size * x.sum(axis=1), noise)
    assert np.isfinite([*process.predict(FRESH[:5, :width]), process.noise(FRESH[:5, :width])]).all()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.integers(1, 70))
def test_a_design_extends(first, more):
    whole = space_filling(first + more, 2, seed=5)
    assert np.array_equal(whole, np.r_[space_filling(first, 2, seed=5), space_filling(more, 2, seed=5, start=first)])


def test_spread_out_avoids_what_is_taken():
    assert spread_out(np.linspace(0, 1, 5)[:, None], 2, taken=np.zeros((1, 1))).tolist() == [4, 2]


def test_values_that_are_not_finite_are_refused():
    with pytest.raises(ValueError, match="finite"):
        GaussianProcess(FRESH[:2], [1.0, np.nan])
