"""The cavity: what the fit would predict for each row had it not seen that row."""

from typing import Any, NamedTuple

import numpy as np

from skreplica._arrays import Array, inverse, mean_eigenvalue
from skreplica.correction._design import TALL_RATIO
from skreplica.solver._fit import Fit
from skreplica.solver._leave_one_out import damped_sums, solve_tau


class Cavity(NamedTuple):
    """The leave-one-out view of a fit, in the paper's symbols. Sums run over observations.

    With several predictors, `tau`, `g`, `F` and `step` are matrices.
    """

    tau: Any
    g: Any  #: ``sum curvature / (1 + tau curvature)``
    F: Any  #: ``sum score^2``
    score: Array
    predictor: Array  #: ``eta - tau score``
    pseudo_response: Array  #: Behaves as ``inflation * X beta + independent noise``.
    step: Any  #: It is ``eta + step * score``.

    @property
    def pull(self) -> Array:
        """The score over g."""
        return np.dot(inverse(self.g), self.score)

    @property
    def dispersion(self) -> float:
        """F over g: the factor by which a likelihood ratio statistic is too large."""
        return float(mean_eigenvalue(np.dot(inverse(self.g), self.F)))


def find_cavity(fit: Fit) -> Cavity:
    """Return the cavity of a fit."""
    return _at_tau(fit, fit.tau(fit.spent))


def _at_tau(fit: Fit, tau: Any) -> Cavity:
    study, eta = fit.study, fit.point.eta
    score = study.weights * fit.point.terms.score
    g, damping = damped_sums(fit.curvature, tau, study.free_counts)
    step = np.dot(damping, inverse(g))  # Equals n / g - tau, without the cancellation.
    F = (study.counts * score) @ score.T
    return Cavity(tau, g, F, score, eta - np.dot(tau, score), eta + np.dot(step, score), step)


def without_mates(fit: Fit, cavity: Cavity) -> tuple[Cavity, Cavity]:
    """Return the cavity with whole clusters left out; then with each row put back alone."""
    problem, study, family = fit.problem, fit.study, fit.problem.family
    if study.clusters is None:
        return cavity, cavity
    growth, predictor = _leave_clusters_out(fit, cavity)
    together = _at_tau(fit, cavity.tau * growth)._replace(predictor=predictor)

    rows = family.rows(problem.y, fit.point.nuisance)
    own_pull = np.multiply.outer(together.tau, study.weights)
    terms = family.terms(rows, family.proximal(rows, predictor, own_pull))
    curvature = study.weights * family.net_curvature(problem.y, terms)
    g = damped_sums(curvature, together.tau, study.free_counts)[0]
    score = study.weights * terms.score
    response = predictor + study.n * np.dot(inverse(g), score)
    return together, together._replace(g=g, score=score, pseudo_response=response)


def _leave_clusters_out(fit: Fit, cavity: Cavity) -> tuple[float, Array]:
    """Return the factor by which clusters raise tau, and each row's predictor without its own.

    A cluster acts as rows whose curvatures are the eigenvalues of its own. As for rows, one tau
    serves all clusters, since their own leverages are too noisy on heavy-tailed data.
    """
    study, each = fit.study, fit.eigen_curvature
    # The level stays as fitted: with few clusters, its shift would swamp the coefficients'.
    shift, leverage = fit.cluster_shifts(with_level=False)

    def total(values: Array) -> Array:
        return study.cluster_totals(values.sum(axis=0))

    def shared_tau(spectrum: Array, counts: Array) -> float:
        return solve_tau(spectrum.ravel(), np.tile(counts, len(each)), len(each) * fit.df)

    pulls = leverage / (1 - leverage)
    # A cluster with a column of its own, or with most of the rows, cannot be left out. One that
    # moves nothing, as a stratum without events, need not be.
    stays = (total(leverage > 0.95) > 0) & (fit.problem.X.shape[1] <= TALL_RATIO * study.n)
    stays |= total(pulls) < 1e-12
    own_tau = np.where(stays, 1, total(pulls) / (total(study.free_counts * each) + 1e-100))
    tau = shared_tau(np.where(stays, each, pulls / own_tau), np.where(stays, study.free_counts, 1))
    predictor = fit.point.eta - tau * np.where(stays, cavity.score, shift / own_tau)
    return tau / shared_tau(each, study.free_counts), predictor
