"""The call that opens a saved model."""

from collections.abc import Mapping
from typing import Any

from .._saving import files
from .result import SASResult


def load(path: files.File, *, functions: Mapping[str, Any] | None = None) -> SASResult:
    """Open a model that `SASResult.save` wrote, in this release or an earlier one.

    A file cannot run code of its own: its formula may call only known transforms, and
    the functions passed here.

    Args:
        path: The file's path, or the file itself, open in binary mode.
        functions: Your own functions that the formula's covariates use, by name.
    """
    return SASResult(files.read_record(path, functions or {}))
