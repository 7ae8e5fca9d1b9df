"""Running a user's function of weighted rows, and correcting it with the charts.

The estimate is T(charts) − T(their completions) + T(every row's completions). The last two have
the same limit whatever the imputers are, so it is right whenever the first is.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError, listing
from .._base.imports import lazy_import
from .._base.progress import Progress
from .._inference.replication import STRENGTH, concentration, covariance_of, draw_signs
from .completed_tables import Table

_MOST_FAILED = 0.1
"""With a larger share of the replicates lost, those that are left may understate the variance."""
_BATCH = 10
_SPLITS, _PIECES, _HARMLESS = 10, 12, 0.5
"""Rows are split in ten ways, into twelve pieces. Ties and interpolation may then move an estimate,
but by less than half of the labels' own standard error. Chosen by trial."""
_FEW_CHARTS, _CLEARLY_LARGER = 8, 1.15


class _NamesChangedError(SASError):
    """This is a fault of the function, and not a replicate that was unlucky."""


@dataclass(frozen=True)
class Found:
    """`alone` has the standard errors of the labels alone. `replicates` counts those that ran."""

    params: "pd.Series[float]"
    covariance: Array
    alone: Array
    replicates: int
    notes: list[str]


@dataclass(frozen=True)
class _Analysis:
    """The user's `function`, the `names` of its results, and the warnings that it has given."""

    function: Callable[..., Any]
    names: "pd.Index[Any] | None" = None
    heard: dict[Any, str] = field(default_factory=dict)

    def __call__(self, table: Table, factor: Array | float = 1.0) -> "pd.Series[float]":
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = self.function(table.rows.copy(), pd.Series(table.weight * factor))
        except Exception as error:
            error.add_note(
                f"sas.estimate had given this function {table.name}: {len(table.rows):,} rows of "
                f"{listing(table.rows, 20)}. A column that only the charts have must be before '~'."
            )
            raise
        for note in caught:
            self.heard.setdefault((note.category, note.filename, note.lineno), str(note.message))
        found = _as_series(result)
        if self.names is not None and not found.index.equals(self.names):
            if changed := list(self.names.symmetric_difference(found.index, sort=False)):
                raise _NamesChangedError(
                    f"The function's results changed their names on {table.name}: "
                    f"{listing(map(repr, changed))}. It must give the same estimates each time."
                )
            found = found.reindex(self.names)
        if not (finite := np.isfinite(found.to_numpy())).all():
            raise SASError(
                f"The function gave no finite value of {listing(map(repr, found.index[~finite]))} "
                f"on {table.name}. Look for missing values, or for a group with no rows or events."
            )
        return found


def _as_series(result: Any) -> "pd.Series[float]":
    try:
        found = pd.Series(result if isinstance(result, dict | pd.Series) else {"estimate": result})
        if (
            result is not None
            and len(found)
            and found.index.is_unique
            and found.dtype.kind not in "mMc"
        ):
            return found.astype(float)
    except (TypeError, ValueError):
        pass
    raise SASError(
        "The function must return a number, or a dict or Series of numbers with distinct names, "
        f"and not this {type(result).__name__}. Of a model, return its params."
    )


def correct(
    function: Callable[..., Any],
    tables: list[Table],
    columns: list[str],
    replicates: "Replicates",
    progress: Progress,
) -> Found:
    """`tables` are those of `make_tables`, and `columns` those that the formula names."""
    analysis, seed = _Analysis(function), replicates.seed
    shaken = tables[:2]
    if replicates.of_everyone:  # With a chance of zero, one sign shakes a cluster in every table.
        shaken = [replace(table, chance=0 * table.chance) for table in tables]
    units = np.unique(shaken[-1].unit)
    shaken = [replace(table, unit=np.searchsorted(units, table.unit)) for table in shaken]
    try:
        params = on_charts = analysis(tables[0])
        analysis = replace(analysis, names=params.index)
        if len(tables) > 1:
            params = on_charts - analysis(tables[1]) + analysis(tables[2])
        numbers, values, notes = replicates.run(analysis, shaken, progress)
        alone = np.sqrt(covariance_of(values[:, 0]).diagonal())
        _check_weights_are_used(analysis, tables[0], columns, on_charts, alone, seed)
    finally:
        for (category, file, line), message in analysis.heard.items():
            warnings.warn_explicit(message, category, file, line)
    corrected = values[:, 0] + np.tensordot(values[:, 1:], [-1, 1][: len(shaken) - 1], (1, 0))
    covariance, few = covariance_of(corrected), concentration(corrected, seed, numbers, len(units))
    names, se = params.index, np.sqrt(covariance.diagonal())
    if (few > 1 / _FEW_CHARTS).any():
        notes.append(
            f"A few charts carry the variance of {listing(names[few > 1 / _FEW_CHARTS])}, so the "
            "interval may be too narrow. Look for few events, extreme values or large weights."
        )
    if (worse := se > _CLEARLY_LARGER * alone + 1e-12 * np.abs(params.to_numpy())).any():
        notes.append(
            f"The labels alone give a smaller standard error for {listing(names[worse])}. Put all "
            "that the function uses after the '~', and transform any skewed column there."
        )
    # As in a fit, the variance is inflated by one over the number of charts that carry it.
    inflation = np.sqrt(1 + few)
    return Found(params, covariance * np.outer(inflation, inflation), alone, len(numbers), notes)


