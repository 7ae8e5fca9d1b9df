"""Tests of linear constraints, in statsmodels' syntax and result classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._base.arrays import Array
from .._base.errors import SASError, listing, warn
from .._model.record import Record
from .coefficients import Combinations, warn_if_unsolved
from .text_table import TextTable

LABELS_PER_CONSTRAINT = 5
"""A joint test inverts a covariance that is estimated from the labeled rows."""


def t_test(of: Combinations, constraints: Any) -> ContrastResults:
    matrix, values = _parse(of.names, constraints)
    estimate, variance = _project(of, matrix, joint=False)
    se = np.sqrt(variance)
    return ContrastResults(
        effect=estimate, statistic=(estimate - values) / se, sd=se, distribution="norm"
    )


def wald_test(of: Combinations, constraints: Any, scalar: bool) -> ContrastResults:
    matrix, values = _parse(of.names, constraints)
    rank = int(np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=1)[:, None]))
    if rank > (most := of.independent // LABELS_PER_CONSTRAINT):
        remedy = 'use tidy(adjust="max-z")' if of.record else "raise n_replicates if that is fewer"
        raise SASError(
            f"A joint test of {rank:,} constraints needs more than these {of.independent:,} "
            f"labels, which support at most {most:,} (one for every {LABELS_PER_CONSTRAINT}, with "
            f"a cluster counted once). Test fewer at once, or {remedy}."
        )
    estimate, covariance = _project(of, matrix, joint=True)
    se = np.sqrt(covariance.diagonal())
    # The leading `rank` directions leave out any constraint that others imply.
    spread, directions = np.linalg.eigh(covariance / np.outer(se, se))
    z = (estimate - values) / se @ directions
    if np.abs(z[:-rank]).max(initial=0) > 1e-6 and spread[0] < 1e-10:
        raise SASError("The constraints contradict each other.")
    statistic = float(np.sum(z[-rank:] ** 2 / spread[-rank:]))
    return ContrastResults(
        statistic=statistic if scalar else np.array([[statistic]]),
        df_denom=rank,
        distribution="chi2",
        dist_args=(rank,),
    )


def wald_test_terms(
    record: Record,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Any]],
    combine_terms: Sequence[str],
) -> WaldTestResults:
    terms = np.array(record.encoding.terms)
    groups = [(term, terms == term) for term in dict.fromkeys(terms[record.reported].tolist())]
    groups = [(term, rows) for term, rows in groups if rows.sum() > 1 or not skip_single]
    for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms:
        groups.append((part, np.array([part in term for term in terms])))
        if not groups[-1][1].any():
            raise SASError(f"combine_terms has {part!r}, which is in no term's name.")
    estimable = record.scaling.keep[: len(terms)].copy()
    estimable[: record.reported.start] = False
    tests = [
        (name, record.selector(np.flatnonzero(rows & estimable))[:, record.reported])
        for name, rows in groups
    ]
    table = []
    for name, constraints in [*tests, *extra_constraints]:
        try:
            test = wald_test(Combinations.of(record), constraints, scalar=True)
            table.append([test.statistic, float(test.pvalue), test.df_denom])
        except SASError as error:
            if len(table) >= len(tests):
                raise
            if len(constraints):
                warn(f"The term {name} was not tested. {error}")
            table.append([np.nan, np.nan, len(constraints)])
    names = [name for name, _ in [*tests, *extra_constraints]]
    frame = TextTable(table, index=names, columns=["statistic", "pvalue", "df_constraint"])
    return WaldTestResults(None, "chi2", None, table=frame)


def require_large_sample(keyword: str, value: bool | None) -> None:
    if value:
        raise SASError(f"{keyword}=True is not available: the tests are normal and chi-squared.")


def _parse(names: list[str], constraints: Any) -> tuple[Array, Array]:
    """R and q of Rβ = q."""
    if isinstance(constraints, pd.Series):
        constraints = constraints.to_frame().T
    if isinstance(constraints, pd.DataFrame) and constraints.columns.inferred_type == "string":
        if unknown := [name for name in constraints.columns if name not in names]:
            raise SASError(
                f"The constraints name {listing(unknown)}, which the model does not have."
            )
        constraints = constraints.reindex(columns=names, fill_value=0)
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise SASError(
            f"The constraints cannot be read: {error}\nThe {len(names):,} coefficients are "
            f"{listing(names, 12)}."
        ) from None
    if not parsed.coefs.any(axis=1).all() or not np.isfinite(parsed.coefs).all():
        raise SASError("Each constraint must be finite, and involve at least one coefficient.")
    return parsed.coefs, parsed.constants[:, 0]


def _project(of: Combinations, matrix: Array, joint: bool) -> tuple[Array, Array]:
    estimate, variance = of.project(matrix, joint)
    if (failed := np.isnan(estimate)).any():
        names = np.array(of.names)[matrix[failed].any(axis=0)]
        if of.record:
            warn_if_unsolved(of.record, list(names))
        raise SASError(
            f"A constraint on {listing(names)} is not estimable, so it cannot be tested."
        )
    return estimate, variance
