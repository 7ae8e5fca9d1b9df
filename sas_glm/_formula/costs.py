"""How many items a step of a term reads and makes, told before the step is taken.

An item is a number, a character, or a cell of a column.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_LISTS = (list, tuple, set, frozenset)
_SIZES = {
    "bs": {"df": 1, "degree": 3},
    **{name: {"df": 1} for name in ("cr", "cs", "cc")},
    "poly": {"degree": 1},
    "pd.cut": {"bins": 1, "precision": 5},
    "round": {"ndigits": 1},
    "np.round": {"decimals": 1},
    ".round": {"decimals": 1},
}
"""The arguments that say how much work to do, with their positions."""
_WIDENING = {"bs", "cr", "cs", "cc", "poly"}
_ROUNDS_TO_SOLVE = 10
"""This allows about a thousand columns, beyond which a natural spline takes seconds a call."""
_BROADCASTING = {"compare", ".between", ".clip", ".eq", ".ne", ".where", "scale", "standardize"}
_FILLING = {".map", ".replace", ".where", ".clip", "pd.cut", "operator.add", "operator.fillna"}
"""These can put a copy of one argument, or of one value in it, on every row."""
_PRODUCTS = {"mul", "multiply"}
_POWERS = {"pow", "power", "left_shift", "square"}


@dataclass(frozen=True)
class Step:
    """One call. A method's name starts with a dot, and its owner is the first argument.

    An operator is named as in `operator.mul`, and any other function as in `KNOWN`.
    """

    name: str
    arguments: Sequence[Any]
    options: Mapping[str, Any]

    @property
    def given(self) -> list[Any]:
        return [*self.arguments, *self.options.values()]

    def argument(self, keyword: str, position: int) -> Any:
        in_place = position < len(self.arguments)
        return self.arguments[position] if in_place else self.options.get(keyword)


def sizes(step: Step) -> dict[str, float]:
    """Its degrees of freedom, degrees, bins or digits, by the argument's name."""
    found = {name: step.argument(name, at) for name, at in _SIZES.get(step.name, {}).items()}
    # An array of no dimensions does for a number.
    found = {k: v[()] if isinstance(v, np.ndarray) else v for k, v in found.items()}
    return {name: abs(float(value)) for name, value in found.items() if isinstance(value, Real)}


def items_in(value: Any) -> int:
    parts = _parts(value)
    if parts is None:
        return _items(value)
    return 1 + sum(_each_size(parts))


def leaves(value: Any) -> Iterator[Any]:
    """A value and all that is nested in it, each as often as it is repeated."""
    pending = [value]
    while pending:
        yield (value := pending.pop())
        pending += _parts(value) or ()


def items_made(step: Step) -> Iterator[float]:
    """The ways in which the result can be much larger than the arguments, with each one's size.

    Later sizes may take work to find, so stop reading at the first that is too large.
    """
    family, _, verb = step.name.rpartition(".")
    if family in ("operator", "np") or step.name in _BROADCASTING:
        # NumPy pads all text to the longest.
        yield _cells(step) * (_longest_text(step.given) if family == "np" else 1)
    if step.name in _FILLING:
        rows = max((len(v) for v in step.given if isinstance(v, pd.Series)), default=0)
        yield rows * max(map(_largest_part, step.given))
    if (dtype := step.argument("dtype", 1) if verb in ("astype", "array") else None) is not None:
        yield _cells(step) * _width(dtype)
    if step.name in _WIDENING:
        columns = max([*sizes(step).values(), items_in(step.argument("knots", 2))])
        # `bs` makes its columns once more for each degree. The others solve for theirs.
        rounds = 1 + sizes(step).get("degree", 3) if step.name == "bs" else _ROUNDS_TO_SOLVE
        yield items_in(step.argument("data", 0)) * columns * rounds
    if family in ("operator", "np") and verb in _PRODUCTS and len(step.arguments) == 2:
        yield _repeated(*step.arguments) + _repeated(*step.arguments[::-1])
    if family in ("operator", "np") and verb in _POWERS:
        yield _digits_of_power(step)
    if step.name == ".replace":
        yield from _replaced(step)


def _parts(value: Any) -> Collection[Any] | None:
    """What a container holds, or None for anything else."""
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.ravel().tolist()
    return value if isinstance(value, _LISTS) else None


def _each_size(parts: Collection[Any]) -> Iterable[int]:
    """`items_in` each part. Lists of thousands of codes are common, and take a short cut."""
    kinds = set(map(type, parts))
    if kinds == {str}:
        return map(max, map(len, parts), repeat(1))
    if kinds <= {int, float, bool} and max(map(abs, parts), default=0) < 2**63:
        return repeat(1, len(parts))
    return map(items_in, parts)


def _largest_part(value: Any) -> int:
    if isinstance(value, np.ndarray | pd.Series):
        return _characters(value)
    parts = _parts(value)
    return _items(value) if parts is None else max(_each_size(parts), default=1)


def _items(value: Any) -> int:
    if isinstance(value, str | bytes):
        return max(len(value), 1)
    if isinstance(value, np.ndarray | pd.Series):
        return value.size * _characters(value)
    return 1 + value.bit_length() // 64 if isinstance(value, int) else 1


