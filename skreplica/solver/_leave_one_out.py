"""Leave-one-out predictors, one Newton step away from the optimum."""

from typing import Any, NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica._linalg import apply_to_grams
from skreplica.inputs._study import Study
from skreplica.solver._newton import Point, Problem


def solve_tau(curvature: Array, counts: Array, df: float) -> float:
    """Solve ``sum tau curvature / (1 + tau curvature) = df``.

    One tau serves all rows on purpose: each row's own leverage is too noisy on heavy-tailed
    data. The left side is concave, so Newton's method climbs to the root from below.
    """
    df = min(df, (1 - 1e-9) * counts[curvature > 1e-100].sum())
    # By Jensen's inequality this is below the root, and it is the root if the curvature is even.
    tau = df / (counts.sum() - df) * counts.sum() / (counts @ curvature)
    for _ in range(500):
        damping = 1 / (1 + tau * curvature)
        damped = counts * curvature * damping
        step = (df - tau * damped.sum()) / (damped @ damping)
        tau += step
        if step <= 1e-9 * tau:
            break
    return float(tau)


def without_own(leverage: Array) -> Array:
    """Return the factor by which a unit's Newton step grows once it has left the Hessian."""
    return 1 / np.maximum(1 - leverage, 1e-9)


def damped_sums(curvature: Array, tau: Any, counts: Array) -> tuple[Any, Any]:
    """Return the sums of ``curvature / (1 + tau curvature)`` and of ``1 / (1 + tau curvature)``."""
    if curvature.ndim == 1:
        damping = 1 / (1 + tau * curvature)
        return float(counts @ (curvature * damping)), float(counts @ damping)
    each = np.moveaxis(curvature, 2, 0)
    damping = np.linalg.inv(np.eye(len(tau)) + tau @ each)
    return np.tensordot(counts, each @ damping, 1), np.tensordot(counts, damping, 1)


class Influence(NamedTuple):
    """The rows in coordinates where the penalised Hessian is the identity, with the intercept."""

    rows: Array
    gradient: Array  #: Each row's share of the gradient, for a unit of weight.
    direction: Array  #: Its curvature times the direction in which it has it.
    is_coupled: bool  #: Whether risk sets tie the rows together.

    @classmethod
    def of(cls, problem: Problem, point: Point, whitened: Array, has_level: bool) -> "Influence":
        family, terms = problem.family.with_intercept(has_level), point.terms
        fit = problem.y, problem.weights, terms, point.nuisance, whitened
        gradient, direction = family.row_influence(*fit)
        if not len(anchors := family.anchors(*fit)[0]):
            return cls(whitened, gradient, direction, has_level)
        unit = (problem.weights @ terms.curvature) ** -0.5
        return cls(
            np.c_[whitened - anchors.mean(axis=0), np.full(len(whitened), unit)],
            np.c_[gradient, unit * terms.score],
            np.c_[direction, unit * terms.curvature],
            False,
        )

    def hessian_root(self, problem: Problem, point: Point) -> Array:
        """Return rows whose outer products are the rows' shares of the Hessian."""
        net = problem.family.net_curvature(problem.y, point.terms)
        curvature = np.maximum(net, 1e-9 * point.terms.curvature + 1e-300)
        return self.direction * np.sqrt(problem.weights / curvature)[:, None]


def leave_one_out(
    problem: Problem, point: Point, influence: Influence, study: Study, tau: float
) -> Array:
    """Return each row's predictor from the fit without it; exact for a quadratic loss."""
    (rows, gradient, direction, is_coupled), terms = influence, point.terms

    def dot(left: Array, right: Array) -> Array:
        return study.weights * np.einsum("ij,ij->i", left, right)

    # Taking the row out of the Hessian as well is a rank-one change (Sherman and Morrison).
    remaining = terms.curvature - dot(direction, direction)
    # Risk sets make that change approximate. The cavity, where every row moves by tau * score,
    # then sets a bound for each row and the average size of the moves.
    floor = 0.05 / (1 + tau * study.weights * terms.curvature) if is_coupled else 1e-12
    second = dot(rows, direction) * dot(direction, gradient)
    shift = dot(rows, gradient) + second / np.maximum(remaining, floor * terms.curvature + 1e-300)
    if is_coupled:
        weighted = problem.weights * terms.score
        expected = tau * (weighted @ (study.weights * terms.score))
        most = 1.15 * study.counts.sum() / study.n  # One of a pair has only half of its score.
        shift *= np.clip(expected / max(weighted @ shift, 1e-300), 1, most)
    # A row that alone determines an unpenalised coefficient leaves nothing to predict it from.
    alone = (remaining < 1e-3 * terms.curvature) & (problem.l2 < 1e-6).any()
    return np.where(alone, np.average(point.eta, weights=problem.weights), point.eta - shift)


def cluster_shifts(
    problem: Problem, point: Point, influence: Influence, study: Study
) -> tuple[Array, Array]:
    """Return how far each row's cluster moves its predictor, and the clusters' leverages.

    Those are the eigenvalues of a cluster's block of the hat matrix, one to each of its rows.
    """
    root, gradient = influence.hessian_root(problem, point), influence.gradient
    shift, leverage = np.zeros((2, len(root)))
    for rows in study.cluster_blocks(root.shape[1]):
        pull = (problem.weights[rows][:, None] @ gradient[rows])[:, 0]
        step, spectrum = apply_to_grams(without_own, root[rows].swapaxes(1, 2), pull)
        shift[rows] = (influence.rows[rows] @ step[..., None])[..., 0]
        leverage[rows[:, : spectrum.shape[1]]] = spectrum.clip(0, 1 - 1e-9)
    return shift, leverage
