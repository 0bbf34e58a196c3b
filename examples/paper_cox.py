"""The same figures for Cox regression with censoring, which the paper leaves to future work."""

import matplotlib.pyplot as plt
import numpy as np
from _figures import Setting, draw_histogram, draw_points, draw_settings

from skreplica import CoxPH


def setting(eta, correlation):
    def simulate(X, predictor, lam, rng):
        # The true cumulative hazard is t. With equal rates, half of the rows are censored.
        failure, censoring = rng.exponential(np.exp(-predictor)), rng.exponential(size=len(X))
        return CoxPH(lam).fit(X, np.c_[failure <= censoring, np.minimum(failure, censoring)])

    title, largest = f"eta {eta}, correlation {correlation}, half censored", 0.9 if eta else 0.4
    return Setting(
        title,
        "cox",
        1,
        simulate,
        lambda zeta: 2 * eta * zeta,
        correlation,
        largest,
        {"censoring": 0.5},
    )


draw_settings([setting(0, 0), setting(0.1, 0), setting(0.025, 0.75)], "paper_cox.png")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
times = np.geomspace(0.02, 2, 50)
for zeta, colour in [(0.2, "C0"), (0.4, "C3")]:
    solution, _, pairs = setting(0, 0).fits(zeta, 40)
    left.plot(np.log(times), np.log(solution.baseline_hazard(times)), colour, label=f"p/n = {zeta}")
    for time in times[::7]:
        draw_points(
            left,
            np.log(time),
            [np.log(model.cum_baseline_hazard_(time)) for _, model in pairs],
            colour,
        )
left.plot(np.log(times), np.log(times), color="0.5", linestyle="--", label="truth")
left.set(xlabel="Log of the true cumulative hazard", ylabel="Log of the fitted one, no penalty")
left.legend()
draw_histogram(right, setting(0.025, 0.75), 0.5)
figure.savefig("paper_cox_nuisance.png", dpi=80)
