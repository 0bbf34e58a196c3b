"""Array types, and the block and memory arithmetic that keeps large fits small."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_BLOCK_ENTRIES = 2**18
_MIN_BLOCK = 256
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def blocks(length: int, width: int, at_least: int = 0) -> Iterator[slice]:
    """Cut ``range(length)`` into slices that hold about 2 MB at `width` floats an item."""
    size = max(_BLOCK_ENTRIES // max(width, 1), _MIN_BLOCK, at_least)
    return (slice(start, start + size) for start in range(0, length, size))


def weighted_gram(X: Array, weights: Array) -> Array:
    """Return ``X' diag(weights) X`` for non-negative weights, without copying X whole."""
    if X.flags.c_contiguous and (weights == 1).all():
        return X.T @ X
    gram: Any = 0.0
    root = np.sqrt(weights)
    # Each block also costs a pass over the result, so it should be far taller than wide.
    for part in blocks(len(X), X.shape[1], at_least=8 * X.shape[1]):
        scaled = X[part] * root[part, None]
        product = scaled.T @ scaled
        product += gram
        gram = product
    return gram


def _memory_bytes() -> float:
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return np.inf  # Windows has no sysconf, and refuses an allocation that does not fit.
    try:
        return min(total, float(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return total


def require_memory(n_floats: float, what: str, advice: str) -> None:
    """Raise MemoryError, before anything is allocated, if `n_floats` cannot fit."""
    needed = 8.0 * n_floats
    if needed > 2**27 and needed > (present := _memory_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and this machine has "
            f"{present / 2**30:,.1f} GiB. {advice}"
        )
