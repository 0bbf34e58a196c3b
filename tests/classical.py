"""The unpenalised fit of any family and design, from its loss alone and without the library."""

from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd import grad, hessian, jacobian
from autograd.scipy.special import expit, logsumexp
from scipy.special import logit

POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}


class Classical(NamedTuple):
    """Several classes have a line for each but the first, which they are compared with."""

    coef: np.ndarray
    model_se: np.ndarray  #: With Pearson's dispersion, where there is one.
    sandwich_se: np.ndarray
    mean: np.ndarray | None  #: Of each row's outcome, if that is a number.


def partial_loss(y, rows, eta, weights):
    """Breslow's. Each stratum's times are moved past the last one's."""
    shift = (y["time"].max() + 1) * np.unique(rows.get("strata", 0), return_inverse=True)[1]
    stop, start = y["time"] + shift, np.zeros(len(y)) + rows.get("entry", -0.5) + shift
    risk, times = weights * anp.exp(eta), stop[y["event"]]

    def from_then_on(moments):
        order = np.argsort(-moments)
        totals = anp.concatenate([np.zeros(1), anp.cumsum(risk[order])])
        return totals[np.searchsorted(-moments[order], -times, "right")]

    at_risk = from_then_on(stop) - from_then_on(start)
    return anp.sum(weights[y["event"]] * (anp.log(at_risk) - eta[y["event"]]))


def row_losses(family, y, eta, levels):
    if family == "classes":
        scores = anp.concatenate([np.zeros((1, len(y))), eta + levels[:, None]])
        return logsumexp(scores, axis=0) - scores[y, np.arange(len(y))]
    if family in ("logistic", "ordinal"):
        cuts = anp.concatenate([np.array([-1e3]), levels, np.array([1e3])])
        return -anp.log(expit(cuts[y + 1] - eta[0]) - expit(cuts[y] - eta[0]))
    eta = eta[0] + levels[0]
    return {
        "linear": lambda: (y - eta) ** 2 / 2,
        "poisson": lambda: anp.exp(eta) - y * eta,
        "tweedie": lambda: 2 * (anp.exp(eta / 2) + y * anp.exp(-eta / 2)),
        "gamma": lambda: eta + y * anp.exp(-eta),
    }[family]()


def first_levels(family, y):
    if family in ("logistic", "ordinal"):
        return logit(np.cumsum(np.bincount(y))[:-1] / len(y))
    if family in ("cox", "classes"):
        return np.zeros(0 if family == "cox" else y.max())
    return np.array([y.mean() if family == "linear" else np.log(y.mean())])


def newton(loss, start):
    """Return the optimum, or None if there seems to be none."""
    point = start
    for _ in range(30):
        if not np.isfinite(curvature := hessian(loss)(point)).all():
            break
        step = np.linalg.lstsq(curvature, grad(loss)(point), rcond=1e-12)[0]
        if np.abs(step).max() < 1e-5 * (1 + np.abs(point).max()):
            return point - step
        while not loss(point - step) <= loss(point):
            step = step / 2
        point = point - step
    return None


@np.errstate(all="ignore")
def classical_fit(case):
    family, y, rows, scale = case.family, case.y, case.rows, case.X.std(axis=0)
    Z, exposure = (case.X - case.X.mean(axis=0)) / scale, rows.get("exposure", 1)
    known = np.atleast_2d(np.transpose(rows.get("offset", 0)) + np.log(exposure))
    known, levels = known[1:] - known[0] if len(known) > 1 else known, first_levels(family, y)
    shape = (y.max() if family == "classes" else 1, len(scale))
    size, weights = np.prod(shape), 1.0 * rows.get("sample_weight", np.ones(len(y)))
    are_counts = (weights % 1 == 0).all()
    precision = exposure ** (POWERS.get(family, 1) - 1)  # That of a sum over the exposure.

    def loss(point, weights=weights):
        eta = anp.dot(anp.reshape(point[:size], shape), Z.T) + known
        if family == "cox":
            return partial_loss(y, rows, eta[0], weights)
        return anp.sum(weights * precision * row_losses(family, y, eta, point[size:]))

    if (best := newton(loss, np.r_[np.zeros(size), levels])) is None:
        return None
    covariance = np.linalg.inv(hessian(loss)(best))
    influence = covariance @ jacobian(lambda weights: grad(loss)(best, weights))(weights)
    if "clusters" in rows:
        units = np.array([np.bincount(rows["clusters"], line * weights) for line in influence])
    else:
        units = influence * (np.sqrt(weights) if are_counts else weights)

    eta, mean, dispersion = Z @ best[: len(scale)] + known[0], None, 1.0
    if family == "logistic":
        mean = expit(eta - best[-1])
    elif family in ("linear", *POWERS):
        mean = eta + best[-1] if family == "linear" else np.exp(eta + best[-1])
        squares = precision * (y - mean) ** 2 / np.abs(mean) ** POWERS.get(family, 0)
        dispersion = np.average(squares, weights=weights)
    parts = best, np.sqrt(dispersion * covariance.diagonal()), np.linalg.norm(units, axis=1)
    return Classical(*(part[:size].reshape(shape) / scale for part in parts), mean)
