"""A column's values as they are stored, cleared of the marks that other software leaves."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError
from .levels import Level, as_level

XPORT_ZERO = 16.0**-65
"""What pandas makes of a zero in a SAS transport file."""
R_MISSING_INTEGER = -(2**31)
"""What reticulate makes of an NA among R's integers."""


class MaybeNull(str):
    """A folder's "NULL", which DuckDB writes for a gap. It is one unless it is a known level."""


def has_r_gaps(values: Array) -> bool:
    """Whether an array is of integers among which R left a mark for a missing one."""
    if values.dtype.kind != "i" or values.dtype.itemsize < 4:
        return False
    return bool(values.min(initial=0) <= R_MISSING_INTEGER and R_MISSING_INTEGER in values)


def category_order(values: Any) -> tuple[Level, ...] | None:
    return tuple(map(as_level, values.categories)) if getattr(values, "ordered", False) else None


def distinct_values(values: Any) -> tuple[Array, list[Any]]:
    """Codes (−1 for a gap) and distinct values, with bytes decoded and None for blank text."""
    if isinstance(values.dtype, pd.SparseDtype):
        values = np.asarray(values, dtype=object)
    elif isinstance(values, np.ndarray) and values.dtype.kind in "US":
        values = values.astype(object)
    try:
        codes, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        as_text = np.array([str(v) for v in values], dtype=object)
        as_text[np.asarray(pd.isna(values))] = None
        codes, distinct = pd.factorize(as_text)
    cleaned = list(map(_cleaned, raw := distinct.tolist()))
    garbled: dict[str, Any] = {}
    for value, text in zip(raw, cleaned, strict=True):
        if isinstance(value, bytes) and text and garbled.setdefault(text, value) != value:
            raise SASError(
                f"The bytes {garbled[text]!r} and {value!r} are not UTF-8, and cannot be told "
                "apart as text. Decode them, as with pd.read_sas(..., encoding='latin1')."
            )
    return codes, cleaned


def _cleaned(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return value if value.strip() else None
    if isinstance(value, float) and value == XPORT_ZERO:
        return 0.0
    if isinstance(value, int) and value == R_MISSING_INTEGER:
        return None
    return None if value != value else value
