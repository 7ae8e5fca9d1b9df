"""Censored follow-up as numbers: pseudo-values, and what else is built on the rows at risk."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._base.arrays import Array

_KNOTS = -np.log(np.linspace(0.975, 0.025, 39))
"""Where a model keeps a cumulative hazard, in multiples of the mean follow-up: the quantiles of an
exponential time. Those of the follow-up itself would put patients' own times in a saved file."""


@dataclass(frozen=True)
class FollowUp:
    """How each labeled row's follow-up ended.

    Attributes:
        event, competing: Masks of the times that ended in each. Any other was censored.
        weight: The number of people that each row stands for.
        stratum: Numbers the groups within which censoring is taken to be alike.
        horizon: It is infinite for a model of the hazard, which has a use for every row's time.
    """

    time: Array
    event: Array
    competing: Array
    weight: Array
    stratum: Array
    horizon: float

    def __getitem__(self, rows: Array) -> Self:
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if k != "horizon"})

    @property
    def ending(self) -> Array:
        """0 if the time was censored, 1 for the event, and 2 for a competing one."""
        return self.event + 2 * self.competing

    @property
    def had_event(self) -> Array:
        return self.event & (self.time <= self.horizon)

    @property
    def had_competing(self) -> Array:
        return self.competing & (self.time <= self.horizon)

    @property
    def censored(self) -> Array:
        return ~self.event & ~self.competing & (self.time < self.horizon)

    @property
    def lost(self) -> Array:
        """The rows that were censored before a horizon, whose status there is unknown."""
        return self.censored & np.isfinite(self.horizon)

    def strata(self) -> list[Array]:
        return [self.stratum == number for number in np.unique(self.stratum)]

    def pseudo_values(self) -> Array:
        """The Aalen–Johansen risk by the horizon, plus each row's influence on it."""
        values, exact = self.pseudo_curves(np.array([self.horizon]))[0], 1.0 * self.had_event
        # Where no one was lost they are 0 or 1, but for rounding.
        return np.where(np.isin(self.stratum, self.stratum[self.lost]), values, exact)

    def pseudo_curves(self, horizons: Array) -> Array:
        """The `pseudo_values` at several horizons; (horizons, rows)."""
        values = np.empty((len(horizons), len(self.time)))
        for rows in self.strata():
            values[:, rows] = _pseudo_values(self[rows], horizons)
        return values

    def known_weights(self) -> Array:
        """One over the chance of not having been lost, or zero for a row that was."""
        weights = np.zeros(len(self.time))
        for rows in self.strata():
            own = self[rows]
            times = _Times(own)
            # At a tie the events come first, and so could no longer be censored.
            exposed = times.at_risk - times.total(own.event | own.competing)
            lost = times.total(own.lost) / np.where(exposed > 0, exposed, np.inf)
            followed = np.r_[1, np.cumprod(1 - lost)][times.place]
            weights[rows] = ~own.lost / followed
        return weights

    def nelson_aalen(self) -> Array:
        """The cumulative hazard of the event, as `smooth_hazard` gives it."""
        times = _Times(self)
        hazard = np.cumsum(times.total(self.event) / times.at_risk)
        return smooth_hazard(np.unique(self.time), times.total(1.0), hazard)

    def tied_share(self) -> float:
        """For a typical event, the share of those at risk who had the event at the same time."""
        times, weight = _Times(self), self.event * self.weight
        others = times.total(self.event)[times.place] - weight
        return float(weight @ (others / times.at_risk[times.place]) / max(weight.sum(), 1e-300))

    def censoring_residuals(self, x: Array) -> tuple[Array, Array]:
        """For a log-rank test of censoring on each column: the rows' scores, and the variances."""
        scores, variance = np.zeros(x.shape), np.zeros(x.shape[1])
        for rows in self.strata():
            own, values = self[rows], x[rows]
            times = _Times(own)
            hazard = (times.total(own.lost) / times.at_risk)[:, None]
            mean, square = (times.mean_at_risk(values**power) for power in (1, 2))
            expected, of_mean = (np.cumsum(v, axis=0)[times.place] for v in (hazard, hazard * mean))
            residual = (
                own.lost[:, None] * (values - mean[times.place]) - values * expected + of_mean
            )
            scores[rows] = own.weight[:, None] * residual
            variance += times.total(own.lost * own.weight) @ (square - mean**2)
        return scores, variance


def smooth_hazard(times: Array, ending: Array, hazard: Array) -> Array:
    """A `hazard` at the knots, given it and the weight `ending` at all its `times`; (2, knots)."""
    knots = np.r_[0, np.average(times, weights=ending) * _KNOTS]
    # It is read off as a step function, as the times could be solved for from interpolated values.
    return np.array([knots, np.r_[0, hazard][np.searchsorted(times, knots, side="right")]])


class _Times:
    """The distinct times in order, with each row's `place` among them and the weight at risk."""

    def __init__(self, rows: FollowUp) -> None:
        self._weight = rows.weight
        distinct, self.place = np.unique(rows.time, return_inverse=True)
        self._count = len(distinct)
        self.at_risk = np.cumsum(self.total(1.0)[::-1])[::-1]

    def total(self, values: Array | float) -> Array:
        """The weighted sum over the rows that end at each time."""
        return np.bincount(self.place, self._weight * values, self._count)

    def mean_at_risk(self, values: Array) -> Array:
        """The weighted mean of each column over the rows that are still followed at each time."""
        ending = np.zeros((self._count, values.shape[1]))
        np.add.at(ending, self.place, self._weight[:, None] * values)
        return np.cumsum(ending[::-1], axis=0)[::-1] / self.at_risk[:, None]


def _pseudo_values(rows: FollowUp, horizons: Array) -> Array:
    """The infinitesimal jackknife: the risk's derivative in each row's weight, times the total.

    They are (horizons, rows).
    """
    times, ended = _Times(rows), rows.event | rows.competing
    at_risk = np.where(times.at_risk > 0, times.at_risk, np.inf)
    in_time = np.unique(rows.time) <= horizons[:, None]
    own_hazard, any_hazard = (in_time * times.total(v) / at_risk for v in (rows.event, ended))
    still_free = np.c_[np.ones(len(horizons)), np.cumprod(1 - any_hazard, axis=1)[:, :-1]]
    risk = np.cumsum(still_free * own_hazard, axis=1)
    # A row's event adds to the risk at its time. Ending in any way takes from the risk to come.
    gain = in_time * still_free / at_risk
    loss = (risk[:, -1:] - risk) / np.maximum(1 - any_hazard, 1e-12) / at_risk
    observed = rows.event * gain[:, times.place] - ended * loss[:, times.place]
    expected = np.cumsum(own_hazard * gain - any_hazard * loss, axis=1)[:, times.place]
    return risk[:, -1:] + rows.weight.sum() * (observed - expected)
