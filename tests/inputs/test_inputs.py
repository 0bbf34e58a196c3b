"""Containers, targets and weights."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.covariance import OAS
from sklearn.exceptions import DataConversionWarning
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skreplica import CoxPH
from tests.simulate import WRAPPERS, assert_same_fit, draw, fit, predictions

NAMES = list("abcdef")


def whole_numbers(family):
    X, y, *_ = draw(family)
    X = (3 * X).round()
    X[:, 0] = X[:, 0] > 0
    return X, y


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


CONTAINERS = {
    "pandas": lambda X: pd.DataFrame(X, columns=NAMES).astype(
        {"a": "boolean", "b": "Int64", "c": object, "d": "Float32", "e": "int8[pyarrow]"}
    ),
    "polars": lambda X: pl.DataFrame(X, schema=NAMES).cast({"a": pl.Boolean, "b": pl.Int32}),
    "list": np.ndarray.tolist,
    "float32": np.float32,
    "integers": np.int8,
    "fortran": np.asfortranarray,
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
    "read-only": read_only,
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers_give_the_dense_result_and_stay_unchanged(each_kind, kind):
    X, y = whole_numbers(each_kind)
    given, target = CONTAINERS[kind](X), read_only(y)
    before = copy.deepcopy(given)
    model, dense = fit(each_kind, given, target, 1), fit(each_kind, X, y, 1)
    assert_same_fit(model, dense)
    assert_allclose(predictions(model, given), predictions(dense, X), atol=1e-7)
    assert repr(given) == repr(before)
    assert (given != before).nnz == 0 if sparse.issparse(given) else np.array_equal(given, before)
    if kind in ("pandas", "polars"):
        assert list(model.summary().index[-6:]) == list(model.estimator_.feature_names_in_) == NAMES


@pytest.mark.parametrize(
    ("dtype", "value", "message"),
    [
        (float, np.nan, "column 'c'.*imputer"),
        (float, np.inf, "column 'c'.*imputer"),
        ("Int64", pd.NA, "column 'c'.*imputer"),
        (object, pd.NA, "column 'c'.*imputer"),
        (object, None, "column 'c'.*imputer"),
        (object, "high", "Column 'c' of X holds text"),
        (float, 1e200, "Column 'c' of X has values beyond"),
    ],
)
def test_bad_cell_names_its_column(family, dtype, value, message):
    X, y = whole_numbers(family)
    table = pd.DataFrame(X, columns=NAMES).astype({"c": dtype})
    model = fit(family, table, y)
    table.loc[3, "c"] = value
    for call in (lambda: fit(family, table, y), lambda: model.predict(table)):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pl.DataFrame({"a": [1, 2, 3], "b": ["x", "y", "z"]}), "'b' of X holds text"),
        (pl.DataFrame({"a": [1, 2, 3], "b": [1, None, 2]}), "column 'b'.*imputer"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=3)}), "'day' of X holds dates"),
        (np.ma.masked_equal([[1, 2], [3, -9], [5, 6]], -9), "column 'x1'.*imputer"),
    ],
)
def test_other_bad_tables(X, message):
    with pytest.raises(ValueError, match=message):
        fit("linear", X, [1, 2, 3])


@pytest.mark.parametrize("missing", [np.nan, pd.NA, np.inf])
def test_missing_outcome(family, missing):
    X, y, *_ = draw(family)
    y = pd.DataFrame(y) if family == "cox" else pd.DataFrame({"time": y})
    y = y.astype({"time": "Float64" if missing is pd.NA else float})
    y.loc[5, "time"] = missing
    with pytest.raises(ValueError, match=r"column 'time'.*NaN.*position 5.*imputer"):
        fit(family, X, y if family == "cox" else y["time"])


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [-1, 1], [2.0, 7.0]])
@pytest.mark.parametrize("container", [np.array, pd.Categorical, pl.Series, list])
def test_binary_labels(labels, container):
    X, y, *_ = draw("logistic")
    model = fit("logistic", X, container([labels[code] for code in y]))
    assert_same_fit(model, plain := fit("logistic", X, y))
    assert model.predict(X).tolist() == [labels[code] for code in plain.predict(X)]


@pytest.mark.parametrize("name", ["logistic", "linear", "poisson", "ordinal"])
def test_outcome_as_a_column(name):
    X, y, *_ = draw(name)
    with pytest.warns(DataConversionWarning):
        assert_same_fit(fit(name, X, y[:, None]), fit(name, X, y))


LEVELS = ["none", "mild", "unused", "severe", "fatal"]


@pytest.mark.parametrize(
    "container",
    [
        lambda labels: pd.Categorical(labels, LEVELS, ordered=True),
        lambda labels: pd.Series(pd.Categorical(labels, LEVELS, ordered=True)),
        lambda labels: pl.Series(labels, dtype=pl.Enum(LEVELS)),
    ],
)
def test_ordered_categoricals_keep_their_order(container):
    X, y, *_ = draw("ordinal")
    used = np.delete(LEVELS, 2)
    model = fit("ordinal", X, container(used[y].tolist()))
    assert_same_fit(model, plain := fit("ordinal", X, y))
    assert list(model.classes_) == list(model.estimator_.classes_) == list(used)
    assert_array_equal(model.predict(X), used[plain.predict(X)])


@pytest.mark.parametrize(
    ("name", "y", "message"),
    [
        ("ordinal", ["a", "b", "c", "a"], "order is ambiguous"),
        ("ordinal", pd.Categorical(["a", "b", "c", "a"]), "order is ambiguous"),
        ("ordinal", [0.5, 1.2, 2.2, 3.1], "Unknown label type"),
        ("logistic", [1, 1, 1, 1], "one class"),
        ("logistic", np.ones(4, [("event", bool), ("time", float)]), "fields.*CoxPH"),
        ("poisson", [1, -1, 0, 2], "must not be negative"),
        ("poisson", [0, 0, 0, 0], "zero in every row"),
        ("poisson", np.ones((4, 2)), "1d array"),
        ("linear", list("abcd"), "must hold numbers"),
        ("cox", [1, 2, 3, 4], "Surv.from_arrays"),
        ("cox", [[1, 5], [2, 6], [3, 7], [1, 8]], "not clear which.*Surv.from_arrays"),
        ("cox", [[1, 0], [0, 1], [1, 1], [1, 0]], "not clear which"),
        ("cox", [[1, -5], [0, 6], [1, 7], [1, 8]], "negative times"),
        ("cox", [[0, 5], [0, 6], [0, 7], [0, 8]], "no events.*True means"),
        ("cox", pd.DataFrame({"status": list("adda"), "t": range(4)}), "'status' of y holds"),
    ],
)
def test_bad_outcomes(name, y, message):
    with pytest.raises(ValueError, match=message):
        WRAPPERS[name]().fit(np.arange(4.0)[:, None], y)


@pytest.mark.parametrize(
    "build",
    [
        lambda e, t: np.rec.fromarrays([t, e], names="days,died"),
        lambda e, t: pd.DataFrame({"months": t, "status": e.astype(int)}),
        lambda e, t: pd.DataFrame({"status": pd.array(e, "boolean"), "months": t}),
        lambda e, t: pl.DataFrame({"status": e, "months": t}),
        lambda e, t: np.c_[t, e],
        lambda e, t: list(zip(e.tolist(), t.tolist(), strict=True)),
        lambda e, t: np.c_[e, t - t.min()],
    ],
)
def test_survival_outcomes(build):
    X, y, *_ = draw("cox")
    assert_same_fit(fit("cox", X, build(y["event"], y["time"])), fit("cox", X, y))


def test_tied_times_follow_the_base():
    X, y, *_ = draw("cox", 3000, 3)
    y["time"] = np.ceil(y["time"] * 2)
    breslow, efron = (WRAPPERS["cox"](CoxPH(ties=ties)).fit(X, y) for ties in ("breslow", "efron"))
    for model in (breslow, efron):
        assert_allclose(model.debiased_coef_, model.raw_coef_, rtol=0.01)
    assert efron.signal_sd_ > 1.1 * breslow.signal_sd_


@pytest.mark.filterwarnings("ignore::skreplica.ReplicaWarning")
@pytest.mark.parametrize(
    ("p", "lam", "covariance"), [(20, 0, "auto"), (20, 5, OAS()), (300, 50, "auto")]
)
def test_integer_weights_are_repeated_rows(family, p, lam, covariance):
    X, y, *_ = draw(family, 120, p, design="pairs")
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    weighted = fit(family, X, y, lam, weights, covariance=covariance)
    repeated = fit(family, X.repeat(weights, axis=0), y.repeat(weights), lam, covariance=covariance)
    assert_same_fit(weighted, repeated)
    assert_allclose(predictions(weighted, X), predictions(repeated, X), atol=1e-6)
    assert_allclose(weighted.covariance_, repeated.covariance_, atol=1e-9)


def test_fractional_weights_can_still_be_counts(family):
    X, y, *_ = draw(family)
    model = fit(family, X, y, sample_weight=np.full(len(y), 1.0001), weight_type="counts")
    assert_same_fit(model, fit(family, X, y), rtol=1e-2)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[-1, np.ones(149)], "negative"),
        (np.r_[np.nan, np.ones(149)], "NaN"),
        (np.ones(3), "shape"),
        (np.zeros(150), "zero for every row"),
        (np.full(150, 1 / 150), "weight_type='sampling'"),
        (np.full(150, 0.02), "Rescale the weights"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        WRAPPERS["linear"](weight_type="counts").fit(*draw("linear")[:2], weights)


def test_fractional_weights_are_refused_for_a_base_that_takes_none():
    with pytest.raises(ValueError, match=r"takes no weights.*skreplica\.CoxPH"):
        WRAPPERS["cox"](CoxPHSurvivalAnalysis()).fit(*draw("cox")[:2], np.full(150, 1.5))


def test_data_too_large_to_densify_is_refused_at_once(family):
    X = sparse.coo_array(([1.0], ([0], [0])), shape=(10**9, 1000))
    with pytest.raises(MemoryError, match=r"1,000,000,000 x 1,000.*GiB"):
        WRAPPERS[family]().fit(X, np.broadcast_to(0.0, 10**9))
