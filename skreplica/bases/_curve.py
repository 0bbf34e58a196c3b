"""A curve over time. It has a module of its own so that scikit-survival is imported late."""

from typing import Any

import numpy as np
from sksurv.functions import StepFunction


class Curve(StepFunction):
    """A step function that keeps the value `start` until its first time."""

    def __init__(self, x: Any, y: Any, start: float) -> None:
        super().__init__(x, y)
        self.start = start

    def __call__(self, x: Any) -> Any:
        values = super().__call__(x)
        is_early = np.reshape(np.asarray(x) < self.x[0], np.shape(values))
        return np.where(is_early, self.a * self.start + self.b, values)[()]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, StepFunction):
            return bool(StepFunction(self.x, self.y, a=self.a, b=self.b) == other)
        return False
