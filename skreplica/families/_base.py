"""The interface through which the solver, the correction and the theory see a likelihood."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from skreplica._arrays import Array
from skreplica._linalg import weighted_gram
from skreplica.inputs._study import Study

Rows: TypeAlias = tuple[Array, ...]
#: The standard deviation of a predictor's error: one for all rows, or one for each.
Spread: TypeAlias = float | Array


class Terms(NamedTuple):
    """A loss and its derivatives in the linear predictor, element by element.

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

    #: Step in eta at which the trapezoid rule integrates the likelihood to about 1e-8.
    resolution = 0.5
    #: Whether the outcome has a noise level of its own, and the loss is quadratic.
    is_least_squares = False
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

    def proximal_start(self, rows: Rows, centre: Array) -> tuple[Array, Array]:
        """Return a first guess for `proximal`, and a lower bound on its answer."""
        return centre, np.full_like(centre, -np.inf)

    def proximal(self, rows: Rows, centre: Array, tau: Spread) -> Array:
        """Solve ``xi = centre + tau * score(xi)`` by Newton's method inside a bracket."""
        xi, low = self.proximal_start(rows, centre)
        high, last = np.full_like(xi, np.inf), np.full_like(xi, np.inf)
        for _ in range(200):
            terms = self.terms(rows, xi)
            gap = centre + tau * terms.score - xi
            step = gap / (1 + tau * terms.curvature)
            size = np.abs(step)
            moving = size > 1e-8 * (1 + np.abs(xi))
            if not moving.any():
                return xi + step
            # The gap falls at least as fast as xi rises, so the root is within one gap.
            low = np.maximum(low, xi + np.minimum(gap, 0))
            high = np.minimum(high, xi + np.maximum(gap, 0))
            target = xi + step
            stray = moving & ((target < low) | (target > high) | (size > 0.7 * last))
            target = np.where(stray, (low + high) / 2, target)
            xi, last = target, np.abs(target - xi)
        return xi

    def fit_nuisance(
        self,
        evaluate: Callable[[Rows], Terms],
        y: Any,
        weights: Array,
        nuisance: Array,
        *,
        tau: float = 0.0,
        tol: float = 1e-10,
    ) -> tuple[Array, Terms]:
        """Minimise the weighted sum of ``evaluate(rows).loss`` over the nuisance parameters."""
        terms = evaluate(self.rows(y, nuisance))
        loss = weights @ terms.loss + self.nuisance_loss(nuisance)
        for _ in range(200):
            step = self.nuisance_step(y, weights, terms, nuisance, tau)
            size, scale = np.abs(step).max(), 1 + np.abs(nuisance).max()
            if not size > tol * scale:
                break
            if size > 4 * scale and not self.is_least_squares:
                step = step * (4 * scale / size)
            for halvings in range(30):  # noqa: B007
                trial = evaluate(self.rows(y, nuisance + step))
                trial_loss = weights @ trial.loss + self.nuisance_loss(nuisance + step)
                if trial_loss <= loss + 1e-7 * abs(loss):  # Room for quadrature error.
                    break
                step = step / 2
            else:
                break
            if halvings and trial_loss >= loss:
                break  # Rounding has taken over, as it does once the classes are separated.
            nuisance, terms, loss = nuisance + step, trial, trial_loss
        return nuisance, terms


