"""Tall data with several predictors: `_sample_form` and the sandwich, in matrices."""

import numpy as np

from skreplica._arrays import LARGE, Array, mean_eigenvalue, times
from skreplica._linalg import symmetric_power
from skreplica.correction._analysis import Analysis
from skreplica.correction._predictor import from_ridge
from skreplica.correction._sandwich import adjusted_residuals, effective_units
from skreplica.correction.routes._base import Debiased, classical_levels, compressed
from skreplica.solver._several import SeveralFit


def debias(analysis: Analysis) -> Debiased:
    """Return least squares, with a covariance that becomes Wald's as p / n goes to 0."""
    design, fit, coef = (
        analysis.columns.independent,
        analysis.fit,
        np.asarray(analysis.least_squares),
    )
    predictor, residual = (
        from_ridge(design, analysis.response, coef, 0.0),
        analysis.response - design.predict(coef),
    )
    root, (anchors, levels) = (
        fit.information_root(analysis.columns.dependence.kept),
        classical_levels(analysis, design.X),
    )
    df = max(design.p + design.centred, 1e-9)
    g = df * np.linalg.inv(tau := fit.tau(df))  # Those of an unpenalised fit.
    if design.study.is_robust:
        rows, count = _sandwich(
            analysis, g @ adjusted_residuals(design, residual) / design.n, root, tau, g
        )
        gain, level_rows = np.eye(len(g)), rows[: len(levels), :, -1]
        return Debiased(
            predictor, rows[..., :-1], gain, level_rows, levels[:, :0], column_df=count - 1
        )
    half, noise = (
        symmetric_power(g, 0.5),
        (design.counts * residual) @ residual.T / (design.n - df) ** 2,
    )
    gain = np.linalg.solve(half, symmetric_power(half @ noise @ half, 0.5) @ half)
    # Past 128 MB, the root is kept in single precision.
    rows = (
        root.astype(np.float32 if len(root) > 4 * LARGE else float, copy=False)
        .reshape(len(root), *coef.shape)
        .swapaxes(0, 1)
    )
    return Debiased(
        predictor, rows, gain, -anchors @ root.T, gain @ levels if len(levels) else levels
    )


def _sandwich(
    analysis: Analysis, score: Array, root: Array, tau: Array, g: Array
) -> tuple[Array, Array]:
    """Return the units' influences, the intercepts' last, and how many units each column has."""
    design, fit, study, k = analysis.columns.independent, analysis.fit, analysis.fit.study, len(g)
    assert isinstance(fit, SeveralFit)
    left, each = design.n - design.p - design.centred, fit.eigen_curvature
    damped = each / (1 + mean_eigenvalue(tau) * each)
    factor = np.sqrt(
        design.n
        * np.sum(damped**2 / (each + 1e-300) @ study.counts)
        / np.sum(damped @ study.counts)
        / left
    )
    anchors, levels = (
        np.pad(part, [(0, k - len(part)), (0, 0)]) for part in classical_levels(analysis, design.X)
    )
    covariance = levels @ levels.T
    if study.clusters is None:
        score = (score + times(fit.curvature, tau @ score)) * factor * np.sqrt(study.counts)
        gradient = (score.T[:, :, None] * design.X[:, None]).reshape(
            len(design.X), -1
        ) - score.T @ anchors
        moves, own = gradient @ root.T @ root, score.T @ covariance
    else:
        steps = np.empty((int(study.n_units), len(root) + k))
        for rows, _, step, _ in fit.unit_steps(
            design.X, root, score * factor * design.n / left, study
        ):
            steps[study.clusters[rows[:, 0]]] = step
        moves, own = (
            steps[:, : len(root)] @ root,
            steps[:, len(root) :] @ symmetric_power(covariance, 0.5),
        )
    units = np.dstack([moves.reshape(len(moves), k, design.p), own - moves @ anchors.T]).swapaxes(
        0, 1
    )
    inverse = design.factor / design.spectrum[:, None]
    variances = study.weights * mean_eigenvalue(fit.curvature)
    return compressed(units), effective_units(
        study, variances, lambda rows: design.X[rows] @ inverse.T @ inverse, design.p
    )
