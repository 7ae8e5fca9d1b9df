"""Completing a row's follow-up with each way of ending, and a few times for each."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ..._base.rows import Block, Sample
from ..._families.logit import Logit
from ..._inference.sampling import slice_means
from ..._options import Settings
from ..imputing.targets import Targets, impute_out_of_fold, impute_targets
from .endings import fit_times
from .risk_sets import nearest

SLICES = 5
_MOST_TIMES = 1000
"""Of more distinct times on the charts, so many quantiles are kept."""


@dataclass(frozen=True)
class FollowUpImputer:
    """All its models are fitted without a row's fold, and complete it with the charts' `times`.

    Attributes:
        endings: Those that the charts have, of 0 for censored, 1 for the event and 2 for competing.
        lassos: Of the time; (folds, endings, columns of W).
        slices: For each fitted time's place, the places of its completions; (endings, times, 5).
    """

    endings: Array
    classes: Targets
    times: Array
    lassos: Array
    slices: Array

    def __call__(self, block: Block) -> tuple[Array, Array]:
        """Each ending's chance, and the place of its fitted time; both (endings, rows)."""
        chances = self.classes.imputed(block)
        if len(chances) < len(self.endings):  # Of two endings, only the second is imputed.
            chances = np.vstack([1 - chances, chances])
        return chances, nearest(self.times, block.w.times(self.lassos[block.fold]))


def fit_follow_up(sample: Sample, settings: Settings, ending: Array) -> FollowUpImputer:
    """`ending` has each labeled row's, numbered as in `FollowUpImputer`."""
    endings, number = np.unique(ending, return_inverse=True)
    labeled, settings = sample.labeled, replace(settings, family=Logit())
    classified = replace(sample, labeled=replace(labeled, y=1.0 * number), thinned=None)
    if len(endings) == 2:
        classes = Targets([impute_out_of_fold(classified, settings)])
    else:
        classes = impute_targets(classified, settings, len(endings))

    time = np.asarray(labeled.time)
    times = np.unique(time)
    if len(times) > _MOST_TIMES:
        times = np.unique(np.quantile(time, np.linspace(0, 1, _MOST_TIMES), method="nearest"))
    lassos, slices = [], []
    for k in range(len(endings)):
        rows = replace(labeled, y=time)[number == k]
        lassos.append(fit_times(rows, sample))
        residuals = rows.y - np.sum(rows.w * lassos[-1][rows.fold], axis=1)
        slices.append(nearest(times, times[:, None] + slice_means(residuals, rows.share, SLICES)))
    return FollowUpImputer(endings, classes, times, np.stack(lassos, axis=1), np.array(slices))
