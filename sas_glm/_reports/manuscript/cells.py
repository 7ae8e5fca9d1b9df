"""An estimate and its interval as text."""

import math

REFERENCE, NOT_ESTIMABLE = "Reference", "Not estimable"
MOST_DIGITS = 12
_HUGE_RATIO = 1e5


def cell_text(numbers: list[float], digits: int, is_ratio: bool) -> str:
    """`1.70 (1.41 to 2.05)`, with more decimals where rounding would leave nothing to read."""
    if not all(map(math.isfinite, numbers)):
        return NOT_ESTIMABLE
    estimate, lower, upper = texts = [_rounded(x, digits, is_ratio) for x in numbers]
    # 1.00 (1.00 to 1.01) shows neither the effect's size nor whether there is one.
    at_no_effect = [float(text) for text in texts].count(1 if is_ratio else 0)
    if lower == upper or at_no_effect > 1:
        distinct = len(set(numbers))  # A prevalence of zero is the end of its own interval.
        finer = ([_rounded(x, n, is_ratio) for x in numbers] for n in range(digits, MOST_DIGITS))
        estimate, lower, upper = next(
            (found for found in finer if len(set(found)) == distinct), texts
        )
    return f"{estimate} ({lower} to {upper})"


def _rounded(number: float, places: int, is_ratio: bool) -> str:
    text = f"{number:z.{places}f}"
    # No ratio is zero, and separation can give one of three hundred digits.
    if is_ratio and not 0 < float(text) < _HUGE_RATIO:
        return f"{number:.{max(places, 1)}g}"
    return text
