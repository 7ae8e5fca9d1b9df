"""`Surv()`, the left side of a formula for an outcome whose follow-up may be censored."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import listing

_YES_OR_NO = {"yes": 1, "y": 1, "true": 1, "1": 1, "no": 0, "n": 0, "false": 0, "0": 0}


def surv(time: Any, event: Any = None, *more: Any, competing: Any = None) -> dict[str, Any]:
    """The columns as numbers. Errors get the term and the frame added by the caller."""
    if event is None or more:
        raise ValueError(
            "write Surv(time, event) or Surv(time, event, competing=other_event). Follow-up must "
            "start at time zero for everyone: there is no delayed entry, except in sas.estimate."
        )
    times = pd.to_numeric(_unless_numbers(time), errors="coerce").to_numpy(float)
    if np.isnan(times).any():
        raise ValueError(
            f"the time holds {np.asarray(time)[np.isnan(times)][0]!r}, which is not a number. If "
            "it is a date, compute the time since the start of follow-up as a column first."
        )
    others = {} if competing is None else {"competing": _flag(competing, "competing event")}
    return {"time": times, "event": _flag(event, "event"), **others}


def _unless_numbers(values: Any) -> Any:
    """Anything else becomes objects, so that a date is not taken for its nanoseconds."""
    series = pd.Series(values)
    return series if series.dtype.kind in "iuf" else series.astype(object)


def _flag(values: Any, what: str) -> Any:
    # Text is slow, so only the distinct values are turned into it.
    place, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
    words = pd.Series(distinct).astype(str).str.strip().str.casefold().str.removesuffix(".0")
    flags = words.map(_YES_OR_NO)
    if flags.isna().any():
        found = sorted(set(words.dropna()))
        choices = listing(f"status == {as_typed!r}" for as_typed in sorted(distinct, key=str))
        advice = (
            f"Say which value is the event, as in Surv(time, …) with one of {choices}. Give any "
            "that ends follow-up without the event as competing=, in the same way."
        )
        if set(found) <= {"1", "2"}:
            advice = (
                "For R's coding, in which 2 is the event, write Surv(time, status == 2). If 1 "
                "means yes and 2 means no, write status == 1."
            )
        elif not _YES_OR_NO.keys().isdisjoint(found) and not all(map(str.isdigit, found)):
            advice = 'If a value means "unclear" or "not reviewed", make it missing in the frame.'
        raise ValueError(
            f"the {what} has the values {listing(found)}, but must be 0/1, True/False or yes/no. "
            + advice
        )
    return flags.to_numpy(float)[place]
