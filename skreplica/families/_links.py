"""The noise distributions of the cumulative ordinal model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logit, ndtri

from skreplica._arrays import Array
from skreplica.families._log_linear import capped_exp


class Link(NamedTuple):
    """A log-concave distribution, in logarithms so that the tails stay accurate."""

    #: Returns log cdf, log survival, log density and the log density's derivative.
    evaluate: Callable[[Array], tuple[Array, Array, Array, Array]]
    quantile: Callable[[Array], Array]
    resolution: float
    #: An argument that no solution reaches, because the loss there is too steep to evaluate.
    wall: float = np.inf


def _logistic(x: Array) -> tuple[Array, Array, Array, Array]:
    shared = np.log1p(np.exp(-np.abs(x)))
    log_cdf, log_survival = np.minimum(x, 0) - shared, -np.maximum(x, 0) - shared
    return log_cdf, log_survival, log_cdf + log_survival, -np.tanh(x / 2)


def _normal(x: Array) -> tuple[Array, Array, Array, Array]:
    return log_ndtr(x), log_ndtr(-x), -0.5 * (x**2 + np.log(2 * np.pi)), -x


def _gumbel(x: Array) -> tuple[Array, Array, Array, Array]:
    hazard = capped_exp(x)
    log_cdf = np.where(x < -35, x, np.log(-np.expm1(-np.maximum(hazard, 1e-300))))
    return log_cdf, -hazard, x - hazard, 1 - hazard


LINKS = {
    "logit": Link(_logistic, logit, 0.7),
    "probit": Link(_normal, ndtri, 0.5),
    "cloglog": Link(_gumbel, lambda share: np.log(-np.log1p(-share)), 0.4, wall=20.0),
}
