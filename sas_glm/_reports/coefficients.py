"""The table of coefficients: choosing its rows, and adjusting for their number."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base.arguments import one_of
from .._base.arrays import Array
from .._base.errors import SASError, listing, warn
from .._base.imports import lazy_import
from .._design.columns.encoding import Encoding
from .._estimator.inference import Penalized
from .._families.registry import FAMILIES
from .._formula.parsing import match_terms
from .._inference.measure import critical_value
from .._model.record import Record
from .text_table import TextTable

Terms = str | Sequence[str] | None

_ADJUSTMENTS = {"holm": "holm", "bh": "fdr_bh", "fdr_bh": "fdr_bh", "max-z": "max-z"}
_TOLERABLE_BIAS = 0.25
_DRAWS, _BATCH = 50_000, 2_500


class Coefficients:
    """Debiased coefficients, each computed when first asked for.

    That matters when λ_u > 0, where each one costs a lasso in every fold.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._estimate, self._variance = np.full((2, len(record.names)), np.nan)
        self._known = ~record.scaling.keep[: len(record.names)]

    def table(self, terms: Terms = None, alpha: float = 0.05) -> pd.DataFrame:
        """`tidy`'s columns, for the chosen terms."""
        record = self._record
        rows = reported_positions(record, terms)
        new = rows[~self._known[rows]]
        if len(new):
            found = record.project(record.selector(new))
            self._estimate[new], self._variance[new] = found.estimate, found.variance
            self._known[new] = True
            warn_if_unsolved(record, [record.names[j] for j in new[np.isnan(found.estimate)]])
            if new[0] == 0 and np.isfinite(found.estimate[0]):
                warn_if_biased(record, "the intercept and for large coefficients")
        names = [record.names[j] for j in rows]
        table = wald_table(self._estimate[rows], np.sqrt(self._variance[rows]), names, alpha)
        penalized = record.scaling.restore(record.estimate.risk, len(record.names))
        return table.assign(penalized=penalized[rows])


def wald_table(estimate: Array, se: Array, names: Any, alpha: float) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        z, margin = estimate / se, critical_value(alpha) * se
    columns = {"estimate": estimate, "std_err": se, "z": z, "pvalue": 2 * special.ndtr(-np.abs(z))}
    ends = {"ci_lower": estimate - margin, "ci_upper": estimate + margin}
    return TextTable(columns | ends, index=names)


@dataclass(frozen=True)
class Combinations:
    """What tests need of any estimates.

    Attributes:
        project: From some linear combinations to their estimates, and if asked their covariance.
        independent: The number of labels, clusters or replicates from which that was estimated.
    """

    names: list[str]
    project: Callable[[Array, bool], tuple[Array, Array]]
    independent: int
    record: Record | None = None

    @staticmethod
    def of(record: Record) -> "Combinations":
        def project(matrix: Array, joint: bool) -> tuple[Array, Array]:
            found = record.project(np.pad(matrix, [(0, 0), (record.reported.start, 0)]), joint)
            return found.estimate, found.variance

        study = record.study
        labels = study.n_labeled_clusters or study.n_labeled
        return Combinations(record.coefficient_names, project, labels, record)


def positions(encoding: Encoding, terms: Terms) -> Array:
    """The coefficients meant by term labels or column names; all of them for None."""
    if terms is None:
        return np.arange(encoding.width)
    return np.array(sorted(match_terms(term_list(terms), encoding.terms, encoding.names)))


def reported_positions(record: Record, terms: Terms) -> Array:
    """As `positions`, among the columns that have a coefficient in this fit."""
    rows, first = positions(record.encoding, terms), record.reported.start
    if terms is not None and rows[0] < first:
        raise SASError(f'family="{record.family.name}" has no intercept.')
    return rows[rows >= first]


def term_list(terms: str | Sequence[str]) -> Sequence[str]:
    wanted = [terms] if isinstance(terms, str) else terms
    if (
        not hasattr(wanted, "__len__")
        or not len(wanted)
        or not all(isinstance(t, str) for t in wanted)
    ):
        raise SASError(f"terms must name at least one term, such as ['age'], not {terms!r}.")
    return wanted


