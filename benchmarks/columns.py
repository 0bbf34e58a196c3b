"""The coverage of one awkward column among dense ones."""

from functools import partial
from itertools import product

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import brentq
from scipy.special import expit
from sksurv.util import Surv

from benchmarks.calibration import repeat
from benchmarks.data import outcome
from benchmarks.speed import WRAPPERS

SHAPES = [(3000, 15), (800, 40), (600, 120), (500, 250), (240, 300)]
RARE_OUTCOME = 0.03


def rare(n, rng):
    return (rng.permutation(n) < max(0.015 * n, 10))[:, None], [2.5]


def skewed(n, rng):
    return rng.lognormal(size=(n, 1)), [0.2]


def interaction(n, rng):
    a, b = rng.random((2, n)) < 0.25
    return np.c_[a & b, a, b], [1.5, 0.3, -0.3]


def spline(n, rng):
    """A cubic B-spline basis with a knot at the median; the column judged is the top end."""
    x = rng.standard_normal(n)
    knots = np.quantile(x, [0, 0, 0, 0, 0.5, 1, 1, 1, 1])
    return BSpline.design_matrix(x, knots, 3).toarray()[:, :0:-1], [2.5, 1, 0, -0.5]


def collinear(n, rng):
    x, other = rng.standard_normal((2, n))
    return np.c_[x, 0.98 * x + 0.2 * other], [0.7, 0]


KINDS = {kind.__name__: kind for kind in (rare, skewed, interaction, spline, collinear)}


def rare_outcome(family, eta, rng):
    """Draw events, counts or classes above the lowest in 3% of the rows."""
    chance = expit if family in ("logistic", "ordinal") else lambda x: -np.expm1(-np.exp(x))
    eta = eta + brentq(lambda level: chance(eta + level).mean() - RARE_OUTCOME, -40, 10)
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    if family == "cox":
        failure = rng.exponential(np.exp(-eta))
        return Surv.from_arrays(failure < 1, np.minimum(failure, 1))
    return np.digitize(eta + rng.logistic(size=len(eta)), [0] if family == "logistic" else [0, 1])


def draw(family, kind, is_rare, n, p, seed):
    """Return X, y, the coefficients, and the positions of the strong and the null column."""
    rng = np.random.default_rng(seed)
    (strong, effects), (null, _) = KINDS[kind](n, rng), KINDS[kind](n, rng)
    dense = rng.standard_normal(p - 2 * len(effects))
    coef = np.r_[effects, np.zeros(len(effects)), 0.7 * dense / np.linalg.norm(dense)]
    X = np.c_[strong, null, rng.standard_normal((n, len(dense)))]
    y = (rare_outcome if is_rare else outcome)(family, X @ coef, rng)
    return X, y, coef, [0, len(effects)]


def has_note(table):
    """Say which rows have a note, other than on the raw coefficients, design or prior."""
    return (
        table["note"]
        .str.replace(r"[^;]*(raw_coef|design: |prior: )[^;]*", "", regex=True)
        .str.strip("; ")
        != ""
    )


def one_fit(family, *setting):
    X, y, coef, judged = draw(family, *setting)
    try:  # The prior changes no interval, and this one is faster.
        table = WRAPPERS[family](prior="gaussian").fit(X, y).summary().tail(len(coef)).iloc[judged]
    except ValueError:  # Such as for no events at all. `rows` counts these.
        return np.full((3, 2), np.nan)
    missed = (coef[judged] < table["ci_lower"]) | (coef[judged] > table["ci_upper"])
    return [~missed, has_note(table), table["coef"] / coef[0]]


def cell(results):
    """Give the coverage of the intervals with no note, or a dash if most have one."""
    covered, noted, _ = results[np.isfinite(results[:, 0, 0])].transpose(1, 2, 0)
    return " / ".join(
        f"{hits[notes == 0].mean():.2f}" if notes.mean() < 0.5 else f"({hits.mean():.2f})"
        for hits, notes in zip(covered, noted, strict=True)
    )


def rows(count=200, families=WRAPPERS):
    for family, is_rare, kind in product(families, (False, True), KINDS):
        if not (is_rare and family == "linear"):
            row = {"Family": family + ", 3%" * is_rare, "Column": kind}
            refused = 0
            for n, p in SHAPES:
                results = repeat(partial(one_fit, family, kind, is_rare, n, p), count)
                row[f"{n} x {p}"] = cell(results)
                refused += np.isnan(results[:, 0, 0]).sum()
            yield row | {"Refused": refused}
