"""Tail probabilities and quantiles. Infinite residual degrees of freedom mean the normal law."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from skreplica._arrays import TINY, Array
from skreplica._small_matrices import symmetric_power
from skreplica.inputs._parameters import check_choice, check_number

# A p-value is never 0: one that would underflow is reported as this upper bound.
SMALLEST_PVALUE = float(np.finfo(float).tiny)
_NORMAL = 1e12  # Degrees of freedom that stand for infinitely many, which scipy does not take.
_AS_CHI_SQUARE = 1e8  # Beyond this the F law is chi-square, and older scipy loses its digits.


@dataclass(frozen=True)
class HypothesisTest:
    """The result of testing that a group of coefficients are all zero.

    Attributes
    ----------
    statistic : float
        On the chi-square scale.
    df : int
        The number of coefficients tested.
    pvalue : float
    """

    statistic: float
    df: int
    pvalue: float


class GroupEstimate(NamedTuple):
    """Values that are tested together, in the form in which imputations can be pooled."""

    values: Array
    covariance: Array
    rank: int
    residual_df: float

    @property
    def precision(self) -> Array:
        """The inverse of the covariance, whatever the units of the values."""
        scale = np.sqrt(self.covariance.diagonal()) + TINY**0.25
        return symmetric_power(self.covariance / np.outer(scale, scale), -1) / np.outer(
            scale, scale
        )

    def with_statistic(self, statistic: float) -> "GroupEstimate":
        """Scale the covariance so that the test has this statistic."""
        plain = self.values @ self.precision @ self.values
        return self._replace(covariance=self.covariance * (plain + TINY) / (statistic + TINY))

    def test(self) -> HypothesisTest:
        """Return Wald's test that all the values are 0."""
        statistic = self.values @ self.precision @ self.values
        return chi_square_test(statistic, self.rank, self.residual_df)


def two_sided(estimate: Array, error: Array, residual_df: Any) -> tuple[Array, Array]:
    """Return test statistics and their p-values."""
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    student = special.stdtr(np.minimum(residual_df, _NORMAL), -abs(z))
    tail = np.where(np.isinf(residual_df), special.ndtr(-abs(z)), student)
    return z, np.maximum(2 * tail, SMALLEST_PVALUE)


def chi_square_test(statistic: float, df: int, residual_df: float) -> HypothesisTest:
    """Refer `statistic` to chi-square, or to F where the noise level is estimated."""
    if residual_df > _AS_CHI_SQUARE:
        tail = special.chdtrc(df, statistic)
    else:
        tail = special.fdtrc(df, residual_df, statistic / df)
    return HypothesisTest(float(statistic), df, float(np.maximum(tail, SMALLEST_PVALUE)))


def critical_value(confidence_level: float, residual_df: Any = np.inf) -> Any:
    """Return the half-width of an interval, in standard errors."""
    upper = (1 + check_number("confidence_level", confidence_level, above=0, below=1)) / 2
    student = special.stdtrit(np.minimum(residual_df, _NORMAL), upper)
    return np.where(np.isinf(residual_df), special.ndtri(upper), student)[()]


def adjusted(pvalues: Array, method: str) -> Array:
    """Adjust for multiple testing. Missing p-values stay missing and do not count."""
    check_choice("adjust", method, ("holm", "bh"))
    known = np.flatnonzero(np.isfinite(pvalues))
    result = np.full(len(pvalues), np.nan)
    if method == "holm":
        order = known[np.argsort(pvalues[known])]
        scaled = pvalues[order] * np.arange(len(order), 0, -1)
        result[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    elif len(known):
        result[known] = stats.false_discovery_control(pvalues[known])
    return result
