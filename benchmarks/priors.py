"""The learnt prior beside the paper's filter, a ridge and a lasso, where the truth is known."""

from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from benchmarks.calibration import repeat
from benchmarks.speed import WRAPPERS
from tests.simulate import AMOUNTS, THRESHOLDS, outcome

N, P, N_TEST = 300, 150, 3000
SIGNAL = {"logistic": 2, "ordinal": 2, "linear": 1.3, "cox": 1.3}
SIZES = {
    "dense": np.ones(P),
    "mixed": np.where(np.arange(P) < 5, 1, 0.7 * (5 / P) ** 0.5),
    "sparse": 1.0 * (np.arange(P) < 5),
}


def loss(family, y, eta, levels):
    """Return half the mean deviance, and its gradients in eta and in the levels."""
    if family == "cox":  # Against the null model, as it has no saturated one.
        order = np.argsort(y["time"])
        event, risk = y["event"][order], np.exp(eta[order])
        at_risk, slope = np.cumsum(risk[::-1])[::-1], np.empty(len(y))
        slope[order] = risk * np.cumsum(event / at_risk) - event
        value = event @ np.log(at_risk / risk / np.arange(len(y), 0, -1)) + len(y)
        return value / len(y), slope / len(y), 0 * levels
    if family == "ordinal":
        cuts = np.r_[-np.inf, levels, np.inf]
        low, high = expit(cuts[y] - eta), expit(cuts[y + 1] - eta)
        chance = np.maximum(high - low, 1e-12)
        down, up = low * (1 - low) / chance / len(y), high * (1 - high) / chance / len(y)
        moves = np.bincount(y, down, 5) - np.bincount(y + 1, up, 5)
        return -np.log(chance).mean(), up - down, moves[1:-1]
    eta = eta + levels
    if family == "logistic":
        value, slope = np.logaddexp(0, eta) - y * eta, expit(eta) - y
    elif family == "linear":
        value, slope = (eta - y) ** 2 / 2, eta - y
    else:
        mean, log_y = np.exp(np.clip(eta, -40, 40)), np.log(np.where(y > 0, y, 1))
        value, slope = {
            "poisson": (y * (log_y - eta - 1) + mean, mean - y),
            "gamma": (eta - log_y + y / mean - 1, 1 - y / mean),
            "tweedie": (2 * (y**0.5 - mean**0.5) ** 2 / mean**0.5, (mean - y) / mean**0.5),
        }[family]
    return value.mean(), slope / len(y), slope.mean(keepdims=True)


def path(family, X, y, penalties):
    """Yield the coefficients and levels for each pair of an L1 and an L2 penalty."""
    p, levels = X.shape[1], THRESHOLDS if family == "ordinal" else np.zeros(1)

    def objective(values, l1, l2):
        coef = values[:p] - values[p : 2 * p]
        value, slope, moves = loss(family, y, X @ coef, values[2 * p :])
        gradient = slope @ X + l2 * coef
        penalty = l1 * values[: 2 * p].sum() + l2 * coef @ coef / 2
        return value + penalty, np.r_[l1 + gradient, l1 - gradient, moves]

    values, bounds = np.r_[np.zeros(2 * p), levels], [(0, 20)] * 2 * p + [(-20, 20)] * len(levels)
    for pair in penalties:
        values = minimize(objective, values, pair, "L-BFGS-B", True, bounds=bounds, tol=1e-7).x
        yield values[:p] - values[p : 2 * p], values[2 * p :]


def judge(family, model, X, y):
    """Return a wrapper's held-out loss and its calibration slope."""
    if family in ("logistic", "ordinal"):
        chances = model.predict_proba(X)
        eta = logit(chances[:, chances.shape[1] // 2 :].sum(axis=1))
        value = -np.log(chances[np.arange(len(y)), y]).mean()
    else:
        eta = model.predict(X) if family in ("linear", "cox") else np.log(model.predict(X))
        value = loss(family, y, eta, np.zeros(1))[0]
    return value, next(path(family, eta[:, None], y, [(0, 0)]))[0][0]


def one_study(family, kind, seed):
    rng = np.random.default_rng(seed)
    coef = SIZES[kind] * (rng.choice([-1, 1], P) if kind == "sparse" else rng.standard_normal(P))
    coef *= SIGNAL.get(family, 0.9) / np.linalg.norm(coef)
    train, tuning, test = (
        (X := rng.standard_normal((n, P)), outcome(family, X @ coef, rng)) for n in (N, N, N_TEST)
    )

    def loss_on(rows, found):
        return loss(family, rows[1], rows[0] @ found[0], found[1])[0]

    results = []
    for prior in ("auto", "gaussian"):
        model = (WRAPPERS | AMOUNTS)[family](prior=prior).fit(*train)
        results.append([model.mse_coef_.ravel(), *judge(family, model, *test)])
    for l1, l2 in [(0, 10), (0.5, 0)]:
        grid = [(l1 * share**0.7, l2 * share) for share in np.geomspace(1, 1e-3, 16)]
        best = min(path(family, *train, grid), key=partial(loss_on, tuning))
        results.append([best[0], loss_on(test, best), np.nan])
    return [[np.sum((found - coef) ** 2) / (coef @ coef), *rest] for found, *rest in results]


def rows(count=16):
    for family in WRAPPERS | AMOUNTS:
        for kind in SIZES:
            results = repeat(partial(one_study, family, kind), count)
            cells = (f"{error:.2f}, {value:.3f}" for error, value, _ in results.mean(axis=0))
            yield {
                "Family": family,
                "Effects": kind,
                **dict(zip(["skreplica", "Paper's filter", "Ridge", "Lasso"], cells, strict=True)),
                "Calibration slope": f"{np.median(results[:, 0, 2]):.2f}",
            }
