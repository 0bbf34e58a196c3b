"""One default fit against a ridge and a lasso tuned by cross-validation, on public data."""

from functools import partial

import numpy as np
from sklearn import datasets
from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss
from sklearn.preprocessing import PolynomialFeatures, scale

from benchmarks.calibration import repeat
from benchmarks.data import partial_loss, real
from benchmarks.peers import TunedCoxLasso, tuned_cox, tuned_lasso
from benchmarks.speed import WRAPPERS


def bundled(load, degree=1, classes=None):
    X, y = load(return_X_y=True)
    X = PolynomialFeatures(degree, include_bias=False).fit_transform(scale(X))
    return scale(X[:, X.std(axis=0) > 0]), y if classes is None else np.isin(y, classes)


CASES = {
    "Breast cancer": ("logistic", 150, partial(real, "breast cancer")),
    "Catheter use (rhc)": ("logistic", 300, partial(real, "rhc catheter")),
    "Odd digits": ("logistic", 200, partial(bundled, datasets.load_digits, 1, [1, 3, 5, 7, 9])),
    "Digits, 10 classes": ("logistic", 200, partial(bundled, datasets.load_digits)),
    "Wine, 3 classes": ("logistic", 60, partial(bundled, datasets.load_wine)),
    "Diabetes": ("linear", 100, partial(bundled, datasets.load_diabetes)),
    "Diabetes, with products": ("linear", 150, partial(bundled, datasets.load_diabetes, 2)),
    "Survival (rhc)": ("cox", 300, partial(real, "rhc survival")),
    "Survival (nki70 genes)": ("cox", 100, partial(real, "nki70")),
    "Survival (DBCD genes)": ("cox", 200, partial(real, "DBCD")),
}
RIDGE = partial(LogisticRegressionCV, scoring="neg_log_loss", max_iter=500)
PEERS = {
    "logistic": (RIDGE, tuned_lasso),
    "linear": (partial(RidgeCV, np.logspace(-2, 4, 25)), LassoCV),
    "cox": (tuned_cox, TunedCoxLasso),
}


def one_split(family, n, X, y, seed):
    train, test = np.split(np.random.default_rng(seed).permutation(len(y))[: n + 2000], [n])
    ridge, lasso = (make() for make in PEERS[family])
    if family == "logistic" and y.max() > 1:
        lasso.set_params(solver="saga", tol=1e-3, max_iter=200)

    def loss(model):
        model.fit(X[train], y[train])
        if family == "logistic":
            return log_loss(y[test], model.predict_proba(X[test]))
        found = model.predict(X[test])
        if family == "cox":
            return partial_loss(y[test], found) - partial_loss(y[test], 0 * found)
        return np.mean((y[test] - found) ** 2) / y.var()

    wrapper = WRAPPERS[family]
    return [loss(model) for model in (wrapper(), wrapper(prior="gaussian"), ridge, lasso)]


def rows(count=8):
    names = ["skreplica", "Paper's filter", "Ridge by CV", "Lasso by CV"]
    for name, (family, n, load) in CASES.items():
        X, y, *_ = load()
        losses = repeat(partial(one_split, family, n, X, y), count).mean(axis=0)
        cells = (f"**{x:.3f}**" if x == losses.min() else f"{x:.3f}" for x in losses)
        yield {"Data": name, "n x p": f"{n} x {X.shape[1]}", **dict(zip(names, cells, strict=True))}
