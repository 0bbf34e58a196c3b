"""Gamma and Tweedie regression."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import TweedieRegressor

from skreplica.diagnostics import simulation_check
from tests.simulate import AMOUNTS, WRAPPERS, assert_same_fit, draw, outcome

LOG = sm.families.links.Log()
LAWS = {"gamma": sm.families.Gamma(LOG), "tweedie": sm.families.Tweedie(LOG, var_power=1.5)}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("name", list(AMOUNTS))
def test_few_columns_give_statsmodels_fit(name, is_clustered):
    X, y, *_ = draw(name, 5000, 3, signal_sd=0.6)
    offset, labels = X[:, 0] / 10, np.arange(5000) // 5
    options = {"cov_type": "cluster", "cov_kwds": {"groups": labels}} if is_clustered else {}
    theirs = sm.GLM(y, sm.add_constant(X), LAWS[name], offset=offset).fit(**options)
    model = AMOUNTS[name]().fit(X, y, offset=offset, clusters=labels if is_clustered else None)
    assert (abs(model.summary()["coef"] - theirs.params) < 0.15 * theirs.bse).all()
    assert_allclose(model.summary()["se"], theirs.bse, rtol=0.05)
    assert model.dispersion_ == pytest.approx(theirs.scale, rel=0.02)
    assert_allclose(model.predict(X, offset=offset), theirs.mu, rtol=0.015)


@pytest.mark.parametrize(("name", "dispersion"), [("gamma", 0.5), ("tweedie", 2)])
def test_many_columns(name, dispersion):
    samples = [draw(name, 400, 100, signal_sd=0.8, seed=seed) for seed in range(16)]
    fits = [(data, AMOUNTS[name]().fit(data.X, data.y)) for data in samples]
    assert np.median([d.slope(m.debiased_coef_) for d, m in fits]) == pytest.approx(1, abs=0.06)
    assert np.mean([d.covered(m) for d, m in fits]) == pytest.approx(0.95, abs=0.02)
    assert np.median([m.dispersion_ for _, m in fits]) == pytest.approx(dispersion, rel=0.15)
    assert np.mean([m.raw_intercept_ for _, m in fits]) < -0.55
    assert np.mean([m.summary()["coef"].iloc[0] for _, m in fits]) == pytest.approx(-0.5, abs=0.05)
    data, model = fits[0]
    check = simulation_check(model, data.X, data.y, n_simulations=15, random_state=0).summary
    assert check.loc["corrected", "coverage"] == pytest.approx(0.95, abs=0.02)


@pytest.mark.filterwarnings("ignore::skreplica.ReplicaWarning")
@pytest.mark.parametrize("p", [30, 200])
@pytest.mark.parametrize("unit", [1e-5, 1e6 / 3])
@pytest.mark.parametrize("name", list(AMOUNTS))
def test_the_unit_of_y_changes_only_the_intercept(name, unit, p):
    X, y, *_ = draw(name, 150, p, signal_sd=0.7)
    one, other = AMOUNTS[name]().fit(X, y), AMOUNTS[name]().fit(X, y * unit)
    assert_same_fit(one, other)
    assert_allclose(other.predict(X), unit * one.predict(X), rtol=1e-5)


@pytest.mark.parametrize(("power", "name"), [(1, "poisson"), (2, "gamma")])
def test_the_ends_of_the_range_of_powers(power, name):
    X, y, *_ = draw(name, 200, 20)
    tweedie = AMOUNTS["tweedie"](TweedieRegressor(power=power, alpha=0)).fit(X, y)
    assert_same_fit(tweedie, WRAPPERS[name]().fit(X, y))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (AMOUNTS["tweedie"](TweedieRegressor()), "ReplicaCorrectedLinearRegression"),
        (AMOUNTS["tweedie"](TweedieRegressor(power=3)), "power from 1 to 2"),
        (AMOUNTS["tweedie"](TweedieRegressor(power=1.5, link="identity")), "log link"),
        (AMOUNTS["gamma"](), "ReplicaCorrectedTweedieRegressor"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*draw("tweedie")[:2])


def sums_over_exposure(name, seed, n=1500):
    """One group has short policies. The true effect of being in it is 0.3."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.random(n) < 0.3, rng.standard_normal(n)]
    exposure, mean = np.where(X[:, 0], 0.05, 1) * rng.uniform(2, 4, n), np.exp(X @ [0.3, 0.2])
    if name == "gamma":
        return X, rng.gamma(4 * exposure, mean / 4), exposure
    return X, rng.gamma(rng.poisson(exposure * mean**0.5), mean**0.5), exposure


@pytest.mark.parametrize("name", list(AMOUNTS))
def test_an_amount_is_a_sum_over_its_exposure(name):
    """As an offset, the exposure gives errors 30% too small or more. Coverage is good to 0.03."""
    X, y, exposure = sums_over_exposure(name, 0)
    model = AMOUNTS[name]().fit(X, y, exposure=exposure)
    theirs = sm.GLM(y / exposure, sm.add_constant(X), LAWS[name], var_weights=exposure).fit()
    assert (abs(model.summary()["coef"] - theirs.params) < 0.15 * theirs.bse).all()
    assert_allclose(model.summary()["se"], theirs.bse, rtol=0.1)
    assert model.dispersion_ == pytest.approx(theirs.scale, rel=0.02)
    assert_same_fit(AMOUNTS[name](weight_type="exposure").fit(X, y / exposure, exposure), model)
    assert_same_fit(AMOUNTS[name]().fit(X, y, exposure=365 * exposure), model)
    check = simulation_check(model, X, y, exposure=exposure, n_simulations=60, random_state=0)
    assert check.intervals["coverage"].min() > 0.87
    widths = check.intervals["ci_upper"] - check.intervals["ci_lower"]
    assert_allclose(widths, np.ptp(model.conf_int(), axis=1), rtol=0.25)


@pytest.mark.parametrize("name", ["poisson", "gamma", "tweedie", "linear"])
def test_the_null_model_of_a_score_has_the_offset_too(name):
    rng = np.random.default_rng(0)
    X, offset = rng.standard_normal((2000, 3)), rng.normal(1, 1.5, 2000)
    y = outcome(name, offset, rng)
    for known in [{"offset": offset}] + [{"exposure": np.exp(offset)}] * (name != "linear"):
        assert abs(WRAPPERS[name]().fit(X, y, **known).score(X, y, **known)) < 0.01
    X[:, 0] = offset
    model = WRAPPERS[name]().fit(X, y)
    assert model.score(X, y, offset=np.zeros(2000)) == pytest.approx(model.score(X, y))
