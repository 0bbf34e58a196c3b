"""Several classes, Gamma and Tweedie; and the intervals of what is reported beyond the table."""

from functools import partial

import numpy as np
from scipy.special import expit, softmax

from benchmarks.calibration import repeat
from benchmarks.columns import has_note
from benchmarks.speed import WRAPPERS
from tests.simulate import AMOUNTS, INTERCEPT, THRESHOLDS, classes, draw, outcome


def several(n, p, count, signal_sd, seed):
    return WRAPPERS["logistic"](), *classes(n, p, count, signal_sd, seed)


def amounts(family, n, p, dispersion, seed):
    X, _, coef, _ = draw("linear", n, p, signal_sd=0.8, seed=seed)
    rng, mean = np.random.default_rng(seed + 1000), np.exp(X @ coef)
    if family == "gamma":
        y = np.maximum(rng.gamma(1 / dispersion, mean * dispersion), 1e-100)
    else:
        y = rng.gamma(rng.poisson(2 * mean**0.5 / dispersion), mean**0.5 * dispersion / 2)
    return AMOUNTS[family](), X, y, coef


CASES = {
    "3 classes, 600 x 120": partial(several, 600, 120, 3, 1.4),
    "10 classes, 1000 x 50": partial(several, 1000, 50, 10, 1.4),
    "3 classes, nearly separable, 300 x 60": partial(several, 300, 60, 3, 8),
    "3 classes, 200 x 300": partial(several, 200, 300, 3, 1.4),
    "Gamma, shape 2, 400 x 100": partial(amounts, "gamma", 400, 100, 0.5),
    "Gamma, shape 0.3, 400 x 100": partial(amounts, "gamma", 400, 100, 1 / 0.3),
    "Gamma, shape 2, 200 x 300": partial(amounts, "gamma", 200, 300, 0.5),
    "Tweedie, 37% zeros, 400 x 100": partial(amounts, "tweedie", 400, 100, 2),
    "Tweedie, 90% zeros, 1000 x 100": partial(amounts, "tweedie", 1000, 100, 20),
    "Tweedie, 37% zeros, 200 x 300": partial(amounts, "tweedie", 200, 300, 2),
}


def accuracy(case, seed):
    model, X, y, coef = case(seed)
    limits = model.fit(X, y).conf_int()
    raw, slope = (
        np.sum(b * coef) / np.sum(coef**2) for b in (model.raw_coef_, model.debiased_coef_)
    )
    covered = (limits[..., 0] < coef) & (coef < limits[..., 1])
    return raw, slope, covered.mean(), has_note(model.summary()).any()


def accuracy_rows(count=40):
    for name, case in CASES.items():
        raw, slope, coverage, flagged = repeat(partial(accuracy, case), count).T
        yield {
            "Case": name,
            "Raw slope": f"{np.median(raw):.2f}",
            "Slope (quartiles)": "{:.2f} ({:.2f}, {:.2f})".format(
                *np.quantile(slope, [0.5, 0.25, 0.75])
            ),
            "Coverage": f"{coverage.mean():.3f}",
            "Flagged": f"{flagged.mean():.0%}",
        }


def true_mean(family, X, coef, centre):
    """Return the mean; for classes, the probability of the last; for Cox, the relative hazard."""
    eta = (X - centre * (family == "cox")) @ coef.T
    if family == "3 classes":
        return softmax(eta + np.linspace(-0.5, 0.5, 3), axis=1)[:, -1]
    eta = eta + {"cox": 0, "ordinal": -THRESHOLDS[-1]}.get(family, INTERCEPT)
    return {"linear": np.asarray, "logistic": expit, "ordinal": expit}.get(family, np.exp)(eta)


def reported(family, seed, n=400, p=80):
    rng = np.random.default_rng(seed + 1000)
    size = 1.4 if family in ("logistic", "ordinal", "3 classes") else 0.7
    X, _, coef = classes(n + 100, p, 3, size, seed)
    X[:, 0], coef[:, :2] = rng.random(n + 100) < 0.4, np.outer([-1, 0, 1], [0.6, 0.4])
    X, new = X[:n], X[n:]
    if family == "3 classes":
        y = np.argmax(X @ coef.T + np.linspace(-0.5, 0.5, 3) + rng.gumbel(size=(n, 3)), axis=1)
    else:
        y = outcome(family, X @ (coef := coef[-1]), rng)
    model = (WRAPPERS | AMOUNTS).get(family, WRAPPERS["logistic"])().fit(X, y)
    mean = partial(true_mean, family, coef=coef, centre=X.mean(axis=0))
    dummy, step = np.eye(p)[0], 1e-4 * np.eye(p)[1]
    effects = [
        np.mean(mean(X * (1 - dummy) + dummy) - mean(X * (1 - dummy))),
        np.mean(mean(X + step) - mean(X - step)) / 2e-4,
    ]
    found, differences = model.marginal_effects(X, [0, 1]).tail(2), np.diff(np.eye(p)[:9], axis=0)
    limits = model.predict_interval(new).reshape(len(new), -1, 2)[:, -1]

    def covers(table, truth):
        return np.asarray((table["ci_lower"] < truth) & (truth < table["ci_upper"]))

    return (
        covers(model.contrast(differences), (coef @ differences.T).ravel()).mean(),
        *covers(found, effects),
        np.mean((limits[:, 0] < mean(new)) & (mean(new) < limits[:, 1])),
        found["effect"].iloc[1] / effects[1],
    )


def reporting_rows(count=500):
    names = ["Contrasts", "Effect of a dummy", "Effect of a measurement", "`predict_interval`"]
    for family in [*WRAPPERS, *AMOUNTS, "3 classes"]:
        *coverage, ratio = repeat(partial(reported, family), count).mean(axis=0)
        cells = dict(zip(names, (f"{share:.3f}" for share in coverage), strict=True))
        yield {"Family": family, **cells, "Effect over truth": f"{ratio:.2f}"}
