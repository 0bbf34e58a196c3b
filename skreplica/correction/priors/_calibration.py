"""Rescale a predictor so that its leave-one-out predictions fit the outcomes."""

import numpy as np

from skreplica._arrays import Array, along, mean_eigenvalue, times
from skreplica.correction._analysis import Analysis
from skreplica.correction._predictor import Predictor
from skreplica.families._quadrature import best_nuisance, marginal_terms


def calibrated(
    analysis: Analysis, ours: Predictor, doubt: float, tamed: Array | float = 1.0
) -> tuple[Predictor, float, float]:
    """Return the predictor with its best slope and nuisance; that slope, and its log's variance.

    The slope's log has a Student prior of scale `doubt`: small data leave it near 1 unless they
    insist. `tamed` scales the held-out predictors of rows that would otherwise decide alone.
    """
    study, y = analysis.fit.study, analysis.fit.problem.y
    family = analysis.fit.problem.family.with_intercept(analysis.has_level)
    held_out, weights, nuisance = ours.held_out(), study.population, ours.nuisance
    sd = ours.error_sd * family.flattens  # For the others it moves only the level.
    is_trusted = family.flattens or family.predicts_by_score
    at, precision, longest, last = 0.0, np.inf, 0.5, 0.0
    for _ in range(30):
        eta = np.exp(at) * tamed * held_out
        nuisance = best_nuisance(family, y, weights, eta, sd, nuisance, 1e-3)
        terms = marginal_terms(family, family.rows(y, nuisance), eta, sd)
        curvature = family.net_curvature(y, terms) * study.free_counts / study.counts
        mass = weights * mean_eigenvalue(curvature)
        eta = eta - analysis.has_level * (eta @ mass / max(mass.sum(), 1e-300))[..., None]
        pull = study.sampling * along(terms.score, eta)
        information, trust = along(times(curvature, eta), eta) @ weights, 1.0
        if study.weight_type == "sampling" or study.clusters is not None or not is_trusted:
            trust = information / (np.sum(study.unit_sums(pull).sum(axis=1) ** 2) + 1e-300)
            trust = min(trust, 1) if is_trusted else trust
        prior = 4 / (3 * doubt**2 + at**2)
        precision = trust * information + prior
        step = (trust * study.counts @ pull - prior * at) / precision
        longest = min(longest, abs(last) / 2) if step * last < 0 else longest
        at += (last := np.clip(step, -longest, longest))
        if abs(last) < 0.01:
            break
    slope, sd = float(np.exp(at)), ours.error_sd * (not family.predicts_by_score)
    nuisance = best_nuisance(family, y, weights, slope * tamed * held_out, sd, nuisance, 1e-3)
    return (
        Predictor(slope * ours.coef, lambda: slope * held_out, nuisance, sd),
        slope,
        1 / precision,
    )
