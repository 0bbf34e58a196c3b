"""The paper's figures for linear regression.

Its prior strength eta multiplies the fitted noise variance, so the ridge penalty over n is
2 eta zeta noise^2, with the noise that the theory predicts for that same penalty.
"""

from functools import cache

from _figures import Setting, draw_settings
from scipy.optimize import fixed_point
from sklearn.linear_model import Ridge

from skreplica.theory import solve


def setting(eta, correlation, noise_sd):
    def simulate(X, predictor, lam, rng):
        return Ridge(lam).fit(X, rng.normal(predictor, noise_sd))

    @cache
    def penalty(zeta):
        question = {
            "zeta": zeta,
            "signal_sd": 2,
            "noise_sd": noise_sd,
            "spectrum": [1 - correlation, 1 + correlation],
        }

        def implied(value):
            return 2 * eta * zeta * solve("linear", penalty=float(value), **question).noise_sd ** 2

        return float(fixed_point(implied, 0.0, xtol=1e-4, method="iteration"))

    title = f"eta {eta}, correlation {correlation}, noise {noise_sd}"
    return Setting(title, "linear", 2, simulate, penalty, correlation, 0.8, {"noise_sd": noise_sd})


draw_settings(
    [setting(0.01, 0, 0.1), setting(0.01, 0, 0.5), setting(0.1, 0.75, 0.5)], "paper_linear.png"
)
