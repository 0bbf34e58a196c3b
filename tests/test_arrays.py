"""The faster stand-ins for numpy's functions give what those do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from skreplica import _small_matrices as small
from skreplica._arrays import clamp, largest_size, median


@pytest.mark.parametrize(
    "values", [[2.0], [3, -7, 1], [3, -7, 1, 2], [1, np.nan, -5], [-np.inf, 1]]
)
def test_numbers(values):
    values = np.array(values, float)
    assert_equal(median(values), np.median(values))
    assert_equal(largest_size(values), abs(values).max())
    assert_equal([clamp(each, -2, 2) for each in values], values.clip(-2, 2))


@pytest.mark.parametrize("k", [1, 3])
def test_small_matrices(k):
    root = 2 * np.random.default_rng(0).standard_normal((k, 5))
    matrix, (values, axes) = root @ root.T, small.eigh(root @ root.T)
    assert_allclose(axes * values @ axes.T, matrix)
    assert_allclose(small.inverse(matrix), np.linalg.inv(matrix))
    assert_allclose(small.solve(matrix, root[:, 0]), np.linalg.solve(matrix, root[:, 0]))
    assert small.typical_factor(matrix) == pytest.approx(np.exp(np.log(values).mean()))
    assert np.linalg.norm(small.with_singular_values_up_to_one(matrix), 2) == pytest.approx(1)
    for singular in (small.inverse, lambda zeros: small.solve(zeros, root[:, 0])):
        with pytest.raises(np.linalg.LinAlgError):
            singular(0 * matrix)
