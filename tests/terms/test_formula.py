"""A formula makes the design that formulaic would, from any kind of table."""

import io
import pickle

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_predict

from skreplica.diagnostics import simulation_check
from tests.cohorts import FORMULA, cohort, wrapper
from tests.simulate import predictions
from tests.test_pickles import PlainOnly


@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        ".",
        ". - bili",
        "(age + stage + sex)**2",
        "stage:sex",
        "sex + sex:age",
        "sex / stage",
        "bs(age, df=4) + cr(bili, df=3, constraints='center')",
        "poly(age, 3):treated + center(bili) + scale(age)",
        "C(stage, contr.treatment('III')) * C(treated)",
        "C(stage, contr.sum) * age + {bili > 1}",
    ],
)
def test_the_design_is_formulaics(formula):
    X, y = cohort("linear")
    model = wrapper("linear", formula, estimator=LinearRegression(), correction="debias").fit(X, y)
    text = formula.replace(".", f"({' + '.join(X)})", 1) if formula[0] == "." else formula
    theirs = formulaic.model_matrix(text, X)
    coef = np.linalg.lstsq(theirs.to_numpy(float), y, rcond=None)[0]
    assert_allclose(model.raw_coef_, coef[1:], rtol=1e-5, atol=1e-8)
    assert len(model.get_feature_names_out()) == len(model.coef_)
    # New rows are coded by what the training rows taught.
    assert_allclose(model.predict(X[5:7]), model.predict(X)[5:7])


def test_a_formula_gives_the_tables_of_its_design(family):
    X, y = cohort(family)
    design = formulaic.model_matrix(FORMULA, X).drop(columns="Intercept").to_numpy(float)
    model, plain = wrapper(family).fit(X, y), wrapper(family, None).fit(design, y)
    assert_allclose(model.debiased_coef_, plain.debiased_coef_, rtol=1e-6)
    assert_allclose(model.std_errors_, plain.std_errors_, rtol=1e-6)
    assert model.summary().index[-3:].tolist() == ["treated", "sex[T.m]", "treated:sex[T.m]"]
    assert model.n_features_in_ == 5 and model.feature_names_in_.tolist() == list(X)


def test_every_kind_of_table_gives_the_same_fit():
    X, y = cohort()
    expected = wrapper("logistic").fit(X, y).predict_proba(X)
    tables = [
        pl.DataFrame(X.to_dict("list")),
        pl.DataFrame(X.to_dict("list")).cast({"stage": pl.Categorical, "age": pl.Float64}),
        X.convert_dtypes(),
        X.astype({"stage": "category", "treated": bool, "sex": object}),
        X.set_axis(np.zeros(len(X))),
    ]
    for table in tables:
        model = wrapper("logistic").fit(table, y)
        assert_allclose(model.predict_proba(table), expected, atol=1e-8)
        assert_allclose(model.predict_proba(X.iloc[:, ::-1].assign(other="a")), expected, atol=1e-8)


def test_the_first_category_is_the_reference():
    X, y = cohort()
    order = ["IV", "unused", "III", "II", "I"]
    frames = [
        X.astype({"stage": pd.CategoricalDtype(order)}),
        pl.DataFrame(X.to_dict("list")).cast({"stage": pl.Enum(order)}),
    ]
    for frame in frames:
        names = wrapper("logistic", "stage").fit(frame, y).get_feature_names_out()
        assert names.tolist() == ["stage[T.III]", "stage[T.II]", "stage[T.I]"]


def test_the_dot_is_every_column_not_named_elsewhere():
    X, y = cohort()
    names = wrapper("logistic", "log(bili) + . - stage").fit(X, y).get_feature_names_out()
    assert names.tolist() == ["log(bili)", "age", "sex[T.m]", "treated"]


def test_small_integers_do_not_overflow():
    X, y = cohort("linear")
    small = X.assign(age=X["age"].round().astype(np.int8))
    one, other = (wrapper("linear").fit(each, y) for each in (small, small.astype({"age": float})))
    assert_allclose(one.coef_, other.coef_)


