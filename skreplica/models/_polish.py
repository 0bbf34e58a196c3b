"""Choose the fit that the correction starts from: the base's own, or a stand-in.

Any penalty serves the correction in theory. So where the base's has no optimum, or one that
the theory describes badly at finite n, another takes its place.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skreplica._arrays import Array, weighted_gram
from skreplica._linalg import strict_cholesky
from skreplica.correction._design import TALL_RATIO, Design
from skreplica.models._exact import Solver
from skreplica.models._newton import Optimum, Problem

#: The ridge penalty on each standardised column that replaces a missing optimum.
FALLBACK_PENALTY = 1.0
_NEGLIGIBLE_PENALTY = 1e-6
_NO_COLUMNS = np.zeros(0, np.intp)


class Refit(Enum):
    """Why the correction does not start from the base's own penalty."""

    TOO_WIDE = auto()  #: It leaves as many free parameters as there are rows.
    SEPARATED = auto()  #: Some coefficients run away.
    ILL_CONDITIONED = auto()  #: Rounding errors keep the solver from the optimum.
    TOO_LIGHT = auto()  #: It is far below what the family needs at this width.
    TOO_HEAVY = auto()  #: It leaves so much signal that a few rows dominate the residuals.


class Polished(NamedTuple):
    """The fit to correct, beside the base's own if that has an optimum."""

    used: Solver
    own: Solver | None
    refit: Refit | None = None
    separated: Array = _NO_COLUMNS


def polish(solver: Solver) -> Polished:
    """Take the base's problem to its exact optimum, or to a usable one."""
    polished = _choose(solver)
    if not polished.used.optimum.converged:
        raise FloatingPointError(
            "Newton's method could not reach the optimum of the base's loss. Check X and y for "
            "extreme values, or give the base a stronger penalty."
        )
    return polished


def _choose(solver: Solver) -> Polished:
    problem, design, l2 = solver.problem, solver.design, solver.problem.l2
    wide_penalty = problem.family.wide_penalty * design.p * (design.p > design.n / 2)
    stiffer = solver.with_ridge(np.maximum(l2, max(FALLBACK_PENALTY, wide_penalty)))
    is_sparse = problem.l1.any()
    if np.count_nonzero((l2 < _NEGLIGIBLE_PENALTY) & (problem.l1 == 0)) >= design.dimension:
        return Polished(stiffer, None, Refit.TOO_WIDE)
    if design.p > TALL_RATIO * design.n and not is_sparse and np.median(l2) < wide_penalty / 10:
        return Polished(stiffer, solver if l2.all() else None, Refit.TOO_LIGHT)
    if (l2 < FALLBACK_PENALTY / 2).any():
        separated = _runaway_columns(problem, design, solver.optimum)
        interpolates = design.n - solver.fit.df < (0.5 if is_sparse else 1e-7 * design.n)
        if interpolates or (len(separated) and design.p >= design.dimension):
            return Polished(stiffer, None, Refit.TOO_WIDE)
        if len(separated):
            return Polished(
                stiffer,
                solver if l2.all() and solver.optimum.converged else None,
                Refit.SEPARATED,
                separated,
            )
    if not solver.optimum.converged:
        return Polished(stiffer, None, Refit.ILL_CONDITIONED)
    if (l2 > design.p).any() and not problem.family.is_least_squares:
        point = solver.optimum.point
        dispersion = (
            problem.weights @ point.terms.score**2 / (problem.weights @ point.terms.curvature)
        )
        if dispersion > 1.5:
            return Polished(
                solver.with_ridge(np.minimum(l2, design.p / 2), point.coef), solver, Refit.TOO_HEAVY
            )
    return Polished(solver, solver)


def _runaway_columns(problem: Problem, design: Design, optimum: Optimum) -> Array:
    """Return the columns of the directions in which the objective is all but flat."""
    if problem.family.is_least_squares or not len(optimum.information):
        return _NO_COLUMNS
    curvature = problem.weights @ optimum.point.terms.curvature / design.n
    # The second limit spares large samples with rare outcomes, whose curvature is low but known.
    limit = min(0.01 * max(curvature, 0.01), 10 / design.n)
    if optimum.basis is problem.X:
        gram = design.factor.T @ design.factor
    else:
        gram = weighted_gram(optimum.basis, design.counts)
    padding = np.diag(1e-9 * gram.diagonal())  # Dependent columns are flat, but do not run away.
    hessian = optimum.information + np.diag(optimum.l2) + 2 * limit * padding
    if optimum.converged and strict_cholesky(hessian - limit * gram) is not None:
        return _NO_COLUMNS
    runaway = optimum.point.coef
    if optimum.basis is problem.X:
        ratios, directions = linalg.eigh(hessian, gram + padding)
        flat = directions[:, ratios <= max(limit, ratios[0])]
        runaway = flat @ (flat.T @ (gram @ runaway))
    effect = np.abs(runaway) * np.ptp(problem.X, axis=0)
    return np.flatnonzero(effect >= 0.25 * effect.max())
