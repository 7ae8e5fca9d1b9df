"""What the public functions share in how they are called."""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from .._sources.source import ReorderedError

Result = TypeVar("Result")


def caller_scope() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this."""
    frame = sys._getframe(1).f_back
    if frame is None:  # A call from R has no caller in Python.
        return {}
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def restart_if_reordered(run: Callable[[Any], Result], unlabeled_df: Any) -> Result:
    """Run on the rows, and once more from the start if they turn out to need sorting."""
    try:
        return run(unlabeled_df)
    except ReorderedError as error:
        return run(error.source)
