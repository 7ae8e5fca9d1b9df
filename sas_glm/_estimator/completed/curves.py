"""Cumulative incidence and rates by group, as means of what each row's follow-up contributes.

A chart contributes its pseudo-value θ of its group's Aalen–Johansen risk. Any row's imputation f is
the mean of θ over its completed follow-up, and a risk is then the mean of f + R(θ − f)/π.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from ..._base.arrays import Array, Sums
from ..._base.rows import Block, Sample
from ..._families.censored import Censored
from ..._families.gaussian import Gaussian
from ..._families.logit import Logit
from ..._families.pseudo_values import FollowUp
from ..._measures.means import Means, measure_means, one_event, with_covariance
from ..._measures.subsets import labeled_subsets
from ..._options import Settings
from .follow_up import FollowUpImputer, fit_follow_up


@dataclass(frozen=True)
class Curves:
    """`risk` and `at_risk` are (groups, grid). `at_knots` has all the rows first."""

    risk: Array
    at_risk: Array
    at_knots: Means
    rates: Means

    @staticmethod
    def pooled(splits: list["Curves"]) -> "Curves":
        risk, at_risk, at_knots, rates = zip(*(vars(own).values() for own in splits), strict=True)
        return Curves(np.mean(risk, 0), np.mean(at_risk, 0), *map(Means.pooled, (at_knots, rates)))

    def possible(self, reached: Array) -> "Curves":
        """The nearest curves that never go the wrong way, as far as each has `reached`."""
        risk = np.full(reached.shape, np.nan)
        for group, known in enumerate(reached):
            risk[group, known] = optimize.isotonic_regression(self.risk[group, known]).x
        # The number at time zero is exact, so the later ones are held below it.
        at_risk = np.minimum.accumulate(self.at_risk, axis=1)
        return replace(self, risk=risk.clip(0, 1), at_risk=at_risk.clip(0))


@dataclass(frozen=True)
class _Contributions:
    """Some functions of follow-up, in the form that `measure_means` averages.

    Attributes:
        of_charts: (charts, functions). A labeled row's outcome is its place here.
        of_cells: For each group, ending and fitted time in turn; (cells, functions).
    """

    imputer: FollowUpImputer
    of_charts: Array
    of_cells: Array

    def observed(self, y: Array) -> Array:
        return self.of_charts[y.astype(int)].T

    def imputed(self, block: Block) -> Array:
        chances, cells = self._cells(block)
        return np.einsum("er,erf->fr", chances, self.of_cells[cells])

    def sums(self, n_groups: int, block: Block) -> Sums:
        """Each cell's weight, less that which the charts stand for, and the charts' own totals."""
        (chances, cells), group = self._cells(block), group_of(block.subgroups, len(block))
        weight, sums = block.weight, Sums(size=np.bincount(group, block.weight, n_groups))
        if block.y is not None:
            stands_for = weight / block.label_prob * np.equal.outer(range(n_groups), group)
            sums["charts"] = stands_for @ self.observed(block.y).T
            weight = weight - stands_for.sum(axis=0)
        in_cells = np.bincount(cells.ravel(), np.ravel(weight * chances), len(self.of_cells))
        return sums | {"cells": in_cells}

    def _cells(self, block: Block) -> tuple[Array, Array]:
        (chances, place), (endings, times, _) = self.imputer(block), self.imputer.slices.shape
        group = group_of(block.subgroups, len(block))
        return chances, (group * endings + np.arange(endings)[:, None]) * times + place


def group_of(subgroups: Array | None, size: int) -> Array:
    return np.zeros(size, int) if subgroups is None else subgroups[:, 0] - 1


def fit_curves(
    follow_up: FollowUp, grid: Array, knots: Array, versus: int, sample: Sample, settings: Settings
) -> Curves:
    """Only the `knots`, which are places in the `grid`, get standard errors.

    The charts' `follow_up` has a stratum for each group, or finer ones. `versus` is a subset.
    """
    imputer, n_groups = fit_follow_up(sample, settings, follow_up.ending), sample.n_subgroups or 1
    group = group_of(sample.labeled.subgroups, len(sample.labeled))
    of_cells = [_of_cells(follow_up[group == k], imputer, grid) for k in range(n_groups)]
    every = _Contributions(imputer, _contributions(follow_up, grid), np.vstack(of_cells))
    sample = replace(sample, labeled=replace(sample.labeled, y=np.arange(len(group))))

    sums = sample.total(partial(every.sums, n_groups), "Drawing the curves")
    weights = sums["cells"].reshape(n_groups, -1)
    totals = sums["charts"] + np.einsum("gc,gcf->gf", weights, of_cells)
    risk, at_risk, (events, years) = np.split(totals.T, [len(grid), 2 * len(grid)])

    targets = _Contributions(imputer, every.of_charts[:, knots], every.of_cells[:, knots])
    at_knots = measure_means(Censored(Logit(), np.inf), settings.cov_type, sample, targets, 0.0)
    if versus:
        at_knots = with_covariance(at_knots, sample, targets, 0.0, versus)

    rates = _rates(every, events, years, sums["size"], sample, settings.cov_type)
    return Curves((risk / sums["size"]).T, at_risk.T, at_knots, rates)


def _rates(
    every: _Contributions, events: Array, years: Array, size: Array, sample: Sample, cov_type: str
) -> Means:
    """Each group's total of events over its total of time. Its error is that of Σ(D − rate × T)."""
    rate, n_groups = events / years, len(size)
    one = np.array([one_event(charts) for charts in labeled_subsets(sample)])[-n_groups:]
    # The groups share one model of the noise, so each is put in units of its own Poisson SD.
    spread = np.sqrt(np.maximum(events, one) / size).clip(1e-12)

    def standardised(values: Array, k: Array) -> Array:
        return ((values[:, -2] - rate[k] * values[:, -1]) / spread[k])[:, None]

    of_chart = group_of(sample.labeled.subgroups, len(sample.labeled))
    of_cell = np.arange(n_groups).repeat(len(every.of_cells) // n_groups)
    both = standardised(every.of_charts, of_chart), standardised(every.of_cells, of_cell)
    means = measure_means(Gaussian(), cov_type, sample, _Contributions(every.imputer, *both), 0)
    measures = []
    for k, (own,) in enumerate(means.measures[-n_groups:]):
        unit = spread[k] * size[k] / years[k]
        own = own._replace(estimate=rate[k], se=unit * own.se, case_shift=unit * own.case_shift)
        measures.append([own._replace(one_case=one[k] / years[k]).within(0)])
    return Means(measures, size)


def _contributions(rows: FollowUp, grid: Array) -> Array:
    """θ at each time of the grid, being at risk at each, the event and the time; (rows, ·)."""
    return np.c_[rows.pseudo_curves(grid).T, rows.time[:, None] >= grid, rows.event, rows.time]


def _of_cells(charts: FollowUp, imputer: FollowUpImputer, grid: Array) -> Array:
    """Each way of ending joins a group's charts with no weight, which gives it a pseudo-value."""
    endings, times, _ = imputer.slices.shape
    ending = np.r_[imputer.endings.repeat(times), charts.ending]
    time = np.r_[np.tile(imputer.times, endings), charts.time]
    weight = np.r_[np.zeros(endings * times), charts.weight]
    joined = FollowUp(time, ending == 1, ending == 2, weight, 0 * ending, np.inf)
    of_slices = imputer.slices + times * np.arange(endings)[:, None, None]
    return _contributions(joined, grid)[np.vstack(of_slices)].mean(axis=1)
