"""The one rule that bounds a term's work: each step is paid for before it is taken.

The price is found from the values that the step is given, so it does not matter how the code
spells or computes them.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from .costs import Step, items_in, items_made, sizes

ITEMS, ITEMS_PER_ROW = 1_000_000, 10_000
"""What a term may read and make in all. Each character of its code adds one item for each row."""
LARGEST_SIZE = 10_000
"""The most degrees of freedom, degrees, bins or digits."""


def allowed_items(code: str, rows: int) -> int:
    # Constants are paid for even with no rows.
    return ITEMS + (rows + 1) * (ITEMS_PER_ROW + len(code))


class Allowance:
    """What one run of a term has left to spend.

    `names` has the name in a `Step` of each function that the code can reach, by its `id`.
    """

    def __init__(self, items: float, names: Mapping[int, str], largest: int = LARGEST_SIZE) -> None:
        self._left, self._names, self._largest = items, names, largest

    def take(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        self.pay(self.step(function, arguments, options))
        return function(*arguments, **options)

    def step(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Step:
        name = self._names.get(id(function), "")
        if name == "operator.method":
            return _as_operator(*arguments, options=options)
        if not name and hasattr(function, "__self__"):
            return Step(f".{function.__name__}", (function.__self__, *arguments), options)
        # `compiled` makes a lambda of each comparison.
        is_comparison = getattr(function, "__name__", "") == "<lambda>"
        return Step(name or ("compare" if is_comparison else ""), arguments, options)

    def pay(self, step: Step) -> None:
        for name, size in sizes(step).items():
            if size > self._largest:
                raise ValueError(f"{name} may be at most {self._largest:,}, not {size:,.0f}")
        if self._left < math.inf:
            self.spend(items_in(step.given))
            for items in items_made(step):
                self.spend(items)

    def spend(self, items: float) -> None:
        self._left -= items
        if self._left < 0:
            raise ValueError(
                f"it would make over {ITEMS_PER_ROW:,} numbers or characters for each row. "
                "Compute it as a column of the table instead."
            )


def _as_operator(method: str, *operands: Any, options: dict[str, Any]) -> Step:
    """`x.pow(2)` is `x ** 2`, and `x.rpow(2)` is `2 ** x`."""
    other = operands[1] if len(operands) > 1 else options.get("other")
    pair = (other, operands[0]) if method.startswith("r") else (operands[0], other)
    return Step(f"operator.{method.removeprefix('r')}", pair, {})
