"""The solver reaches one optimum from any start."""

import pytest

from tests.simulate import WRAPPERS, assert_same_fit, base, draw, fit


@pytest.mark.parametrize("lam", [0, 1])
def test_many_columns_reach_the_same_optimum_from_a_rough_and_an_exact_base(lam):
    X, y, *_ = draw("logistic", 1000, 200, design="ar")
    exact = base("logistic", lam, 1000).set_params(solver="newton-cholesky", tol=1e-12)
    assert_same_fit(fit("logistic", X, y, lam), WRAPPERS["logistic"](exact).fit(X, y), rtol=1e-7)
