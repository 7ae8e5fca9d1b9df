"""How well some sources give each row's class. A block's `score` numbers their answers."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rows import Block, Sample
from .._families.family import Family
from .._inference.label_errors import LabelErrors
from .._inference.measure import UNDEFINED, Measure, pool_measures
from .bins import BANDS, ScoreBinner
from .confusion import METRICS, measure_metrics
from .from_bins import Accuracy
from .means import Imputed

OF_A_CLASS = "sensitivity", "specificity", "ppv", "f1"
_TOGETHER = BANDS.bit_length() - 1
"""This many sources share one class's sums, which have a bin for each set of them that may give
it. Each bin still has a band of its own, so the variance in clusters is exact."""


@dataclass(frozen=True)
class Agreements:
    """The measures of all the sources. Each list is in the order of its table's rows.

    Attributes:
        counts: The sums of wỸ; (sources, classes, answers).
    """

    counts: Array
    metrics: list[Measure]
    by_class: list[Measure]
    differences: list[Measure]

    @staticmethod
    def pooled(splits: list["Agreements"]) -> "Agreements":
        tables = zip(*((own.metrics, own.by_class, own.differences) for own in splits), strict=True)
        measures = (list(map(pool_measures, zip(*table, strict=True))) for table in tables)
        return Agreements(np.mean([own.counts for own in splits], axis=0), *measures)


@dataclass(frozen=True)
class NoAndYes:
    """An outcome that is a no or a yes, as two classes."""

    yes: Imputed

    def observed(self, y: Array) -> Array:
        return np.array([1 - y, y])

    def imputed(self, block: Block) -> Array:
        return self.observed(self.yes.imputed(block)[0])


def measure_agreement(
    family: Family, cov_type: str, sample: Sample, targets: Imputed, n_answers: int
) -> Agreements:
    """One pass gives the counts and each class's measures, and a second those of all classes."""
    labeled, answers = sample.labeled, np.asarray(sample.labeled.score)
    n_sources, observed = answers.shape[1], targets.observed(labeled.y)
    on_labels = sample.in_order([targets.imputed(block).T for block in sample.labeled_blocks]).T
    edges, binners = np.arange(2.0 ** min(n_sources, _TOGETHER)), []
    for y, imputed in zip(observed, on_labels, strict=True):
        rows = replace(labeled, y=y)
        errors = LabelErrors.of(family, cov_type, rows, imputed)
        binners.append(ScoreBinner.of(errors, rows, imputed, np.zeros(len(y)), edges))

    sums = sample.total(partial(_sums, targets, binners, n_answers), "Counting")
    counts, by_class = sums.pop("counts"), []
    gathered: dict[tuple[int, int], Sums] = {}
    for (batch, number, name), value in sums.items():
        gathered.setdefault((batch, number), {})[name] = value
    bins = {key: binners[key[1]].finish(own) for key, own in gathered.items()}
    for source in range(n_sources):
        batch, bit = divmod(source, _TOGETHER)
        for number in range(len(binners)):
            by_class += _of_a_class(Accuracy.of(family, bins[batch, number], 0.0), bit)

    found = measure_metrics(sample, targets, [binner.errors for binner in binners], counts)
    if np.count_nonzero(observed.any(axis=1)) < 2:  # Only the accuracy needs no second class.
        found = [[accuracy] + [UNDEFINED] * (len(METRICS) - 1) for accuracy, *_ in found]
    measures, end = [measure for row in found for measure in row], n_sources * len(METRICS)
    # If the standard error is zero, Wilson's interval uses the number of labels.
    n_labels = len(labeled.by_cluster(labeled.w[:, :1]))
    measures, by_class = (
        [own._replace(rows=min(own.rows, n_labels)) for own in table]
        for table in (measures, by_class)
    )
    return Agreements(counts, measures[:end], by_class, measures[end:])


def _of_a_class(accuracy: Accuracy, bit: int) -> list[Measure]:
    """Its `OF_A_CLASS`, for the source that this bit of a bin's number stands for."""
    gives = 1.0 * (accuracy.sums.edges.astype(int) >> bit & 1)
    found = accuracy.of_flag(gives) | {"f1": accuracy.ratio(2 * gives, 0, 1, gives)}
    if "case" in accuracy.lacks and not gives.any():
        found["f1"] = UNDEFINED
    return [found[name] for name in OF_A_CLASS]


def _sums(targets: Imputed, binners: list[ScoreBinner], n_answers: int, block: Block) -> Sums:
    answers = np.asarray(block.score).T.astype(np.intp, order="C")
    observed = None if block.y is None else targets.observed(block.y)
    counts = np.empty((len(answers), len(binners), n_answers))
    sums: Sums = {"counts": counts}
    for number, imputed in enumerate(targets.imputed(block)):
        rows = block if observed is None else replace(block, y=observed[number])
        weighted = rows.weight * rows.corrected(imputed)
        counts[:, number] = [np.bincount(given, weighted, n_answers) for given in answers]
        for batch, start in enumerate(range(0, len(answers), _TOGETHER)):
            gives = answers[start : start + _TOGETHER] == number
            which = 2.0 ** np.arange(len(gives)) @ gives
            found = binners[number].sums(rows, imputed, which, which)
            sums |= {(batch, number, name): value for name, value in found.items()}
    return sums