def test_it_clones_pickles_and_is_searched():
    X, y = cohort()
    before = X.copy()
    grid = {"formula": ["sex", "s(age) + bs(bili, df=3, lower_bound=0, upper_bound=99) + stage"]}
    search = GridSearchCV(wrapper("logistic"), grid, cv=2, scoring="neg_log_loss").fit(X, y)
    assert search.best_index_ == 1
    model = search.best_estimator_
    loaded = PlainOnly(io.BytesIO(pickle.dumps(model))).load()
    assert_allclose(loaded.predict_proba(X), model.predict_proba(X), rtol=1e-12)
    assert_allclose(loaded.predict_interval(X), model.predict_interval(X), rtol=1e-12)
    pd.testing.assert_frame_equal(loaded.marginal_effects(X), model.marginal_effects(X))
    assert cross_val_predict(clone(model), X, y, cv=2).shape == y.shape
    pd.testing.assert_frame_equal(X, before)


def test_a_refit_forgets_the_formula():
    X, y = cohort()
    model = wrapper("logistic").fit(X, y).set_params(formula=None).fit(X[["age", "bili"]], y)
    assert model.get_feature_names_out().tolist() == ["age", "bili"]


@pytest.mark.filterwarnings("ignore::skreplica.ReplicaWarning")
def test_a_design_of_dummies_stays_sparse():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(30, size=(200, 12)).astype(str)).add_prefix("f")
    y = X["f0"].astype(int) % 2 * 3 + rng.standard_normal(200)
    model = wrapper("linear", ".").fit(X, y)
    assert sparse.issparse(model._row_map.transform(X))
    assert len(model.coef_) > 300 and model.score(X, y) > 0.5


def test_one_column_and_thousands():
    X, y = cohort("linear", 100, n_more=2000)
    one = wrapper("linear", "age", estimator=LinearRegression()).fit(X, y)
    assert_allclose(one.debiased_coef_, np.polyfit(X["age"], y, 1)[:1])
    model = wrapper("linear", "s(age) + .").fit(X, y)
    assert len(model.anova()) == X.shape[1] + 1
    assert np.isfinite(model.marginal_effects(X, ["age", "stage", "v7"])).all(axis=None)


def test_every_method_takes_raw_rows(family):
    X, y = cohort(family, 300)
    design = {"clusters": np.arange(300) // 2, "offset": np.linspace(0, 0.3, 300)}
    model = wrapper(family, "s(age) + stage + treated * sex").fit(X, y, **design)
    assert np.isfinite(predictions(model, X)).all() and np.isfinite(model.score(X, y))
    assert np.isfinite(model.predict_interval(X)).all()
    assert 0.5 < model.validate(X, y, **design).loc["corrected", "calibration_slope"] < 1.5
    assert model.block_test(X, y, "age", n_draws=99, **design).pvalue < 0.2
    assert set(model.discoveries(0.5).index) <= set(model.get_feature_names_out())


def test_the_checks_that_refit_take_raw_rows():
    X, y = cohort()
    model = wrapper("logistic", estimator=LogisticRegression(C=np.inf, solver="newton-cholesky"))
    test = model.fit(X, y).lr_test(X, y, "stage")
    assert test.statistic == pytest.approx(model.wald_test("stage").statistic, rel=0.1)
    check = simulation_check(model, X, y, n_simulations=20, random_state=0)
    assert check.intervals.index.tolist() == model.get_feature_names_out().tolist()


def test_blocks_pick_variables_and_bends_and_interactions_have_their_own():
    X, y = cohort("linear", 200, n_more=30)
    formula = "s(age) + treated * sex + ."
    model = wrapper("linear", formula, blocks={"genes": r"^v\d"}).fit(X, y)
    assert list(model.prior_["blocks"]) == ["genes", "bends", "interactions", "other"]
    assert model.prior_["blocks"]["other"] > 0.5