class Family(Likelihood):
    """A likelihood that can be fitted to data."""

    #: Whether the outcome's variance is free. Its likelihood would then take noise for signal, so
    #: the family has `score_overlap` and `true_nuisance` in closed form instead.
    has_dispersion = False
    #: The outcome's own loss is this many times ours, which does not depend on its unit.
    loss_unit = 1.0
    #: Whether the total curvature falls towards 0 as the fit improves, as it does for classes.
    flattens = False
    #: Whether the nuisance parameters can absorb a constant added to eta.
    fit_intercept = True
    #: Whether its predictions are judged by the score alone, which must then allow for its error.
    predicts_by_score = False
    #: That of one row's predictor, and so the leading axes of the coefficients.
    shape: tuple[int, ...] = ()
    #: With several predictors, the matrix that takes them to the base's own.
    contrasts: Array = np.ones((1, 1))

    def with_intercept(self, fit_intercept: bool) -> Self:
        """Return a copy whose intercept is free or fixed."""
        other = copy.copy(self)
        other.fit_intercept = fit_intercept
        return other

    def with_offset(self, offset: Array | None) -> Self:
        """Return a copy for rows that have this offset."""
        if offset is not None and offset.ndim > 1:
            raise ValueError(f"offset has shape {offset.shape}, but must have one number a row.")
        other = copy.copy(self)
        other.offset = 0.0 if offset is None else offset
        return other

    def for_study(self, study: Study) -> Self:
        """Return a copy for the rows of this study."""
        return self.with_offset(study.offset)

    def compared_rows(self, y: Any) -> Array | None:
        """Return labels of sets of rows that the loss compares only among themselves, if any."""
        return None

    def prepare(self, y: Array, study: Study) -> Any:
        """Return the outcome in the form that the other methods take as `y`."""
        return y

    @abstractmethod
    def start(self, y: Any, weights: Array) -> Array:
        """Return the nuisance parameters of the model with no covariates."""

    @abstractmethod
    def coupling(
        self, y: Any, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> Iterator[Array]:
        """Yield blocks C such that profiling out the nuisance lowers X's Hessian by each C'C."""

    @abstractmethod
    def as_population(self, y: Any, counts: Array, nuisance: Array, noise: float) -> dict[str, Any]:
        """Return the arguments of `skreplica.theory.solve` for this true model."""

    @abstractmethod
    def sample(
        self, y: Any, eta: Array, nuisance: Array, chance: Array, rng: np.random.Generator
    ) -> Array:
        """Draw outcomes for the rows of `y`; a row's score rises with its uniform `chance`."""

    @abstractmethod
    def deviance(self, y: Any, weights: Array, eta: Array, nuisance: Array, sd: Spread) -> Array:
        """Return each row's deviance for predictions averaged over ``Normal(eta, sd^2)``."""

    def score_overlap(self, rows: Rows, cavity: Array, tau: Spread) -> Array:
        """Return how fast each row's expected score rises with its true predictor."""
        raise NotImplementedError

    def true_nuisance(self, y: Any, weights: Array, mean: Array, sd: float) -> Array:
        """Return the nuisance parameters if the true predictor is ``Normal(mean, sd^2)``."""
        raise NotImplementedError

    def noise_level(self, y: Any, weights: Array, mean: Array, sd: float, noise: float) -> float:
        """Return the outcome's own, given a true predictor ``Normal(mean, sd^2)`` and z's noise."""
        return noise

    def with_noise(self, level: float) -> Self:
        """Return the family that draws outcomes with this noise level, if it has one."""
        return self

    def profile(self, y: Any, weights: Array, eta: Array, start: Array) -> tuple[Array, Terms]:
        """Return the best nuisance parameters for a fixed eta, and the terms there."""
        return self.fit_nuisance(lambda rows: self.terms(rows, eta), y, weights, start)

    def gram(self, weights: Array, terms: Terms, X: Array, dtype: type) -> Array:
        """Return the Hessian for the columns X, with the nuisance parameters held fixed."""
        return weighted_gram(X, weights * terms.curvature, dtype)

    def curvature_along(
        self, y: Any, weights: Array, terms: Terms, nuisance: Array, move: Array
    ) -> Array:
        """Return how fast the scores fall as the predictor moves, and the nuisance follows."""
        return self.row_influence(y, weights, terms, nuisance, move[:, None])[1][:, 0]

    def net_curvature(self, y: Any, terms: Terms) -> Array:
        """Return each row's curvature, net of any nuisance parameters that few rows share."""
        return terms.curvature

    def level_influence(self, y: Any, weights: Array, terms: Terms) -> Array:
        """Return how far each row moves each level, for a unit of weight and fixed coefficients."""
        return np.zeros((len(weights), 0))

    def anchors(
        self, y: Any, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> tuple[Array, Array]:
        """Return, for each intercept-like parameter, a row; and their classical covariance.

        At that row the estimated predictor is uncorrelated with the coefficients, and has
        that covariance. A family with no such parameter returns none.
        """
        return X[:0], np.zeros((0, 0))

    def row_influence(
        self, y: Any, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> tuple[Array, Array]:
        """Return each row's share of the profile gradient, and its curvature-weighted direction.

        Both are net of what the nuisance parameters absorb. With none, they are X times the
        score, and X times the curvature. Only families with one predictor have this.
        """
        raise NotImplementedError

    @property
    def theory_unit(self) -> float:
        """The factor that takes our loss to that of the family in `skreplica.theory`."""
        return 1.0

    def to_base(self, values: Array) -> Array:
        """Turn several predictors' coefficients or levels into the base's own."""
        return self.contrasts @ values if self.shape else values

    def shifted(self, nuisance: Array, change: Any) -> Array:
        """Return the nuisance parameters that add `change` to every predictor."""
        return nuisance + change

    def levels(self, nuisance: Array) -> Array:
        """Return what each intercept-like parameter adds to the predictor."""
        return np.zeros(0)

    def closed_marginal(self, rows: Rows, mean: Array, sd: Spread, power: Spread) -> Terms | None:
        """Return `marginal_terms`, if they need no quadrature."""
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
    #: The size of a change in eta that makes a difference to the outcome.
    unit = 1.0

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
