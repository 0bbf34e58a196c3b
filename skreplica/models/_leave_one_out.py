"""Leave-one-out predictors, one Newton step away from the optimum."""

import numpy as np

from skreplica._arrays import Array
from skreplica.correction._cavity import solve_tau
from skreplica.models._newton import Point, Problem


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
    remaining = np.maximum(
        terms.curvature - dot(direction, direction), 1e-12 * terms.curvature + 1e-300
    )
    shift = (
        dot(whitened, gradient) + dot(whitened, direction) * dot(direction, gradient) / remaining
    )
    if has_level and not len(anchors):
        # Risk sets tie rows together, and one step then falls up to a tenth short. The cavity's
        # common shift, tau * score, has the right size on average.
        weighted = problem.weights * terms.score
        tau = solve_tau(terms.curvature, problem.weights, df)
        shift *= np.clip(tau * (weighted @ terms.score) / max(weighted @ shift, 1e-300), 1, 1.15)
    return point.eta - shift
