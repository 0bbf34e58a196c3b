"""With few columns, each study design gives what statsmodels and lifelines give."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor, Ridge
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.util import Surv
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skreplica import CoxPH, OrdinalRegression
from tests.simulate import TIGHT, WRAPPERS, clustered, draw, fit, outcome

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.SpecificationWarning"
)
LAWS = {
    "logistic": sm.families.Binomial,
    "poisson": sm.families.Poisson,
    "linear": sm.families.Gaussian,
}


def assert_close(table, coef, errors):
    """To a quarter of a standard error, and errors to 5%."""
    assert (abs(table["coef"].to_numpy() - coef) < 0.25 * errors).all()
    assert_allclose(table["se"], errors, rtol=0.05)


@pytest.mark.parametrize("design", ["offset", "robust", "weights", "clusters", "all"])
@pytest.mark.parametrize("name", list(LAWS))
def test_glms(name, design):
    (X, y, coef, _), labels = clustered(name, 1000, 4, 4, 0.6)
    rng, ours, model, options = np.random.default_rng(1), {}, {}, {}
    if design in ("offset", "all"):
        ours["offset"] = model["offset"] = 0.5 * X[:, 0] + rng.normal(1, 0.5, len(X))
        y = outcome(name, X @ coef + ours["offset"], rng)
    if design in ("robust", "weights"):
        ours["robust"], options = True, {"cov_type": "HC0"}
    if design in ("weights", "all"):
        ours["sample_weight"] = model["var_weights"] = rng.lognormal(0, 0.4, len(X)) * (1 + (y > 0))
    if design in ("clusters", "all"):
        ours["clusters"], options = labels, {"cov_type": "cluster", "cov_kwds": {"groups": labels}}
    theirs = sm.GLM(y, sm.add_constant(X), LAWS[name](), **model).fit(**options)
    assert_close(fit(name, X, y, **ours).summary(), theirs.params, theirs.bse)


def test_ordinal_with_clusters():
    (X, y, *_), labels = clustered("ordinal", 800, 4, 4)
    theirs = OrderedModel(y, X, distr="logit").fit(method="bfgs", gtol=1e-7, disp=False)
    sums = pd.DataFrame(theirs.model.score_obs(theirs.params)).groupby(labels).sum().to_numpy()
    errors = np.linalg.norm(sums @ theirs.cov_params(), axis=0)
    model = fit("ordinal", X, y, clusters=labels)
    assert_close(model.summary(), theirs.params[:4], errors[:4])
    low, high = np.log(1 / model.predict_interval(np.zeros((1, 4)))[0, 0] - 1)
    assert (low - high) / 2 == pytest.approx(1.96 * errors[4], rel=0.05)


def test_ordinal_offset_is_a_column_with_a_known_effect():
    X, y, *_ = draw("ordinal", 400, 4)
    full = OrdinalRegression(0).fit(X, y)
    offset = X[:, 0] * full.coef_[0]
    rest = OrdinalRegression(0).fit(X[:, 1:], y, offset=offset)
    assert_allclose(rest.predict_proba(X[:, 1:], offset=offset), full.predict_proba(X), atol=1e-8)
    model = fit("ordinal", X[:, 1:], y, offset=offset + 50)
    assert_allclose(
        model.predict_proba(X[:, 1:], offset=offset + 50), full.predict_proba(X), atol=0.04
    )


@pytest.mark.parametrize("lam", [0, 30])
@pytest.mark.parametrize("sizes", [[1] * 120, [1, 2, 3, 6] * 7 + [36]])
def test_least_squares_is_hc2_or_cr2(sizes, lam):
    X, y, *_ = draw("linear", 120, 20)
    labels, Z = np.repeat(np.arange(len(sizes)), sizes), sm.add_constant(X)
    inverse = np.linalg.pinv(Z)
    residual, left = y - Z @ inverse @ y, np.eye(120) - Z @ inverse
    blocks = [np.flatnonzero(labels == label) for label in range(len(sizes))]
    units = [
        inverse[:, i] @ np.linalg.solve(sqrtm(left[np.ix_(i, i)]), residual[i]) for i in blocks
    ]
    table = fit("linear", X, y, lam, clusters=labels).summary()
    assert_allclose(table["coef"], inverse @ y, rtol=1e-8)
    assert_allclose(table["se"], np.linalg.norm(units, axis=0), rtol=1e-8)


def cohort(n=2400, digits=1):
    rng = np.random.default_rng(0)
    (X, y, *_), labels = clustered("cox", n // 3, 3, 4, 0.7)
    strata = rng.integers(0, 5, n)
    time = np.round(y["time"] * (1 + strata), digits) + 0.1
    entry = np.round(time * rng.random(n) * (rng.random(n) < 0.5), 3) * 0.99
    return X, Surv.from_arrays(y["event"], time), {"strata": strata, "entry": entry}, labels


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("names", [["strata"], ["entry"], ["strata", "entry", "offset"]])
def test_cox_with_strata_entry_and_offset(names, ties):
    X, y, design, _ = cohort(digits=2)
    design = {name: {**design, "offset": X[:, 0] ** 2 / 10}[name] for name in names}
    theirs = sm.PHReg(y["time"], X, y["event"], ties=ties, **design).fit()
    model = WRAPPERS["cox"](CoxPH(ties=ties)).fit(X, y, **design)
    assert_allclose(model.raw_coef_, theirs.params, atol=2e-3 if "entry" in names else 1e-7)
    assert_close(model.summary(), theirs.params, theirs.bse)


@pytest.mark.filterwarnings("ignore:.*weights.*")
@pytest.mark.parametrize("design", ["weights", "clusters", "strata and entry"])
def test_cox_against_lifelines(design):
    X, y, rows, labels = cohort(1200, 9 if design != "strata and entry" else 1)
    weights = np.random.default_rng(0).lognormal(0, 0.4, len(X))
    ours, columns, options = {
        "weights": (
            {"sample_weight": weights},
            {"w": weights},
            {"weights_col": "w", "robust": True},
        ),
        "clusters": ({"clusters": labels}, {"c": labels}, {"cluster_col": "c"}),
        "strata and entry": (rows, rows, {"strata": ["strata"], "entry_col": "entry"}),
    }[design]
    frame = pd.DataFrame(X).add_prefix("x").assign(time=y["time"], event=y["event"], **columns)
    theirs = lifelines.CoxPHFitter().fit(frame, "time", "event", **options)
    model = WRAPPERS["cox"](CoxPH(ties="efron")).fit(X, y, **ours)
    assert_allclose(model.raw_coef_, theirs.params_, atol=1e-4)
    assert_close(model.summary(), theirs.params_.to_numpy(), theirs.standard_errors_.to_numpy())


def test_matched_pairs_are_conditional_logistic_regression():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 3))
    difference = X[::2] - X[1::2]
    first = outcome("logistic", difference @ [0.5, -0.5, 0], rng, 0)
    y = Surv.from_arrays(np.c_[first, 1 - first].ravel(), np.ones(3000))
    theirs = sm.Logit(first, difference).fit(disp=False)
    model = fit("cox", X, y, strata=np.arange(3000) // 2)
    assert_close(model.summary(), theirs.params, theirs.bse)


@pytest.mark.parametrize("estimator", [CoxPH(), WRAPPERS["cox"](CoxPH(), correction="debias")])
def test_curves_are_each_stratums_nelson_aalen_estimate(estimator):
    X, y, design, _ = cohort(900)
    labels = np.array(list("edcba"))[design["strata"]]
    X = X + design["strata"][:, None]
    model = estimator.fit(X, y, strata=labels, entry=design["entry"])
    curves = model.predict_cumulative_hazard_function(X[:6], strata=labels[:6])
    risk = np.exp(model.predict(X))
    for row, curve in enumerate(curves):
        own = labels == labels[row]
        times = y["time"][own & y["event"] & (y["time"] <= 2)]
        at_risk = own & (design["entry"] < times[:, None]) & (y["time"] >= times[:, None])
        assert curve(2) == pytest.approx(risk[row] * np.sum(1 / (at_risk @ risk)), rel=0.03)
        assert curve(2) == pytest.approx(risk[row] * model.cum_baseline_hazard_[labels[row]](2))
    late = model.predict_survival_function(X[:6], strata=labels[:6], entry=1)[0]
    assert [late(0.5), late(2)] == pytest.approx([1, np.exp(curves[0](1) - curves[0](2))])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_splitting_follow_up_into_start_stop_rows_changes_no_fit(ties):
    X, y, *_ = draw("cox", 300, 4)
    y["time"] = y["time"].round(1) + 0.1
    cuts = np.array([0, 0.3, 0.75, 1.5, np.inf])
    row, part = np.nonzero(y["time"][:, None] > cuts[:-1])
    stop = np.minimum(y["time"][row], cuts[part + 1])
    pieces = Surv.from_arrays(y["event"][row] & (stop == y["time"][row]), stop)
    whole, split = (
        CoxPH(ties=ties).fit(X, y),
        CoxPH(ties=ties).fit(X[row], pieces, entry=cuts[part]),
    )
    assert_allclose(split.coef_, whole.coef_, atol=1e-9)
    assert split.baseline_survival_(1) == pytest.approx(whole.baseline_survival_(1))
    assert split.score(X[row], pieces, entry=cuts[part]) == pytest.approx(whole.score(X, y))


@pytest.mark.parametrize(
    ("name", "base"),
    [
        ("logistic", LogisticRegression(C=0.1, **TIGHT)),
        ("poisson", PoissonRegressor(alpha=0.1, **TIGHT)),
        ("linear", Ridge(10)),
        ("linear", Lasso(0.1, **TIGHT)),
        ("cox", CoxPHSurvivalAnalysis(10)),
        ("cox", CoxnetSurvivalAnalysis(alphas=[0.05], tol=1e-12)),
    ],
)
def test_a_base_that_takes_no_offset_gets_its_optimum_with_one(name, base):
    """With an offset of c times a column, the optimum's score moves as that column's does."""
    X, y, *_ = draw(name, 200, 4)
    plain, constant = (WRAPPERS[name](base).fit(X, y, offset=offset) for offset in (None, 2.0))
    assert_allclose(constant.raw_coef_, plain.raw_coef_, atol=1e-5)
    assert name == "cox" or constant.raw_intercept_ == pytest.approx(
        plain.raw_intercept_ - 2, abs=1e-5
    )
    moved = WRAPPERS[name](base).fit(X, y, offset=2 * X[:, 0])
    assert moved.raw_coef_.ravel()[0] < plain.raw_coef_.ravel()[0] - 1.2
    assert moved.debiased_coef_.ravel()[0] == pytest.approx(
        plain.debiased_coef_.ravel()[0] - 2, abs=0.1
    )
    assert_allclose(moved.estimator_.coef_, moved.raw_coef_)
