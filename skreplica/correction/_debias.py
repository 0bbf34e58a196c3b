"""The debiased coefficients, by the three routes to A^-1.

All are on the scale of the fit here: dividing by the inflation comes last.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array, blocks
from skreplica._linalg import invert_triangle, strict_cholesky
from skreplica.correction._cavity import Cavity, solve_tau
from skreplica.correction._design import Design
from skreplica.correction._precision import Precision, mixing_matrix


class Estimate(NamedTuple):
    """Coefficients, and a way to compute each row's prediction had that row been left out."""

    coef: Array
    held_out: Callable[[], Array]


def by_ridge(design: Design, response: Array, coef: Array, penalty: float) -> Estimate:
    """Wrap a ridge regression of the pseudo-response, or least squares if `penalty` is 0."""

    def held_out() -> Array:
        slack = design.slack(penalty)
        # A row that alone determines a coefficient leaves nothing to predict it from.
        return response - np.divide(
            response - design.X @ coef, slack, out=response.copy(), where=slack > 0
        )

    return Estimate(coef, held_out)


def least_squares_dispersion(design: Design, curvature: Array, noise: float) -> float:
    """Return the factor that turns the inverse Hessian into least squares' covariance.

    Using the Hessian rather than X'X makes it the classical covariance as p / n goes to 0.
    """
    df = design.p + design.centred
    return noise * df / solve_tau(curvature, design.counts, df) / (design.n - df) if df else 0.0


def by_formula(
    design: Design, cavity: Cavity, coef: Array, precision: Callable[[Array], Array]
) -> Estimate:
    """Apply the paper's formula, ``coef + A^-1 X' score / g``; `precision` maps x to A^-1 x."""
    gradient = (design.counts * cavity.score) @ design.X
    debiased = coef + precision(gradient[None])[0] / cavity.stiffness
    return with_own_influence(design, cavity, debiased, precision)


def with_own_influence(
    design: Design, cavity: Cavity, coef: Array, response: Callable[[Array], Array]
) -> Estimate:
    """Wrap coefficients to which each row x contributed ``response(x) * score / g``."""

    def held_out() -> Array:
        parts = (design.X[part] for part in blocks(*design.X.shape))
        own = np.concatenate([np.einsum("ij,ij->i", rows, response(rows)) for rows in parts])
        return design.X @ coef - own * cavity.score / cavity.stiffness

    return Estimate(coef, held_out)


def structured_precision(design: Design, precision: Precision) -> Callable[[Array], Array]:
    """Return the map from rows x of the design to ``A^-1 x`` under an estimated structure."""
    top = design.factor[: precision.n_factors]
    mixing = mixing_matrix(precision.neighbours, precision.weights, design.p)

    def apply(rows: Array) -> Array:
        rest = rows - (rows @ top.T / design.spectrum[: len(top)]) @ top
        return (mixing @ rest.T).T

    return apply


def covariance_root(covariance: Array) -> Array:
    """Return R with ``R'R`` the inverse of a covariance matrix that the user supplied."""
    if (factor := strict_cholesky(covariance, 1e-11)) is None:
        raise ValueError(
            "The covariance is singular or not positive definite, so it has no inverse. Use "
            "covariance='auto', or a shrinkage estimator such as sklearn.covariance.LedoitWolf()."
        )
    return invert_triangle(factor)
