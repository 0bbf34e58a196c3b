"""Simulations with a known truth.

Tolerances are at least three Monte Carlo standard errors wide, and each test also shows that
the uncorrected fit misses them.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.covariance import LedoitWolf
from sklearn.linear_model import Lasso, LogisticRegression, LogisticRegressionCV, PoissonRegressor
from sklearn.metrics import log_loss
from sksurv.linear_model import CoxnetSurvivalAnalysis

from tests.simulate import INTERCEPT, THRESHOLDS, WRAPPERS, draw, fit, logistic

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def study(name, repeats, model, *shape, prior="auto", **options):
    """Return (data, fitted wrapper) pairs; `model` is a base, or the ridge penalty."""
    samples = [draw(name, *shape, seed=seed, **options) for seed in range(repeats)]
    if np.isscalar(model):
        return [(data, fit(name, data.X, data.y, model, prior=prior)) for data in samples]
    return [(data, WRAPPERS[name](model, prior=prior).fit(data.X, data.y)) for data in samples]


def slope(fits, attribute="debiased_coef_"):
    return np.median([data.slope(getattr(model, attribute)) for data, model in fits])


def coverage(fits):
    return np.mean([data.covered(model) for data, model in fits])


def mean(fits, value):
    return np.mean([value(model) for _, model in fits], axis=0)


@pytest.mark.parametrize(
    ("name", "lam", "signal_sd"),
    [
        ("logistic", 0, 2),
        ("cox", 0, 1),
        ("ordinal", 1, 1.5),
        ("poisson", 300, 1),
        ("linear", 300, 2),
    ],
)
def test_bias_goes_intervals_cover_and_error_falls(name, lam, signal_sd):
    fits = study(name, 30, lam, 500, 100, design="pairs", signal_sd=signal_sd)
    assert abs(slope(fits, "raw_coef_") - 1) > 0.12
    assert slope(fits) == pytest.approx(1, abs=0.06)
    assert coverage(fits) == pytest.approx(0.95, abs=0.015)
    assert mean(fits, lambda m: m.signal_sd_) == pytest.approx(signal_sd, rel=0.06)
    raw, best = (
        sum(((getattr(m, key).ravel() - d.coef) ** 2).sum() for d, m in fits)
        for key in ("raw_coef_", "mse_coef_")
    )
    assert best < 0.95 * raw


@pytest.mark.parametrize(("name", "intercept"), [("logistic", -1.5), ("poisson", -0.5)])
def test_intercept_is_recovered(name, intercept):
    fits = study(name, 40, 0, 600, 120, intercept=intercept)
    assert mean(fits, lambda m: m.raw_intercept_) < intercept - 0.1
    assert mean(fits, lambda m: m.intercept_) == pytest.approx(intercept, rel=0.07)


def test_poisson_with_scikit_learns_heavy_default_penalty():
    """Corrected from that penalty itself, the slope is 0.88."""
    fits = study("poisson", 30, PoissonRegressor(alpha=1.3), 300, 60, design="pairs", signal_sd=1.5)
    assert slope(fits, "raw_coef_") < 0.7
    assert slope(fits) == pytest.approx(1, abs=0.06)


def test_wide_cox_with_a_light_penalty_covers():
    """Corrected from that penalty itself, the intervals cover 0.90."""
    assert coverage(study("cox", 15, 1, 200, 200)) == pytest.approx(0.95, abs=0.02)


def test_thresholds_are_recovered():
    fits = study("ordinal", 30, 0, 400, 120, signal_sd=1.5)
    assert mean(fits, lambda m: m.raw_thresholds_[0]) < -2
    assert_allclose(mean(fits, lambda m: m.thresholds_), THRESHOLDS, atol=0.12)


def test_noise_level_is_recovered_beyond_p_equal_n():
    fits = study("linear", 30, 20, 200, 260)
    assert mean(fits, lambda m: m.raw_noise_sd_) < 0.6
    assert mean(fits, lambda m: m.noise_sd_) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    ("rate", "censored", "times"), [(0, 0, [0.05, 1, 3]), (2.8, 0.7, [0.03, 0.1, 0.3])]
)
def test_baseline_hazard_and_signal_are_recovered(rate, censored, times):
    fits = study("cox", 40, 0, 600, 120, censoring_rate=rate)
    assert np.mean([~data.y["event"] for data, _ in fits]) == pytest.approx(censored, abs=0.02)
    raw = mean(fits, lambda m: np.log(m.estimator_.cum_baseline_hazard_(times) / times))
    assert abs(raw).max() > 0.25
    assert_allclose(
        mean(fits, lambda m: np.log(m.cum_baseline_hazard_(times) / times)), 0, atol=0.13
    )
    assert mean(fits, lambda m: m.signal_sd_) == pytest.approx(1, abs=0.07)


def test_strong_coefficients_cover():
    """Without the inflation's error in the standard errors, this covers 0.885."""
    fits = study("logistic", 150, 15, 400, 200, n_effects=4, signal_sd=2.5, prior="gaussian")
    assert np.mean([data.covered(model)[data.coef != 0] for data, model in fits]) >= 0.92


