"""The error of the inflation, which moves all coefficients and the intercept together."""

from dataclasses import replace

import numpy as np

from skreplica._arrays import centre
from skreplica.correction._analysis import Analysis
from skreplica.correction._sandwich import model_covariance
from skreplica.correction._uncertainty import Uncertainty, noise_root

_LARGEST = 0.3**2  # Beyond this, a strong coefficient's interval would reach 0 whatever the data.


def with_scale_error(noise: Uncertainty, analysis: Analysis) -> Uncertainty:
    """Add to `noise` the variance of the coefficients' common scale that it leaves out.

    Every addition vanishes as p / n and the penalty go to 0, which leaves the Wald covariance.
    The form of the shortfall is checked by simulation, not derived.
    """
    design, signal, truth = analysis.columns.independent, analysis.signal, analysis.truth
    family = analysis.fit.problem.family
    if not np.isfinite(truth.sharpness) or signal.signal == 0:
        return noise
    if family.shape:  # The shape of the inflation errs as well as its size.
        share = min(2 * design.p / design.dimension, 1)
        variance = float(min(share / truth.sharpness, _LARGEST))
        drift = family.levels(truth.drift) * np.sqrt(variance)
        return noise | {"scale_variance": variance, "level_root": np.c_[noise["level_root"], drift]}
    signal_variance = signal.signal / truth.inflation**2
    eta = centre(design.X @ noise["coef"], design.counts)
    direction = (design.counts * eta) @ design.X
    direction /= np.sqrt(design.n * design.counts @ eta**2 + 1e-300)
    present = (noise_root(noise, direction[None]) ** 2).sum() / signal_variance
    if design.is_tall:
        zeta = design.p / design.dimension
        # Knowing the signal's direction, one could estimate its size with the classical variance.
        # Not knowing it costs 1 / (1 - zeta), and near separation the inflation's own error.
        needed = _classical_variance(analysis, signal_variance) / (1 - zeta)
        if design.study.is_robust:  # The design costs as much here as in the noise.
            root, model = model_covariance(analysis.columns, analysis.fit, signal.noise)
            needed *= present * signal.signal / (model * np.sum((root @ direction) ** 2) + 1e-300)
        if family.has_dispersion or design.study.weight_type == "sampling":
            needed *= analysis.cavity.dispersion
        shortfall = min(needed - present + zeta**2 / truth.sharpness, 1 / truth.sharpness)
        # The intercept follows the estimated signal variance, whose error has a chi-square part.
        unseen = (signal.noise / signal.signal) ** 2 * zeta / (1 - zeta) / (2 * design.n)
    else:
        shortfall, unseen = 1 / truth.sharpness, present
    variance = float(np.clip(shortfall, 0, _LARGEST))
    drift = family.levels(truth.drift) * np.sqrt(variance + min(unseen, 1))
    return noise | {"scale_variance": variance, "level_root": np.c_[noise["level_root"], drift]}


def _classical_variance(analysis: Analysis, signal_variance: float) -> float:
    """Return the variance of the slope on a predictor like the true one, were it known."""
    study, point, mean = analysis.fit.study, analysis.fit.point, analysis.truth.posterior_mean
    shape, problem = study.centre(mean), replace(analysis.fit.problem, weights=study.population)
    eta = shape * np.sqrt(signal_variance / (study.mean(shape**2) + 1e-300))
    found = problem.family.profile(problem.y, problem.weights, eta + mean - shape, point.nuisance)
    point = point._replace(nuisance=found[0], terms=found[1])
    return 1 / max(problem.information(point, eta[:, None])[0, 0], 1e-300)
