"""Reading a `Surv()` outcome, and checking that its follow-up can give a risk by the horizon."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._base.arrays import Array
from .._base.errors import SASError, listing, warn
from .._base.rows import Labeled
from .._families.pseudo_values import FollowUp
from .._formula.parsing import Formula, columns_of, required_columns, variables_of
from .._formula.surv import argument_columns
from .._formula.variable import Variable
from .._options import Options
from .._sources.columns import Column, as_floats, find_gaps, read_levels
from .._sources.memory import Memory
from .._sources.reader import CleanRows, Reader, describe_gaps
from .outcome import YES, Outcome
from .roles import Roles
from .values import Types, compute, snapped

_FEW_AT_HORIZON, _FEW_IN_STRATUM = 20, 5
_FALSE_ALARMS = 0.002
"""The chance of blaming some covariate for censoring that depends on none."""


def with_horizon(formula: Formula, options: Options) -> Formula:
    """Check that `Surv` and its keywords come together, and give the imputer any offset."""
    if not formula.is_censored:
        for keyword in ("horizon", "censoring_strata"):
            if getattr(options, keyword) is not None:
                raise SASError(
                    f"{keyword} is for a censored outcome, written Surv(time, event) ~ …, but "
                    f"the outcome here is {formula.outcome.label}."
                )
        return formula
    if options.guessed:
        raise SASError(
            "To plan a study, put a guess at the risk by the horizon in place of Surv()."
        )
    if options.horizon is None:
        raise SASError(
            f"{formula.outcome.label} needs a horizon: the time by which the risk is wanted, in "
            "the time's own units. Pass, for example, horizon=5."
        )
    if options.supervised:
        return formula
    # The imputer is linear, so an offset on the link's scale is no known part of it.
    present = {term[0].columns for term in formula.surrogates if len(term) == 1}
    offsets = [(offset,) for offset in formula.offsets if offset.columns not in present]
    return replace(formula, surrogates=formula.surrogates + offsets)


def read_censored(
    variable: Variable, rows: CleanRows, types: Types, frame: Memory, options: Options
) -> Outcome:
    """The labeled rows' pseudo-values. `frame` is where `rows` were read from."""
    columns, where = compute(variable, rows, types, {}), f"{variable.label} in {rows.source}"
    assert isinstance(columns, dict)
    assert options.horizon is not None
    time, event = snapped(columns["time"], (float(options.horizon),)), columns["event"] == 1
    competing = columns.get("competing", np.zeros(rows.size)) == 1
    if (bad := ~(np.isfinite(time) & (time >= 0))).any():
        raise SASError(
            f"{where} has a negative or infinite time on {bad.sum():,} rows, such as "
            f"{time[bad][0]:g}. Times run from the start of follow-up: correct those rows, or "
            "leave out the patients who had the event before it."
        )
    if (both := event & competing).any():
        raise SASError(
            f"{where} has {both.sum():,} rows that are both the event and the competing event. "
            "competing must mark only the times that ended without the event, as in "
            "competing=(died == 1) & (recurred == 0)."
        )
    roles = Roles(options.label_prob, options.weights, labels_only=True).read(rows)
    stratum, names = _strata(frame, rows, options.censoring_strata)
    follow_up = FollowUp(time, event, competing, roles["weight"], stratum, options.horizon)
    _check_horizon(follow_up, where, names)
    if not follow_up.had_event.any():
        dropped = f" Rows with missing values were dropped ({describe_gaps(rows.gaps)})."
        raise SASError(
            f"{where} has no event by horizon={options.horizon:g}.{dropped if rows.gaps else ''} "
            "Check the time's units and the event's coding, or choose a later horizon."
        )
    if "competing" in columns and not competing.any():
        warn(
            f"{where} has no competing event, so every time without the event counts as "
            "censored. Check how competing is coded, or leave it out."
        )
    _warn_of_censoring_flag(variable, rows, types, event)
    known_not = ~follow_up.had_event & ~follow_up.lost
    return Outcome(follow_up.pseudo_values(), None, follow_up.had_event, known_not, follow_up)


def _warn_of_censoring_flag(
    variable: Variable, rows: CleanRows, types: Types, event: Array
) -> None:
    """Clinical trials' tables have a column CNSR, which is 1 where there was no event."""
    for name in argument_columns(variable, "event"):
        if not re.search(r"cnsr|(?<!un)(?<!not_)censor", name, re.IGNORECASE):
            continue
        column = rows.columns[name]
        flagged = as_floats(column) > 0 if types[name].numeric else _says_yes(column)
        if np.array_equal(flagged, event):
            warn(
                f"{variable.label} takes the rows that {name!r} marks to be the events, but its "
                f"name suggests that they are the censored ones. If so, write {name} == 0."
            )


def _says_yes(levels: Column) -> Array:
    return np.isin(np.char.lower(np.asarray(levels, str)), list(YES))


