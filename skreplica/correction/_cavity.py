"""The cavity: what the fit would predict for each row had it not seen that row."""

from typing import NamedTuple

from skreplica._arrays import Array
from skreplica.correction._fit import ExactFit


class Cavity(NamedTuple):
    """The leave-one-out view of a fit. Sums run over rows, each with its count."""

    tau: float
    stiffness: float  #: ``g = sum curvature / (1 + tau curvature)``
    score_energy: float  #: ``F = sum score^2``
    score: Array
    predictor: Array  #: ``eta - tau score``
    pseudo_response: Array  #: Behaves as ``inflation * X beta + independent noise``.


def solve_tau(curvature: Array, counts: Array, df: float) -> float:
    """Solve ``sum tau curvature / (1 + tau curvature) = df``.

    One tau serves all rows on purpose: each row's own leverage is too noisy on heavy-tailed
    data. The left side is concave, so Newton's method climbs to the root from below.
    """
    df = min(df, (1 - 1e-9) * counts[curvature > 1e-100].sum())
    # By Jensen's inequality this is below the root, and it is the root if the curvature is even.
    tau = df / (counts.sum() - df) * counts.sum() / (counts @ curvature)
    for _ in range(500):
        give = 1 / (1 + tau * curvature)
        damped = counts * curvature * give
        step = (df - tau * damped.sum()) / (damped @ give)
        tau += step
        if step <= 1e-9 * tau:
            break
    return float(tau)


def find_cavity(fit: ExactFit, counts: Array) -> Cavity:
    """Return the cavity of a fit."""
    eta, score = fit.eta, fit.class_weights * fit.terms.score
    curvature = fit.class_weights * fit.terms.curvature
    tau = solve_tau(curvature, counts, fit.df)
    give = 1 / (1 + tau * curvature)
    stiffness = float(counts @ (curvature * give))
    # counts @ give / g equals n / g - tau, without the cancellation.
    pseudo_response = eta + score * (counts @ give / stiffness)
    energy = float(counts @ score**2)
    return Cavity(tau, stiffness, energy, score, eta - tau * score, pseudo_response)
