"""The cavity: what the fit would predict for each row had it not seen that row."""

from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica.correction._design import TALL_RATIO
from skreplica.solver._fit import Fit
from skreplica.solver._leave_one_out import cluster_shifts, solve_tau


class Cavity(NamedTuple):
    """The leave-one-out view of a fit, in the paper's symbols. Sums run over observations."""

    tau: float
    g: float  #: ``sum curvature / (1 + tau curvature)``
    F: float  #: ``sum score^2``
    score: Array
    predictor: Array  #: ``eta - tau score``
    pseudo_response: Array  #: Behaves as ``inflation * X beta + independent noise``.
    step: float  #: It is ``eta + step * score``.


def find_cavity(fit: Fit) -> Cavity:
    """Return the cavity of a fit."""
    study, eta, curvature = fit.study, fit.point.eta, fit.curvature
    score, tau = study.weights * fit.point.terms.score, fit.tau(fit.df)
    damping = 1 / (1 + tau * curvature)
    g = float(study.free_counts @ (curvature * damping))
    # The sum of the damping, over g, equals n / g - tau without the cancellation.
    step = float(study.free_counts @ damping / g)
    return Cavity(
        tau, g, float(study.counts @ score**2), score, eta - tau * score, eta + step * score, step
    )


def without_mates(fit: Fit, cavity: Cavity) -> tuple[Cavity, Cavity]:
    """Return the cavity with whole clusters left out; then with each row put back alone.

    A cluster acts as rows whose curvatures are the eigenvalues of its own. As for rows, one tau
    serves all clusters, since their own leverages are too noisy on heavy-tailed data.
    """
    problem, point, study, clusters = fit.problem, fit.point, fit.study, fit.study.clusters
    if clusters is None:
        return cavity, cavity
    influence = fit.influence()
    # The level stays as fitted: with few clusters, its shift would swamp the coefficients'.
    influence.rows[:, len(fit.root) :] = 0
    shift, leverage = cluster_shifts(problem, point, influence, study)
    pulls, curvature = leverage / (1 - leverage), study.free_counts * fit.curvature
    own_tau = (np.bincount(clusters, pulls) / (np.bincount(clusters, curvature) + 1e-300))[
        clusters
    ] + 1e-300
    # A cluster with a column of its own, or with most of the rows, cannot be left out.
    stays = (np.bincount(clusters, leverage > 0.95) > 0)[clusters]
    stays &= problem.X.shape[1] <= TALL_RATIO * study.n
    spectrum = np.where(stays, fit.curvature, pulls / own_tau)
    tau = solve_tau(spectrum, counts := np.where(stays, study.free_counts, 1), fit.df)
    predictor = point.eta - tau * np.where(stays, cavity.score, shift / own_tau)
    g = float(counts @ (spectrum / (1 + tau * spectrum)))
    together = cavity._replace(tau=tau, g=g, predictor=predictor)

    family = problem.family
    rows = family.rows(problem.y, point.nuisance)
    terms = family.terms(rows, family.proximal(rows, predictor, tau * study.weights))
    curvature = study.weights * family.net_curvature(problem.y, terms)
    g = float(study.free_counts @ (curvature / (1 + tau * curvature)))
    return together, together._replace(g=g, score=study.weights * terms.score)