def blank_causes(formula: Formula, frame: Memory, known: Array, types: Types) -> list[str]:
    """A warning if the event seems to be left blank for censored patients, who have a time."""
    if not formula.is_censored or len(known) == frame.size:
        return []
    outcome = formula.outcome
    reader = Reader({name: types[name] for name in outcome.columns}, ())
    rows = reader.read(frame.raw(reader.columns), frame.name)
    gaps = (find_gaps(rows.columns[name]) for name in argument_columns(outcome, "time"))
    timed = ~np.any([np.zeros(frame.size, bool), *(g for g in gaps if g is not None)], axis=0)
    blank = np.delete(timed, known)
    if not blank.any() or (blank.all() and _some_are_censored(outcome, frame, types)):
        return []  # The records may well give everyone a time.
    return [
        f"{blank.sum():,} rows of {frame.name} have a time but no value of "
        f"{listing(map(repr, formula.label_columns))}, so they count as not reviewed. If a blank "
        "means that the patient was censored, fill it in, or the risk will be far too high."
    ]


def _some_are_censored(outcome: Variable, frame: Memory, types: Types) -> bool:
    reader = Reader({name: types[name] for name in outcome.columns}, required_columns([outcome]))
    rows = reader.read(frame.raw(reader.columns), frame.name)
    ends: Any = compute(outcome, rows, types, {})
    return bool((ends["event"] + ends.get("competing", 0) == 0).any())


def strata_from_follow_up(formula: Formula, options: Options, has_score: bool) -> list[str]:
    """A warning if the strata are a surrogate, or the score that `evaluate` was given."""
    covariates = columns_of(variables_of(formula.covariates) + formula.offsets)
    doubtful = set(columns_of(formula.variables)) - set(() if has_score else covariates)
    if options.censoring_strata not in doubtful:
        return []
    role = "the score" if options.censoring_strata in covariates else "a surrogate"
    return [
        f"censoring_strata names {options.censoring_strata!r}, which is {role}. Strata must be "
        "known at time zero, as a site is. If this one is recorded during follow-up, as a code "
        "is, the results are biased: leave censoring_strata out."
    ]


def _strata(frame: Memory, rows: CleanRows, column: str | None) -> tuple[Array, list[str]]:
    """Each row's stratum, and for each stratum the words that name it in a message."""
    if column is None:
        return np.zeros(rows.size, int), [""]
    levels = read_levels(frame.raw([column]).columns[column])[rows.positions]
    if levels.isna().any():
        raise SASError(
            f"The censoring_strata column {column!r} has missing values in {rows.source}. Give "
            "every labeled row a stratum."
        )
    used, stratum = np.unique(levels.codes, return_inverse=True)
    return stratum, [f" where {column} is {level!r}" for level in levels.categories[used].tolist()]


def _check_horizon(follow_up: FollowUp, where: str, strata: list[str]) -> None:
    horizon = follow_up.horizon
    for rows, stratum in zip(follow_up.strata(), strata, strict=True):
        if (longest := follow_up.time[rows].max()) < horizon and follow_up.lost[rows].any():
            remedy = "Merge strata, or choose" if stratum else "Check the time's units, or choose"
            raise SASError(
                f"horizon={horizon:g} is beyond the follow-up of {where}{stratum}, whose longest "
                f"time is {longest:g}. {remedy} an earlier horizon."
            )


def few_reach_the_horizon(follow_up: FollowUp) -> str | None:
    reached = follow_up.time >= follow_up.horizon
    smallest = min(
        (reached[rows].sum() for rows in follow_up.strata() if follow_up.lost[rows].any()),
        default=np.inf,
    )
    if follow_up.lost.any() and reached.sum() < _FEW_AT_HORIZON:
        found, remedy = f"Only {reached.sum()} labeled rows", "Choose an earlier horizon."
    elif smallest < _FEW_IN_STRATUM:
        found, remedy = f"In one of the censoring_strata only {smallest} rows", "Merge strata."
    else:
        return None
    return (
        f"{found} were followed to the horizon. They stand in for all who were censored, so the "
        f"estimates are unstable and the intervals may be too narrow. {remedy}"
    )


def censoring_depends(
    follow_up: FollowUp, labeled: Labeled, columns: dict[str, Array], at_time_zero: Collection[str]
) -> str | None:
    """A log-rank test of being lost on each of these columns, within strata.

    Only those that are sure to be known `at_time_zero` are offered as strata.
    """
    if not (columns and follow_up.lost.any()):
        return None
    names, x = list(columns), np.array(list(columns.values()), dtype=float).T
    scores, variance = follow_up.censoring_residuals(x)
    # The first allows for clusters, and the second for a rare level in which no one was lost.
    variance = np.maximum(np.sum(labeled.by_cluster(scores) ** 2, axis=0), variance)
    z = np.abs(scores.sum(axis=0)) / np.sqrt(variance + 1e-9 * follow_up.weight.mean() ** 2)
    plain = np.count_nonzero(z > -special.ndtri(_FALSE_ALARMS / 2 / len(names)))
    if not plain:
        return None
    found = [names[j] for j in np.argsort(-z)[:plain]]
    remedy = (
        "That is bound to happen with a code, or anything else that is recorded during follow-up, "
        "and stratifying by it makes matters worse. Only what is known at time zero, such as a "
        "site, can be a stratum of censoring."
    )
    if covariates := [name for name in found if name in at_time_zero]:
        remedy = (
            f"If {covariates[0]} is known at time zero, name its column as censoring_strata, "
            "after cutting it into a few bands if it is a number."
        )
    return (
        f"Censoring depends on {listing(found)}: some patients are lost sooner than others, which "
        f"biases the estimates. {remedy}"
    )
