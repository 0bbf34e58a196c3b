"""The cavity: what the fit would predict for each row had it not seen that row."""

from typing import NamedTuple

from skreplica._arrays import Array
from skreplica.solver._fit import Fit
from skreplica.solver._leave_one_out import solve_tau


class Cavity(NamedTuple):
    """The leave-one-out view of a fit, in the paper's symbols. Sums run over observations."""

    tau: float
    g: float  #: ``sum curvature / (1 + tau curvature)``
    F: float  #: ``sum score^2``
    score: Array
    predictor: Array  #: ``eta - tau score``
    pseudo_response: Array  #: Behaves as ``inflation * X beta + independent noise``.


def find_cavity(fit: Fit) -> Cavity:
    """Return the cavity of a fit."""
    counts, weights, eta = fit.study.counts, fit.study.weights, fit.point.eta
    score, curvature = weights * fit.point.terms.score, weights * fit.point.terms.curvature
    tau = solve_tau(curvature, counts, fit.df)
    damping = 1 / (1 + tau * curvature)
    g = float(counts @ (curvature * damping))
    # counts @ damping / g equals n / g - tau, without the cancellation.
    pseudo_response = eta + score * (counts @ damping / g)
    return Cavity(tau, g, float(counts @ score**2), score, eta - tau * score, pseudo_response)
