"""Tall data: least squares on the pseudo-response, which needs no estimate of A."""

import numpy as np

from skreplica._arrays import Array
from skreplica.correction._analysis import Analysis
from skreplica.correction._cavity import find_cavity
from skreplica.correction._columns import Columns
from skreplica.correction._predictor import from_ridge
from skreplica.correction._sandwich import model_covariance
from skreplica.correction._signal import least_squares_variances
from skreplica.correction._working_fit import WorkingFit, working_ridge
from skreplica.correction.routes._base import Debiased, classical_levels
from skreplica.solver._fit import Fit


def debias(analysis: Analysis) -> Debiased:
    """Return least squares, with a covariance that becomes Wald's as p / n goes to 0."""
    design, fit = analysis.columns.independent, analysis.fit
    assert analysis.least_squares is not None
    root, variance = _noise(analysis.columns, fit, analysis.signal.noise)
    anchors, levels = classical_levels(analysis, design.X)
    predictor = from_ridge(design, analysis.response, analysis.least_squares, 0.0)
    df = design.dimension - design.p if fit.problem.family.is_least_squares else np.inf
    if analysis.sandwich is None:
        sd = variance**0.5
        return Debiased(predictor, root, sd, anchors, levels * sd, residual_df=df)
    rows, anchors, levels, column_df = analysis.sandwich
    return Debiased(predictor, rows, 1.0, anchors, levels, residual_df=df, column_df=column_df)


def _noise(columns: Columns, fit: Fit, noise: float) -> tuple[Array, float]:
    """Return R and a variance such that least squares has covariance ``variance * R'R``."""
    design, (root, variance) = columns.independent, model_covariance(columns, fit, noise)
    if not fit.problem.family.is_least_squares:
        # Least squares uses Student's t for the error of the estimated noise. The others
        # keep the normal law, and widen by about what t loses to the p columns.
        variance *= (1 + 2.5 / (design.dimension - design.p)) / (1 + 2.5 / design.dimension)
    return root, variance


def for_group_tests(working: WorkingFit) -> tuple[Array, Array] | None:
    """Return other debiased coefficients and their noise root, if group tests need them.

    In a lightly penalised fit near separation, a group's chance effects flatten the loss and so
    inflate their own variance. The Wald test of six columns at n = 300, p = 90 then rejects 0.4%
    of the time at the 5% level. From the working ridge it holds its level. That takes many
    columns, and half the working ridge prevents it.
    """
    columns, problem = working.columns, working.fit.problem
    design, ridge = columns.independent, working_ridge(columns.shapes)
    is_plain = problem.family.flattens and not problem.family.shape and not design.study.is_robust
    is_crowded = design.is_tall and design.p**2 > 2 * design.n
    if not (is_plain and is_crowded and np.median(problem.l2 / ridge) < 0.5):
        return None
    # Two digits are enough, as debiasing is itself a Newton step.
    fit = working.fit.roughly_with_ridge(ridge, design.spectrum[0] < 1000 * design.spectrum[-1])
    response = find_cavity(fit).pseudo_response
    response = fit.study.centre(response) if design.centred else response
    coef = design.least_squares(response)
    noise = least_squares_variances(design, response, design.X @ coef)[1]
    root, variance = _noise(columns, fit, noise)
    return coef, root * np.sqrt(variance)
