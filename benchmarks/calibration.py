"""The level of the tests, the coverage of the intervals, and leave-one-out against refits."""

import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import skreplica
from benchmarks.data import INTERCEPT, partial_loss, simulated

SETTINGS = [
    ("logistic", 600, 120, 1.5),
    ("logistic", 600, 180, 1.0),
    ("cox", 600, 120, 1.0),
    ("cox", 600, 180, 1.0),
]


def repeat(job, count):
    """Return ``job(seed)`` for each seed, as an array."""

    def quiet(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return job(seed)

    return np.array(Parallel(-1)(delayed(quiet)(seed) for seed in range(count)))


def unpenalised(family):
    if family == "cox":
        return skreplica.ReplicaCorrectedCoxPH()
    return skreplica.ReplicaCorrectedLogisticRegression(
        LogisticRegression(C=np.inf, tol=1e-8, max_iter=1000)
    )


def classical_covariance(model, X, y):
    """Return the inverse of the observed information at the raw coefficients."""
    eta = X @ model.raw_coef_.ravel() + model.raw_intercept_
    if y.dtype.names is None:
        Z = np.c_[X, np.ones(len(X))]
        return np.linalg.inv(Z.T * (expit(eta) * expit(-eta)) @ Z)[:-1, :-1]
    shares = np.exp(eta) * (y["time"] >= y["time"][y["event"], None])
    shares /= shares.sum(axis=1, keepdims=True)
    return np.linalg.inv(X.T * shares.sum(axis=0) @ X - (shares @ X).T @ (shares @ X))


def one_study(family, n, p, signal_sd, seed):
    sample = simulated(family, n, p, 0.5, signal_sd, p // 10, seed, n_test=100)
    model = unpenalised(family).set_params(prior="gaussian").fit(sample.X, sample.y)
    if model.summary()["note"].str.contains("separation").any():
        return np.full(8, np.nan)
    null, raw = np.flatnonzero(sample.coef == 0), model.raw_coef_.ravel()
    groups = np.random.default_rng(seed).permutation(null)[:50].reshape(10, 5)
    covariance, order = classical_covariance(model, sample.X, sample.y), model.order_parameters_
    ratios = np.array([model.lr_test(sample.X, sample.y, group).statistic for group in groups])
    classical_wald = [raw[g] @ np.linalg.solve(covariance[np.ix_(g, g)], raw[g]) for g in groups]
    critical, eta = stats.chi2.isf(0.05, 5), sample.X_test @ sample.coef
    truth = (
        np.exp(eta - sample.X.mean(axis=0) @ sample.coef)
        if family == "cox"
        else expit(eta + INTERCEPT)
    )
    low, high = model.predict_interval(sample.X_test).T
    first = model.summary().iloc[0]
    return [
        np.mean(model.pvalues_[null] < 0.05),
        np.mean(np.abs(raw / np.sqrt(covariance.diagonal()))[null] > 1.96),
        np.mean([model.wald_test(group).pvalue < 0.05 for group in groups]),
        np.mean(np.greater(classical_wald, critical)),
        np.mean(ratios > critical),
        np.mean(ratios * order.score_variance / order.curvature > critical),
        np.mean((low < truth) & (truth < high)),
        np.nan if family == "cox" else first["ci_lower"] < INTERCEPT < first["ci_upper"],
    ]


def levels():
    for setting in SETTINGS:
        results = repeat(partial(one_study, *setting), 500)
        rates = results[np.isfinite(results[:, 0])].mean(axis=0)
        yield {
            "Model": "{}, {} x {}, signal_sd {}".format(*setting),
            **{
                name: f"{rates[2 * k]:.1%} ({rates[2 * k + 1]:.1%})"
                for k, name in enumerate(["Single p-values", "`wald_test`", "`lr_test`"])
            },
            "`predict_interval`": f"{rates[6]:.3f}",
            "Intercept": "-" if np.isnan(rates[7]) else f"{rates[7]:.3f}",
        }


def one_comparison(family, n, p, seed):
    X, y, *_ = simulated(family, n, p, 0.5, 1.5, p // 5, seed, n_test=0)
    wrapper = type(unpenalised(family))
    table, held = wrapper().fit(X, y).leave_one_out(X, y), []
    for row in range(n):
        refit = wrapper().fit(np.delete(X, row, axis=0), np.delete(y, row))
        method = "predict" if family == "cox" else "predict_proba"
        held.append(
            [getattr(model, method)(X[[row]]).ravel()[-1] for model in (refit.estimator_, refit)]
        )
    loss = (
        (lambda y, risk: partial_loss(y, risk) * y["event"].mean()) if family == "cox" else log_loss
    )
    real = [2 * loss(y, values) for values in np.transpose(held)]
    return (
        table.xs("deviance", level="metric")[["training", "leave_one_out"]].to_numpy().T / real - 1
    )


def leave_one_out():
    for family in ("logistic", "cox"):
        for n, p in [(300, 60), (300, 90)]:
            errors = repeat(partial(one_comparison, family, n, p), 10)
            row = {"Model": f"{family}, {n} x {p}"}
            for index, name in enumerate(["raw", "corrected"]):
                training, estimate = errors[:, :, index].T
                row[f"Training, {name}"] = f"{training.mean():+.1%}"
                row[f"Estimate, {name}"] = (
                    f"{estimate.mean():+.1%} (worst {abs(estimate).max():.1%})"
                )
            yield row
