"""The loss of one row: what the solver, the correction and the theory all start from."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skreplica._arrays import Array

#: The constants of each row's loss, such as its outcome and the intercept.
Rows: TypeAlias = tuple[Array, ...]
#: The standard deviation of a predictor's error: one for all rows, or one for each.
Spread: TypeAlias = float | Array


class Terms(NamedTuple):
    """Each row's loss, minus its derivative in the predictor, and its second derivative.

    `extra` holds whatever else the family's nuisance update needs. When the predictor is
    integrated out, each entry of `extra` is replaced by its posterior mean.
    """

    loss: Array
    score: Array
    curvature: Array
    extra: tuple[Array, ...] = ()


class Likelihood(ABC):
    """A loss that is convex in the predictor ``eta = x.beta``, with nuisance parameters.

    The nuisance parameters (an intercept, thresholds or a baseline hazard) are one array.
    """

    #: Step in eta, in `unit`s, at which the trapezoid rule integrates the likelihood to about 1e-8.
    resolution = 0.5
    #: The size of a change in eta that makes a difference to the outcome.
    unit = 1.0
    #: Whether the loss is that of least squares, for which many steps have a closed form.
    is_quadratic = False
    #: What is added to each row's predictor. `rows` includes it, so eta never does.
    offset: Array | float = 0.0

    @abstractmethod
    def rows(self, y: Any, nuisance: Array) -> Rows:
        """Return the constants that each row's loss depends on, apart from eta."""

    @abstractmethod
    def terms(self, rows: Rows, eta: Array) -> Terms:
        """Evaluate the loss. The last axis of `eta` runs over rows."""

    @abstractmethod
    def nuisance_step(
        self, y: Any, weights: Array, terms: Terms, nuisance: Array, tau: float = 0.0
    ) -> Array:
        """Return a change of `nuisance` that lowers the weighted loss.

        With ``tau > 0``, eta is a proximal point that moves with the nuisance parameters.
        """

    def nuisance_loss(self, nuisance: Array) -> float:
        """Return the part of the total loss that belongs to no row."""
        return 0.0

    def proximal(self, rows: Rows, centre: Array, tau: Spread) -> Array:
        """Solve ``xi = centre + tau * score(xi)``: where a row moves the predictor `centre`."""
        return bracketed_proximal(self, rows, centre, tau, centre, -np.inf)

    def closed_marginal(self, rows: Rows, mean: Array, sd: Spread, power: Spread) -> Terms | None:
        """Return `marginal_terms`, if there is a faster way than its own."""
        return None

    def posterior_shape(
        self, rows: Rows, mean: Array, sd: Spread, power: Spread
    ) -> tuple[Array, Array] | None:
        """Return each row's posterior mode and width, if they can be far from the prior's."""
        return None


class Population(Likelihood):
    """A likelihood whose outcomes can be enumerated, as the theory needs."""

    #: How closely the nuisance equations can be solved on that enumeration.
    tolerance = 1e-11

    @abstractmethod
    def outcomes(self, eta: Array, nuisance: Array) -> tuple[Array, Array]:
        """Return quadrature nodes for the outcome, and their probabilities given each eta.

        The probabilities have shape (n_nodes, n_eta). The nodes have that shape too, or
        shape (n_nodes,) if they are the same for every eta.
        """

    @abstractmethod
    def flat_range(self, y: Array) -> tuple[Array, Array]:
        """Return where eta may go to infinity at no loss, as indices into rising cut points.

        Each outcome gets a lower and an upper index; -1 stands for no bound.
        """

    @abstractmethod
    def describe(self, nuisance: Array) -> dict[str, Any]:
        """Name the nuisance parameters as `skreplica.theory.Solution` does."""


def bracketed_proximal(
    likelihood: Likelihood, rows: Rows, centre: Array, tau: Spread, xi: Array, low: Spread
) -> Array:
    """Find the proximal point by Newton's method from `xi`, given that it lies above `low`."""
    high = last = np.full_like(xi, np.inf)
    for _ in range(200):
        terms = likelihood.terms(rows, xi)
        gap = centre + tau * terms.score - xi
        step = gap / (1 + tau * terms.curvature)
        size = np.abs(step)
        is_moving = size > 1e-8 * (likelihood.unit + np.abs(xi))
        if not is_moving.any():
            return xi + step
        # The gap falls at least as fast as xi rises, so the root is within one gap.
        low = np.maximum(low, xi + np.minimum(gap, 0))
        high = np.minimum(high, xi + np.maximum(gap, 0))
        # Bisect where a step leaves the bracket, or is hardly shorter than the last.
        target = xi + step
        is_poor = is_moving & ((target < low) | (target > high) | (size > 0.7 * last))
        target = np.where(is_poor, (low + high) / 2, target)
        xi, last = target, np.abs(target - xi)
    return xi
