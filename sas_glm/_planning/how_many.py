"""How many labels are needed, and what a given number would buy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base.arguments import between, whole_number
from .._base.arrays import Array
from .._base.errors import SASError, listing, warn
from .._base.imports import lazy_import
from .._inference.measure import Measure, critical_value, intervals
from .._reports.text_table import TextTable

_RANGE = 0.05, 0.95
"""The percentiles that bound the number of labels needed. A convention."""
_LEAST_SHAPE = 0.5
"""The gamma shape of a variance that rests on one label, which is a χ² on one degree of freedom."""
_SAME_WIDTH = 0.01
"""Within this share, the textbook's width stands, so that a plan can be checked by hand."""


@dataclass(frozen=True)
class Forecast:
    """With n labels, each coefficient's variance is floor + reducible·(1/n − 1/total).

    Attributes:
        alone: The labels alone would give this over n.
        labels: The present number, which is zero before the study.
        labels_per_patient: None without clusters.
        effective: As in `PlanningInputs`, or NaN if it is not known.
        risk: If the one thing planned for is a risk, and not a coefficient, its value.
    """

    names: list[str]
    floor: Array
    reducible: Array
    alone: Array
    total: float
    labels: int
    labels_per_patient: float | None
    effective: float = np.nan
    risk: float | None = None

    def variances(self, sizes: Array) -> Array:
        variances = self.floor[:, None] + np.outer(self.reducible, 1 / sizes - 1 / self.total)
        # Labels that are used alone need no allowance for a missed case.
        one_case = np.minimum((1 - sizes / self.total) / sizes**2, np.outer(self.alone, 1 / sizes))
        return variances if self.risk is None else np.maximum(variances, one_case)

    def widths(self, variances: Array, alpha: float) -> Array:
        """Of the intervals. A risk's is wider than the textbook's if it rests on few events."""
        textbook = 2 * critical_value(alpha) * np.sqrt(variances)
        if self.risk is None:
            return textbook
        measure = Measure(self.risk, np.sqrt(variances.item()), self.total).within(0, 1)
        own = np.ptp(intervals([measure], ["proportion"], alpha), axis=0)
        return np.where(np.isclose(own, textbook, _SAME_WIDTH, 0), textbook, own)

    def variance_for(self, width: float, alpha: float) -> float:
        """The inverse of `widths`."""
        textbook = (width / 2 / critical_value(alpha)) ** 2

        def too_wide(variance: float) -> float:
            return float(self.widths(np.array([variance]), alpha)[0] - width)

        least, most = 1e-6 * textbook, 0.25
        if self.risk is None or np.isclose(too_wide(textbook), 0) or too_wide(least) > 0:
            return textbook
        return (
            most
            if too_wide(most) < 0
            else lazy_import("scipy.optimize").brentq(too_wide, least, most)
        )


def plan_table(
    forecast: Forecast, n_labeled: Any, width: float | None, alpha: float, n_patients: Any = None
) -> pd.DataFrame:
    if n_labeled is not None and width is not None:
        raise SASError("Give plan_labels either n_labeled or width, not both.")
    if n_patients is not None:
        if forecast.labels_per_patient is None or n_labeled is not None or width is not None:
            raise SASError(
                "n_patients is for a study with cluster=, in place of n_labeled or width."
            )
        return _by_size(forecast, "n_patients", n_patients, forecast.labels_per_patient)
    if width is not None:
        return _by_width(forecast, between("width", width, 0, np.inf), alpha)
    if n_labeled is None:
        start = forecast.labels or 200
        n_labeled = np.unique(np.minimum([start, 2 * start, 4 * start], forecast.total).astype(int))
    return _by_size(forecast, "n_labeled", n_labeled, 1)


def _by_size(forecast: Forecast, keyword: str, given: Any, labels_each: float) -> pd.DataFrame:
    sizes = np.array([whole_number(keyword, size, 1) for size in np.atleast_1d(given).tolist()])
    if (sizes * labels_each > forecast.total).any():
        unit = "rows" if keyword == "n_labeled" and forecast.labels else "patients"
        raise SASError(
            f"{keyword} cannot be {sizes.max():,}: there are only "
            f"{forecast.total / labels_each:,.0f} {unit} to label."
        )
    variances = {
        "se": forecast.variances(sizes * labels_each),
        "se_supervised": np.outer(forecast.alone, 1 / (sizes * labels_each)),
    }
    index = pd.MultiIndex.from_product([forecast.names, sizes.tolist()], names=["term", keyword])
    return TextTable({k: np.sqrt(v).ravel() for k, v in variances.items()}, index=index)


def _by_width(forecast: Forecast, width: float, alpha: float) -> pd.DataFrame:
    if forecast.risk is not None and width >= 1:
        raise SASError(
            f"width is on the scale of risk here, so it must be below 1. For {width:g} points, "
            f"pass width={width / 100:g}."
        )
    total, names = forecast.total, pd.Index(forecast.names)
    wanted = forecast.variance_for(width, alpha)
    alone, fewest = forecast.alone / wanted, np.zeros(1)
    if (risk := forecast.risk) is not None:
        # With fewer labels, the room for missed cases on either side is itself too wide.
        one_case = max(width / 2, width - min(risk, 1 - risk)) / -np.log(alpha)
        fewest = np.minimum(2 / (1 / total + np.hypot(1 / total, 2 * one_case)), alone)
    unreachable = wanted < forecast.floor
    if unreachable.any():
        unit = "rows" if forecast.labels else "patients"
        warn(
            f"No number of labels is enough for a width of {width:g} for "
            f"{listing(names[unreachable])}: not even labeling all {total:,.0f} {unit}. "
            "See the column width_all_labeled."
        )

    def needed(factor: float) -> Array:
        """The number of labels, if the reducible variance is really so many times its estimate."""
        with np.errstate(divide="ignore", invalid="ignore"):
            labels = 1 / ((wanted - forecast.floor) / (factor * forecast.reducible) + 1 / total)
        return np.where(unreachable, np.inf, np.ceil(np.maximum(labels, fewest)))

    now = forecast.variances(np.array([forecast.labels or np.nan]))[:, 0]
    columns = {
        "width": forecast.widths(now, alpha),
        "n_labeled": needed(1),
        "n_labeled_supervised": np.where(alone > total, np.inf, np.ceil(alone)),
        "width_all_labeled": forecast.widths(forecast.floor, alpha),
    }
    heading = f"from no labels, to a width of {width:g}"
    if forecast.labels:
        heading = f"from {forecast.labels:,} labels now, to a width of {width:g}"
        # An estimated variance over the true one is about a gamma variable of mean one.
        shape = max(forecast.effective, _LEAST_SHAPE)
        high, low = shape / special.gammaincinv(shape, _RANGE)
        columns |= {"n_labeled_low": needed(low), "n_labeled_high": needed(high)}
    if forecast.labels_per_patient is not None:
        columns["n_patients"] = np.ceil(needed(1) / forecast.labels_per_patient)
    return TextTable(columns, index=names.rename("term")).rename_axis(columns=heading)
