"""The paper's figures for logistic regression.

Its model uses tanh, so its S = 1 is a signal_sd of 2 here, its intercept 0.25 is 0.5, and its
prior strength eta is a ridge penalty over n of eta zeta / 2.
"""

import matplotlib.pyplot as plt
from _figures import Setting, draw_histogram, draw_points, draw_settings
from sklearn.linear_model import LogisticRegression


def setting(eta, correlation=0.0, intercept=0.0):
    def simulate(X, predictor, lam, rng):
        y = predictor + intercept + rng.logistic(size=len(X)) > 0
        return LogisticRegression(C=1 / max(lam, 1e-8), solver="newton-cholesky", tol=1e-8).fit(
            X, y
        )

    title, largest = f"eta {eta}, correlation {correlation}", 0.9 if eta else 0.24
    return Setting(
        title,
        "logistic",
        2,
        simulate,
        lambda zeta: eta * zeta / 2,
        correlation,
        largest,
        {"intercept": intercept},
    )


draw_settings([setting(0), setting(0.05), setting(0.01, 0.75)], "paper_logistic.png")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for eta, colour in [(0, "C0"), (0.025, "C3"), (0.05, "C2")]:
    imbalanced = setting(eta, intercept=0.5)
    left.plot(
        *zip(*((s.zeta, s.intercept) for s in imbalanced.line()), strict=True),
        colour,
        label=f"eta {eta}",
    )
    for zeta in imbalanced.points():
        draw_points(
            left, zeta, [model.intercept_ for _, model in imbalanced.fits(zeta, 60)[2]], colour
        )
left.axhline(0.5, color="0.5", linestyle="--", label="truth")
left.set(xlabel="p / n", ylabel="Fitted intercept")
left.legend()
draw_histogram(right, setting(0.01, 0.75), 0.5)
figure.savefig("paper_logistic_nuisance.png", dpi=80)
