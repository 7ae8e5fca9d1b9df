"""Out-of-sample accuracy, as a table and as plots."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from sklearn.metrics import roc_curve

from .._errors import SASError
from .._numerics.families import Family
from .._numerics.metrics import calibration_slope, concordance, explained
from .._numerics.rows import Array
from .._options import whole_number
from .coefficients import critical_value
from .plots import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODELS = ("imputation", "sas", "supervised")

_BOOTSTRAPS = 200
_STYLES = (
    {"color": "#009E73", "linestyle": ":", "label": "Imputation"},
    {"color": "#0072B2", "linestyle": "-", "label": "SAS"},
    {"color": "#D55E00", "linestyle": "--", "label": "Labels only"},
)


class Validation:
    """What `cross_validate` returns. It prints as its `summary_frame`."""

    def __init__(
        self, family: Family, y: Array, weight: Array, parts: Array, means: Array, seed: int
    ) -> None:
        self._family, self._y, self._weight, self._parts, self._means = (
            family,
            y,
            weight,
            parts,
            means,
        )
        # The first row of weights gives the estimate, and the rest a Bayesian bootstrap.
        draws = np.random.default_rng([seed, 2]).exponential(size=(_BOOTSTRAPS, len(y)))
        weights = weight * np.vstack([np.ones(len(y)), draws])
        self._metrics: dict[tuple[str, str], Array] = {}
        for model, repeats in zip(MODELS, means, strict=True):
            scores = [
                self._score(mean, part, weights) for mean, part in zip(repeats, parts, strict=True)
            ]
            for metric in scores[0]:
                self._metrics[metric, model] = np.mean([score[metric] for score in scores], axis=0)

    def __repr__(self) -> str:
        return self.summary_frame().to_string(float_format="{:.3f}".format)

    @property
    def predictions(self) -> pd.DataFrame:
        """The held-out predictions, by repeat and position among the complete labeled rows.

        The columns are ``outcome``, ``weight``, ``split``, and one for each model.
        """
        repeats, rows = self._parts.shape
        columns = {
            "outcome": np.tile(self._y, repeats),
            "weight": np.tile(self._weight, repeats),
            "split": self._parts.ravel(),
            **{model: means.ravel() for model, means in zip(MODELS, self._means, strict=True)},
        }
        index = pd.MultiIndex.from_product([range(repeats), range(rows)], names=["repeat", "row"])
        return pd.DataFrame(columns, index=index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each metric of each model, averaged over the repeats.

        A binary outcome has ``auc``, ``brier`` and ``calibration_slope``; any other has
        the mean ``deviance`` and ``r2``, the share of deviance explained. The AUC
        compares only rows held out together. Standard errors come from a bootstrap of the
        labeled rows with the predictions held fixed.
        """
        rows = {
            key: (values[0], values[1:].std(ddof=1))
            for key, values in sorted(self._metrics.items())
        }
        table = pd.DataFrame(rows, index=["estimate", "std_err"]).T.rename_axis(["metric", "model"])
        margin = critical_value(alpha) * table["std_err"]
        return table.assign(
            ci_lower=table["estimate"] - margin, ci_upper=table["estimate"] + margin
        )

    def plot_roc(self, *, ax: "Axes | None" = None) -> "Axes":
        """ROC curves of the held-out predictions of all repeats together."""
        if not self._family.binary:
            raise SASError(
                f'An ROC curve needs a binary outcome, not family="{self._family.name}".'
            )
        ax, pooled = axes(ax, 4.8, 4.6), self.predictions
        for model, style in zip(MODELS, _STYLES, strict=True):
            false, true, _ = roc_curve(
                pooled["outcome"], pooled[model], sample_weight=pooled["weight"]
            )
            label = f"{style['label']} (AUC {self._metrics['auc', model][0]:.3f})"
            ax.plot(false, true, color=style["color"], linestyle=style["linestyle"], label=label)
        return _finish(ax, "1 − specificity", "Sensitivity", "lower right")

    def plot_calibration(self, n_bins: int = 10, *, ax: "Axes | None" = None) -> "Axes":
        """The mean outcome against the mean prediction, in bins of equally many rows."""
        whole_number("n_bins", n_bins, 2, len(self._y))
        ax, pooled = axes(ax, 4.8, 4.6), self.predictions
        for model, style, marker in zip(MODELS, _STYLES, "^os", strict=True):
            ordered = pooled.sort_values(model)[[model, "outcome", "weight"]].to_numpy()
            points = np.array(
                [
                    np.average(b[:, :2], axis=0, weights=b[:, 2])
                    for b in np.array_split(ordered, n_bins)
                ]
            )
            ax.plot(
                *points.T,
                marker=marker,
                markersize=4,
                color=style["color"],
                linestyle=style["linestyle"],
                label=style["label"],
            )
        return _finish(ax, "Predicted", "Observed", "upper left")

    def _score(self, mean: Array, part: Array, weights: Array) -> dict[str, Array]:
        family, y = self._family, self._y
        if not family.binary:
            deviance = weights @ family.deviance(y, mean) / weights.sum(axis=1)
            return {"deviance": deviance, "r2": explained(family, y, mean, weights)}
        # Pooling the parts would compare different fits, whose intercepts move against
        # the held-out outcomes and push a useless model's AUC below a half.
        held_out = (part == k for k in np.unique(part))
        ordered, pairs = np.sum(
            [concordance(y[rows], mean[rows], weights[:, rows]) for rows in held_out], axis=0
        )
        return {
            "auc": ordered / pairs,
            "brier": weights @ (y - mean) ** 2 / weights.sum(axis=1),
            "calibration_slope": calibration_slope(family, y, mean, weights),
        }


def _finish(ax: "Axes", xlabel: str, ylabel: str, corner: str) -> "Axes":
    start = ax.get_xlim()[0]
    ax.axline((start, start), slope=1, color="0.7", linewidth=0.8, zorder=0)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(loc=corner, frameon=False)  # type: ignore[call-overload]
    return ax
