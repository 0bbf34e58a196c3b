"""The exact optimum of a problem, with its degrees of freedom and its leave-one-out predictors."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica._linalg import inverse_root, invert_triangle
from skreplica._matrix import with_ones
from skreplica.inputs._study import Study
from skreplica.solver._leave_one_out import Influence, cluster_shifts, leave_one_out, solve_tau
from skreplica.solver._newton import (
    Approach,
    Optimum,
    Point,
    Problem,
    approach,
    minimise,
    with_same_hessian,
)


class InterceptPenalty(NamedTuple):
    """liblinear's penalty on the intercept, which is the predictor of the standardised `origin`."""

    l2: float
    l1: float
    origin: Array


def _root(optimum: Optimum) -> Array:
    if optimum.factor is None:
        return inverse_root(optimum.information, optimum.l2)
    return invert_triangle(optimum.factor)  # In place: nothing else reads the factor.


@dataclass
class Fit:
    """One problem, solved when its optimum is first needed: a base's own often never is."""

    problem: Problem
    study: Study
    start: Array | None
    intercept: InterceptPenalty | None = None
    #: Shared by the fits of several targets to one X: least squares' Hessian does not involve y.
    memo: dict[Any, Any] = field(default_factory=dict)
    _own_memo: dict[str, Array] = field(default_factory=dict, init=False)

    @property
    def first_guess(self) -> Array | None:
        """The `start`, in the family's coordinates."""
        if self.start is None or not self.problem.family.shape:
            return self.start
        return self.problem.family.contrasts.T @ self.start

    @cached_property
    def optimum(self) -> Optimum:
        problem, intercept = self.problem, self.intercept
        if intercept is None:
            if not problem.family.is_least_squares or self.is_sparse:
                return minimise(problem, self.start)
            if (key := problem.l2.tobytes()) in self.memo:
                return with_same_hessian(problem, *self.memo[key])
            found = minimise(problem, self.start)
            self.memo[key] = found, _root(found)
            return found
        # A penalised intercept is one more column, of a model that has no free one.
        augmented = replace(
            problem,
            family=problem.family.with_intercept(False),
            X=with_ones(problem.X, intercept.origin),
            l2=np.append(problem.l2, intercept.l2),
            l1=np.append(problem.l1, intercept.l1),
        )
        optimum = minimise(augmented)
        coef = optimum.point.coef[:-1]
        level = optimum.point.coef[-1:] - intercept.origin @ coef
        point = optimum.point._replace(coef=coef, eta=optimum.point.eta - level, nuisance=level)
        return optimum._replace(point=point)

    @property
    def point(self) -> Point:
        return self.optimum.point

    def approached(self, max_iter: int, limit: int) -> Approach:
        """Return the optimum if it is at hand, and else search for it without a Hessian.

        The search takes at most `max_iter` Newton steps, of `limit` products with X each. It is
        not for an L1 penalty, or one on the intercept.
        """
        problem, start = self.problem, np.asarray(self.first_guess)
        if (
            "optimum" in vars(self)
            or self.is_sparse
            or self.intercept is not None
            or not start.size
        ):
            return Approach(self.point, self.optimum.n_iter, self.optimum.converged)
        with np.errstate(all="ignore"):  # A start that overflows is judged by its objective.
            return approach(
                problem, problem.at(start, problem.null_nuisance), max_iter, 5e-4, limit
            )

    @property
    def base_coef(self) -> Array:
        """The optimum's coefficients, in the coordinates of `start`."""
        return self.problem.family.to_base(self.point.coef)

    @property
    def is_sparse(self) -> bool:
        return bool(self.problem.l1.any())

    @property
    def has_level(self) -> bool:
        """Whether the nuisance parameters are free to absorb a constant."""
        return self.problem.family.fit_intercept and self.intercept is None

    @cached_property
    def root(self) -> Array:
        """R with R'R the inverse of the penalised Hessian, in the optimum's basis."""
        optimum, key = self.optimum, self.problem.l2.tobytes()
        return self.memo[key][1] if key in self.memo and not self.is_sparse else _root(optimum)

    @cached_property
    def df(self) -> float:
        """The degrees of freedom that the fit spends, with the intercept."""
        root, l2 = self.root, self.optimum.l2
        if l2.all():
            return float(self.has_level + len(root) - np.einsum("ij,ij->j", root, root) @ l2)
        # Unpenalised columns may be dependent, which this slower form allows for.
        return float(self.has_level + np.vdot(root @ self.optimum.information, root))

    @property
    def spent(self) -> Any:
        """`df` as `tau` takes it."""
        return self.df

    def information_root(self, columns: Array) -> Array:
        """Return R with R'R the inverse of the unpenalised Hessian of these columns."""
        memo = self.memo if self.problem.family.is_least_squares else self._own_memo
        if "information" not in memo:
            memo["information"] = self._information_root(columns)
        return memo["information"]

    def _information_root(self, columns: Array) -> Array:
        if self.optimum.basis is self.problem.X:
            information, p = self.optimum.information, self.problem.X.shape[1]
            if len(columns) < p:
                index = np.flatnonzero(self.problem.each(np.isin(np.arange(p), columns)))
                information = information[np.ix_(index, index)]
            return inverse_root(information).astype(float, copy=False)
        return inverse_root(self.problem.information(self.point, self.problem.X[:, columns]))

    @cached_property
    def curvature(self) -> Array:
        """The curvature of each observation's weighted loss."""
        family = self.problem.family
        return self.study.weights * family.net_curvature(self.problem.y, self.point.terms)

    @property
    def eigen_curvature(self) -> Array:
        """Its eigenvalues, a line for each predictor."""
        return self.curvature[None]

    def tau(self, df: Any) -> Any:
        """Return a row's pull on its own predictor, in a fit with these degrees of freedom."""
        return solve_tau(self.curvature, self.study.free_counts, df)

    def influence(self) -> Influence:
        """Return what leaving rows out needs. It is three times the size of X."""
        whitened = self.optimum.basis @ self.root.T.astype(float, copy=False)
        return Influence.of(self.problem, self.point, whitened, self.has_level)

    def cluster_shifts(self, with_level: bool) -> tuple[Array, Array]:
        """Return how far each row's cluster moves its predictor, and the clusters' leverages."""
        influence = self.influence()
        influence.rows[:, len(self.root) :] *= with_level
        shift, leverage = cluster_shifts(self.problem, self.point, influence, self.study)
        return shift, leverage[None]

    def held_out(self) -> Array:
        """Return each row's predictor from the fit without it, or without its cluster."""
        if self.study.clusters is not None:
            return self.point.eta - self.cluster_shifts(True)[0]
        tau = self.tau(self.df)
        return leave_one_out(self.problem, self.point, self.influence(), self.study, tau)

    def with_penalty(self, l2: Array, l1: Array) -> "Fit":
        """Return the fit under another penalty. A pure ridge spares the intercept."""
        is_same = np.allclose(l2, self.problem.l2, 1e-12, 0) and np.array_equal(l1, self.problem.l1)
        if is_same and (self.intercept is None or l1.any()):
            return self
        return replace(self, problem=replace(self.problem, l2=l2, l1=l1), intercept=None)
