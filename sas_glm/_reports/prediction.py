"""Patients' risks with their intervals."""

from functools import partial

import numpy as np
import pandas as pd

from .._base.arguments import one_of
from .._base.arrays import Array
from .._base.errors import SASError, listing, warn
from .._inference.measure import critical_value
from .._model.new_rows import score
from .._model.record import Record
from .._sources.source import Source
from .coefficients import warn_if_biased, warn_if_unsolved
from .text_table import PatientTable


class Prediction:
    """Predictions for some rows. `SASResult.get_prediction` makes it."""

    def __init__(self, record: Record, source: Source) -> None:
        self._record = record
        self._index, values = score(record, record.encoding, source, partial(_rows, record), 4)
        self._penalized, self._debiased, self._variance, self._offset = values
        unsolved = np.isnan(self._debiased) & ~np.isnan(self._penalized)
        warn_if_unsolved(record, [f"row {label}" for label in self._index[unsolved]])
        if np.isfinite(self._debiased).any():
            warn_if_biased(record, "patients' risks")

    @property
    def predicted_mean(self) -> Array:
        """The debiased risks, as an array: the column ``mean`` of `summary_frame`."""
        return self._record.family.mean(self._debiased)

    @property
    def se_mean(self) -> Array:
        """Their standard errors."""
        return self._record.family.slope(self._debiased) * np.sqrt(self._variance)

    def conf_int(self, alpha: float = 0.05, *, interval: str = "individual") -> Array:
        """The ends of `summary_frame`'s intervals, as an array of two columns."""
        return self.summary_frame(alpha, interval)[["mean_ci_lower", "mean_ci_upper"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05, interval: str = "individual") -> pd.DataFrame:
        """Each row's risk with its interval, on the index of the rows given.

        Args:
            alpha: One minus the intervals' level.
            interval: ``"individual"`` is the paper's interval, centred on the debiased
                estimate. It covers each patient's risk 95% of the time, and is very
                wide in a wide model.

                ``"population"`` surrounds the penalised prediction, and is the one to use
                in a wide model. **Its promise is weaker**: it covers 95% of patients drawn
                from the study population on average, not each patient. It is this
                package's extension, with simulation evidence and no proof.

        Returns:
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` on the
            outcome's scale; ``linear`` and ``linear_se`` on the link's; and
            ``mean_penalized``, which equals ``predict``. A row that lacks a covariate
            is NaN.
        """
        critical, family = critical_value(alpha), self._record.family
        if one_of("interval", interval, ("individual", "population")) == "population":
            linear, (se, lower, upper) = self._penalized, self._population(critical)
        else:
            linear, se = self._debiased, np.sqrt(self._variance)
            lower, upper = family.mean(linear - critical * se), family.mean(linear + critical * se)
        columns = {
            "mean": family.mean(linear),
            "mean_se": family.slope(linear) * se,
            "mean_ci_lower": lower,
            "mean_ci_upper": upper,
            "linear": linear,
            "linear_se": se,
            "mean_penalized": family.mean(self._penalized),
        }
        return PatientTable(columns, index=self._index)

    def _population(self, critical: float) -> tuple[Array, Array, Array]:
        self._record.family.require("absolute risks", 'interval="population"')
        population = self._record.estimate.population
        if self._record.study.reviewed:
            raise SASError(
                'interval="population" has not been worked out for reviewed covariates. Use the '
                "individual interval."
            )
        if population is None:
            raise SASError(
                'interval="population" needs the exact direction, and this fit penalised it. '
                "It takes ten patients, labeled or not, for each coefficient, and no "
                "lambda_direction. Use fewer coefficients, or the individual interval."
            )
        far = population.is_far(self._variance)
        if far.any():
            warn(
                f"{far.sum():,} of {len(far):,} rows lie far outside the study population "
                f"({listing(self._index[far])}). The population interval promises nothing for "
                "them: use the individual one."
            )
        if "usual_offset" in self._record.lacks:
            warn(
                "This model was saved by an earlier release. Its population intervals hold only "
                "for exposures like those of the study: fit it again to ask about others."
            )
        family = self._record.family
        return population.interval(family, self._penalized, self._offset, self._variance, critical)


def _rows(record: Record, x: Array, offset: Array) -> Array:
    found = record.estimate.inference.project(x)
    debiased = found.estimate + offset + record.scaling.shift
    return np.array([record.linear(x, offset), debiased, found.variance, offset])
