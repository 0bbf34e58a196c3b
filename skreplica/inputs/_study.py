"""The design of the study: what is known of each row besides X and y."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_array

from skreplica._arrays import Array
from skreplica.inputs._targets import refuse_durations


@dataclass(frozen=True)
class Study:
    """The rows that count. Every sum over observations takes its weights from here."""

    counts: Array  #: How many observations each row stands for.
    weights: Array  #: What multiplies the loss of each of them, such as a class weight.

    @property
    def n(self) -> float:
        """The number of observations."""
        return float(self.counts.sum())

    @property
    def loss_weights(self) -> Array:
        """What multiplies each row's loss."""
        return self.counts * self.weights

    def mean(self, values: Array) -> Any:
        """Return the mean over observations."""
        return values @ self.counts / self.n

    def centre(self, values: Array) -> Array:
        """Subtract that mean."""
        return values - self.mean(values)


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    """Return a float weight for each row."""
    if sample_weight is None:
        return np.ones(n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    refuse_durations(sample_weight, "sample_weight")
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows.")
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative; row {weights.argmin()} is.")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; at least one must be non-zero.")
    return weights


def drop_unweighted(weights: Array, X: Array, y: Array) -> tuple[Array, Array, Array]:
    """Leave out the rows whose weight is zero."""
    used = weights > 0
    return (weights, X, y) if used.all() else (weights[used], X[used], y[used])


def are_whole(weights: Array) -> bool:
    """Whether the weights are counts."""
    return bool((np.abs(weights - np.round(weights)) < 1e-9).all())


def repeated_rows(weights: Array, consumer: str, advice: str) -> Array | slice:
    """Return an index that repeats each row by its weight, for a `consumer` that takes none."""
    if (weights == 1).all():
        return slice(None)
    if not are_whole(weights):
        raise ValueError(
            f"{consumer} takes no weights, so sample_weight must be whole numbers. {advice}"
        )
    return np.repeat(np.arange(len(weights)), np.round(weights).astype(np.intp))
