"""Warnings about a `Surv()` outcome: how it was recorded, and who was lost."""

import re
from collections.abc import Collection, Iterator

import numpy as np
from scipy import special

from .._base.arrays import Array
from .._base.errors import listing
from .._base.rows import Labeled
from .._design.blocks.preparing import Prepared
from .._design.study.design import Design
from .._design.study.outcome.reading import YES
from .._families.pseudo_values import FollowUp
from .._formula.parsing import argument_columns, columns_of, variables_of
from .._sources.columns import as_floats
from .._sources.memory import Memory
from .._sources.reader import Reader

_FEW_AT_HORIZON, _FEW_IN_STRATUM = 20, 5
_MANY_UNTIMED, _MANY_UNFOLLOWED = 0.05, 0.2
"""Shares of the labeled rows, and of the censored ones."""
_FALSE_ALARMS = 0.002
"""The chance of blaming some covariate for censoring that depends on none."""
_HEAVY_TIES = 0.08
"""Breslow's rule shrinks a log hazard ratio by about half the share that is tied."""


def on_follow_up(
    design: Design, prepared: Prepared, groups: dict[str, Array]
) -> Iterator[str | None]:
    """`groups` has a mask of the labeled rows for each group whose accuracy is wanted."""
    if (follow_up := design.outcome.follow_up) is None:
        return
    kept = zip(design.covariates.names, prepared.scaling.keep, strict=False)
    labeled, slopes = prepared.sample.labeled, [name for name, keep in kept if keep][1:]
    columns = dict(zip(slopes, labeled.w.T[1:], strict=False))
    at_time_zero = [
        *([] if design.inputs.formula.has_score else slopes),
        *_unlike_codes(design, groups),
    ]
    yield from _flags_of_censoring(design, follow_up)
    yield _who_was_censored(follow_up)
    yield _on_the_units(follow_up, fits_a_model=not design.inputs.formula.has_score)
    yield _strata_from_follow_up(design)
    yield _few_reach_the_horizon(design.outcome.cohort or follow_up)
    yield _censoring_depends(follow_up, labeled, columns | groups, at_time_zero)


def _unlike_codes(design: Design, groups: Collection[str]) -> list[str]:
    """The groups, such as "site = a", whose column is not also a surrogate or the score."""
    formula = design.inputs.formula
    terms = formula.surrogates + (formula.covariates if formula.has_score else [])
    codes = columns_of(v for v in variables_of(terms) if v != formula.grouping)
    return [group for group in groups if group.partition(" = ")[0] not in codes]


def _flags_of_censoring(design: Design, follow_up: FollowUp) -> Iterator[str]:
    """Clinical trials' tables have a column CNSR, which is 1 where there was no event."""
    outcome = design.inputs.formula.outcome
    for name in argument_columns(outcome, "event"):
        if not re.search(r"cnsr|(?<!un)(?<!not_)censor", name, re.IGNORECASE):
            continue
        column = design.rows.columns[name]
        if design.inputs.labeled_reader.types[name].numeric:
            marked = as_floats(column) > 0
        else:
            marked = np.isin(np.char.lower(np.asarray(column, str)), list(YES))
        if np.array_equal(marked, follow_up.event):
            yield (
                f"{outcome.label} takes the rows that {name!r} marks to be the events, but its "
                f"name suggests that they are the censored ones. If so, write {name} == 0."
            )


