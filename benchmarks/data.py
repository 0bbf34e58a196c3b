"""Simulated and real data sets, each with coefficients to compare with."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sksurv.util import Surv
from SurvSet.data import SurvLoader

from skreplica import CoxPH

INTERCEPT = -0.5


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    coef: np.ndarray | None
    covariance: np.ndarray | None

    def slope(self, estimate):
        along = self.covariance @ self.coef
        return np.ravel(estimate) @ along / (self.coef @ along)

    def covered(self, limits):
        """Return 1 or 0 for each interval, and NaN where there is none."""
        low, high = np.asarray(limits).T
        return np.where(np.isnan(low), np.nan, (low <= self.coef) & (self.coef <= high))


@cache
def covariance(design, p):
    """`design` is "pairs", "factors", "dense", or the correlation of neighbours in an AR(1)."""
    rng = np.random.default_rng(0)
    if design == "pairs":
        return np.kron(np.eye(p // 2), [[1, 0.75], [0.75, 1]])
    if design == "factors":
        loadings = 0.6 * rng.standard_normal((p, 5))
        A = loadings @ loadings.T + np.eye(p)
    elif design == "dense":
        rotation = np.linalg.qr(rng.standard_normal((p, p)))[0]
        A = rotation / np.arange(1, p + 1) @ rotation.T
    else:
        return design ** np.abs(np.subtract.outer(range(p), range(p)))
    return A / np.sqrt(np.outer(A.diagonal(), A.diagonal()))


def outcome(family, eta, rng):
    n = len(eta)
    if family == "logistic":
        return (eta + INTERCEPT + rng.logistic(size=n) > 0).astype(int)
    if family == "linear":
        return rng.normal(eta + INTERCEPT)
    if family == "poisson":
        return rng.poisson(np.exp(eta + INTERCEPT))
    if family == "ordinal":
        return np.digitize(eta + rng.logistic(size=n), [-1.5, 0, 1])
    failure, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2.5, n)
    return Surv.from_arrays(failure <= censoring, np.minimum(failure, censoring))


def simulated(family, n, p, design, signal_sd, n_effects, seed, n_test=1000, warp=None):
    """Equal effects on evenly spaced columns; `warp` takes the rows and a generator."""
    rng, A = np.random.default_rng(seed), covariance(design, p)
    coef = rng.choice([-1.0, 1.0], p) * np.isin(range(p), np.arange(n_effects) * (p // n_effects))
    coef *= signal_sd / np.sqrt(coef @ A @ coef)
    X = rng.standard_normal((n + n_test, p))
    X = X if design == 0 else X @ np.linalg.cholesky(A).T
    X = warp(X, rng) if warp else X
    y = family(X @ coef, rng) if callable(family) else outcome(family, X @ coef, rng)
    return Sample(X[:n], y[:n], X[n:], y[n:], coef, A)


@cache
def real(name):
    """Return standardised columns, the outcome, and the fit to all rows if they are many."""
    if name == "breast cancer":
        X, y = load_breast_cancer(return_X_y=True)
    else:
        frame = SurvLoader().load_dataset(name.split()[0])["df"]
        y = Surv.from_arrays(frame["event"] > 0, frame["time"])
        if name == "rhc catheter":
            y = (frame.pop("fac_swang1") == "RHC").to_numpy(int)
        numbers = frame.filter(like="num_").drop(columns="num_surv2md1", errors="ignore")
        X = numbers.fillna(numbers.median())
        for column in frame.filter(like="fac_"):
            dummies = pd.get_dummies(frame[column].astype(str), prefix=column)
            counts = dummies.sum()
            X = X.join(dummies.loc[:, (counts >= 50) & (counts < counts.max())])
        X = X.to_numpy(float)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    if len(X) < 50 * X.shape[1]:
        return X, y, None
    model = CoxPH(1.0) if y.dtype.names else LogisticRegression(tol=1e-8, max_iter=1000)
    return X, y, model.fit(X, y).coef_.ravel()


def subsampled(name, n, seed):
    X, y, coef = real(name)
    train, test = np.split(np.random.default_rng(seed).permutation(len(X)), [n])
    A = X.T @ X / len(X)
    return Sample(X[train], y[train], X[test[:1000]], y[test[:1000]], coef, A)


def partial_loss(y, risk):
    """Return minus the log partial likelihood for each event, with Breslow's ties."""
    order = np.argsort(y["time"])
    tail = np.logaddexp.accumulate(risk[order][::-1])[::-1]
    at_risk = tail[np.searchsorted(y["time"][order], y["time"])]
    return np.mean((at_risk - risk)[y["event"]])
