"""Reading the outcome as numbers that its family allows."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._base.arrays import Array
from ...._base.errors import SASError, listing, quoted
from ...._families.family import Family
from ...._families.pseudo_values import FollowUp
from ...._families.registry import no_multinomial
from ...._formula.formulaic import AsFactor
from ...._formula.variable import Variable
from ...._sources.columns import as_floats, read_levels
from ...._sources.levels import Level, check_spelling, count_levels
from ...._sources.reader import CleanRows
from ...columns.values import Types, compute, not_finite
from ..extremes import unreviewed_advice
from ..groups import MOST_GROUPS, name_of

_NO = {"0", "0.0", "false", "no", "n"}
YES = {"1", "1.0", "true", "yes", "y"}
_LEAST_HAZARD = 1e-3
"""A share of the largest Λ₀(T). It keeps the log finite for a time before the first event."""


@dataclass(frozen=True)
class Outcome:
    """The outcome on the labeled rows.

    Attributes:
        event: The level that is coded 1, if the outcome is binary.
        events, non_events: Masks of the rows, or the parts of each row if the outcome is a share.
            Each is None if the family has no such rows.
        follow_up: If the outcome is censored, what its pseudo-values `y` were made from.
        cohort: The follow-up of all the rows, if every row has it. `y` is then made from that.
        classes: If the outcome has several, which `y` then numbers from 0.
        unmatched: If it names a value that seems to be miswritten, what its columns do hold.
    """

    y: Array
    event: str | None
    events: Array | None
    non_events: Array | None
    follow_up: FollowUp | None = None
    cohort: FollowUp | None = None
    classes: tuple[Level, ...] = ()
    unmatched: str = ""

    @property
    def is_share(self) -> bool:
        """Whether a row can be part an event and part not, as when reviewers disagree."""
        return self.events is not None and self.events.dtype != bool

    @property
    def time(self) -> Array | None:
        """As in `PerRow`."""
        follow_up = self.follow_up
        return follow_up.time if follow_up and np.isinf(follow_up.horizon) else None

    def observed(self) -> tuple[Array, Array]:
        """The outcome to set a prediction against, and a factor for each row's weight.

        Pseudo-values will not do, as an imputation knows how long each row was followed. So
        the rows whose status is known stand in for the others.
        """
        if self.follow_up is None:
            return self.y, np.ones(len(self.y))
        return 1.0 * self.follow_up.had_event, self.follow_up.known_weights()

    def reweighted(self, weight: Array) -> "Outcome":
        """The outcome if each row stands for this many, on which pseudo-values depend."""
        if self.follow_up is None:
            return self
        follow_up = replace(self.follow_up, weight=weight)
        y = self.y if self.cohort else follow_up.pseudo_values()
        return replace(self, y=y, follow_up=follow_up)

    def seen_from(self, rows: Array) -> Array:
        """`y` on the rows marked, as it would be without the others."""
        return (
            self.y[rows]
            if self.follow_up is None or self.cohort
            else self.follow_up[rows].pseudo_values()
        )

    def scarcest(self, among: Array | slice = slice(None)) -> tuple[float, str]:
        """The smaller of the numbers of events and non-events, and which it is."""
        masks = {"events": self.events, "non-events": self.non_events}
        counts = [(_whole(mask[among].sum()), k) for k, mask in masks.items() if mask is not None]
        return min(counts, default=(np.inf, "events"))


@dataclass(frozen=True)
class KnownOutcome:
    """Reads the outcome of any rows, in a study where every row has it.

    Attributes:
        quantiles: Of the labeled rows' outcomes, if those are not yes or no.
        pseudo_values: For a censored outcome, gives each row's, made from all the rows.
        hazard: For a model of the hazard, the labeled rows' Nelson–Aalen estimate; (2, knots).
    """

    variable: Variable
    types: Types
    family: Family
    quantiles: Array | None = None
    pseudo_values: Callable[[CleanRows], Array] | None = None
    hazard: Array | None = None

    def __call__(self, rows: CleanRows) -> Array:
        if self.hazard is not None:
            return self.fields(rows)["y"]
        if self.pseudo_values is not None:
            return self.pseudo_values(rows)
        y, _ = _as_numbers(self.variable, rows, self.types, self.family)
        _check_range(self.variable, rows.source, np.unique(y), self.family)
        return y

    def fields(self, rows: CleanRows) -> dict[str, Array]:
        """Those of a `Block`."""
        if self.hazard is None:
            return {"y": self(rows)}
        time, event, _ = read_times(self.variable, rows, self.types)
        return {"y": 1.0 * event, "time": time}

    def as_response(self, rows: CleanRows) -> tuple[Array, Array | float]:
        """The outcome of a GLM, and its offset. Given Λ₀(T), a Cox model is Poisson's."""
        known = self.fields(rows)
        if self.hazard is None:
            return known["y"], 0.0
        least = _LEAST_HAZARD * self.hazard[1].max() or 1
        return known["y"], np.log(np.maximum(np.interp(known["time"], *self.hazard), least))

    def as_predictors(self, rows: CleanRows) -> Array:
        """What an imputer sees of the outcome; (rows, one or two columns)."""
        if self.hazard is None:
            return self._from_0_to_1(rows)[:, None]
        # Under a Cox model, a covariate depends on the follow-up through just these two.
        known = self.fields(rows)
        return np.column_stack([known["y"], np.interp(known["time"], *self.hazard)])

    def _from_0_to_1(self, rows: CleanRows) -> Array:
        """A skewed outcome would extrapolate, so it enters by its ranks."""
        if self.quantiles is None:
            return np.clip(self(rows), 0, 1)
        values, first, ties = np.unique(self.quantiles, return_index=True, return_counts=True)
        return np.interp(self(rows), values, (first + (ties - 1) / 2) / (len(self.quantiles) - 1))


