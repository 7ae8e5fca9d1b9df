"""Out-of-sample accuracy, as a table and as plots."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.arguments import whole_number
from .._base.arrays import Array
from .._base.errors import SASError
from .._base.imports import lazy_import
from .._families.family import Family
from .._inference.measure import Measure
from .._measures.from_bins import RANGES
from .._measures.from_rows import calibration_slope, concordance, explained
from .._plots import curves
from .._plots.drawing import axes, diagonal, legend, style
from .intervals import estimate_table
from .text_table import PatientTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BOOTSTRAPS = 200
_NAMES = {"imputation": "Imputation", "sas": "SAS", "supervised": "Labels only"}
"""The first is absent if every row had the outcome."""


@dataclass(frozen=True)
class HeldOutRows:
    """The labeled rows, each of which was held out once in every repeat."""

    patients: "pd.Index[Any]"
    y: Array
    weight: Array
    offset: Array
    cluster: Array | None


class Validation:
    """What `cross_validate` returns. It prints as its `summary_frame`."""

    def __init__(
        self,
        family: Family,
        rows: HeldOutRows,
        parts: Array,
        means: Array,
        seed: int,
    ) -> None:
        self._family, self._parts, self._means = family, parts, means
        self._models = list(_NAMES)[-len(means) :]
        self._patients, self._offset = rows.patients, rows.offset
        self._y, self._weight = y, weight = rows.y, rows.weight
        self._unit = np.arange(len(y)) if rows.cluster is None else pd.factorize(rows.cluster)[0]
        # The first row of weights gives the estimate, and the rest a Bayesian bootstrap.
        size = _BOOTSTRAPS, self._unit.max() + 1
        draws = np.random.default_rng([seed, 2]).exponential(size=size)[:, self._unit]
        weights = weight * np.vstack([np.ones(len(y)), draws])
        self._metrics: dict[tuple[str, str], Array] = {}
        for model, repeats in zip(self._models, means, strict=True):
            scores = [
                self._score(mean, part, weights) for mean, part in zip(repeats, parts, strict=True)
            ]
            for metric in scores[0]:
                self._metrics[metric, model] = np.mean([score[metric] for score in scores], axis=0)
        if family.imputation.bounds != family.bounds and "imputation" in self._models:
            # Such an imputation is clipped to be a risk, and 0 and 1 have no finite link.
            self._metrics["calibration_slope", "imputation"][:] = np.nan

    def __repr__(self) -> str:
        return self.summary_frame().to_string(float_format="{:.3f}".format)

    @property
    def predictions(self) -> pd.DataFrame:
        """The held-out predictions, by repeat and position among the complete labeled rows.

        The columns are ``outcome``, ``weight``, ``split``, one for each model, and
        ``patient``, the row's label in the index of ``labeled_df``. A row that was censored
        before the horizon has no outcome and no weight, and the others are weighted up.
        """
        repeats, rows = self._parts.shape
        columns = {
            "outcome": np.tile(np.where(self._weight > 0, self._y, np.nan), repeats),
            "weight": np.tile(self._weight, repeats),
            "split": self._parts.ravel(),
            **{
                model: means.ravel() for model, means in zip(self._models, self._means, strict=True)
            },
            "patient": np.tile(self._patients.to_flat_index().to_numpy(), repeats),
        }
        index = pd.MultiIndex.from_product([range(repeats), range(rows)], names=["repeat", "row"])
        return PatientTable(columns, index=index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each metric of each model, averaged over the repeats.

        A binary outcome has ``auc``, ``brier`` and ``calibration_slope``; any other has
        the mean ``deviance`` and ``r2``, the share of deviance explained. The AUC
        compares only rows held out together. Standard errors come from a bootstrap of the
        labeled rows, or of their clusters, with the predictions held fixed.
        """
        found = dict(sorted(self._metrics.items()))
        measures = [
            Measure(values[0], values[1:].std(ddof=1)).within(*RANGES.get(metric, ()))
            for (metric, _), values in found.items()
        ]
        index = pd.MultiIndex.from_tuples(list(found), names=["metric", "model"])
        return estimate_table(measures, index, alpha, ["plain"] * len(index))

    def plot_roc(self, *, ax: "Axes | None" = None) -> "Axes":
        """ROC curves of the held-out predictions of all repeats together."""
        if not self._family.binary:
            raise SASError(
                f'An ROC curve needs a binary outcome, not family="{self._family.name}".'
            )
        ax, pooled = axes(ax, 4.8, 4.6), self.predictions.dropna(subset="outcome")
        # Each row counts as a case and as a non-case, by the reviewers who said so.
        parts = np.concatenate(
            [pooled["weight"] * y for y in (pooled["outcome"], 1 - pooled["outcome"])]
        )
        for i, model in enumerate(self._models, 3 - len(self._models)):
            false, true, _ = lazy_import("sklearn.metrics").roc_curve(
                np.repeat([1, 0], len(pooled)), np.tile(pooled[model], 2), sample_weight=parts
            )
            label, (color, _, line) = (
                f"{_NAMES[model]} (AUC {self._metrics['auc', model][0]:.3f})",
                style(i - 1),
            )
            ax.plot(false, true, color=color, linestyle=line, label=label)
        diagonal(ax, 1)
        ax.set(xlabel="1 − specificity", ylabel="Sensitivity")
        legend(ax, loc="lower right")
        return ax

    def plot_calibration(
        self, n_bins: int = 10, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Axes":
        """The mean outcome against the mean prediction, in bins of equally many rows.

        The axes suit the two risk models, so the imputation's curve may leave them.
        """
        n_bins = whole_number("n_bins", n_bins, 2, int(np.count_nonzero(self._weight)))
        tables = {
            _NAMES[model]: self._bins(means.ravel(), n_bins, alpha)
            for model, means in zip(self._models, self._means, strict=True)
        }
        return curves.calibration(
            tables, self._family, True, alpha, ax, slice(len(tables) - 2, None)
        )

    def _bins(self, means: Array, count: int, alpha: float) -> pd.DataFrame:
        """A patient who falls in a bin in several repeats is still one patient."""
        predicted, measures = [], []
        order = np.argsort(means, kind="stable")
        for members in np.array_split(order[self._weight[order % len(self._y)] > 0], count):
            rows = members % len(self._y)
            share = self._weight[rows] / self._weight[rows].sum()
            observed = share @ self._y[rows]
            errors = np.bincount(self._unit[rows], share * (self._y[rows] - observed))
            patients = 1 / np.sum(np.bincount(self._unit[rows], share) ** 2)
            predicted.append(share @ means[members])
            found = Measure(observed, float(np.linalg.norm(errors)), patients)
            measures.append(found.within(*self._family.bounds))
        scales = ["proportion" if self._family.binary else "plain"] * count
        table = estimate_table(measures, pd.RangeIndex(count), alpha, scales)
        return table.assign(predicted=predicted)

    def _score(self, mean: Array, part: Array, weights: Array) -> dict[str, Array]:
        family, y = self._family, self._y
        if not family.binary:
            deviance = weights @ family.deviance(y, mean) / weights.sum(axis=1)
            return {"deviance": deviance, "r2": explained(family, y, mean, weights, self._offset)}
        # Pooling the parts would compare different fits, whose intercepts move against
        # the held-out outcomes and push a useless model's AUC below a half.
        held_out = (part == k for k in np.unique(part))
        ordered, pairs = np.sum(
            [concordance(y[rows], mean[rows], weights[:, rows]) for rows in held_out], axis=0
        )
        return {
            "auc": ordered / pairs,
            # For a share, this is the mean over its reviewers.
            "brier": weights @ (y * (1 - mean) ** 2 + (1 - y) * mean**2) / weights.sum(axis=1),
            "calibration_slope": calibration_slope(family, y, mean, weights, self._offset),
        }
