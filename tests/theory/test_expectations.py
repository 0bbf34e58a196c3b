"""Planning from a prevalence and an AUC or R squared, against simulated populations."""

import numpy as np
import pytest
from sklearn.metrics import log_loss, roc_auc_score
from statsmodels.api import PHReg

from skreplica import theory
from tests.simulate import outcome


@pytest.mark.parametrize("expected", [{"auc": 0.8}, {"r_squared": 0.15}])
def test_logistic(expected):
    found, rng = (
        theory.expected_population("logistic", prevalence=0.2, **expected),
        np.random.default_rng(0),
    )
    eta = found["signal_sd"] * rng.standard_normal(200_000)
    y = outcome("logistic", eta, rng, found["intercept"])
    gain = log_loss(y, np.full(len(y), y.mean())) - log_loss(
        y, 1 / (1 + np.exp(-eta - found["intercept"]))
    )
    seen = {"auc": roc_auc_score(y, eta), "r_squared": 1 - np.exp(-2 * gain)}
    assert y.mean() == pytest.approx(0.2, abs=0.004)
    assert {name: seen[name] for name in expected} == pytest.approx(expected, abs=0.004)
    study = {"n_features": 20, "max_inflation": 1.1}
    assert theory.sample_size_for_inflation(
        "logistic", prevalence=0.2, **expected, **study
    ) == theory.sample_size_for_inflation("logistic", **found, **study)


def test_cox_and_linear():
    found, rng = (
        theory.expected_population("cox", prevalence=1, r_squared=0.3),
        np.random.default_rng(0),
    )
    eta = found["signal_sd"] * rng.standard_normal(20_000)
    model = PHReg(outcome("cox", eta, rng, censoring_rate=0)["time"], eta[:, None])
    gain = (model.loglike(np.ones(1)) - model.loglike(np.zeros(1))) / len(eta)
    assert 1 - np.exp(-2 * gain) == pytest.approx(0.3, abs=0.015)
    assert theory.expected_population("linear", r_squared=0.5, noise_sd=3)[
        "signal_sd"
    ] == pytest.approx(3)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("logistic", {"auc": 0.8, "signal_sd": 1}, "exactly one"),
        ("logistic", {"auc": 0.4}, "auc must be"),
        ("logistic", {"r_squared": 0.5, "prevalence": 0.05}, "out of reach"),
        ("logistic", {"auc": 0.8, "prevalence": 0.1, "intercept": 0}, "prevalence replaces"),
        ("poisson", {"auc": 0.8}, "give r_squared"),
    ],
)
def test_bad_expectations(family, options, message):
    with pytest.raises(ValueError, match=message):
        theory.sample_size_for_power(family, n_features=10, effect=0.1, **options)
