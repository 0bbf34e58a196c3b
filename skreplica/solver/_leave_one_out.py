"""Leave-one-out predictors, one Newton step away from the optimum."""

import numpy as np

from skreplica._arrays import Array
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


def leave_one_out(
    problem: Problem,
    point: Point,
    whitened: Array,
    class_weights: Array,
    has_level: bool,
    df: float,
) -> Array:
    """Return each row's predictor from the fit without it; exact for a quadratic loss.

    `whitened` is the design in coordinates where the penalised Hessian is the identity.
    """
    family, terms = problem.family.with_intercept(has_level), point.terms
    fit = problem.y, problem.weights, terms, point.nuisance, whitened
    gradient, direction = family.row_influence(*fit)
    anchors = family.anchors(*fit)[0]
    if len(anchors):  # The intercept moves too: it is one more whitened column.
        unit = (problem.weights @ terms.curvature) ** -0.5
        whitened = np.c_[whitened - anchors.mean(axis=0), np.full(len(whitened), unit)]
        gradient, direction = (
            np.c_[gradient, unit * terms.score],
            np.c_[direction, unit * terms.curvature],
        )

    def dot(left: Array, right: Array) -> Array:
        return class_weights * np.einsum("ij,ij->i", left, right)

    # Taking the row out of the Hessian as well is a rank-one change (Sherman and Morrison).
    remaining = terms.curvature - dot(direction, direction)
    floor: float | Array = 1e-12
    # Risk sets tie rows together, which makes that change approximate. The cavity, where every
    # row moves by tau * score, then sets a bound for each row and the average size of the moves.
    is_coupled = has_level and not len(anchors)
    if is_coupled:
        tau = solve_tau(terms.curvature, problem.weights, df)
        floor = 0.05 / (1 + tau * terms.curvature)
    second = dot(whitened, direction) * dot(direction, gradient)
    shift = dot(whitened, gradient) + second / np.maximum(
        remaining, floor * terms.curvature + 1e-300
    )
    if is_coupled:
        weighted = problem.weights * terms.score
        shift *= np.clip(tau * (weighted @ terms.score) / max(weighted @ shift, 1e-300), 1, 1.15)
    # A row that alone determines an unpenalised coefficient leaves nothing to predict it from.
    alone = (remaining < 1e-3 * terms.curvature) & (problem.l2 < 1e-6).any()
    return np.where(alone, np.average(point.eta, weights=problem.weights), point.eta - shift)