def warn_if_unsolved(record: Record, labels: Sequence[object]) -> None:
    if labels and isinstance(record.estimate.inference, Penalized):
        warn(
            f"No debiased estimate for {listing(labels)}: at this lambda_direction the direction "
            'is unbounded or shrunk to zero. lambda_direction="auto" adapts to each one.'
        )


def warn_if_biased(record: Record, what: str) -> None:
    """For a quantity that involves every column, in each of which a lasso leaves some bias.

    That bias can be λ_u√p of the whole. From 0.5 up, the fit itself has warned.
    """
    if isinstance(found := record.estimate.inference, Penalized) and found.splits[0].ridge is None:
        penalty = found.splits[0].penalty
        if _TOLERABLE_BIAS / np.sqrt(len(record.estimate.risk)) < penalty < 0.5:
            warn(
                f"Do not trust the intervals for {what}. With lambda_direction={penalty:.3g} and "
                "this many columns they keep much of the lasso's bias, and are too narrow. Fit "
                'again with lambda_direction="auto", which corrects that.'
            )


def adjust_table(record: Record, table: pd.DataFrame, method: str, alpha: float) -> None:
    """Add `pvalue_adjusted`. The max-|z| method also makes the intervals simultaneous."""
    method = _ADJUSTMENTS[one_of("adjust", method, list(_ADJUSTMENTS))]
    tested = table.dropna(subset="pvalue")
    table["pvalue_adjusted"] = np.nan
    if tested.empty:
        return
    raw = tested["pvalue"].to_numpy()
    if method != "max-z":
        found = lazy_import("statsmodels.stats.multitest").multipletests(raw, method=method)
        table.loc[tested.index, "pvalue_adjusted"] = found[1]
        return
    rows = pd.Index(record.names).get_indexer(tested.index)
    largest = _largest_z(record.project(record.selector(rows), joint=True).variance)
    exceeding = 1 - np.searchsorted(largest, tested["z"].abs()) / _DRAWS
    # The truth lies between no adjustment and Bonferroni's, which matters in the far
    # tail, where the draws run out.
    bonferroni = np.minimum(raw * len(raw), 1)
    adjusted = np.where(exceeding < 10 / _DRAWS, bonferroni, np.clip(exceeding, raw, bonferroni))
    table.loc[tested.index, "pvalue_adjusted"] = adjusted
    bounds = critical_value(alpha), critical_value(alpha / len(raw))
    critical = (
        bounds[1] if alpha < 10 / _DRAWS else np.clip(np.quantile(largest, 1 - alpha), *bounds)
    )
    table["ci_lower"] = table["estimate"] - critical * table["std_err"]
    table["ci_upper"] = table["estimate"] + critical * table["std_err"]


def _largest_z(covariance: Array) -> Array:
    """Sorted draws of max|z| under the null. They are the same on every call."""
    se = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    root = ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T).astype(np.float32)
    rng = np.random.default_rng(0)
    batches = (rng.standard_normal((_BATCH, len(se)), np.float32) for _ in range(_DRAWS // _BATCH))
    return np.sort(np.concatenate([np.abs(batch @ root).max(axis=1) for batch in batches]))


def exponentiate_table(record: Record, table: pd.DataFrame) -> str:
    """Turn estimates and intervals into ratios, and say of what kind."""
    if (ratio := record.scale[1]) is None:
        ratios = ((f.name, f.ratio_words.lower()) for f in FAMILIES.values() if f.ratio_words)
        raise SASError(
            f"exponentiate gives {listing(f'{words}s for {name}' for name, words in ratios)}. It "
            f'has no meaning for family="{record.family.name}".'
        )
    to_ratios(table)
    return ratio


def to_ratios(table: pd.DataFrame) -> None:
    columns = table.columns.intersection(["estimate", "ci_lower", "ci_upper", "penalized"])
    with np.errstate(over="ignore"):
        table[columns] = np.exp(table[columns].to_numpy())
