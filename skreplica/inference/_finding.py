"""A doubt about a result, in words."""

from typing import NamedTuple

from skreplica._arrays import Array
from skreplica.exceptions import OutsideTheoryWarning

#: Below this p / n the correction is too small for its assumptions to matter.
SLIGHT_RATIO = 0.02


class Finding(NamedTuple):
    """A note for `summary()` and, unless `message` is empty, a warning."""

    note: str
    message: str = ""
    category: type[Warning] = OutsideTheoryWarning
    columns: Array | None = None  #: The columns that it concerns; None for the whole fit.
