"""The coverage of contrasts, marginal effects and predictions, in each family and design."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.special import expit, softmax
from sksurv.util import Surv

from benchmarks.calibration import repeat
from benchmarks.speed import WRAPPERS
from tests.simulate import AMOUNTS, INTERCEPT, THRESHOLDS, classes, outcome

N, P, TIME = 400, 80, 0.8
LEVELS = np.linspace(-0.5, 0.5, 3)
CASES = [(family, "-") for family in [*WRAPPERS, "cox, risk", *AMOUNTS, "3 classes"]] + [
    ("linear", "clusters"),
    ("logistic", "clusters"),
    ("poisson", "clusters"),
    ("cox, risk", "clusters"),
    ("logistic", "weights"),
    ("ordinal", "weights"),
    ("cox, risk", "weights"),
    ("3 classes", "weights"),
    ("poisson", "offset"),
    ("cox, risk", "strata"),
    ("cox, risk", "entry"),
]


def design_of(design, X, rng):
    """Return the arguments of `fit`. Half the columns belong to the cluster, in place."""
    if design == "clusters":
        labels = np.arange(N) // 3
        X[:, : P // 2] = X[labels, : P // 2]
        return {"clusters": labels}
    return {
        "weights": {"sample_weight": rng.lognormal(0, 0.6, N)},
        "offset": {"offset": rng.normal(0, 0.8, N)},
        "strata": {"strata": np.arange(N) % 4},
        "entry": {"entry": rng.uniform(0, 0.6, N)},
    }.get(design, {})


def draw_outcome(family, eta, rows, rng):
    """The rows of a cluster share half of their noise. A stratum's hazard is a constant."""
    noise = rng.standard_normal(N)
    if "clusters" in rows:
        noise = (noise + rng.standard_normal(N)[rows["clusters"]]) / 2**0.5
    chance, start = stats.norm.cdf(noise), rows.get("entry", 0)
    if family == "3 classes":
        return np.argmax(eta + LEVELS + rng.gumbel(size=eta.shape), axis=1)
    if family.startswith("cox"):
        failure = -np.log(chance) / np.exp(eta) / baseline_rate(rows)
        censoring = rng.exponential(2.5, N)
        return Surv.from_arrays(failure <= censoring, start + np.minimum(failure, censoring))
    if family == "linear":
        return eta + INTERCEPT + noise
    if family == "logistic":
        return chance < expit(eta + INTERCEPT)
    if family == "poisson":
        return stats.poisson.ppf(chance, np.exp(eta + INTERCEPT + rows.get("offset", 0)))
    return outcome(family, eta, rng)


def baseline_rate(rows):
    return 0.5 + rows["strata"] / 4 if "strata" in rows else 1.0


def true_mean(family, X, coef, centre, rows):
    """Return the mean; for classes, the probability of the last; for Cox, the relative hazard."""
    eta = X @ coef.T + rows.get("offset", 0)
    if family == "3 classes":
        return softmax(eta + LEVELS, axis=1)[:, -1]
    if family == "cox, risk":
        return -np.expm1(-np.exp(eta) * baseline_rate(rows) * (TIME - rows.get("entry", 0)))
    eta = eta + {"cox": -centre @ coef, "ordinal": -THRESHOLDS[-1]}.get(family, INTERCEPT)
    return {"linear": np.asarray, "logistic": expit, "ordinal": expit}.get(family, np.exp)(eta)


def covers(table, truth):
    return np.asarray((table["ci_lower"] < truth) & (truth < table["ci_upper"]))


def reported(family, design, seed):
    rng = np.random.default_rng(seed + 1000)
    size = 1.4 if family in ("logistic", "ordinal", "3 classes") else 0.7
    X, _, coef = classes(N + 100, P, 3, size, seed)
    X[:, 0], coef[:, :2] = rng.random(N + 100) < 0.4, np.outer([-1, 0, 1], [0.6, 0.4])
    X, new, coef = X[:N], X[N:], coef if family == "3 classes" else coef[-1]
    rows = design_of(design, X, rng)
    y = draw_outcome(family, X @ coef.T, rows, rng)
    wrapper = (WRAPPERS | AMOUNTS).get(family.removesuffix(", risk"), WRAPPERS["logistic"])
    model = wrapper().fit(X, y, **rows)

    def average(X):
        means = true_mean(family, X, coef, centre, rows)
        return np.average(means, weights=rows.get("sample_weight"))

    centre, dummy, step = X.mean(axis=0), np.eye(P)[0], 1e-4 * np.eye(P)[1]
    effects = [
        average(X * (1 - dummy) + dummy) - average(X * (1 - dummy)),
        (average(X + step) - average(X - step)) / 2e-4,
    ]
    if family == "cox, risk":
        found, predicted = model.marginal_effects(X, [0, 1], time=TIME, y=y, **rows), np.nan
    else:
        rows.pop("clusters", None)
        found = model.marginal_effects(X, [0, 1], **rows).tail(2)
        low, high = model.predict_interval(new).reshape(len(new), -1, 2)[:, -1].T
        means = true_mean(family, new, coef, centre, {})
        predicted = np.mean((low < means) & (means < high))
    differences = np.diff(np.eye(P)[[*range(5), *range(-4, 0)]], axis=0)
    contrasts = covers(model.contrast(differences), (coef @ differences.T).ravel()).mean()
    return contrasts, *covers(found, effects), predicted, found["effect"].iloc[1] / effects[1]


def rows(count=1000, cases=CASES):
    names = ["Contrasts", "Effect of a dummy", "Effect of a measurement", "`predict_interval`"]
    for family, design in cases:
        *coverage, ratio = repeat(partial(reported, family, design), count).mean(axis=0)
        cells = ("-" if np.isnan(share) else f"{share:.3f}" for share in coverage)
        row = {"Family": family, "Design": design, **dict(zip(names, cells, strict=True))}
        yield row | {"Effect over truth": f"{ratio:.2f}"}
