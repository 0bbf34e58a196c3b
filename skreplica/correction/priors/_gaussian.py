"""The paper's prior: all effects come from one normal law, so the best map is linear."""

import numpy as np

from skreplica._arrays import Array, along, mean_eigenvalue
from skreplica.correction._analysis import Analysis
from skreplica.correction._cavity import find_cavity, without_mates
from skreplica.correction._predictor import Predictor, from_ridge, from_scores
from skreplica.correction._signal import least_signal
from skreplica.correction.priors._base import Shrunk, with_fallback
from skreplica.families._quadrature import best_nuisance


def shrink(analysis: Analysis) -> Shrunk:
    """Return the paper's filter for this sample."""
    return with_fallback(analysis, *by_ridge(analysis))


def by_ridge(analysis: Analysis) -> tuple[Predictor, Array]:
    """Regress the pseudo-response under REML's ridge, shrinking each column as its noise asks.

    A column whose curvature is c times the mean keeps ``c n / (c n + ridge)`` of its effect.
    Rescaling that effect in the response gets this from a ridge that is the same for all.
    Also returns rough leave-one-out predictions.
    """
    design, effects, local = analysis.columns.design, analysis.effects, analysis.local
    response, coef, ridge, c = analysis.response, effects.coef, effects.ridge, local.over_mean
    if np.isfinite(ridge) and (c != 1).any():
        # The data set no limit on a separated effect, so it gets a prior sd of at most 2.5.
        least = local.is_separated * analysis.columns.shapes.kurtosis * effects.noise / 2.5**2
        factor = c * (design.n + ridge) / (c * design.n + np.maximum(ridge, least))
        response = response + design.own_parts((factor - 1) * analysis.fit.point.coef)
        coef = design.ridge(design.components(response), ridge)
    error = min(effects.noise * effects.new_leverage, analysis.signal.signal)
    ours = _on_true_scale(analysis, from_ridge(design, response, coef, ridge), error)
    rough = response - (response - design.predict(coef)) / effects.residual_share
    if design.study.clusters is not None:
        rough = design.held_out(response, coef, ridge)
    return ours, analysis.truth.deflate(rough)


def by_filter(analysis: Analysis, debiased: Array, moments: Array) -> Shrunk:
    """Apply the paper's filter, ``s (s I + F A^-1 / g^2)^-1``, for a given covariance."""
    cavity, columns = analysis.cavity, analysis.columns
    spectrum, vectors = np.linalg.eigh(moments)
    prior = _signal(analysis) / spectrum.sum()
    noise = max(analysis.design_effect * np.mean(cavity.pull**2 @ columns.design.counts), 1e-300)
    kept = prior * spectrum / (prior * spectrum + noise)
    found = from_scores(
        columns.independent,
        cavity,
        (kept * (debiased @ vectors)) @ vectors.T,
        lambda rows: (rows @ vectors * (kept / spectrum)) @ vectors.T,
    )
    found = found._replace(coef=columns.widen(found.coef))
    ours = _on_true_scale(analysis, found, noise * kept.sum())
    return Shrunk(ours, reason="the covariance is given")


def by_rescaling(analysis: Analysis) -> Shrunk:
    """Calibrate an L1 base with one factor, which keeps its zeros.

    A row's cavity does not know the noise in its response, so their regression is unbiased.
    """
    fit, design = analysis.working.steady, analysis.columns.design
    cavity, coef, slope = find_cavity(fit), fit.point.coef, 0.0
    held_out = fit.study.centre(without_mates(fit, cavity)[0].predictor)
    variance = np.mean(fit.study.mean(held_out**2))
    overlap = np.mean(fit.study.mean(held_out * analysis.response))
    if coef.any():
        # The cavity discounts the fit's noise at the mean curvature. Columns with more have less,
        # and the intercept's is no noise in the slope.
        curvature = max(np.average(analysis.local.over_mean, weights=along(coef, coef)), 1)
        noise = mean_eigenvalue(np.dot(cavity.tau, (design.counts * cavity.score) @ cavity.pull.T))
        overlap += noise * (1 - (1 - design.centred / fit.df) / curvature)
        slope = max(overlap / variance, 0.05)  # Some must stay, or the scores would not rank.
    found = Predictor(slope * coef, lambda: slope * fit.held_out())
    # A matrix would mix the classes' coefficients, and so fill their zeros.
    analysis = analysis._replace(truth=analysis.truth._replace(deflation=None))
    return Shrunk(_on_true_scale(analysis, found, max(_signal(analysis) - slope**2 * variance, 0)))


def _signal(analysis: Analysis) -> float:
    least = least_signal(analysis.columns.design) * analysis.signal.noise
    return max(analysis.signal.signal, least)


def _on_true_scale(analysis: Analysis, inflated: Predictor, error: float) -> Predictor:
    ours = inflated._replace(error_sd=float(np.sqrt(error))).deflated(analysis)
    family, y, design = analysis.fit.problem.family, analysis.fit.problem.y, analysis.columns.design
    # Shrinking a skewed predictor moves its mean outcome, which a normal one's keeps.
    is_skewed = analysis.columns.shapes.concentrated.any() and not family.is_least_squares
    if not (design.centred and is_skewed):
        return ours
    # In training, an amount's largest values have drawn their own means up.
    eta = ours.held_out() if family.has_dispersion else design.predict(ours.coef)
    nuisance = best_nuisance(family, y, design.study.population, eta, ours.error_sd, ours.nuisance)
    return ours._replace(nuisance=nuisance)
