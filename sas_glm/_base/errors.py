"""The package's error and warning, and helpers that word their messages."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class SASError(ValueError):
    """The input is ambiguous or impossible. The message names the cause."""

    __module__ = "sas_glm"


class SASWarning(UserWarning):
    """The result stands, but something about it needs the analyst's attention."""

    __module__ = "sas_glm"


def warn(message: str) -> None:
    """Issue a `SASWarning` that points at the first line outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SASWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items with commas, and count those beyond the first `most`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or nothing."""
    folded = {other.casefold().strip(): other for other in known}
    close = difflib.get_close_matches(name.casefold().strip(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if name.isidentifier() else f"`{name}`"


def missing_column(name: str, source: str, columns: list[str]) -> SASError:
    hint = suggestion(name, columns)
    if padded := [column for column in columns if column.strip() == name]:
        hint = (
            f" Did you mean {padded[0]!r}? Strip the spaces from the names. If the values have "
            "them too, read the file with skipinitialspace=True."
        )
    elif len(columns) == 1:
        hint += " It has one column only. Was the file read with the wrong sep=, or with a title?"
    elif not hint and sum(c.startswith("Unnamed: ") for c in columns) > len(columns) / 2:
        hint = " Most of its columns have no name. Has the file a title above its header?"
    return SASError(f"{source} has no column {name!r}.{hint}")
