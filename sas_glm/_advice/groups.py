"""Warnings about the groups whose accuracy is wanted."""

from itertools import compress

import numpy as np

from .._base.arrays import Array
from .._base.errors import listing
from .._base.rows import Labeled
from .._design.study.design import Design
from .._design.study.subgroups import RECORDED_ALIKE, Subgroups
from .cautions import FEW_CLUSTERS, FEW_ROWS

_PLAINLY = 4.0
"""Standard errors. Chance reaches this about once in 16,000 subgroups."""


def unevenly_recorded(design: Design, subgroups: Subgroups, labeled: Labeled) -> list[str]:
    """A warning of subgroups whose labeled rows stand for plainly too many rows, or too few.

    Each label corrects the imputations of the rows that it stands for. If those rows are not in
    its subgroup, as when the charts filled in the column's gaps, it corrects far too much.
    """
    if design.inputs.unlabeled is None or not subgroups.sizes:
        return []
    groups = subgroups.members(design.rows)
    names = [*groups, *(f"{column} missing" for column in subgroups.gaps)]
    members = np.column_stack([*groups.values(), subgroups(design.rows) < 0])
    size = np.array([*subgroups.sizes, *subgroups.gaps.values()])
    stands_for, row_error = 1 / labeled.label_prob, labeled.count_error
    observed = np.sum(labeled.by_cluster(members * row_error) ** 2, axis=0)
    # A group that the labels missed shows no variance, so it gets its share of the whole.
    expected = np.sum(labeled.by_cluster(row_error) ** 2) * size / design.size
    plain = abs(stands_for @ members - size) > _PLAINLY * np.sqrt(np.maximum(observed, expected))
    if not plain.any():
        return []
    return [
        f"The labeled rows have far more or far fewer than their share of "
        f"{listing(compress(names, plain))}, so the subgroups' measures may be badly biased. "
        f"If charts were chosen by group, give label_prob. {RECORDED_ALIKE}"
    ]


def thin_groups(design: Design, groups: dict[str, Array]) -> list[str]:
    """Warnings of groups, each a mask of the labeled rows, that have too few of them."""
    formula = design.inputs.formula
    if formula.has_score:  # There is only one column, which need not be named.
        groups = {name.partition(" = ")[2]: rows for name, rows in groups.items()}
    counts: dict[str, float] = {name: rows.sum() for name, rows in groups.items()}
    unit = "rows"
    # A proportion's own interval allows for few events, but that of an AUC does not.
    only_means = formula.has_score and not formula.covariates
    if design.options.family.binary and not only_means:
        counts = {name: design.outcome.scarcest(rows)[0] for name, rows in groups.items()}
        unit = "events, or non-events,"
    checks = [(counts, FEW_ROWS, unit, "lean on the imputation, and their intervals may be")]
    if (cluster := design.rows.cluster) is not None:
        counts = {name: len(np.unique(cluster[rows])) for name, rows in groups.items()}
        checks.append((counts, FEW_CLUSTERS, "clusters", "have intervals that may be far"))
    return [
        f"Fewer than {enough} labeled {unit} inform the groups {listing(thin)}. Their measures "
        f"{effect} too narrow."
        for found, enough, unit, effect in checks
        if (thin := [f"{name} ({count})" for name, count in found.items() if count < enough])
    ]
