"""The priors behind the MSE-optimal coefficients. Each has ``shrink(...) -> Shrunk``."""
