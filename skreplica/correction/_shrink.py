"""The coefficients with the least expected error, and the error that they keep."""

from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica.correction._cavity import Cavity
from skreplica.correction._debias import Estimate, by_ridge, with_own_influence
from skreplica.correction._design import TALL_RATIO, Design
from skreplica.correction._fit import ExactFit
from skreplica.correction._signal import RandomEffects, centre

# The base's share grows from 0 to 1 as its leave-one-out deviance falls between these ratios.
_BASE_STARTS, _BASE_TAKES_OVER = 0.95, 0.8


class Predictor(NamedTuple):
    """All that predictions need, on the scale of the truth."""

    estimate: Estimate
    nuisance: Array
    error_sd: float  #: Predictions are averaged over an error of this size in the predictor.

    @classmethod
    def deflated(
        cls, inflated: Estimate, nuisance: Array, error: float, inflation: float
    ) -> "Predictor":
        """Divide an estimate, and the variance of its error, by the inflation."""
        estimate = Estimate(inflated.coef / inflation, lambda: inflated.held_out() / inflation)
        return cls(estimate, nuisance, float(np.sqrt(error) / inflation))


def by_rescaling(
    design: Design, fit: ExactFit, cavity: Cavity, response: Array, signal: float, curvature: Array
) -> tuple[Estimate, float]:
    """Calibrate a sparse fit with one factor, which keeps its zeros.

    A row's `cavity` does not know the noise in its `response`, so their regression is unbiased.
    """
    held_out = centre(cavity.predictor, design.counts)
    variance, overlap = design.counts @ np.column_stack([held_out**2, held_out * response])
    slope = 0.0
    if fit.coef.any():
        # The cavity discounts the fit's noise at the mean curvature. Columns with more have less,
        # and the intercept's is no noise in the slope.
        noise = cavity.tau * cavity.score_energy * design.n / cavity.stiffness
        share = 1 - design.centred / fit.df
        overlap += noise * (1 - share / max(np.average(curvature, weights=fit.coef**2), 1))
        # Some slope must stay, or the scores would not rank the rows.
        slope = max(overlap / variance, 0.05)
    estimate = Estimate(slope * fit.coef, lambda: slope * fit.held_out())
    return estimate, max(signal - slope**2 * variance / design.n, 0.0)


def by_local_ridge(
    design: Design,
    response: Array,
    effects: RandomEffects,
    coef: Array,
    curvature: Array,
    least: Array,
) -> tuple[Estimate, Array]:
    """Shrink each column as its own noise asks; also return rough held-out predictions.

    A column whose `curvature` is c times the mean keeps ``c n / (c n + ridge)`` of its effect
    `coef`. Rescaling that effect in the response gets this from a ridge that is the same for all.
    No column's ridge is below its `least`.
    """
    ridge = effects.ridge
    if np.isfinite(ridge) and (curvature != 1).any():
        factor = curvature * (design.n + ridge) / (curvature * design.n + np.maximum(ridge, least))
        response = response + design.own_parts((factor - 1) * coef)
        effects = effects._replace(coef=design.ridge(design.components(response), ridge))
    rough = response - (response - design.X @ effects.coef) / effects.slack
    return by_ridge(design, response, effects.coef, ridge), rough


def by_filter(
    design: Design, cavity: Cavity, debiased: Array, covariance: Array, signal: float
) -> tuple[Estimate, float]:
    """Apply the paper's filter, ``s (s I + F A^-1 / g^2)^-1``, to the debiased coefficients."""
    spectrum, vectors = np.linalg.eigh(covariance)
    prior = signal / spectrum.sum()
    noise = max(cavity.score_energy / cavity.stiffness**2, 1e-300)
    kept = prior * spectrum / (prior * spectrum + noise)
    coef = vectors @ (kept * (debiased @ vectors))
    estimate = with_own_influence(
        design, cavity, coef, lambda rows: (rows @ vectors * (kept / spectrum)) @ vectors.T
    )
    return estimate, noise * kept.sum()


def base_share(
    design: Design,
    fit: ExactFit,
    cavity: Cavity,
    base_nuisance: Array,
    ours: Predictor,
    rough: Array,
) -> float:
    """Return how far to fall back on the base, from leave-one-out deviances.

    The theory takes the true predictor to be normal. Where the classes are distant clusters
    instead, it is too timid, and the base predicts better. `rough` is our held-out predictor.
    """
    family, counts = fit.family, design.counts
    # Each row's own leverage costs n^3, and matters only when the rows are few.
    is_few = design.n < min(500, design.p / TALL_RATIO)
    held_out = fit.held_out() if is_few else cavity.predictor
    base = counts @ family.deviance(fit.y, counts, held_out, base_nuisance, 0.0)
    corrected = counts @ family.deviance(fit.y, counts, rough, ours.nuisance, ours.error_sd)
    if not 0 <= base < _BASE_STARTS * corrected:
        return 0.0
    return float(min((_BASE_STARTS - base / corrected) / (_BASE_STARTS - _BASE_TAKES_OVER), 1))


def blend(ours: Predictor, fit: ExactFit, base_nuisance: Array, share: float) -> Predictor:
    """Move a `share` of the way from our predictor to the base's."""
    estimate = Estimate(
        (1 - share) * ours.estimate.coef + share * fit.coef,
        lambda: (1 - share) * ours.estimate.held_out() + share * fit.held_out(),
    )
    nuisance = (1 - share) * ours.nuisance + share * base_nuisance
    return Predictor(estimate, nuisance, (1 - share) * ours.error_sd)