def _whole(count: float) -> int:
    """Rounded up, so that a part of an event does not count as none."""
    return math.ceil(round(count, 6))


def outcome_columns(known: KnownOutcome | None, rows: CleanRows) -> Array:
    """`as_predictors`, or a column of zeros if only the review gives the outcome."""
    return known.as_predictors(rows) if known else np.zeros((rows.size, 1))


def _as_numbers(
    outcome: Variable, rows: CleanRows, types: Types, family: Family
) -> tuple[Array, str]:
    """The outcome, and what the level that is coded 1 is called."""
    value = compute(outcome, rows, types, {})
    if isinstance(value, AsFactor):
        y, event = _from_levels(outcome, value.data, rows.source, family)
    elif len(value) > 1:
        raise SASError(f"The outcome {outcome.label} must be one column.")
    else:
        y = as_floats(*value.values())
        logical = outcome.code is not None or types[outcome.label].kind == "boolean"
        event = "True" if logical else "1"
    if not np.isfinite(y).all():
        raise not_finite(outcome, rows, int(np.isfinite(y).argmin()))
    return y, event


def _check_range(outcome: Variable, source: str, values: Array, family: Family) -> None:
    if family.binary and not ((values >= 0) & (values <= 1)).all():
        raise _not_binary(
            outcome, source, [int(v) if v.is_integer() else v for v in values.tolist()]
        )
    if objection := family.objection(values):
        raise SASError(f"The outcome {outcome.label!r} in {source} {objection}")


def read_outcome(outcome: Variable, rows: CleanRows, types: Types, family: Family) -> Outcome:
    if outcome.code is not None:
        for name in outcome.columns:
            if not types[name].numeric:
                check_spelling(name, {rows.source: count_levels(rows.columns[name])})
    y, event = _as_numbers(outcome, rows, types, family)
    values = np.unique(y)
    _check_range(outcome, rows.source, values, family)
    if family.binary and not np.isin(values, (0, 1)).all():
        return Outcome(y, None, events=y, non_events=1 - y)
    if family.binary:
        return Outcome(y, event, events=y == 1, non_events=y == 0)
    # A model for counts gives risk ratios when it is fitted to a yes or a no.
    is_yes_or_no = family.multiplicative and values.tolist() == [0, 1]
    return Outcome(y, event if is_yes_or_no else None, family.events(y), None)


