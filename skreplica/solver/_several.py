"""A fit with several predictors for each row. What was a number for a row is now a matrix."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from skreplica._arrays import Array, blocks, mean_eigenvalue
from skreplica._linalg import apply_to_grams, inverse_root, symmetric_power
from skreplica.inputs._study import Study
from skreplica.solver._fit import Fit
from skreplica.solver._leave_one_out import damped_sums, solve_tau, without_own
from skreplica.solver._newton import Optimum, minimise


class SeveralFit(Fit):
    """Its `start` is in the base's own coordinates, because those are where an L1 penalty acts."""

    @cached_property
    def optimum(self) -> Optimum:
        if self.is_sparse:
            return self._lasso[0]
        return minimise(self.problem, self.first_guess)

    @cached_property
    def _lasso(self) -> tuple[Optimum, Array]:
        """Minimise over the positive and the negative parts of the base's coefficients."""
        problem, C = self.problem, self.problem.family.contrasts
        smooth = replace(problem, l2=0 * problem.l2, l1=0 * problem.l1)
        point = smooth.at(np.asarray(self.first_guess), problem.null_nuisance)

        def cost(parts: Array) -> tuple[float, Array]:
            nonlocal point
            up, down = parts.reshape(2, len(C), -1)
            point = smooth.at(C.T @ (coef := up - down), point.nuisance)
            slope = problem.l2 * coef - C @ smooth.descent(point)
            penalty = np.sum(coef**2 @ problem.l2 / 2 + (up + down) @ problem.l1)
            return point.objective + penalty, np.ravel([problem.l1 + slope, problem.l1 - slope])

        start = np.maximum(np.multiply.outer([1, -1], np.asarray(self.start)), 0).ravel()
        options = {"ftol": 1e-14, "gtol": 1e-7, "maxiter": 3000}
        found = minimize(
            cost, start, jac=True, bounds=Bounds(0), method="L-BFGS-B", options=options
        )
        objective, slopes = cost(found.x)  # Also moves `point` there.
        point = point._replace(objective=objective)
        # At the optimum no part can lower the cost, on the scale of the scores' noise.
        left = np.abs(np.where(found.x > 0, slopes, np.minimum(slopes, 0))).max(initial=0)
        converged = bool(left <= 0.01 * np.sqrt(np.sum(point.terms.score**2 @ problem.weights)))
        is_free = (np.subtract(*found.x.reshape(2, len(C), -1)) != 0) | (problem.l1 == 0)
        basis = problem.X[:, used := is_free.any(axis=0)]
        information, l2 = problem.information(point, basis), problem.each(problem.l2[used])
        return Optimum(point, basis, information, l2, found.nit, converged), is_free[:, used]

    @cached_property
    def root(self) -> Array:
        if not self.is_sparse:
            return super().root
        # The fit is free to move only in the base's coefficients that are not 0.
        (optimum, is_free), C = self._lasso, self.problem.family.contrasts
        own, column = np.nonzero(is_free)
        moves = C[own, :, None] * np.eye(is_free.shape[1])[column, None]
        moves = moves.reshape(len(own), len(optimum.l2))
        hessian = moves @ optimum.information @ moves.T
        return inverse_root(hessian, optimum.l2[column] + 1e-9 * hessian.diagonal()) @ moves

    @cached_property
    def spent(self) -> Any:
        """The trace of ``H^-1 H0`` over columns, which leaves a matrix."""
        (k,), root, optimum = self.problem.family.shape, self.root, self.optimum
        shape = (k, optimum.basis.shape[1])
        total = np.eye(k) * (self.has_level + shape[1] * (not self.is_sparse))
        for part in blocks(*root.shape):
            rows = root[part].astype(float)
            other = rows @ optimum.information if self.is_sparse else -rows * optimum.l2
            rows, other = rows.reshape(len(rows), *shape), other.reshape(len(rows), *shape)
            total += (rows @ other.swapaxes(1, 2)).sum(axis=0)
        return (total + total.T) / 2

    @cached_property
    def df(self) -> float:
        return float(mean_eigenvalue(self.spent))

    @cached_property
    def eigen_curvature(self) -> Array:
        return np.maximum(np.linalg.eigvalsh(np.moveaxis(self.curvature, 2, 0)).T, 0)

    def tau(self, df: Any) -> Any:
        """Return the matrix T with ``T g(T) = df``, from the best multiple of the identity."""
        (k,), counts = self.problem.family.shape, self.study.counts
        df = df if np.ndim(df) else df * np.eye(k)
        tau = solve_tau(self.eigen_curvature.ravel(), np.tile(counts, k), np.trace(df)) * np.eye(k)
        for _ in range(100):
            g, damping = damped_sums(self.curvature, tau, counts)
            # The damping's mean is about the derivative of ``T g`` over g: near Newton's step.
            step = (df @ np.linalg.inv(g) - tau) @ np.linalg.inv(damping / counts.sum()).T
            step = (step + step.T) / 2
            relative = np.abs(np.linalg.eigvals(np.linalg.solve(tau, step))).max()
            tau = tau + step / max(2 * relative, 1)
            if relative < 1e-7:
                break
        return tau

    def unit_steps(
        self, X: Array, root: Array, score: Array, study: Study
    ) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield blocks of clusters, each with the Newton step that its `score` gives without it.

        The rows, the step and the cluster's leverages are in coordinates where the Hessian whose
        inverse has this `root` is the identity. The last ones are the intercepts'.
        """
        problem, point, (k,) = self.problem, self.point, self.problem.family.shape
        anchors, covariance = problem.family.anchors(
            problem.y, problem.weights, point.terms, point.nuisance, X
        )
        origin, level = np.pad(anchors @ root.T, [(0, k - len(anchors)), (0, 0)]), np.zeros((k, k))
        level[: len(anchors)] = symmetric_power(covariance, 0.5) if len(anchors) else level[:0]
        by_column = root.reshape(len(root) * k, X.shape[1])
        counts = np.ones(len(X)) if study.clusters is None else study.counts
        for rows in study.cluster_blocks(k * (len(root) + k)):
            whitened = (X[rows] @ by_column.T).reshape(*rows.shape, len(root), k).swapaxes(2, 3)
            levels = np.broadcast_to(level, (*rows.shape, k, k))
            whitened = np.concatenate([whitened - origin, levels], axis=3)
            curvature = np.moveaxis(self.curvature[..., rows] * counts[rows], [0, 1], [2, 3])
            spectrum, axes = np.linalg.eigh(curvature)
            half = axes * np.sqrt(np.maximum(spectrum, 0))[..., None, :]
            pull = np.einsum("aci,ciar->cr", score[:, rows] * counts[rows], whitened)
            block = (half.swapaxes(2, 3) @ whitened).reshape(len(rows), -1, pull.shape[1])
            yield rows, whitened, *apply_to_grams(without_own, block.swapaxes(1, 2), pull)

    def cluster_shifts(self, with_level: bool) -> tuple[Array, Array]:
        score = self.study.weights * self.point.terms.score
        shift, leverage = np.zeros((2, *score.shape))
        steps = self.unit_steps(self.optimum.basis, self.root, score, self.study)
        for rows, whitened, step, spectrum in steps:
            step[:, len(self.root) :] *= with_level
            shift[:, rows] = np.einsum("ciar,cr->aci", whitened, step)
            padded = np.pad(spectrum, [(0, 0), (0, len(score) * rows.shape[1] - spectrum.shape[1])])
            leverage[:, rows] = np.moveaxis(padded.reshape(*rows.shape, -1), 2, 0).clip(0, 1 - 1e-9)
        return shift, leverage

    def held_out(self) -> Array:
        return self.point.eta - self.cluster_shifts(True)[0]
