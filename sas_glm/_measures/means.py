"""Means in each subset of the rows: the sums of `evaluate`, for a score that has one bin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse as sp

from .._base.arrays import Array, Sums
from .._base.clusters import squares
from .._base.matrix import Matrix
from .._base.rows import Block, Labeled, Sample
from .._families.family import Family
from .._inference.label_errors import LabelErrors
from .._inference.measure import Measure, pool_measures
from .._inference.sampling import effective_number
from .._inference.variance import PAPER
from .bins import ScoreBinner
from .from_bins import Accuracy
from .subsets import Scored, finish_subsets, labeled_subsets, subset_sums

_MOST_MOVED = 0.25
"""In standard errors. A bias of this size costs a 95% interval under one point of coverage."""
_ROUNDING = 1e-5
"""A standard error below this share of the overall one is zero, but for rounding."""


class Imputed(Protocol):
    """The things to average. Both methods give (targets, rows)."""

    def observed(self, y: Array) -> Array:
        """Their values on labeled rows with this outcome."""

    def imputed(self, block: Block) -> Array:
        """Their m, from imputers that did not see the rows' labels."""


@dataclass(frozen=True)
class Means:
    """By subset and then by target, with each subset's weight. Subset 0 is all the rows.

    `covariance` is with a reference group's means, from the clusters that have rows in both.
    """

    measures: list[list[Measure]]
    weight: Array
    covariance: Array | float = 0.0

    @staticmethod
    def pooled(splits: Sequence["Means"]) -> "Means":
        by_subset = zip(*(split.measures for split in splits), strict=True)
        measures = [list(map(pool_measures, zip(*own, strict=True))) for own in by_subset]
        covariance = sum(split.covariance for split in splits) / len(splits)
        return Means(measures, splits[0].weight, covariance)


def measure_means(
    family: Family, cov_type: str, sample: Sample, targets: Imputed, shift: float
) -> Means:
    """One pass over the rows serves every target. `shift` was taken off the outcome."""
    by_block = [targets.imputed(block).T for block in sample.labeled_blocks]
    binners, on_labels = [], sample.in_order(by_block).T
    for y, imputed in zip(targets.observed(sample.labeled.y), on_labels, strict=True):
        labeled, no_score = replace(sample.labeled, y=y), np.zeros(len(y))
        errors = LabelErrors.of(family, cov_type, labeled, imputed)
        binner = ScoreBinner.of(errors, labeled, imputed, no_score, edges=np.zeros(1))
        binners.append([binner] * (1 + sample.n_subgroups))
    sums = sample.total(partial(_sums, targets, binners), "Averaging")
    by_target = [
        finish_subsets(own, {key: value for (t, key), value in sums.items() if t == target})
        for target, own in enumerate(binners)
    ]
    measures = [
        [Accuracy.of(family, own, shift).mean() for own in subset]
        for subset in zip(*by_target, strict=True)
    ]
    weights = np.array([own.weight.sum() for own in by_target[0]])
    if family.binary:  # If the standard error is zero, Wilson's interval uses the number of labels.
        counts = [max(len(own.by_cluster(own.w[:, :1])), 1) for own in labeled_subsets(sample)]
        measures = [
            [mean._replace(rows=min(mean.rows, count)) for mean in own]
            for own, count in zip(measures, counts, strict=True)
        ]
    elif cov_type != PAPER:
        labeled, (y,) = sample.labeled, targets.observed(sample.labeled.y)
        corrected = on_labels[0] + (y - on_labels[0]) / labeled.label_prob + shift
        subsets = labeled_subsets(replace(sample, labeled=replace(labeled, y=corrected)))
        sizes = labeled.by_cluster(labeled.share[:, None])
        freedom = max(float(effective_number(sizes[:, 0] ** 2)) - 1, 1)
        measures = [
            [mean._replace(freedom=freedom, case_shift=_long_tail(mean, rows, weight))]
            for (mean,), rows, weight in zip(measures, subsets, weights, strict=True)
        ]
    if family.multiplicative:
        measures = [
            [mean._replace(one_case=one_event(rows) / weight)]
            for (mean,), rows, weight in zip(
                measures, labeled_subsets(sample), weights, strict=True
            )
        ]
    return Means(measures, weights)


