"""Patients' risks, and their intervals."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._design.blocks import chunk_rows
from .._errors import SASError, listing, warn
from .._numerics.rows import Array
from .._options import one_of
from .._sources.source import Memory, require
from .coefficients import critical_value, warn_if_unsolved
from .record import Record


class Prediction:
    """Predictions for some rows. `SASResult.get_prediction` makes it."""

    def __init__(self, record: Record, source: Memory) -> None:
        self._record, self._index = record, source.index
        self._penalized, self._debiased, self._variance = np.full((3, source.size), np.nan)
        for rows, x in _blocks(record, source):
            found = record.estimate.inference.project(x)
            self._penalized[rows] = _penalized(record, x)
            self._debiased[rows] = found.estimate + record.scaling.shift
            self._variance[rows] = found.variance
        unsolved = np.isnan(self._debiased) & ~np.isnan(self._penalized)
        warn_if_unsolved(record, [f"row {label}" for label in self._index[unsolved]])

    def summary_frame(self, alpha: float = 0.05, interval: str = "individual") -> pd.DataFrame:
        """Each row's risk with its interval, on the index of the rows given.

        Args:
            alpha: One minus the intervals' level.
            interval: ``"individual"`` is the paper's interval, centred on the debiased
                estimate. It covers each patient's risk 95% of the time, and is very
                wide in a wide model.

                ``"population"`` is centred on the penalised prediction, and can be much
                narrower in a wide model. **Its promise is weaker**: it covers 95% of
                patients drawn from the study population on average, not each patient.
                It is this package's extension, with simulation evidence and no proof.

        Returns:
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` on the
            outcome's scale; ``linear`` and ``linear_se`` on the link's; and
            ``mean_penalized``, which equals ``predict``. A row that lacks a covariate
            is NaN.
        """
        critical, family = critical_value(alpha), self._record.family
        linear, variance = self._debiased, self._variance
        if one_of("interval", interval, ("individual", "population")) == "population":
            linear, variance = self._penalized, self._population_variance()
        se = np.sqrt(variance)
        columns = {
            "mean": family.mean(linear),
            "mean_se": family.slope(linear) * se,
            "mean_ci_lower": family.mean(linear - critical * se),
            "mean_ci_upper": family.mean(linear + critical * se),
            "linear": linear,
            "linear_se": se,
            "mean_penalized": family.mean(self._penalized),
        }
        return pd.DataFrame(columns, index=self._index)

    def _population_variance(self) -> Array:
        population = self._record.estimate.population
        if population is None:
            raise SASError(
                'interval="population" needs the exact direction, and this fit penalised it. '
                "Use more rows or fewer columns (ten rows for each column is enough), or the "
                "individual interval."
            )
        far = population.is_far(self._variance)
        if far.any():
            warn(
                f"{far.sum():,} of {len(far):,} rows lie far outside the study population "
                f"({listing(self._index[far])}). The population interval promises nothing for "
                "them: use the individual one."
            )
        return population.variance(self._variance)


def predict(record: Record, source: Memory) -> "pd.Series[float]":
    linear = np.full(source.size, np.nan)
    for rows, x in _blocks(record, source):
        linear[rows] = _penalized(record, x)
    return pd.Series(record.family.mean(linear), index=source.index)


def _penalized(record: Record, x: Array) -> Array:
    return x @ record.estimate.risk + record.scaling.shift


def _blocks(record: Record, source: Memory) -> Iterator[tuple[Array, Array]]:
    """The positions of complete rows, and their standardised X, a chunk at a time."""
    encoding, scaling = record.encoding, record.scaling
    columns = list(encoding.reader.types)
    require(source, columns)
    start, broken = 0, np.zeros(scaling.aliases.shape[1], dtype=bool)
    for chunk in source.chunks(columns, chunk_rows(encoding.width)):
        table, complete, _ = encoding.reader.read(chunk, source.name)
        x = scaling.standardize(encoding.matrix(table))
        broken |= (np.abs(x @ scaling.aliases) > 1e-3).any(axis=0)
        yield start + np.flatnonzero(complete), scaling.select(x)
        start += chunk.size
    if broken.any():
        names = np.array(record.names)[~scaling.keep[: encoding.width]][broken]
        warn(
            f"In the fit {listing(names)} could not be estimated, being constant or collinear, "
            "but new_df breaks that pattern. Its predictions take no account of the difference."
        )
