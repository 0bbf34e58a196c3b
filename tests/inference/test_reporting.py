"""Covariances, contrasts and marginal effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from tests.simulate import INTERCEPT, THRESHOLDS, classes, draw, fit, outcome

doubtful = pytest.mark.filterwarnings("ignore::skreplica.ReplicaWarning")
MODELS = {"logistic": sm.Logit, "poisson": sm.Poisson, "classes": sm.MNLogit}


def with_dummy(name, n, p, seed=0, signal_sd=1.0):
    X, _, coef, _ = draw("linear", n, p, signal_sd=signal_sd, seed=seed)
    rng, coef[:2] = np.random.default_rng(seed + 1000), [0.8, 0.5]
    X[:, 0] = rng.random(n) < 0.4
    return X, outcome(name, X @ coef, rng), coef


@pytest.mark.parametrize("name", list(MODELS))
def test_few_columns_give_statsmodels_results(name):
    X, y, _ = classes(6000, 3) if name == "classes" else with_dummy(name, 6000, 3, signal_sd=0.5)
    model, theirs = (
        fit("poisson" if name == "poisson" else "logistic", X, y),
        MODELS[name](y, sm.add_constant(X)).fit(disp=False),
    )
    effects, margins = model.marginal_effects(X), theirs.get_margeff(dummy=name != "classes")
    assert (abs(effects["effect"] - margins.margeff.T.ravel()) < 0.2 * effects["se"]).all()
    assert_allclose(effects["se"], margins.margeff_se.T.ravel(), rtol=0.06)
    if name == "classes":
        row = model.contrast({(2, "x1"): 1, (0, "x1"): -1}).iloc[0]
        assert_allclose(
            row[["coef", "se"]].astype(float), [theirs.params[2, 1], theirs.bse[2, 1]], rtol=0.03
        )
        assert_allclose(model.contrast({"x1": 1})["se"], model.std_errors_[:, 1])
        return
    expected = theirs.cov_params()[1:, 1:]
    assert_allclose(
        model.coef_covariance(), expected, atol=0.06 * expected.diagonal().min(), rtol=0.06
    )
    test, row = theirs.t_test([0, 1, -2, 0]), model.contrast({"x0": 1, "x1": -2}).loc["x0 - 2 x1"]
    assert_allclose(row[["coef", "se"]].astype(float), [test.effect[0], test.sd[0, 0]], rtol=0.04)


@doubtful
@pytest.mark.parametrize(
    ("p", "options"), [(20, {}), (20, {"clusters": np.arange(150) // 3}), (200, {})]
)
def test_the_three_agree_with_the_table(family, p, options):
    X, y, *_ = draw(family, 150, p, signal_sd=2 - (family == "poisson"), n_effects=2)
    model = fit(family, X, y, 1, **options)
    covariance, table = model.coef_covariance([3, 0]), model.summary().loc[["x3", "x0"]]
    assert_allclose(np.diag(covariance), table["se"] ** 2)
    assert_allclose(model.contrast(np.eye(p)[[3, 0]]).iloc[:, :-1], table.iloc[:, :-1])
    assert model.contrast({3: 1, 0: 1})["se"].item() ** 2 == pytest.approx(covariance.sum().sum())
    effects = model.marginal_effects(X, 0).iloc[-1]
    assert 0 < effects["se"] < np.inf
    assert np.sign(effects["effect"]) == np.sign(table.loc["x0", "coef"])


MEANS = {
    "logistic": lambda eta: expit(eta + INTERCEPT),
    "poisson": lambda eta: np.exp(eta + INTERCEPT),
    "ordinal": lambda eta: expit(eta - THRESHOLDS[-1]),
}


@doubtful
@pytest.mark.parametrize("name", list(MEANS))
def test_intervals_cover_with_many_columns(name):
    """Over 60 fits at p / n = 0.2, coverage has an error of 0.02 and the mean ratio one of 0.02."""
    hits, contrasts, ratios, naive = [], [], [], []
    for seed in range(60):
        X, y, coef = with_dummy(name, 400, 80, seed, 0.6 if name == "poisson" else 1.5)
        model, mean = fit(name, X, y, 1), MEANS[name]

        def effects(eta, coef, mean=mean, x=X[:, 0]):
            slope = np.mean(mean(eta + 1e-4) - mean(eta - 1e-4)) / 2e-4
            return np.array(
                [np.mean(mean(eta + (1 - x) * coef[0]) - mean(eta - x * coef[0])), slope * coef[1]]
            )

        truth, found = effects(X @ coef, coef), model.marginal_effects(X, [0, 1]).tail(2)
        hits.append((found["ci_lower"] < truth) & (truth < found["ci_upper"]))
        ratios.append(found["effect"].iloc[1] / truth[1])
        debiased = model.debiased_coef_.ravel()
        naive.append(effects(X @ debiased + np.mean(X @ (coef - debiased)), debiased)[1] / truth[1])
        table = model.contrast(np.diff(np.eye(80)[:9], axis=0))
        contrasts.append(
            (table["ci_lower"] < np.diff(coef[:9])) & (np.diff(coef[:9]) < table["ci_upper"])
        )
    assert np.mean(hits) > 0.91
    assert np.mean(contrasts) == pytest.approx(0.95, abs=0.025)
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)
    assert abs(np.mean(naive) - np.mean(ratios)) > 0.05


def test_effects_on_classes_add_up_to_nothing_and_follow_weights_and_offsets():
    X, y, _ = classes(2000, 3)
    model, offset, weights = (
        fit("logistic", X, y),
        np.tile([2.0, 0, 0], (2000, 1)),
        1.0 * (X[:, 1] > 0),
    )
    found = model.marginal_effects(X, "x0", sample_weight=weights, offset=offset)["effect"]
    rows, step = X[weights > 0], [1e-4, 0, 0]
    high, low = (
        softmax(Z @ model.debiased_coef_.T + model.intercept_ + offset[0], axis=1)
        for Z in (rows + step, rows - step)
    )
    assert_allclose(found, (high - low).mean(axis=0) / 2e-4, atol=2e-3)
    assert found.sum() == pytest.approx(0, abs=1e-9)


@doubtful
def test_reference_levels_and_misuse():
    X, y, *_ = draw("linear")
    X = pd.DataFrame(np.c_[np.eye(3)[np.arange(150) % 3], X[:, 0]], columns=list("abcd"))
    model = fit("linear", X, y)
    assert model.contrast({"a": 1, "c": -1})["se"].item() == pytest.approx(model.std_errors_[0])
    assert model.contrast({"c": 1})["se"].isna().all()
    assert model.coef_covariance().loc["c"].isna().all()
    assert_allclose(model.marginal_effects(X)["se"], model.std_errors_)
    for weights, message in [
        ({"e": 1}, "not a column"),
        ([1, 2], "each of 4"),
        ({"a": 0}, "not 0"),
        ({}, "at least one"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.contrast(weights)
