"""Reading a `Surv()` outcome, and checking that its follow-up can give a risk by the horizon."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...._base.arrays import Array
from ...._base.errors import SASError, warn
from ...._families.cox import Cox
from ...._families.pseudo_values import FollowUp
from ...._formula.parsing import Formula, argument_columns
from ...._formula.variable import Variable
from ...._options import Options
from ...._sources.columns import read_levels
from ...._sources.memory import Memory
from ...._sources.reader import CleanRows
from ...columns.values import Types, snapped
from ..roles import Roles
from ..sampling import learning_rows
from .reading import Outcome, read_times, values_read


def with_horizon(formula: Formula, options: Options) -> Formula:
    """Check that `Surv` and its keywords come together, and give the imputer any offset."""
    if not formula.is_censored:
        options.family.require("plain outcome", formula.outcome.label)
    if not formula.covariates:
        options.family.require("intercept")
    if not options.family.offers("horizon"):
        return formula
    if not formula.is_censored:
        for keyword in ("horizon", "censoring_strata"):
            if getattr(options, keyword) is not None:
                raise SASError(
                    f"{keyword} is for a censored outcome, written Surv(time, event) ~ …, but "
                    f"the outcome here is {formula.outcome.label}."
                )
        return formula
    if not options.family.binary:
        raise SASError(
            f'family="{options.family.name}" takes no Surv(). For hazard ratios, pass '
            f'family="{Cox.name}" to fit. For the risk by a given time, leave out family and pass '
            'a horizon. For a rate, fit "event ~ … + offset(np.log(time))" with family="poisson".'
        )
    if options.horizon is None:
        raise SASError(
            f"{formula.outcome.label} needs a horizon: the time by which the risk is wanted, in "
            "the time's own units. Pass, for example, horizon=5. Or, for hazard "
            f'ratios over all of the follow-up, pass family="{Cox.name}" to fit.'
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
    """The labeled rows' pseudo-values, which with no horizon are their events.

    `frame` is where `rows` were read from.
    """
    where, horizon = f"{variable.label} in {rows.source}", options.horizon or np.inf
    time, event, given = _endings(variable, rows, types, horizon)
    competing = np.zeros(rows.size, bool) if given is None else given
    roles = Roles(options.label_prob, options.weights, labels_only=True).read(rows)
    stratum, names = _strata(frame, rows, options.censoring_strata)
    follow_up = FollowUp(time, event, competing, roles["weight"], stratum, horizon)
    _check_horizon(follow_up, where, names)
    if given is not None and not competing.any():
        warn(
            f"{where} has no competing event, so every time without the event counts as "
            "censored. Check how competing is coded, or leave it out. "
            + values_read(sorted(argument_columns(variable, "competing")), rows)
        )
    # With no horizon, a fit needs no row to be without the event.
    known_not = ~follow_up.had_event & ~follow_up.lost if options.horizon else None
    return Outcome(follow_up.pseudo_values(), None, follow_up.had_event, known_not, follow_up)


def _endings(
    variable: Variable, rows: CleanRows, types: Types, horizon: float
) -> tuple[Array, Array, Array | None]:
    """As `read_times`, with a time that differs from the horizon only by rounding set to it."""
    time, event, competing = read_times(variable, rows, types)
    return snapped(time, (float(horizon),)) if np.isfinite(horizon) else time, event, competing


@dataclass(frozen=True)
class PseudoValues:
    """Finds the pseudo-value of any row of a cohort. Rows whose follow-up ended alike share one."""

    variable: Variable
    types: Types
    options: Options
    known: "pd.Series[float] | None" = None

    def __call__(self, rows: CleanRows) -> Array:
        assert self.known is not None
        return self.known.to_numpy()[self.known.index.get_indexer(self.keys(rows))]

    def keys(self, rows: CleanRows) -> pd.MultiIndex:
        parts: list[Any] = [*_endings(self.variable, rows, self.types, self.options.horizon or 0)]
        if (strata := self.options.censoring_strata) is not None:
            parts.append(np.asarray(read_levels(rows.columns[strata]), object))
        return pd.MultiIndex.from_arrays([part for part in parts if part is not None])


def read_cohort(
    variable: Variable, parts: list[CleanRows], types: Types, options: Options
) -> tuple[Outcome, PseudoValues]:
    """The outcome of the first part, which is the labeled rows, when all the parts have it."""
    strata = [*filter(None, [options.censoring_strata])]
    columns = list(dict.fromkeys([*variable.columns, *filter(None, [options.weights]), *strata]))
    rows = learning_rows(parts, columns, types, {}, 0)
    frame = Memory(pd.DataFrame({name: rows.columns[name] for name in strata}), rows.source)
    whole = read_censored(variable, rows, types, frame, replace(options, label_prob=None))
    assert whole.follow_up is not None
    lookup = PseudoValues(variable, types, options)
    values = pd.Series(whole.y, lookup.keys(rows))
    labeled = np.arange(parts[0].size)
    own = whole.follow_up[labeled]
    known_not = ~own.had_event & ~own.lost
    outcome = Outcome(whole.y[labeled], None, own.had_event, known_not, own, whole.follow_up)
    return outcome, replace(lookup, known=values[~values.index.duplicated()])


def _strata(frame: Memory, rows: CleanRows, column: str | None) -> tuple[Array, list[str]]:
    """Each row's stratum, and for each stratum the words that name it in a message."""
    if column is None:
        return np.zeros(rows.size, int), [""]
    levels = read_levels(frame.raw([column]).columns[column])[rows.positions]
    if levels.isna().any():
        raise SASError(
            f"The censoring_strata column {column!r} has missing values in {rows.source}. Give "
            "every labeled row a stratum, and any other row that has follow-up."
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