@pytest.mark.parametrize("design", ["pairs", "ar", "factor"])
def test_wide_correlated_designs_beat_ledoit_wolf(design):
    fits = study(
        "linear", 25, 100, 150, 240, design=design, n_effects=4, signal_sd=2, prior="gaussian"
    )
    shrunk = [(d, fit("linear", d.X, d.y, 100, covariance=LedoitWolf())) for d, _ in fits]

    def on_effects(fits):
        ratios = [m.debiased_coef_ @ d.coef / (d.coef @ d.coef) for d, m in fits]
        near = [d.covered(m)[(d.coef != 0) | np.roll(d.coef != 0, 1)] for d, m in fits]
        return np.mean(ratios), np.mean(near)

    assert on_effects(fits)[0] == pytest.approx(1, abs=0.1)
    assert on_effects(fits)[1] > 0.89
    assert on_effects(shrunk)[0] < 0.89


@pytest.mark.parametrize(
    ("name", "base"),
    [
        ("logistic", logistic(1, C=0.1, solver="liblinear", tol=1e-4)),
        ("linear", Lasso(0.2)),
        ("cox", CoxnetSurvivalAnalysis(alphas=[0.1], l1_ratio=0.9)),
    ],
)
def test_l1_base(name, base):
    fits = study(name, 30, base, 400, 120, design="pairs", n_effects=8, signal_sd=1.8)
    assert slope(fits, "raw_coef_") < 0.8
    assert slope(fits) == pytest.approx(1, abs=0.07)
    assert coverage(fits) >= 0.93


def test_lasso_keeps_its_effects_when_p_is_far_above_n():
    fits = study("linear", 5, Lasso(0.4), 100, 1500, n_effects=3, signal_sd=2)
    assert slope(fits, "raw_coef_") < 0.7 < 0.85 < slope(fits, "mse_coef_") < 1.1


def test_balanced_class_weights_at_15_percent_positives():
    base = LogisticRegression(class_weight="balanced")
    fits = study("logistic", 30, base, 800, 100, design="pairs", signal_sd=1.5, intercept=-2.4)
    assert np.mean([data.y for data, _ in fits]) == pytest.approx(0.15, abs=0.01)
    assert slope(fits, "raw_coef_") > 1.3
    assert slope(fits) == pytest.approx(1, abs=0.07)
    assert coverage(fits) >= 0.93


def test_no_intercept():
    fits = study(
        "logistic",
        30,
        LogisticRegression(C=10, fit_intercept=False),
        500,
        100,
        signal_sd=2,
        intercept=0,
    )
    assert slope(fits, "raw_coef_") > 1.3
    assert slope(fits) == pytest.approx(1, abs=0.07)
    assert coverage(fits) == pytest.approx(0.95, abs=0.015)


def held_out_losses(make, n, models, repeats=6):
    losses = []
    for seed in range(repeats):
        X, y = make(np.random.default_rng(seed), n + 2000)
        losses.append([log_loss(y[n:], m.fit(X[:n], y[:n]).predict_proba(X[n:])) for m in models])
    return np.mean(losses, axis=0)


@pytest.mark.parametrize("heavy_tails", [False, True])
def test_one_fit_predicts_as_well_as_a_tuned_ridge(heavy_tails):
    def make(rng, n):
        X = rng.standard_normal((n, 60))
        X = np.exp(1.2 * X) / 3.7 if heavy_tails else X
        return X, rng.random(n) < expit((X - X.mean(0)) @ rng.standard_normal(60) / 4 + INTERCEPT)

    models = (
        LogisticRegression(),
        LogisticRegressionCV(scoring="neg_log_loss"),
        WRAPPERS["logistic"](),
    )
    raw, tuned, ours = held_out_losses(make, 200, models)
    assert ours < 1.03 * tuned < raw


def test_separable_wide_clusters_are_predicted_as_well_as_by_the_base():
    def make(rng, n):
        y = rng.random(n) < 0.4
        return rng.standard_normal((n, 600)) + np.outer(y, rng.standard_normal(600) * 0.5), y

    raw, ours = held_out_losses(make, 50, [LogisticRegression(), WRAPPERS["logistic"]()])
    assert ours < 1.2 * raw < 0.05
