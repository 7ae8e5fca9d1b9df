"""Risks over time and rates, by group."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._base.arguments import between, is_real
from .._base.arrays import Array
from .._base.errors import SASError, listing, warn
from .._design.study.design import Design
from .._estimator.completed.curves import Curves, fit_curves, group_of
from .._families.cox import WholeFollowUp
from .._families.pseudo_values import FollowUp
from .._formula.parsing import Formula
from .._options import options_from
from .._reports.incidence import Incidence
from .._reports.means import ALL
from .mean import find_group, with_groups
from .pipeline import Analysis, analyse, caller_scope

_FEWEST_FOLLOWED = 10
"""A curve ends where fewer of its group's charts are followed. They stand for all the censored."""
_GRID = 120


def incidence(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
    times: float | Sequence[float] | None = None,
    versus: Any = None,
    alpha: float = 0.05,
    censoring_strata: str | None = None,
    n_folds: int = 5,
    folds: str | None = None,
    n_repeats: int = 1,
    cov_type: Literal["calibrated", "cautious", "paper"] = "calibrated",
    random_state: int | np.random.Generator | None = 0,
    missing: Literal["drop", "raise"] = "drop",
    label_prob: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    imputer: Any = "lasso",
    progress: bool | Literal["auto"] = "auto",
    cache: bool | Literal["auto"] = "auto",
) -> Incidence:
    """Estimate the cumulative incidence over time, and the rate of events, in each group.

    Follow-up may differ between the groups. Within one, being lost must not depend on the risk of
    the event. The tables, and the arguments that are not listed here, are those of `mean`.

    Args:
        formula: ``"Surv(time, event) ~ group | surrogates"``, with 1 for no groups. The
            surrogates should date the event, as those of a Cox fit do.
        times: When the risks are wanted. The default is a few round times.
        versus: The group with which the others are compared. The default is the first.
        weights: With propensity weights, the curves are adjusted for confounding.

    Examples:
        >>> import pandas as pd, sas_glm as sas
        >>> rows = pd.DataFrame({"years": range(1, 101), "stroke": [1, 0] * 50})
        >>> found = sas.incidence("Surv(years, stroke) ~ 1", rows, times=40)
        >>> found.risks["estimate"].round(2).item()
        0.22
    """
    between("alpha", alpha, 0, 1)
    wanted = np.ravel(np.array(times, object)).tolist()
    if times is not None and not (wanted and all(is_real(t) and 0 <= t < np.inf for t in wanted)):
        raise SASError(f"times must be one or more numbers of at least 0, not {times!r}.")
    options = replace(options_from(locals() | {"family": "binomial"}), family=WholeFollowUp())
    work = partial(_incidence, None if times is None else np.unique(wanted), versus, alpha)
    return analyse(work, formula, labeled_df, unlabeled_df, options, caller_scope(), _with_groups)


def _with_groups(formula: Formula) -> Formula:
    if not formula.is_censored:
        raise SASError(
            f"incidence needs an outcome written Surv(time, event), not {formula.outcome.label}."
        )
    return with_groups("incidence", formula)


def _incidence(times: Array | None, versus: Any, alpha: float, analysis: Analysis) -> Incidence:
    design, subgroups, follow_up = (
        analysis.design,
        analysis.subgroups,
        analysis.design.outcome.follow_up,
    )
    assert follow_up is not None
    _check_groups_are_recorded(design)
    name, levels = next(iter(subgroups.levels.items()), ("group", (ALL,)))
    reference = int(len(levels) > 1) if versus is None else find_group(versus, subgroups.levels)
    group = group_of(subgroups(design.rows) if subgroups else None, design.rows.size)
    follow_up = replace(follow_up, stratum=group + len(levels) * follow_up.stratum)

    ends = np.array([_end_of(follow_up[group == k]) for k in range(len(levels))])
    drawn = np.minimum(ends, follow_up.time.max())
    if not drawn.max() > 0:
        raise SASError(f"No group has {_FEWEST_FOLLOWED} charts that were followed past time 0.")
    ticks = _round_times(drawn.max())
    times = _round_times(drawn[drawn > 0].min())[1:] if times is None else times
    knots = np.unique(np.r_[ticks, times, ticks[1] / 4])  # The band is most curved at its start.
    grid = np.union1d(knots, np.linspace(0, drawn.max(), _GRID))
    fit = partial(fit_curves, follow_up, grid, np.searchsorted(grid, knots), reference)
    splits = analysis.on_each_split(lambda prepared, settings: fit(prepared.sample, settings))
    curves = Curves.pooled(splits).possible(grid <= ends[:, None])
    curves = replace(curves, at_risk=curves.at_risk * design.roles.mean_weight)

    notes = [
        f"The curve for {name} {level!r} ends at {end:.4g}, after which fewer than "
        f"{_FEWEST_FOLLOWED} of its charts are followed. Later risks are NaN."
        for level, end in zip(levels, ends.clip(0), strict=True)
        if np.isfinite(end)
    ]
    if times[-1] > ends.min():
        warn(" ".join(notes))
    if quiet := [v for k, v in enumerate(levels) if not follow_up.event[group == k].any()]:
        analysis.warn([f"No chart has the event in {name} {listing(map(repr, quiet))}."])
    groups, outcome = pd.Index(levels, dtype=object, name=name), design.inputs.formula.outcome
    when = {"grid": grid, "knots": knots, "times": times, "ticks": ticks}
    weighted = design.options.weights is not None
    return Incidence(
        curves, groups, max(reference - 1, 0), when, outcome.label, alpha, notes, weighted
    )


def _check_groups_are_recorded(design: Design) -> None:
    grouping, tally = design.inputs.formula.grouping, design.tallies[0]
    for name in grouping.columns if grouping and not design.inputs.unlabeled else ():
        if 2 * tally.gaps[name] > tally.rows:
            raise SASError(
                f"Most rows have the outcome but no {name!r}. If only the review gives the groups, "
                "use sas.estimate. Otherwise, leave out the rows that lack it."
            )


def _end_of(charts: FollowUp) -> float:
    """The last time at which enough are followed, or until which none was lost, in each stratum."""
    ends = []
    for own in (charts[rows] for rows in charts.strata()):
        enough = np.sort(own.time)[::-1][_FEWEST_FOLLOWED - 1 :].max(initial=0)
        ends.append(max(enough, own.time[own.censored].min(initial=np.inf)))
    return min(ends, default=-1.0)


def _round_times(longest: float) -> Array:
    """Zero, and from two to six multiples of a round number."""
    unit = 10 ** np.floor(np.log10(longest / 6))
    step = next(size * unit for size in (1, 2, 5, 10) if longest < 7 * size * unit)
    return np.array([float(f"{k * step:.3g}") for k in range(int(longest / step + 1e-9) + 1)])
