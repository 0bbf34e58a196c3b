"""The bias and the coverage with several classes, and for Gamma and Tweedie."""

from functools import partial

import numpy as np

from benchmarks.calibration import repeat
from benchmarks.columns import has_note
from benchmarks.speed import WRAPPERS
from tests.simulate import AMOUNTS, classes, draw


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
