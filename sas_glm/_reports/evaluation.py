"""A score's accuracy, as tables and plots."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.arguments import between, whole_number
from .._base.errors import SASError, listing
from .._inference.measure import Measure, pool_measures
from .._measures.bins import ScoreSums
from .._measures.from_bins import Accuracy
from .._model.record import Record
from .._plots import curves
from .bands import with_bands
from .intervals import estimate_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Splits = tuple[Accuracy, ...]
"""One group's accuracy on each split into folds. They have the same bins and the same scores."""

_PROPORTIONS = {"prevalence", "auc", "brier", "sensitivity", "specificity", "ppv", "npv"}

OFFSET_COUNTS_AS_ACCURACY = (
    "This model was saved by an earlier release, whose calibration slope and R-squared count the "
    "offset as the model's own work. Fit it again to get the right ones."
)
ON_LABELS_ALONE = (
    "The risk model's accuracy rests on the labeled rows alone, as only they have a risk score."
)
_UNSTABLE = (
    "A calibration slope has no interval where the model's risks vary little more between patients "
    "than between its fits to different folds. More labels, or stronger covariates, would give one."
)


class Evaluation:
    """The accuracy of one score, from `evaluate` or `SASResult.evaluate`.

    It prints as its `metrics`. With ``by``, every table has the group first in its index.
    A table's ``alpha`` is the evaluation's own unless you give another.
    """

    __module__ = "sas_glm"

    def __init__(
        self, groups: dict[Any, Splits], by: str | None, alpha: float, note: str = ""
    ) -> None:
        self._note = note
        self._groups, self._by, self._alpha = groups, by, between("alpha", alpha, 0, 1)
        self._family = next(iter(groups.values()))[0].family
        self._is_mean = all(first.is_mean for first, *_ in groups.values())

    def __repr__(self) -> str:
        table = self.metrics
        return "\n".join([table.to_string(float_format="{:.3f}".format), *table.attrs["notes"]])

    @property
    def metrics(self) -> pd.DataFrame:
        """The overall measures, with ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``.

        A binary outcome has ``prevalence``, ``auc`` and ``brier``. Any other has its
        ``mean``, the mean ``deviance`` (for a Gaussian outcome, the mean squared error) and
        ``r2``, the share of deviance explained. All have ``calibration_intercept``, with
        the slope held at one, and ``calibration_slope``. An offset gets no credit in ``r2``
        or in the slope. The other measures are those of the prediction, offset included.

        A measure that the score cannot have is NaN: those after the AUC if it is not a
        risk, and the last two if it is ever exactly 0 or 1. A weak model's calibration slope has
        no interval. Printing the evaluation says why, and so does ``metrics.attrs["notes"]``.
        """
        table = self._by_group(self._metrics)
        unstable = any(first.is_unstable for first, *_ in self._groups.values())
        notes = [self._note, *why_undefined(self._named()), _UNSTABLE if unstable else ""]
        table.attrs["notes"] = list(filter(None, notes))
        return table

    def at_thresholds(
        self, thresholds: float | Sequence[float], alpha: float | None = None
    ) -> pd.DataFrame:
        """What follows from calling a score positive at or above each threshold.

        The rows are ``sensitivity``, ``specificity``, ``ppv``, ``npv`` and ``net_benefit``
        within each threshold. For a threshold t, the net benefit is the true positives less
        t / (1 − t) times the false positives, over the number of patients.
        """
        self._require_binary("A threshold")
        cuts = np.ravel(np.array(thresholds, dtype=object)).tolist()
        cuts = [between("Each threshold", cut, -np.inf, np.inf) for cut in cuts]
        if not cuts:
            raise SASError("thresholds must hold at least one number.")
        if self._is_mean and not 0 <= min(cuts) <= max(cuts) <= 1:
            raise SASError("The score is a risk, so thresholds must lie from 0 to 1.")
        return self._by_group(lambda splits: self._at(splits, cuts, alpha))

    def calibration(self, n_groups: int = 5, alpha: float | None = None) -> pd.DataFrame:
        """The actual mean outcome in groups of rising score, numbered from 1.

        ``predicted`` is the group's mean score, and ``share`` its part of the rows. Tied
        scores stay together, so there may be fewer groups than you ask for.
        """
        n_groups = whole_number("n_groups", n_groups, 1, 1000)
        return self._by_group(lambda splits: self._calibration(splits, n_groups, alpha))

    def plot_roc(self, *, ax: "Axes | None" = None) -> "Axes":
        """The ROC curve, with the interval for the sensitivity at each threshold."""
        self._require_binary("An ROC curve")
        series = {}
        for name, splits in self._named().items():
            accuracy = splits[0]
            firsts = np.unique(accuracy.groups(50), return_index=True)[1]
            cuts = [*accuracy.scores[firsts if len(accuracy.scores) > 50 else ...], np.inf]
            series[name] = self._at(splits, cuts, None), self._metrics(splits).loc["auc"]
        return curves.roc(series, self._alpha, ax)

    def plot_calibration(self, n_groups: int = 5, *, ax: "Axes | None" = None) -> "Axes":
        """The table of `calibration`, against the line on which risks would be right."""
        n_groups = whole_number("n_groups", n_groups, 1, 1000)
        tables = {k: self._calibration(a, n_groups, None) for k, a in self._named().items()}
        return curves.calibration(tables, self._family, self._is_mean, self._alpha, ax)

    def plot_net_benefit(
        self, thresholds: Sequence[float] | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """The decision curve, beside treating everyone and no one.

        By default the thresholds run up to the risk that 1% of patients exceed.
        """
        self._require_binary("Net benefit")
        groups = self._named()
        if not self._is_mean:
            raise SASError("Net benefit needs a score that is a risk, from 0 to 1.")
        firsts = [splits[0] for splits in groups.values()]
        top = max(a.scores[np.argmax(a.groups(100) == a.groups(100)[-1])] for a in firsts)
        default = np.linspace(0, np.clip(top, 0.01, 0.9), 41).round(4)
        cuts = self.at_thresholds(default.tolist() if thresholds is None else thresholds)
        cuts = cuts.index.unique("threshold").sort_values().tolist()  # type: ignore[assignment]
        series = {
            name: (
                self._at(splits, [*cuts], None).xs("net_benefit", level="metric"),
                pool_measures([own.mean() for own in splits]).estimate,
            )
            for name, splits in groups.items()
        }
        return curves.net_benefit(series, self._alpha, ax)

    def _metrics(self, splits: Splits) -> pd.DataFrame:
        names = *self._family.measures, "calibration_intercept", "calibration_slope"
        found = {name: pool_measures([getattr(own, name)() for own in splits]) for name in names}
        scales = ["proportion" if name in _PROPORTIONS else "plain" for name in found]
        index = pd.Index(list(found), name="metric")
        return estimate_table(list(found.values()), index, self._alpha, scales)

    def _at(self, splits: Splits, cuts: list[float], alpha: float | None) -> pd.DataFrame:
        found: dict[tuple[float, str], Measure] = {}
        for cut in cuts:
            each = [own.at_threshold(cut) for own in splits]
            found |= {(cut, name): pool_measures([own[name] for own in each]) for name in each[0]}
        index = pd.MultiIndex.from_tuples(list(found), names=["threshold", "metric"])
        scales = ["proportion" if name in _PROPORTIONS else "plain" for _, name in found]
        return estimate_table(list(found.values()), index, self._level(alpha), scales)

    def _calibration(self, splits: Splits, count: int, alpha: float | None) -> pd.DataFrame:
        group, sums = splits[0].groups(count), splits[0].sums
        members = 1.0 * (group == np.unique(group)[:, None])
        scale = self._family.interval_scale
        index = pd.RangeIndex(1, len(members) + 1, name="group")
        measures = [pool_measures([own.mean(among) for own in splits]) for among in members]
        table = estimate_table(measures, index, self._level(alpha), [scale] * len(index))
        weight = members @ sums.weight
        table.insert(0, "predicted", members @ sums.score / weight + splits[0].shift)
        return table.assign(share=weight / weight.sum())

    def _level(self, alpha: float | None) -> float:
        return self._alpha if alpha is None else alpha

    def _by_group(self, table: Callable[[Splits], pd.DataFrame]) -> pd.DataFrame:
        tables = {name: table(splits) for name, splits in self._groups.items()}
        return tables[None] if self._by is None else with_bands(pd.concat(tables, names=[self._by]))

    def _named(self) -> dict[str, Splits]:
        groups = self._groups.items()
        return {"" if self._by is None else f"{self._by} = {k}": a for k, a in groups}

    def _require_binary(self, what: str) -> None:
        if not self._family.binary:
            raise SASError(f'{what} needs a binary outcome, not family="{self._family.name}".')


def why_undefined(groups: dict[str, Splits]) -> list[str]:
    """Notes on the groups, by name, whose labels are all cases or all non-cases."""
    return [
        f"The labels show no {kind}{'' if names == [''] else f' where {listing(names)}'}, or too "
        f"few to estimate any, so the {measure}, the AUC, and the calibration intercept and slope "
        "have no meaning, and are NaN."
        for kind, measure in (("case", "sensitivity"), ("non-case", "specificity"))
        if (names := [name for name, (first, *_) in groups.items() if kind in first.lacks])
    ]


def evaluate_record(record: Record, alpha: float, by: str | None = None) -> Evaluation:
    if record.estimate.scores is None:
        raise SASError(
            "This model was saved in format version 1, which has no sums for evaluate(). Fit it "
            "again, or pass its predictions to sas.evaluate as a score."
        )
    groups: dict[Any, ScoreSums] = {None: record.estimate.scores}
    if by is not None:
        if not isinstance(by, str):
            raise SASError("by must be the name of one column. Call evaluate once for each.")
        if by not in record.subgroups:
            kept = f" This fit has them for {listing(map(repr, record.subgroups))}."
            raise SASError(
                f"A fit keeps no rows, so it must gather the sums for {by!r} as it runs. Fit again "
                f"with evaluate_by={by!r}.{kept if record.subgroups else ''}"
            )
        every = [(name, level) for name, levels in record.subgroups.items() for level in levels]
        pairs = zip(every, record.estimate.subgroups, strict=True)
        groups = {level: sums for (name, level), sums in pairs if name == by}
    family, shift = record.family, record.scaling.shift
    accuracies: dict[Any, Splits] = {
        k: (Accuracy.of(family, sums, shift),) for k, sums in groups.items()
    }
    note = ON_LABELS_ALONE if record.study.reviewed else ""
    return Evaluation(accuracies, by, alpha, note)