@dataclass(frozen=True)
class Replicates:
    """They are `of_everyone` if some clusters have both charts and other rows.

    Otherwise the charts stand for the cohort, and only their two small tables are shaken.
    """

    count: int
    seed: int
    n_jobs: int
    of_everyone: bool

    def run(
        self, analysis: _Analysis, tables: list[Table], progress: Progress
    ) -> tuple[Array, Array, list[str]]:
        """The numbers of those that ran, their (replicates, tables, estimates), and any note."""
        joblib, results = lazy_import("joblib"), []
        batches = np.array_split(np.arange(self.count), self.count // _BATCH)
        tasks = (joblib.delayed(self._run_batch)(analysis, tables, own) for own in batches)
        progress.rows, progress.unit = self.count, " replicates"
        progress.start("Replicating")
        for batch, heard in joblib.Parallel(self.n_jobs, return_as="generator")(tasks):
            results += batch
            analysis.heard.update(heard | analysis.heard)
            progress.advance(len(batch))
        failed = [result for result in results if isinstance(result, Exception)]
        notes = [
            f"{len(failed)} of {self.count} replicates failed, the first with {error!r}. They "
            "differ from the estimate only in their weights, and give nothing to its variance."
            for error in failed[:1]
        ]
        if len(failed) > _MOST_FAILED * self.count:
            raise SASError(*notes) from failed[0]
        ran = np.flatnonzero([not isinstance(result, Exception) for result in results])
        return ran, np.array([results[i] for i in ran]), notes

    def _run_batch(self, analysis: _Analysis, tables: list[Table], numbers: Array) -> Any:
        results: list[Any] = []
        for number in numbers:
            of_review, of_cohort = STRENGTH * draw_signs(
                self.seed, number, tables[-1].unit.max() + 1
            )
            factors = [1 + np.sqrt(1 - own.chance) * of_review[own.unit] for own in tables]
            factors[0] += np.sqrt(tables[0].chance) * of_cohort[tables[0].unit]
            try:
                results.append([own.to_numpy() for own in map(analysis, tables, factors)])
            except _NamesChangedError:
                raise
            except Exception as error:
                results.append(error)
        return results, analysis.heard


def _check_weights_are_used(
    analysis: _Analysis,
    charts: Table,
    columns: list[str],
    expected: "pd.Series[float]",
    se: Array,
    seed: int,
) -> None:
    """Splitting a row into pieces that share its weight must change nothing.

    The rows to split are those on which two random mixtures of the formula's columns agree. That
    relates the columns to each other, and so upsets a model that ignores the weights.
    """
    rng, size = np.random.default_rng(seed), len(charts.rows)
    codes = {name: pd.factorize(charts.rows[name], sort=True)[0] for name in columns}
    ranks = pd.DataFrame(codes).rank(pct=True) - 0.5
    ranks /= ranks.std().clip(lower=1e-9)
    harmless = _HARMLESS * se + 1e-6 * expected.abs() + 1e-12
    for _ in range(_SPLITS):
        mixtures = ranks.to_numpy() @ rng.normal(size=(len(columns), 2))
        mixture = mixtures.prod(axis=1) + 0.1 * rng.random(size)
        pieces = np.where(mixture > np.quantile(mixture, 0.75), _PIECES, 1)
        rows = charts.rows.take(np.arange(size).repeat(pieces)).reset_index(drop=True)
        weight = (charts.weight / pieces).repeat(pieces)
        split = replace(charts, name="the charts, some of them split", rows=rows, weight=weight)
        if (moved := (analysis(split) - expected).abs() > harmless).any():
            raise SASError(
                "The function ignores its weights in some step. Splitting rows into pieces that "
                f"share their weight changed {listing(map(repr, expected.index[moved]))}. Look for "
                "a model, mean, SD, quantile or count that was not given the weights, such as a "
                "propensity score, and for any step that draws random numbers."
            )
