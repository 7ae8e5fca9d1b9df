"""Checks on single arguments, which name the argument in their errors."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import SASError, suggestion


def one_of(name: str, value: Any, allowed: Sequence[str], also: str = "") -> str:
    if isinstance(value, str) and value in allowed:
        return value
    choices = ", ".join(map(repr, allowed)) + (f", or {also}" if also else "")
    hint = suggestion(value, allowed) if isinstance(value, str) else ""
    raise SASError(f"{name} must be one of {choices}, not {value!r}.{hint}")


def column_name(name: str, value: Any) -> None:
    if value is not None and not isinstance(value, str):
        raise SASError(f"{name} must be the name of a column, not {type(value).__name__}.")


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """The value as an int, which the caller must go on with: R passes 4 as the float 4.0."""
    whole = is_real(value) and (isinstance(value, numbers.Integral) or float(value).is_integer())
    if not (whole and least <= int(value) <= most):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise SASError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def between(name: str, value: Any, low: float, high: float) -> float:
    if not (is_real(value) and low < value < high):
        bounds = f"above {low}" if high == math.inf else f"between {low} and {high}"
        raise SASError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)


def generator(random_state: Any) -> np.random.Generator:
    """A generator from a seed, from a generator, or from fresh entropy for None."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(whole_number("random_state", random_state, 0))


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
