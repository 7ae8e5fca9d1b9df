"""What a Cox fit keeps so that it can say which charts are worth reading."""

from dataclasses import dataclass

import numpy as np

from ..._base.arrays import Array
from ..._base.rows import Labeled
from ..._families.noise import Noise
from ..._families.pseudo_values import smooth_hazard
from .endings import MOST_EXPECTED
from .score import CoxScore, EndingNoise


@dataclass(frozen=True)
class BaselineHazard:
    """A row's score is about (X − `center`)(D − e^η Λ₀(T)).

    Attributes:
        hazard: Some times, and Λ₀ at each; (2, times).
        times, time_noise: The lassos of the time and what they leave, as in `Endings` and
            `EndingNoise`. Both are None if the outcome was not imputed.
    """

    center: Array
    hazard: Array
    times: Array | None
    time_noise: Array | None

    @staticmethod
    def of(score: CoxScore, labeled: Labeled, noise: EndingNoise | None) -> "BaselineHazard":
        sets, imputer = score.sets, score.imputer
        ending = np.bincount(sets.place(np.asarray(labeled.time)), labeled.share, len(sets.times))
        hazard = smooth_hazard(sets.times, ending, sets.hazard)
        times = None if imputer is None else imputer.times.mean(axis=0)
        return BaselineHazard(sets.center, hazard, times, None if noise is None else noise.time)

    def followed(self, ratio: Array, time: Array) -> Array:
        """e^η Λ₀(T), for rows whose hazard ratios e^η are `ratio`."""
        return ratio * np.interp(time, *self.hazard)

    def imputed(self, ratio: Array, w: Array, chance: Array, noise: Noise) -> tuple[Array, Array]:
        """The mean of e^η Λ₀(T), and the variance of D less that. `chance` is that of the event."""
        assert self.times is not None
        assert self.time_noise is not None
        by_ending = np.minimum(self.followed(ratio, self.times @ w.T), MOST_EXPECTED)
        expected = (1 - chance) * by_ending[0] + chance * by_ending[1]
        return expected, EndingNoise(noise, self.time_noise)(chance, by_ending)