def _characters(array: Any) -> int:
    """The length to which NumPy pads each of an array's cells."""
    kind = array.dtype.kind
    is_padded = isinstance(array.dtype, np.dtype) and kind in "USV"
    return max(array.dtype.itemsize // (4 if kind == "U" else 1), 1) if is_padded else 1


def _longest_text(value: Any) -> int:
    if isinstance(value, list | tuple):
        return max(map(_longest_text, value), default=1)
    return _largest_part(value)


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple):
        return (len(value), *(_shape(value[0]) if value else ()))
    return value.shape if isinstance(value, np.ndarray | pd.Series) else ()


def _cells(step: Step) -> int:
    """The cells in the arguments once they are broadcast together."""
    operands = step.given
    if step.name == "np.select":  # It broadcasts what its lists hold.
        operands = [v for o in operands for v in (o if isinstance(o, list | tuple) else [o])]
    longest: dict[int, int] = {}
    for operand in operands:
        for axis, length in enumerate(reversed(_shape(operand))):
            longest[axis] = max(longest.get(axis, 1), length)
    return math.prod(longest.values())


def _width(dtype: Any) -> float:
    """The numbers that a cell of this type has room for."""
    if isinstance(dtype, dict):
        return max(map(_width, dtype.values()), default=1)
    if not isinstance(dtype, str | bytes | list | tuple):
        return 1  # Only a type that is written out can name a width.
    return getattr(pd.api.types.pandas_dtype(dtype), "itemsize", 8) / 8


def _largest_number(value: Any) -> float:
    numbers = leaves(np.asarray(value, dtype=object))
    return max((abs(float(n)) for n in numbers if isinstance(n, Real)), default=0)


def _repeated(value: Any, times: Any) -> float:
    """The items in `value * times`, if that repeats text or lists."""
    if isinstance(value, pd.Series | np.ndarray):
        if value.dtype.kind not in "OUS":
            return 0
        value = [cell for cell in np.ravel(value) if isinstance(cell, (str, bytes, *_LISTS))]
    elif isinstance(times, pd.Series | np.ndarray) and times.ndim and times.dtype.kind != "O":
        return 0  # A list of weights, times a column.
    if not isinstance(value, (str, bytes, *_LISTS)) or not value:
        return 0
    return items_in(value) * _largest_number(times)


def _digits_of_power(step: Step) -> float:
    """Python's own integers, which an array of objects holds, grow without end."""
    base, exponent = [*step.arguments, 2][:2]
    asked = [step.options[key] for key in ("dtype", "signature") if key in step.options]
    as_objects = any("O" in str(kind) or "object" in str(kind) for kind in asked)
    if not (as_objects or any(np.asarray(value).dtype == object for value in (base, exponent))):
        return 0
    whole = [n for n in leaves(np.asarray(base, dtype=object)) if isinstance(n, int)]
    return _cells(step) * max(map(_items, whole), default=0) * _largest_number(exponent)


def _replaced(step: Step) -> Iterator[float]:
    """The characters that each substitution in turn adds to some text."""
    owner = step.arguments[0]
    regex = step.options.get("regex", False)
    cells: Any
    if isinstance(owner, str | bytes):
        cells, old, new = [owner], step.argument("old", 1), step.argument("new", 2)
    elif hasattr(owner, "_orig"):  # A column's `.str`, which has no public way back to the column.
        cells, old, new = owner._orig, step.argument("pat", 1), step.argument("repl", 2)
        regex = step.argument("regex", 6)
    elif regex and isinstance(owner, pd.Series):
        cells, old, new = owner, step.argument("to_replace", 1), step.argument("value", 2)
        old = regex if old is None else old
    else:
        return  # It swaps whole cells.
    flags = (step.argument("flags", 5) or 0) | (step.argument("case", 4) is False and re.IGNORECASE)
    pairs = [(_text(a), _text(b)) for a, b in _pairs(old, new) if isinstance(a, str | bytes)]
    if all(not b or (len(b) <= len(a) and not regex) for a, b in pairs):
        return
    distinct = Counter(_text(cell) for cell in np.asarray(cells, dtype=object))
    for text, rows in distinct.items():
        for before, after in pairs:
            pattern = re.compile(before if regex else re.escape(before), flags)
            # Each backslash may copy a group.
            copies = after.count("\\") if regex else 0
            for match in pattern.finditer(text):
                longest_group = max(end - start for start, end in match.regs)
                yield rows * max(len(after) + copies * longest_group - len(match[0]), 0)
            if len(pairs) > 1:
                text = pattern.sub(after if regex else after.replace("\\", "\\\\"), text)


def _pairs(old: Any, new: Any) -> list[tuple[Any, Any]]:
    if isinstance(old, dict):
        return list(old.items())
    olds = list(old) if pd.api.types.is_list_like(old) else [old]
    news = list(new) if pd.api.types.is_list_like(new) else [new] * len(olds)
    return list(zip(olds, news, strict=False))


def _text(value: Any) -> str:
    if callable(value):  # Given a match, `str` describes it in up to this many characters.
        return " " * 100
    if isinstance(value, bytes):
        return value.decode("latin1")
    return value if isinstance(value, str) else ""