def possible_means(family: Family, means: Means) -> list[list[Measure]]:
    """The measures, cut to their range, and with the overall one in line with the groups'."""
    estimate, se = np.array(means.measures)[..., :2].transpose(2, 0, 1)
    estimate = _within_range(family, estimate)
    if len(estimate) > 1:
        average = np.average(estimate[1:], axis=0, weights=means.weight[1:])
        estimate[0] = _toward(estimate[0], average, se[0])
    return [
        [
            measure._replace(estimate=value, se=_known_error(family, measure, se[0].max()))
            for measure, value in zip(row, values, strict=True)
        ]
        for row, values in zip(means.measures, estimate, strict=True)
    ]


def _known_error(family: Family, measure: Measure, overall_se: float) -> float:
    """A group of one row or cluster, or of one value, shows no spread. Only the interval of a
    proportion, or of counts that are all zero, can do without that."""
    has_spread = measure.se > _ROUNDING * overall_se
    no_events = measure.one_case > 0 and measure.estimate < _ROUNDING * measure.one_case
    if family.binary or no_events:
        return measure.se if has_spread else 0.0
    return measure.se if has_spread and not np.isclose(measure.rows, 1) else np.nan


def _within_range(family: Family, estimate: Array) -> Array:
    """Ỹ is not bounded, so a rare class can come out below zero; (groups, targets).

    Once that is cut to zero, the group's other shares are scaled to add up to one again.
    """
    if estimate.shape[1] == 1:
        return family.clip(estimate)
    shares = np.maximum(estimate, 0)
    return shares / shares.sum(axis=1, keepdims=True)


def _toward(overall: Array, average: Array, se: Array) -> Array:
    """The groups' `average`, which is the `overall` estimate unless some were cut to their range.

    Cuts all go one way, and over many thin groups they add up to a bias. So the overall
    estimate follows them only as far as is harmless.
    """
    distance = np.max(np.abs(average - overall) / np.where(se > 0, se, np.inf))
    return overall + (average - overall) * _MOST_MOVED / max(distance, _MOST_MOVED)


def with_covariance(
    means: Means, sample: Sample, targets: Imputed, shift: float, reference: int
) -> Means:
    """Add each group's covariance with the subset `reference`, which only clusters give."""
    if sample.labeled.cluster is None:
        return means
    centres = np.array(means.measures)[..., 0].T - shift
    sums = sample.total(partial(_products, targets, centres), "Comparing")
    products = np.array([sums[target].total()[reference] for target in range(len(centres))])
    return replace(means, covariance=(products / means.weight / means.weight[reference]).T)


def _products(targets: Imputed, centres: Array, block: Block) -> Sums:
    """By target, the squares of a column for each group, which has its rows' Ỹ less its mean."""
    group, size, width = np.asarray(block.subgroups)[:, 0], len(block), centres.shape[1]
    observed = None if block.y is None else targets.observed(block.y)
    sums: Sums = {}
    for target, imputed in enumerate(targets.imputed(block)):
        rows = block if observed is None else replace(block, y=observed[target])
        terms = rows.corrected(imputed) - centres[target, group]
        by_group = sp.csr_array((terms, (np.arange(size), group)), shape=(size, width))
        columns = Matrix(np.ones((size, 1)), by_group, np.zeros(1, int), np.zeros(width))
        sums[target] = squares(block, columns, block.weight)
    return sums


def one_event(rows: Labeled) -> float:
    """The standard error that one event on a typical chart gives the rows' total."""
    return float(np.sqrt(rows.share @ rows.label_se**2))


def _long_tail(mean: Measure, corrected: Labeled, weight: float) -> float:
    """A mean's third cumulant over its variance, from labeled rows whose outcome is Ỹ."""
    if not (len(corrected) and mean.se > 0):
        return 0.0
    terms = corrected.weight * (corrected.y - mean.estimate) / weight
    return float(np.sum(corrected.by_cluster(terms[:, None]) ** 3) / mean.se**2)


def _sums(targets: Imputed, binners: list[list[ScoreBinner]], block: Block) -> Sums:
    observed = None if block.y is None else targets.observed(block.y)
    no_score = np.zeros(len(block))
    sums: Sums = {}
    for target, imputed in enumerate(targets.imputed(block)):
        rows = block if observed is None else replace(block, y=observed[target])
        found = subset_sums(binners[target], rows, Scored(imputed, no_score, no_score))
        sums |= {(target, key): value for key, value in found.items()}
    return sums
