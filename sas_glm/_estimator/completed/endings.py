"""How the follow-up of a row that was not reviewed may have ended: in the event, or without it.

The event has a logistic imputer. The time has a linear lasso for each ending, since surrogates
date the two in different ways: a code dates an event, and the last record dates the rest.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base.arrays import Array
from ..._base.rows import Block, Labeled, Sample
from ..._families.gaussian import Gaussian
from ..._families.noise import Noise
from ..._families.pseudo_values import smooth_hazard
from ..._lasso.labeled_rows import fit_lasso, null_coef
from ..imputing.imputation import Imputation
from .risk_sets import RiskSets, nearest

_FEWEST_TO_FIT = 10
"""With fewer labeled rows that ended in some way, the time of that ending is their mean."""
_TIME_PENALTY = 0.5
"""In units of the residuals' SD times √(2 log(columns)/patients), which chance seldom exceeds.
Half of that, because a column that is left out costs more than a needless one."""
_RESCALINGS = 3
"""How often the penalty is set afresh from the residuals. An exact fit cuts it far each time."""
MOST_EXPECTED = 2.0
"""A completion's e^η Λ₀(T) is capped at this. Under the model its mean is at most one, but the
imputers do not know that, and could give a row with an extreme covariate the weight of hundreds.
Any cap leaves the estimate valid, and this one was chosen by trial."""
_CONSTANT = 1e-6
"""The SD that a constant column is given, so that it has a penalty."""
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Ending:
    """One way in which some rows' follow-up ends: its chance, D, and its place among risk sets.

    `ratio` is e^η. It `is_free` where it was not capped, and so still moves with the coefficients.
    """

    chance: Array
    event: Array
    place: Array
    ratio: Array
    is_free: Array | bool = True


@dataclass(frozen=True)
class Endings:
    """The imputers. `times` has the lassos without each fold; (folds, 2, columns of W)."""

    event: Imputation
    times: Array

    def __call__(self, sets: RiskSets, block: Block, ratio: Array) -> list[Ending]:
        """Without the event and then with it, from the fits without the block's fold."""
        (chance,), ones = self.event.means(block, [(block.fold,)]), np.ones(len(block))
        places = nearest(sets.times, block.w.times(self.times[block.fold]))
        beyond = np.maximum(ratio * sets.hazard[places] / MOST_EXPECTED, 1)
        fields = (1 - chance, chance), (0 * ones, ones), places, ratio / beyond, beyond == 1
        return list(map(Ending, *fields))


def fit_endings(sample: Sample, event: Imputation) -> Endings:
    labeled = sample.labeled
    timed = replace(labeled, y=np.asarray(labeled.time), offset=np.zeros(len(labeled)))
    by_ending = [timed[labeled.y == ending] for ending in (0, 1)]
    # If no labeled row was censored, that ending has no chance, and any time will do for it.
    times = [fit_times(rows if len(rows) else timed, sample) for rows in by_ending]
    return Endings(event, np.stack(times, axis=1))


def fit_times(rows: Labeled, sample: Sample) -> Array:
    """Without each fold, a lasso whose penalty is in proportion to the SD of its residuals."""
    # Among the rows of one ending a column may hardly vary, as a code does among the events.
    center = np.r_[0, rows.share @ rows.w[:, 1:]]
    rows = replace(rows, w=rows.w - center)
    spread = np.maximum(np.sqrt(rows.share @ rows.w**2), _CONSTANT)
    by_chance = np.sqrt(2 * np.log(len(center)) * np.sum(rows.by_cluster(rows.share[:, None]) ** 2))
    whole = null_coef(Gaussian(), rows)
    for _ in range(_RESCALINGS):
        error = np.sqrt(rows.share @ (rows.y - rows.w @ whole) ** 2)
        penalty = _TIME_PENALTY * error * by_chance * spread * sample.is_shrunk
        whole = _fit_time(rows, penalty, whole)
    parts = (rows.without((k,)) for k in range(sample.n_folds))
    coefs = np.array([_fit_time(part if len(part) else rows, penalty, whole) for part in parts])
    coefs[:, 0] -= coefs @ center
    return coefs


def _fit_time(rows: Labeled, penalty: Array, start: Array) -> Array:
    if len(rows) < _FEWEST_TO_FIT or not np.ptp(rows.y):
        return null_coef(Gaussian(), rows)
    return fit_lasso(Gaussian(), rows, penalty, start, _TOLERANCE).coef


def outcome_variance(event: Noise, time: Array, chance: Array, expected: Array) -> Array:
    """The variance of D − e^η Λ₀(T) around its imputation, for each row.

    `event` models Var(D − m), and `chance` is m. For each ending, `expected` is e^η Λ₀ at the
    imputed time, and `time` is the variance around that.
    """
    # An event adds one to D, and it also cuts the follow-up short.
    between_endings = 1 - expected[1] + expected[0]
    return event(chance) * between_endings**2 + (1 - chance) * time[0] + chance * time[1]


@dataclass(frozen=True)
class BaselineHazard:
    """What a Cox fit keeps so that it can say which charts are worth reading.

    A row's score is about (X − `center`)(D − e^η Λ₀(T)).

    Attributes:
        hazard: Some times, and Λ₀ at each; (2, times).
        times, time_noise: The lassos of the time and the variance that they leave, for each
            ending. Both are None if the outcome was not imputed.
    """

    center: Array
    hazard: Array
    times: Array | None
    time_noise: Array | None

    @classmethod
    def of(
        cls, labeled: Labeled, sets: RiskSets, imputer: Endings | None, noise: Array | None
    ) -> Self:
        ending = np.bincount(sets.place(labeled.time), labeled.share, len(sets.times))
        hazard = smooth_hazard(sets.times, ending, sets.hazard)
        times = None if imputer is None else imputer.times.mean(axis=0)
        return cls(sets.center, hazard, times, noise)

    def followed(self, ratio: Array, time: Array) -> Array:
        """e^η Λ₀(T), for rows whose hazard ratios e^η are `ratio`."""
        return ratio * np.interp(time, *self.hazard)

    def imputed(self, ratio: Array, w: Array, chance: Array, noise: Noise) -> tuple[Array, Array]:
        """The mean of e^η Λ₀(T), and the variance of D less that. `chance` is that of the event."""
        assert self.times is not None
        assert self.time_noise is not None
        by_ending = np.minimum(self.followed(ratio, self.times @ w.T), MOST_EXPECTED)
        expected = (1 - chance) * by_ending[0] + chance * by_ending[1]
        return expected, outcome_variance(noise, self.time_noise, chance, by_ending)