def lost_to_blanks(design: Design) -> str | None:
    """Notice a time, or an event, that is left blank for the censored patients."""
    if (follow_up := design.outcome.follow_up) is None:
        return None
    formula, types = design.inputs.formula, design.inputs.labeled_reader.types
    frame = Memory(design.inputs.labeled.frame, design.inputs.labeled.name)

    def rows_with(names: Collection[str]) -> Array:
        reader = Reader({name: types[name] for name in names}, tuple(names))
        return reader.read(frame.raw(reader.columns), frame.name).positions

    times = argument_columns(formula.outcome, "time")
    reviewed, timed = rows_with(formula.label_columns), rows_with(times)
    untimed, blank = len(np.setdiff1d(reviewed, timed)), len(np.setdiff1d(timed, reviewed))
    some_are_censored = not (follow_up.event | follow_up.competing).all()
    if untimed > _MANY_UNTIMED * len(reviewed) and times & design.rows.gaps.keys():
        return (
            f"{untimed:,} labeled rows have no time, so they were dropped. If they are censored "
            "patients, the results are badly biased: give each the time of their last visit."
        )
    # The records may well give every row a time, whether or not it was reviewed.
    if not blank or (blank == frame.size - len(reviewed) and some_are_censored):
        return None
    return (
        f"{blank:,} rows of {frame.name} have a time but no value of "
        f"{listing(map(repr, formula.label_columns))}, so their follow-up is not used. If a blank "
        "means that the patient was censored, fill it in, or the risk will be far too high."
    )


def _who_was_censored(follow_up: FollowUp) -> str | None:
    times = follow_up.time[~follow_up.event & ~follow_up.competing]
    if not len(times):
        return (
            "No labeled row is censored. If some patients were last seen without any event, check "
            "the coding. In R's, 1 is censored and 2 is the event: write Surv(time, status == 2)."
        )
    at_once = times <= min(follow_up.time.mean(), follow_up.horizon) / 100
    if at_once.mean() <= _MANY_UNFOLLOWED:
        return None
    return (
        f"{at_once.sum():,} of the {len(times):,} censored rows have a time of about 0. If that "
        "stands for a blank, the results are badly biased: give each the time of their last visit."
    )


def _on_the_units(follow_up: FollowUp, fits_a_model: bool) -> str | None:
    """Notice a horizon that is far below the times or, with no horizon, times that are coarse."""
    time, horizon = follow_up.time, follow_up.horizon
    ended = time <= horizon
    if not ended.any() or (ended.mean() < 0.01 and horizon < time.mean() / 20):
        return (
            f"Follow-up ends by horizon={horizon:g} on {ended.sum():,} labeled rows, and its mean "
            f"is {time.mean():.4g}. Check that the horizon is in the time's units."
        )
    if fits_a_model and np.isinf(horizon) and (tied := follow_up.tied_share()) > _HEAVY_TIES:
        return (
            f"A typical event is tied with {tied:.0%} of those at risk. Breslow's rule for ties "
            "shrinks the log hazard ratios by about half that share. Use finer times. If there are "
            "none, take a random fraction of the time's unit off each event's time."
        )
    return None


def _strata_from_follow_up(design: Design) -> str | None:
    formula, strata = design.inputs.formula, design.options.censoring_strata
    if strata not in columns_of(v for v in formula.variables if v != formula.grouping):
        return None
    is_covariate = strata in columns_of(variables_of(formula.covariates) + formula.offsets)
    if is_covariate and not formula.has_score:
        return None
    role = "the score" if is_covariate else "a surrogate"
    return (
        f"censoring_strata names {strata!r}, which is {role}. Strata must be known at time zero, "
        "as a site is. If this one is recorded during follow-up, as a code is, the results are "
        "biased: leave censoring_strata out."
    )


def _few_reach_the_horizon(follow_up: FollowUp) -> str | None:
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


def _censoring_depends(
    follow_up: FollowUp, labeled: Labeled, columns: dict[str, Array], at_time_zero: Collection[str]
) -> str | None:
    """A log-rank test of being lost on each of these columns, within strata.

    Only those that should be known `at_time_zero` are offered as strata.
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
            "after cutting it into a few bands if it is a number. Never name a code, or anything "
            "else that is recorded during follow-up."
        )
    return (
        f"Censoring depends on {listing(found)}: some patients are lost sooner than others, which "
        f"biases the estimates. {remedy}"
    )
