"""What a row's Cox score needs of the other rows: Breslow's hazard, and each risk set's mean."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse as sp

from ..._base.arrays import Array, Sums
from ..._base.rows import Block, Sample
from ..._base.scrambling import scramble
from ..._families.family import bounded_exp

MOST_TIMES = 5000
"""Where every row has its time, this many of the events' times are told apart. The rest are tied
with the one before, which shrinks a log hazard ratio by about one part in this many."""


@dataclass(frozen=True)
class RiskSets:
    """At each of the `times`, which start at or before every row's: dΛ₀(t), and x̄(t).

    `events` is the weight of the events there. x̄(t) has X's columns, so its first is one.
    """

    times: Array
    events: Array
    jumps: Array
    means: Array

    @staticmethod
    def of(sample: Sample, times: Array, coef: Array) -> "RiskSets":
        """From all the rows if each has its time, and otherwise from the weighted labels."""
        if not sample.outcome_known:
            sample = sample.labels_alone()  # As one fold they make one block, which is faster.
            sample = replace(sample, labeled=replace(sample.labeled, fold=0 * sample.labeled.fold))
        sums = sample.total(partial(_ending_sums, times, coef), "Forming risk sets")
        at_risk = np.cumsum(sums["ending"][::-1], axis=0)[::-1]
        total = np.where(at_risk[:, 0] > 0, at_risk[:, 0], np.inf)
        return RiskSets(times, sums["events"], sums["events"] / total, at_risk / total[:, None])

    @cached_property
    def hazard(self) -> Array:
        """Λ₀(t)."""
        return np.cumsum(self.jumps)

    @cached_property
    def summed_means(self) -> Array:
        """∫x̄ dΛ₀, up to each time."""
        return np.cumsum(self.jumps[:, None] * self.means, axis=0)

    @cached_property
    def center(self) -> Array:
        """The mean of x̄(t) over the events."""
        return self.events @ self.means / self.events.sum()

    def place(self, time: Array | None) -> Array:
        """The last risk set that a row with this time is in."""
        return _place(self.times, time)


def nearest(times: Array, imputed: Array) -> Array:
    """The place among sorted `times` of each imputed one, which must not miss a tie by a hair."""
    return np.searchsorted((times[:-1] + times[1:]) / 2, imputed)


def _place(times: Array, time: Array | None) -> Array:
    return np.searchsorted(times, np.asarray(time), side="right") - 1


def _ending_sums(times: Array, coef: Array, block: Block) -> Sums:
    """By the time at which rows end: their events, and their total of e^η X."""
    assert block.y is not None
    place = _place(times, block.time)
    ratio = block.weight * bounded_exp(block.linear(coef))
    ending = sp.csc_array((ratio, place, np.arange(len(block) + 1)), (len(times), len(block)))
    return {
        "events": np.bincount(place, block.weight * block.y, len(times)),
        "ending": ending @ block.x.dense,
    }


def event_times(sample: Sample) -> Array:
    """Zero, and the labels' times or at most `MOST_TIMES` of those of all the rows' events."""
    if not sample.outcome_known:
        return np.union1d(0.0, np.asarray(sample.labeled.time))
    return np.union1d(0.0, sample.total(_event_times, "Finding the events")["times"].times)


class _SomeTimes:
    """The distinct times with the lowest hashes, which are the same however rows are chunked."""

    def __init__(self, times: Array) -> None:
        self.times = np.unique(times)
        if len(self.times) > MOST_TIMES:
            order = np.argsort(scramble(self.times.view(np.uint64), 0), kind="stable")
            self.times = self.times[order[:MOST_TIMES]]

    def __iadd__(self, other: "_SomeTimes") -> Self:
        return type(self)(np.r_[self.times, other.times])


def _event_times(block: Block) -> Sums:
    return {"times": _SomeTimes(np.asarray(block.time)[block.y == 1])}
