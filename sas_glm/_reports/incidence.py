"""The result of `incidence`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._estimator.completed.curves import Curves
from .._inference.difference import Difference
from .._inference.measure import UNDEFINED, Measure, intervals
from .._plots.drawing import level
from .._plots.incidence import draw_incidence
from .bands import with_bands
from .intervals import crossed, estimate_table
from .text_table import TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Incidence:
    """Risks over time and rates, from `incidence`. It prints all its tables.

    They have ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``. A risk is NaN after its
    curve has ended. Printing says where that was, and so does a table's ``attrs["notes"]``.
    """

    __module__ = "sas_glm"

    _curves: Curves
    _groups: "pd.Index[Any]"
    _versus: int
    _when: dict[str, Array]
    _outcome: str
    _alpha: float
    _notes: list[str]
    _weighted: bool

    def __repr__(self) -> str:
        against = self._groups[self._versus]
        tables = {
            f"Risks of {self._outcome}, with {level(self._alpha)} intervals": self.risks,
            f"Differences from {against}": self.differences,
            f"Ratios to {against}": self.ratios,
            "Events for each unit of follow-up": self.rates,
        }
        shown = (
            f"{k}\n{v.to_string(float_format='{:.4g}'.format)}" for k, v in tables.items() if len(v)
        )
        return "\n\n".join([*shown, *self._notes])

    @property
    def risks(self) -> pd.DataFrame:
        """By group and time, with the estimated number of the cohort that is still ``at_risk``.

        With ``weights``, that is the sum of their weights.
        """
        times, groups = self._when["times"], range(len(self._groups))
        measures = [self._risk(group, time) for group in groups for time in times]
        index = crossed([self._groups, pd.Index(times, name="time")])
        table = estimate_table(measures, index, self._alpha, ["proportion"] * len(index))
        return self._marked(table.assign(at_risk=self._at_risk(times).ravel()), quantity="risk")

    @property
    def differences(self) -> pd.DataFrame:
        """Each other group's risks less those of ``versus``, with a ``p_value``."""
        return self._compared("difference")

    @property
    def ratios(self) -> pd.DataFrame:
        """As `differences`, and with their p-values. ``std_err`` is that of the ratio itself."""
        return self._compared("ratio")

    @property
    def rates(self) -> pd.DataFrame:
        """By group, the events for each unit of time, over all of the follow-up."""
        measures = [own for (own,) in self._curves.rates.measures]
        has_charts = np.isfinite(self._curves.risk[:, 0])
        measures = [
            own if has else UNDEFINED for own, has in zip(measures, has_charts, strict=True)
        ]
        table = estimate_table(measures, self._groups, self._alpha, ["log"] * len(measures))
        return self._marked(table, quantity="rate")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The curves with pointwise bands, and the numbers at risk under the axis.

        The bands are worked out at the ticks and at ``times``. Between those, their distances from
        the curve are interpolated.
        """
        grid, knots, ticks = (self._when[name] for name in ("grid", "knots", "ticks"))
        curves = {}
        for group, risk in enumerate(self._curves.risk):
            measures = [self._risk(group, time) for time in knots]
            ends = intervals(measures, ["proportion"] * len(knots), self._alpha)
            gaps = pd.DataFrame(ends.T - np.array(measures)[:, :1], knots).reindex(grid)
            bands = risk + gaps.interpolate("index").to_numpy().T
            curves[str(self._groups[group])] = np.vstack([risk, bands.clip(0, 1)])
        at_risk, title = self._at_risk(ticks), str(self._groups.name)
        heading = "Weighted number at risk" if self._weighted else "Number at risk"
        return draw_incidence(grid, curves, ticks, at_risk, heading, title, self._alpha, ax)

    def _risk(self, group: int, time: float) -> Measure:
        """It has the estimate of the curve, which was made to rise."""
        place, knot = (np.searchsorted(self._when[name], time) for name in ("grid", "knots"))
        found = self._curves.at_knots.measures[group - len(self._groups)][knot]
        risk = self._curves.risk[group, place]
        return UNDEFINED if np.isnan(risk) else found._replace(estimate=risk)

    def _at_risk(self, times: Array) -> Array:
        return self._curves.at_risk[:, np.searchsorted(self._when["grid"], times)]

    def _compared(self, comparison: str) -> pd.DataFrame:
        means, times, rows = self._curves.at_knots, self._when["times"], []
        covariance = np.broadcast_to(means.covariance, np.shape(means.measures)[:2])
        others = [group for group in range(len(self._groups)) if group != self._versus]
        for group, time in ((group, time) for group in others for time in times):
            shared = covariance[1 + group, np.searchsorted(self._when["knots"], time)]
            first, second = self._risk(group, time), self._risk(self._versus, time)
            pair = Difference(first, second, shared, "proportion")
            if comparison == "ratio":
                rows.append([*pair.as_ratio(self._alpha), pair.p_value()])
            else:
                rows.append([pair.estimate, pair.se, *pair.interval(self._alpha), pair.p_value()])
        index = crossed([self._groups[others], pd.Index(times, name="time")])
        table = TextTable(
            rows, index, ["estimate", "std_err", "ci_lower", "ci_upper", "p_value"], float
        )
        return self._marked(
            table, quantity="risk", comparison=comparison, versus=self._groups[self._versus]
        )

    def _marked(self, table: pd.DataFrame, **attrs: Any) -> pd.DataFrame:
        """With what `regression_table` and `forest_plot` need."""
        table.attrs |= attrs | {
            "alpha": self._alpha,
            "outcome": self._outcome,
            "notes": self._notes,
        }
        return with_bands(table)
