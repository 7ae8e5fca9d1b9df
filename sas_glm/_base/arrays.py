"""Arrays, and the sums that a pass over the rows returns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Sums = dict[Any, Any]
"""Values that support `+=`, under keys that need not occur in every block."""


def add_up(parts: Iterable[Sums], into: Sums | None = None) -> Sums:
    """Add sums key by key, in double precision, using up the parts and their values."""
    total = {} if into is None else into
    for part in parts:
        while part:
            key, value = part.popitem()
            if key in total:
                total[key] += value
            else:
                single = getattr(value, "dtype", None) == np.float32
                total[key] = value.astype(float) if single else value
    return total
