"""The L1-penalised quadratic problem inside a proximal Newton step.

Coordinate descent converges too slowly on correlated columns to settle which coefficients are
zero, and the correction counts them. An active-set method ends on the exact answer.
"""

import numpy as np

from skreplica._arrays import Array


def working_set(coef: Array, descent: Array, l1: Array) -> Array:
    """Return the columns in use, and those that most want to enter."""
    used = (coef != 0) | (l1 == 0)
    excess = np.where(used, 0, np.abs(descent) - l1)
    entering = np.argsort(-excess)[: max(20, used.sum())]
    used[entering[excess[entering] > 0]] = True
    return np.flatnonzero(used)


def lasso_step(hessian: Array, descent: Array, l1: Array, start: Array) -> Array:
    """Minimise ``d'Hd / 2 - descent.d + l1.|start + d|`` and return ``start + d``."""
    # Damping makes dependent columns solvable and leaves the fixed point where it is.
    hessian = hessian + np.diag(1e-10 * np.abs(hessian.diagonal()) + 1e-100)
    coef, sign = start.copy(), np.sign(start)
    active = (start != 0) | (l1 == 0)
    for _ in range(20 * len(coef) + 1):
        pull = descent - hessian @ (coef - start)
        step = np.zeros_like(coef)
        step[active] = np.linalg.solve(hessian[np.ix_(active, active)], (pull - l1 * sign)[active])
        crossing = np.flatnonzero(active & (l1 > 0) & ((coef + step) * sign < 0))
        if len(crossing):
            share = -coef[crossing] / step[crossing]
            coef += share.min() * step
            leaving = crossing[share <= share.min()]
            coef[leaving], active[leaving] = 0.0, False
            continue
        coef += step
        pull -= hessian @ step
        entering = ~active & (np.abs(pull) > l1 * (1 + 1e-9))
        if not entering.any():
            break
        sign[entering], active[entering] = np.sign(pull[entering]), True
    return coef
