"""What every route returns, and the paper's formula, which two of them share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica.correction._analysis import Analysis
from skreplica.correction._predictor import Predictor, from_scores


class Debiased(NamedTuple):
    """Unbiased coefficients of the independent columns, and their noise, times the inflation."""

    predictor: Predictor
    #: The noise has covariance R'R, for ``R = gain * rows[skip:] @ mixing'``.
    rows: Array
    gain: float
    anchors: Array  #: As in `Uncertainty`.
    level_variances: Array
    skip: int = 0
    neighbours: Array = np.zeros((0, 0), np.int32)  #: With `weights`, the mixing matrix if any.
    weights: Array = np.zeros((0, 0))
    residual_df: float = np.inf  #: For Student's t, or infinite where the normal law applies.
    is_cut_short: bool = False  #: Whether correlations that matter were too costly to search for.


def classical_levels(analysis: Analysis) -> tuple[Array, Array]:
    """Return the anchors of the intercept-like parameters, and their Wald variances there."""
    problem, point = analysis.fit.problem, analysis.fit.point
    X = analysis.columns.independent.X
    return problem.family.anchors(problem.y, problem.weights, point.terms, point.nuisance, X)


def by_formula(analysis: Analysis, precision: Callable[[Array], Array], root: Array) -> Debiased:
    """Apply ``coef + A^-1 X' score / g``; `precision` maps rows x to ``A^-1 x``."""
    design, cavity, fit = analysis.columns.independent, analysis.cavity, analysis.fit
    gradient = (design.counts * cavity.score) @ design.X
    coef = analysis.columns.merged(fit.point.coef) + precision(gradient[None])[0] / cavity.g
    anchors, variances = classical_levels(analysis)
    variances = variances * (fit.problem.weights @ fit.point.terms.curvature)
    noise, predictor = cavity.F / cavity.g**2, from_scores(design, cavity, coef, precision)
    return Debiased(predictor, root, noise**0.5, np.zeros_like(anchors), variances * noise)
