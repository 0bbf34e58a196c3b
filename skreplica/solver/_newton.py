"""Newton's method with a line search, for any family, with the nuisance profiled out."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skreplica._arrays import LARGE, Array, blocks, mean_eigenvalue
from skreplica._linalg import (
    cholesky,
    cholesky_solve,
    conjugate_gradients,
    dtype_for,
    rough_product,
)
from skreplica._matrix import column_squares
from skreplica._progress import report
from skreplica.families._base import Family, Terms
from skreplica.solver._kernel import KernelBasis
from skreplica.solver._lasso import lasso_step, working_set

#: With fewer coefficients than this, a Hessian is too cheap to be worth avoiding.
COSTLY_HESSIAN = 200


class Point(NamedTuple):
    """Coefficients, with everything that follows from them."""

    coef: Array
    eta: Array
    nuisance: Array
    terms: Terms
    objective: float


@dataclass(frozen=True)
class Problem:
    """Minimise ``sum(weights * loss) + sum(l2 * coef^2) / 2 + sum(l1 * |coef|)``."""

    family: Family
    X: Array
    y: Any
    weights: Array
    l2: Array
    l1: Array
    #: Whether the Hessian will only be used with its ridge, so that single precision may do.
    is_rough: bool = False

    @property
    def null_nuisance(self) -> Array:
        """The nuisance parameters of the model with no covariates."""
        return self.family.start(self.y, self.weights)

    def predictor(self, coef: Array) -> Array:
        """Return eta, whose last axis runs over rows."""
        return (self.X @ coef.T).T

    def at(self, coef: Array, nuisance: Array) -> Point:
        """Evaluate at `coef`; the search for the nuisance parameters starts from `nuisance`."""
        eta = self.predictor(coef)
        nuisance, terms = self.family.profile(self.y, self.weights, eta, nuisance)
        penalty = (coef**2 @ self.l2 / 2 + np.abs(coef) @ self.l1).sum()
        return Point(coef, eta, nuisance, terms, float(self.weights @ terms.loss + penalty))

    def descent(self, point: Point) -> Array:
        """Return minus the gradient of the objective's smooth part."""
        return (self.weights * point.terms.score) @ self.X - self.l2 * point.coef

    def information(self, point: Point, X: Array, dtype: type = np.float64) -> Array:
        """Return the Hessian of the loss for the columns X, net of the nuisance parameters."""
        gram = self.family.gram(self.weights, point.terms, X, dtype)
        for block in self.family.coupling(self.y, self.weights, point.terms, point.nuisance, X):
            block = block.astype(dtype, copy=False)
            for part in blocks(len(gram), len(gram), at_least=LARGE // 4):
                gram[part] -= block.T[part] @ block
        return gram

    def hessian_product(self, point: Point, X: Array, step: Array) -> Array:
        """Multiply `step` by the penalised Hessian, without forming it, in the precision of X."""
        fit = self.y, self.weights, point.terms, point.nuisance, rough_product(step, X.T)
        return rough_product(self.weights * self.family.curvature_along(*fit), X) + self.l2 * step

    def each(self, values: Array) -> Array:
        """Repeat the columns' `values` for each predictor, in the order of the Hessian."""
        return np.tile(values, self.family.shape or 1)


class Optimum(NamedTuple):
    """Where the solver ended, and the directions in which the fit was free to move."""

    point: Point
    basis: Array  #: X itself, its non-zero columns under L1, or a kernel factor if X is wide.
    information: Array  #: The loss's Hessian in that basis.
    l2: Array  #: The ridge penalty in that basis.
    n_iter: int
    converged: bool
    factor: Array | None = None  #: The Cholesky factor of the penalised Hessian, if at hand.
    kernel: KernelBasis | None = None


def minimise(
    problem: Problem, start: Array | None = None, *, max_iter: int = 100, tol: float = 1e-9
) -> Optimum:
    """Solve `problem`, until a step moves no row's predictor by more than `tol`, relatively."""
    if problem.X.shape[1] <= problem.X.shape[0] or problem.l1.any():
        return _descend(problem, start, max_iter, tol)
    kernel = KernelBasis(problem.X, problem.l2)
    small = replace(problem, X=kernel.matrix, l2=kernel.l2, l1=np.zeros_like(kernel.l2))
    # With a free direction for every row there is no optimum, and more steps only run further.
    is_saturated = np.count_nonzero(kernel.l2 == 0) >= len(problem.X) - 1
    found = _descend(small, None, min(max_iter, 8) if is_saturated else max_iter, tol)
    point = found.point._replace(coef=kernel.expand(found.point.coef))
    return found._replace(point=point, kernel=kernel)


def with_same_hessian(problem: Problem, other: Optimum, root: Array) -> Optimum:
    """Solve least squares with the Hessian of `other`, whose inverse has this `root`."""
    small = replace(problem, X=other.basis, l2=other.l2, l1=0 * other.l2)
    point = small.at(0 * other.l2, problem.null_nuisance)
    for _ in range(3):  # The first step is exact but for rounding.
        step = small.descent(point).astype(root.dtype) @ root.T @ root
        point = small.at(point.coef + step, point.nuisance)
    coef = other.kernel.expand(point.coef) if other.kernel else point.coef
    return other._replace(point=point._replace(coef=coef))


def _descend(problem: Problem, start: Array | None, max_iter: int, tol: float) -> Optimum:
    n_rows, p = problem.X.shape
    null = problem.null_nuisance
    point = problem.at(np.zeros((*problem.family.shape, p)), null)
    if p == 0:
        return Optimum(point, problem.X, np.zeros((0, 0)), problem.l2, 0, True)
    # A start with more non-zeros than rows would make the lasso's working set huge.
    if start is not None and problem.l1.any() and np.count_nonzero(start) > n_rows:
        start = None
    if start is not None and np.isfinite(start).all():
        with np.errstate(all="ignore"):  # A base that diverged loses the comparison.
            warm = problem.at(start, null)
        point = warm if -np.inf < warm.objective < point.objective else point
    return (_sparse_newton if problem.l1.any() else _newton)(problem, point, max_iter, tol)


def _line_search(problem: Problem, point: Point, step: Array, gain: float) -> Point | None:
    """Halve `step` until it earns a share of the `gain` it promised."""
    rounding = 1e-13 * (problem.weights @ np.abs(point.terms.loss) + abs(point.objective))
    for _ in range(40):
        with np.errstate(all="ignore"):  # A step that overshoots fails the comparison.
            trial = problem.at(point.coef + step, point.nuisance)
        if -np.inf < trial.objective <= point.objective - 1e-4 * gain + rounding:
            return trial
        step, gain = step / 2, gain / 2
    return None


def _relative_move(point: Point, move: Array) -> float:
    scale = abs(point.eta).max() + abs(point.nuisance).max() + abs(point.terms.score).max()
    return float(np.abs(move).max(initial=0) / max(scale, 1e-300))


def _is_running_away(problem: Problem, gain: float, move: Array) -> bool:
    """Whether long steps have stopped lowering the loss, as on the way to infinity."""
    if problem.family.is_least_squares:
        return False
    return bool(gain < 1e-9 * problem.weights.mean() and np.abs(move).max() > 0.1)


class Approach(NamedTuple):
    """Where a search without a Hessian ended."""

    point: Point
    n_iter: int
    converged: bool


def approach(problem: Problem, point: Point, max_iter: int, tol: float, limit: int) -> Approach:
    """Take Newton steps by conjugate gradients, until one needs `limit` products."""
    size, lengths, X = 0.2, column_squares(problem.X) / len(problem.X), problem.X
    # Each step needs two digits only. A rough search is too short to repay the copy.
    if len(lengths) >= LARGE and tol < 1e-3 and isinstance(X, np.ndarray):
        X = X.astype(np.float32)
    for n_iter in range(max_iter):
        descent = problem.descent(point)
        diagonal = lengths * (problem.weights @ mean_eigenvalue(point.terms.curvature)) + problem.l2
        product, accuracy = partial(problem.hessian_product, point, X), np.clip(size, 0.02, 0.2)
        step, count = conjugate_gradients(product, (1 / diagonal).__mul__, descent, accuracy, limit)
        gain, move = float(np.vdot(descent, step)), problem.predictor(step)
        size = _relative_move(point, move)
        if size <= tol / 5 or _is_running_away(problem, gain, move):
            return Approach(point, n_iter, size <= tol)
        if (trial := _line_search(problem, point, step, gain)) is None or count == limit:
            return Approach(trial or point, n_iter + 1, False)
        point = trial
    return Approach(point, max_iter, False)


def _precision(problem: Problem, point: Point) -> type:
    """Return the float type that the Hessian at `point` needs."""
    if not problem.is_rough or point.coef.size < LARGE:
        return np.float64
    curvature = (problem.weights * mean_eigenvalue(point.terms.curvature)).mean()
    over_ridge = curvature * column_squares(problem.X) / (problem.l2 + 1e-300)
    return dtype_for(point.coef.size, over_ridge.max())


def _newton(problem: Problem, point: Point, max_iter: int, tol: float) -> Optimum:
    # The Hessian costs p times a gradient, so it is reused while each step gains this little.
    fast_enough, n_iter, l2 = min(2e-4 * point.coef.size, 0.05), 0, problem.each(problem.l2)
    if point.coef.size >= COSTLY_HESSIAN:  # It costs as much as about p / 30 products.
        point, n_iter, _ = approach(problem, point, min(max_iter, 25), tol, point.coef.size // 30)
    while True:
        report(f"Newton step {n_iter + 1}, objective {point.objective:.8g}")
        information = problem.information(point, problem.X, _precision(problem, point))
        factor = cholesky(information, l2)
        move = problem.predictor(cholesky_solve(factor, problem.descent(point)))
        size = _relative_move(point, move)
        moved = point
        if size > tol and n_iter < max_iter:
            moved = chord_steps(problem, point, factor, tol / 5, fast_enough)
        if moved is point:
            # Rounding can stall the line search just short of `tol`.
            converged = size <= (max(tol, 1e-6) if n_iter < max_iter else tol)
            return Optimum(point, problem.X, information, l2, n_iter, converged, factor)
        point, n_iter = moved, n_iter + 1
        del information, factor


def chord_steps(problem: Problem, point: Point, factor: Array, tol: float, rate: float) -> Point:
    """Step with one Cholesky `factor` while each gain is below `rate` times the last."""
    limit = np.inf
    while True:
        descent = problem.descent(point)
        step = cholesky_solve(factor, descent)
        gain, move = float(np.vdot(descent, step)), problem.predictor(step)
        if gain >= limit or _relative_move(point, move) <= tol:
            return point
        if _is_running_away(problem, gain, move):
            return point
        if (trial := _line_search(problem, point, step, gain)) is None:
            return point
        point, limit = trial, rate * gain


def _sparse_newton(problem: Problem, point: Point, max_iter: int, tol: float) -> Optimum:
    """Proximal Newton steps on a working set of columns."""
    n_iter, converged = 0, False
    while n_iter < max_iter:
        descent = problem.descent(point)
        work = working_set(point.coef, descent, problem.l1)
        X, coef, l1 = problem.X[:, work], point.coef[work], problem.l1[work]
        hessian = problem.information(point, X) + np.diag(problem.l2[work])
        step = np.zeros_like(descent)
        step[work] = lasso_step(hessian, descent[work], l1, coef) - coef
        gain = descent @ step - l1 @ (np.abs(coef + step[work]) - np.abs(coef))
        move = X @ step[work]
        converged = _relative_move(point, move) <= tol
        if converged or _is_running_away(problem, gain, move):
            break
        trial = _line_search(problem, point, step, gain)
        if trial is None:
            converged = _relative_move(point, move) <= 1e-6
            break
        point, n_iter = trial, n_iter + 1
    free = (point.coef != 0) | (problem.l1 == 0)
    basis = problem.X[:, free]
    information = problem.information(point, basis)
    return Optimum(point, basis, information, problem.l2[free], n_iter, converged)
