"""Take a base's solution to the exact optimum, or to a usable one if there is none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skreplica._arrays import Array, weighted_gram
from skreplica.correction._design import TALL_RATIO, Design
from skreplica.correction._fit import ExactFit
from skreplica.models._leave_one_out import leave_one_out
from skreplica.models._newton import Optimum, Point, Problem, inverse_root, minimise

#: The ridge penalty on each standardised column that replaces a missing optimum.
FALLBACK_PENALTY = 1.0
_NEGLIGIBLE_PENALTY = 1e-6


class InterceptPenalty(NamedTuple):
    """liblinear's penalty on the intercept, which is the predictor of the standardised `origin`."""

    l2: float
    l1: float
    origin: Array


class Polished(NamedTuple):
    """An exact fit, and why it is not the base's own if it is not."""

    fit: ExactFit
    problem: Problem
    point: Point
    too_wide: bool  #: The penalty left as many free parameters as there are rows.
    too_light: bool  #: The penalty is far below what the family needs at this width.
    separated: Array  #: The columns along which the base's coefficients run away.

    @property
    def fell_back(self) -> bool:
        """Whether the fit has the fallback penalty."""
        return self.too_wide or self.too_light or len(self.separated) > 0


def polish(
    problem: Problem,
    design: Design,
    class_weights: Array,
    start: Array,
    intercept: InterceptPenalty | None,
) -> Polished:
    """Solve `problem`. Any penalty serves the correction, so add one if there is no optimum."""
    has_level = design.centred and intercept is None
    wide_penalty = problem.family.wide_penalty * design.p * (design.p > design.n / 2)
    free = np.count_nonzero((problem.l2 < _NEGLIGIBLE_PENALTY) & (problem.l1 == 0))
    too_wide, separated = bool(free >= design.dimension), np.zeros(0, np.intp)
    too_light = (
        design.p > TALL_RATIO * design.n
        and not problem.l1.any()
        and np.median(problem.l2) < wide_penalty / 10
    )
    if not (too_wide or too_light):
        optimum = _solve(problem, start, intercept)
        root = optimum.inverse_root()
        df = _degrees_of_freedom(optimum, root, has_level)
        if (problem.l2 < FALLBACK_PENALTY / 2).any():
            separated = _runaway_columns(problem, design, optimum)
            too_wide = design.n - df < (0.5 if problem.l1.any() else 1e-7 * design.n)
            if too_wide or (len(separated) and design.p >= design.dimension):
                too_wide, separated = True, separated[:0]  # No column is to blame.
    if too_wide or too_light or len(separated):
        problem = replace(problem, l2=np.maximum(problem.l2, max(FALLBACK_PENALTY, wide_penalty)))
        optimum = _solve(problem, None, intercept)
        root = optimum.inverse_root()
        df = _degrees_of_freedom(optimum, root, has_level)
    if not optimum.converged:
        raise FloatingPointError(
            "Newton's method could not reach the optimum of the base's loss. Check X and y for "
            "extreme values, or give the base a stronger penalty."
        )
    point = optimum.point

    def information_root(columns: Array) -> Array:
        if optimum.basis is problem.X:
            return inverse_root(optimum.information[np.ix_(columns, columns)])
        return inverse_root(problem.information(point, problem.X[:, columns]))

    def information_at(X: Array, eta: Array) -> Array:
        unweighted = replace(problem, weights=design.counts)
        nuisance, terms = problem.family.profile(problem.y, design.counts, eta, point.nuisance)
        return unweighted.information(point._replace(nuisance=nuisance, terms=terms), X)

    def held_out() -> Array:
        return leave_one_out(problem, point, optimum.basis @ root.T, class_weights, has_level)

    fit = ExactFit(
        problem.family, problem.y, class_weights, point.coef, point.eta, point.nuisance,
        point.terms, df, bool(problem.l1.any()), information_root, information_at, held_out,
    )  # fmt: skip
    return Polished(fit, problem, point, too_wide, bool(too_light), separated)


def _degrees_of_freedom(optimum: Optimum, root: Array, has_level: bool) -> float:
    return float(has_level + np.vdot(root @ optimum.information, root))


def _solve(problem: Problem, start: Array | None, intercept: InterceptPenalty | None) -> Optimum:
    if intercept is None:
        return minimise(problem, start)
    # A penalised intercept is one more column, of a model that has no free one.
    augmented = Problem(
        problem.family.with_intercept(False),
        np.column_stack([problem.X - intercept.origin, np.ones(len(problem.X))]),
        problem.y,
        problem.weights,
        np.append(problem.l2, intercept.l2),
        np.append(problem.l1, intercept.l1),
    )
    optimum = minimise(augmented)
    coef = optimum.point.coef[:-1]
    level = optimum.point.coef[-1:] - intercept.origin @ coef
    point = optimum.point._replace(coef=coef, eta=optimum.point.eta - level, nuisance=level)
    return optimum._replace(point=point)


def _runaway_columns(problem: Problem, design: Design, optimum: Optimum) -> Array:
    """Return the columns of the directions in which the objective is all but flat."""
    if problem.family.is_least_squares or not len(optimum.information):
        return np.zeros(0, np.intp)
    curvature = problem.weights @ optimum.point.terms.curvature / design.n
    # The second limit spares large samples with rare outcomes, whose curvature is low but known.
    limit = min(0.01 * max(curvature, 0.01), 10 / design.n)
    if optimum.basis is problem.X:
        gram = design.factor.T @ design.factor
    else:
        gram = weighted_gram(optimum.basis, design.counts)
    padding = np.diag(1e-9 * gram.diagonal())  # Dependent columns are flat, but do not run away.
    hessian = optimum.information + np.diag(optimum.l2) + 2 * limit * padding
    if optimum.converged and not linalg.lapack.dpotrf(hessian - limit * gram)[1]:
        return np.zeros(0, np.intp)
    runaway = optimum.point.coef
    if optimum.basis is problem.X:
        ratios, directions = linalg.eigh(hessian, gram + padding)
        flat = directions[:, ratios <= max(limit, ratios[0])]
        runaway = flat @ (flat.T @ (gram @ runaway))
    effect = np.abs(runaway) * np.ptp(problem.X, axis=0)
    return np.flatnonzero(effect >= 0.25 * effect.max())
