"""The exact optimum of a problem on a standardised design, as the correction needs it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica._linalg import cholesky, inverse_root, invert_triangle
from skreplica.correction._design import Design
from skreplica.correction._fit import ExactFit
from skreplica.models._leave_one_out import leave_one_out
from skreplica.models._newton import Optimum, Problem, chord_steps, minimise


class InterceptPenalty(NamedTuple):
    """liblinear's penalty on the intercept, which is the predictor of the standardised `origin`."""

    l2: float
    l1: float
    origin: Array


@dataclass
class Solver:
    """One problem, solved when its optimum is first needed."""

    problem: Problem
    design: Design
    class_weights: Array
    start: Array | None
    intercept: InterceptPenalty | None
    tol: float = 1e-9

    def roughly_with_ridge(self, l2: Array) -> "Solver":
        """Return a solver for a pure ridge to two digits, using this optimum's Hessian.

        That is enough for a test, because debiasing is itself a Newton step.
        """
        optimum = self.optimum
        problem, start = replace(self.problem, l2=l2, l1=np.zeros_like(l2)), None
        if optimum.basis is problem.X:
            point = problem.at(optimum.point.coef, optimum.point.nuisance)
            factor = cholesky(optimum.information, l2)
            start = chord_steps(problem, point, factor, 0.01, 0.7).coef
        return replace(self, problem=problem, start=start, intercept=None, tol=0.03)

    def _warm_start(self) -> Array | None:
        """Refine a start that is already close with a single-precision Hessian, at half the cost.

        Only the path to the optimum depends on it. Small problems gain nothing.
        """
        problem, start = self.problem, self.start
        n_rows, p = problem.X.shape
        if start is None or not 200 <= p <= n_rows / 2 or problem.l1.any() or self.tol > 1e-6:
            return start
        with np.errstate(all="ignore"):  # A base that diverged fails the comparison.
            point = problem.at(start, problem.family.start(problem.y, problem.weights))
            if not 1e-6 < np.abs(problem.descent(point)).max() < 1e-3 * self.design.n:
                return start
        root = np.sqrt(problem.weights * point.terms.curvature)[:, None]
        scaled = np.multiply(problem.X, root, out=np.empty(problem.X.shape, np.float32))
        fit = problem.y, problem.weights, point.terms, point.nuisance, problem.X
        coupling = problem.family.coupling(*fit)
        factor = cholesky(scaled.T @ scaled - coupling.T @ coupling, problem.l2)
        return chord_steps(problem, point, factor, self.tol / 5, 0.05).coef

    @cached_property
    def optimum(self) -> Optimum:
        problem, intercept = self.problem, self.intercept
        if intercept is None:
            return minimise(problem, self._warm_start(), tol=self.tol)
        # A penalised intercept is one more column, of a model that has no free one.
        augmented = replace(
            problem,
            family=problem.family.with_intercept(False),
            X=np.column_stack([problem.X - intercept.origin, np.ones(len(problem.X))]),
            l2=np.append(problem.l2, intercept.l2),
            l1=np.append(problem.l1, intercept.l1),
        )
        optimum = minimise(augmented)
        coef = optimum.point.coef[:-1]
        level = optimum.point.coef[-1:] - intercept.origin @ coef
        point = optimum.point._replace(coef=coef, eta=optimum.point.eta - level, nuisance=level)
        return optimum._replace(point=point)

    @cached_property
    def fit(self) -> ExactFit:
        problem, optimum, counts = self.problem, self.optimum, self.design.counts
        point, class_weights = optimum.point, self.class_weights
        if optimum.factor is None:
            root = inverse_root(optimum.information, optimum.l2)
        else:
            root = invert_triangle(optimum.factor)  # In place: nothing else reads the factor.
        has_level = self.design.centred and self.intercept is None
        if optimum.l2.all():
            df = float(has_level + len(root) - np.einsum("ij,ij->j", root, root) @ optimum.l2)
        else:  # Unpenalised columns may be dependent, which this slower form allows for.
            df = float(has_level + np.vdot(root @ optimum.information, root))

        def information_root(columns: Array) -> Array:
            if optimum.basis is problem.X:
                return inverse_root(optimum.information.take(columns, 0).take(columns, 1))
            return inverse_root(problem.information(point, problem.X[:, columns]))

        def information_at(X: Array, eta: Array) -> Array:
            nuisance, terms = problem.family.profile(problem.y, counts, eta, point.nuisance)
            return replace(problem, weights=counts).information(
                point._replace(nuisance=nuisance, terms=terms), X
            )

        def held_out() -> Array:
            return leave_one_out(
                problem, point, optimum.basis @ root.T, class_weights, has_level, df
            )

        return ExactFit(
            problem.family, problem.y, class_weights, point.coef, point.eta, point.nuisance,
            point.terms, df, bool(problem.l1.any()), information_root, information_at, held_out,
        )  # fmt: skip