def values_read(names: Iterable[str], rows: CleanRows) -> str:
    """A sentence for each of these columns, with its commonest values."""
    counts = {name: count_levels(read_levels(rows.columns[name])).most_common() for name in names}
    shown = {name: listing((repr(v) for v, _ in own), 12) for name, own in counts.items()}
    return " ".join(f"The values of {name!r} there are {own}." for name, own in shown.items())


def are_yes_or_no(levels: Iterable[Level]) -> bool:
    return set(map(_word, levels)) <= _NO | YES


def _word(level: Level) -> str:
    return str(level).strip().casefold()


def _from_levels(outcome: Variable, values: Any, source: str, family: Family) -> tuple[Array, str]:
    levels = list(count_levels(values))
    words = {level: _word(level) for level in levels}
    if family.binary and not are_yes_or_no(levels):
        raise _not_binary(outcome, source, levels)
    numbers = {}
    for level, word in words.items():
        try:
            numbers[level] = float(word in YES if family.binary else word)
        except ValueError:
            raise SASError(
                f"The outcome {outcome.label!r} in {source} holds text, such as {level!r}, but "
                f'family="{family.name}" needs numbers. Convert it with pd.to_numeric.'
                f"{_if_classes(outcome, levels)}"
            ) from None
    y = np.array([numbers.get(level, np.nan) for level in values.categories])[values.codes]
    return y, next((str(level).strip() for level in levels if words[level] in YES), "")


def _not_binary(outcome: Variable, source: str, values: list[Any]) -> SASError:
    where = (
        f"The outcome {outcome.label!r} in {source} has the values {listing(map(repr, values))}."
    )
    if len(values) == 2 or (len(values) == 1 and isinstance(values[0], str)):
        starts = " or with ".join(f"I({_spelled(outcome)} == {value!r}) ~" for value in values)
        shares = f" For each class's share, sas.mean takes C({_spelled(outcome)}) ~."
        return SASError(
            f"{where} Say which is the event by starting the formula with {starts}."
            + (shares if len(values) == 2 else "")
        )
    advice = unreviewed_advice(name_of(outcome), values) or 'Set codes for "unknown" to missing.'
    if not any(isinstance(value, str) for value in values):
        advice += (
            ' If all are true values, use family="gaussian" for a measurement or a score, and '
            'family="poisson" for a count. If it counts the reviewers who said yes, or is their '
            "percentage, divide it to give their share, from 0 to 1."
        )
    return SASError(
        f"{where} A binary family needs 0/1, True/False or yes/no. {advice}"
        f"{_if_classes(outcome, values)}"
    )


def _spelled(outcome: Variable) -> str:
    """The outcome as it is written inside another call, without any C() around it."""
    name = name_of(outcome)
    return quoted(name) if name in outcome.columns else name


def _if_classes(outcome: Variable, values: list[Any]) -> str:
    if not 3 <= len(values) <= MOST_GROUPS or any(isinstance(v, float) for v in values):
        return ""
    return f" Are these classes? {no_multinomial(_spelled(outcome), values[0])}"


def read_times(
    variable: Variable, rows: CleanRows, types: Types
) -> tuple[Array, Array, Array | None]:
    """The times, and masks of the events and of any competing ones."""
    columns, where = compute(variable, rows, types, {}), f"{variable.label} in {rows.source}"
    assert isinstance(columns, dict)
    time, event = columns["time"], columns["event"] == 1
    competing = columns["competing"] == 1 if "competing" in columns else None
    if (bad := ~(np.isfinite(time) & (time >= 0))).any():
        raise SASError(
            f"{where} has a negative or infinite time on {bad.sum():,} rows, such as "
            f"{time[bad][0]:g}. Times run from the start of follow-up: correct those rows, or "
            "leave out the patients who had the event before it."
        )
    if competing is not None and (both := event & competing).any():
        raise SASError(
            f"{where} has {both.sum():,} rows that are both the event and the competing event. "
            "competing must mark only the times that ended without the event, as in "
            "competing=(died == 1) & (recurred == 0)."
        )
    return time, event, competing
