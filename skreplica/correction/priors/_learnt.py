"""The posterior mean under a prior that is learnt from the data, calibrated on held-out rows."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import ndtri

from skreplica.correction._analysis import Analysis
from skreplica.correction._predictor import Predictor
from skreplica.correction.priors import _gaussian
from skreplica.correction.priors._base import (
    NOT_CONVERGED,
    Posterior,
    Shrunk,
    ordinary_ratio,
    with_fallback,
)
from skreplica.correction.priors._calibration import calibrated, fully_held_out
from skreplica.correction.priors._propagation import Propagated, propagate

# Below this p / n the data swamp any prior, and learning one would only cost time.
_WORTH_LEARNING = 0.01
# How far the log of the calibration slope is expected from 0. A posterior mean is calibrated if
# its model is right. A score that is used without its error is not, nor is the base.
_DOUBT, _SCORE_DOUBT, _BASE_DOUBT = 0.1, 0.3, 1.0


def shrink(analysis: Analysis) -> Shrunk:
    """Return the calibrated posterior mean, or the paper's filter where that has to do."""
    design, family = analysis.columns.design, analysis.fit.problem.family
    start, rough = _gaussian.by_ridge(analysis)
    has_noise = start.error_sd > 1e-7 * np.abs(rough).max()
    if design.p < _WORTH_LEARNING * design.n or not has_noise:
        return with_fallback(analysis, start, rough)._replace(reason="there is little to shrink")
    found = None
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # Overflow ends the iteration.
        found = propagate(analysis, start)
    if found is None:
        return with_fallback(analysis, start, rough)._replace(reason=NOT_CONVERGED)

    ridge, study, eta = found.ridge, design.study, design.predict(found.coef)
    own = ridge.pulls(study)
    shifts = (
        own * found.score if study.clusters is None else ridge.cluster_shifts(found.score, study)
    )
    held_out = eta - found.widening * shifts
    level = (analysis.has_level and not design.centred) * study.mean(eta)[..., None]
    ours = Predictor(
        found.coef, lambda: held_out - level, found.nuisance, found.error_variance**0.5
    )
    # A row far from the others has a wild held-out predictor, and should not set the slope.
    tamed = (
        np.minimum(2 * found.error_variance / found.widening / np.maximum(own, 1e-300), 1) ** 0.5
    )
    doubt = _SCORE_DOUBT if family.predicts_by_score else _DOUBT
    ours, slope, variance = calibrated(analysis, ours, doubt, tamed)
    shrunk = with_fallback(analysis, ours, ours.held_out()) if family.flattens else Shrunk(ours)
    if shrunk.base_share:
        shrunk = shrunk._replace(predictor=calibrated(analysis, shrunk.predictor, _BASE_DOUBT)[0])
    shrinkage = found.error_variance / (
        found.error_variance + np.mean(study.mean(study.centre(eta) ** 2))
    )
    final, shrinkage = shrunk.predictor, (1 - shrunk.base_share) * shrinkage
    shrunk = shrunk._replace(
        predictor=final._replace(
            held_out=lambda: fully_held_out(analysis, final, shrinkage) + slope * level
        )
    )
    scale_variance = variance + family.predicts_by_score * (1 / slope - 1) ** 2
    posterior = _posterior(analysis, found, scale_variance)
    excess = np.maximum(found.widening * own / found.error_variance - posterior["ordinary"], 0)
    sd = shrunk.predictor.error_sd * np.sqrt(1 + excess) if family.flattens else None
    return shrunk._replace(
        learnt=_describe(analysis, found, slope), posterior=posterior, held_out_sd=sd
    )


def _describe(analysis: Analysis, found: Propagated, slope: float) -> dict[str, Any]:
    _, spread, unit_power, rarity_power = found.prior.parameters.tolist()
    # Draw effects from the prior, without chance, and count how many hold half of the signal.
    order = np.arange(1, 4001)
    uniform = np.modf(np.outer(np.sqrt([2, 3, 5]), order))[0]
    variances = np.quantile(found.prior.variances(), uniform[0])
    squares = np.sort(variances * np.exp(spread * ndtri(uniform[1])) * ndtri(uniform[2]) ** 2)[::-1]
    return {
        "concentration": float(np.searchsorted(np.cumsum(squares), squares.sum() / 2) + 1)
        / len(order),
        "spread": spread,
        "unit_power": unit_power
        if np.ptp(np.log(analysis.columns.scale)) > 1e-6 and analysis.columns.is_penalised
        else 0.0,
        "rarity_power": rarity_power,
        "calibration": slope,
        "n_rounds": found.n_rounds,
    }


def _posterior(analysis: Analysis, found: Propagated, scale_variance: float) -> Posterior:
    ridge, design = found.ridge, analysis.columns.design
    if (
        is_wide := design.is_dual
    ):  # The whole covariance would be as large as X; its diagonal has to do.
        variances = np.maximum(1 - ridge.explained, 1e-12) / ridge.penalty
        root = np.sqrt(variances * found.error_variance / variances.sum())
    else:
        root = np.sqrt(found.widening) * ridge.root
    shares = root**2 if is_wide else ridge.explained
    shape = min(shares.sum() ** 2 / (shares @ shares), len(design.X))
    return Posterior(
        root=root,
        centre=ridge.centre,
        typical=found.error_variance,
        ordinary=ordinary_ratio(shape),
        level_variance=analysis.has_level / ridge.weights.sum(),
        scale_variance=scale_variance,
    )
