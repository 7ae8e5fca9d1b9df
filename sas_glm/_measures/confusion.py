"""Accuracy, kappa and macro-F1, from a confusion matrix, and their differences between sources.

To first order each one's error is Σ wᵢ aᵀỸᵢ. Ỹ has an entry for each class, and a is the measure's
gradient in the column of the matrix that is the row's answer.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.clusters import squares
from .._base.matrix import Matrix
from .._base.rows import Block, Sample
from .._inference.label_errors import LabelErrors
from .._inference.measure import Measure
from .._inference.variance import CAUTIOUS, PAPER, measure_variance
from .means import Imputed

METRICS = "accuracy", "kappa", "macro_f1"
SCALES = "proportion", "kappa", "proportion"
_LEAST = np.array([0, -1, 0])
"""The least that each of the `METRICS` can be. The most is 1."""
_LEAST_CHANCE = 1e-6
"""Keeps an imputation that is certain from giving 0/0 as the spread of a measure's terms."""


def metrics_of(counts: Array) -> tuple[Array, Array, Array]:
    """The `METRICS`, what was cut from them, and their gradients in the `counts`.

    The first answers are the classes. The others count as wrong, which limits the accuracy.
    Each gradient has one more row, for a class that no label has; (classes + 1, answers).
    """
    size, width = counts.shape
    cells = np.vstack([counts, np.zeros(width)]) / counts.sum()
    is_right = np.vstack([np.eye(size, width), np.zeros(width)])
    right, true, given = cells.diagonal()[:size], cells.sum(axis=1)[:size], cells.sum(axis=0)[:size]

    def by_cell(of_class: Array, of_answer: Array) -> Array:
        return np.add.outer(np.pad(of_class, (0, 1)), np.pad(of_answer, (0, width - size)))

    accuracy = right.sum()
    beyond_chance = max(1 - true @ given, _LEAST_CHANCE)
    kappa = 1 - (1 - accuracy) / beyond_chance
    of_kappa = (is_right - (1 - kappa) * by_cell(given, true)) / beyond_chance
    both = np.where(true + given > 0, true + given, np.inf)
    f1 = np.clip(2 * right / both, 0, 1)
    of_f1 = is_right * by_cell(2 / both, np.zeros(size)) - by_cell(f1 / both, f1 / both)

    gradients = np.array([is_right, of_kappa, of_f1 / size])
    # Those are in the cells' shares, whose total is fixed.
    gradients -= np.sum(gradients * cells, axis=(1, 2), keepdims=True)
    values = np.clip([accuracy, kappa, f1.mean()], _LEAST, 1)
    no_class = 1 - given.sum()
    possible = np.clip(values, _LEAST, [1 - no_class, max(1 - no_class / beyond_chance, -1), 1])
    return possible, values - possible, gradients / counts.sum()


def possible_counts(counts: Array) -> Array:
    """The confusion matrix as it is shown. Ỹ is not bounded, so a cell can come out below zero.

    Each answer keeps its total, which is known, and the diagonal's sum is the accuracy.
    """
    is_right, totals = np.eye(*counts.shape), counts.sum(axis=0)
    most = totals * is_right.any(axis=0)
    right = np.clip(np.sum(is_right * counts, axis=0), 0, most)
    # What was cut from some answers' right ones is made up by the answers that have room for it.
    lacking = np.clip(counts.trace(), 0, most.sum()) - right.sum()
    room = most - right if lacking > 0 else right
    right = np.clip(right + lacking * room / max(room.sum(), 1e-300), 0, most)
    # An answer's wrong ones are shared among its cells that are above zero, or else evenly.
    wrong = (1 - is_right) * np.maximum(counts, 0)
    wrong = np.where(wrong.any(axis=0), wrong, 1 - is_right)
    return is_right * right + wrong * (totals - right) / np.maximum(wrong.sum(axis=0), 1e-300)


def measure_metrics(
    sample: Sample, targets: Imputed, errors: list[LabelErrors], counts: Array
) -> list[list[Measure]]:
    """Each source's `METRICS`, and then each later source's less the first's, in one pass.

    `errors` are by class, and `counts` has a confusion matrix for each source.
    """
    values, cuts, gradients = map(np.array, zip(*map(metrics_of, counts), strict=True))
    estimates, gaps = (np.vstack([own, own[1:] - own[0]]) for own in (values, cuts))
    shared = replace(errors[0], design_effect=float(np.mean([e.design_effect for e in errors])))
    gather = partial(_sums, _Influence(targets, errors, shared, gradients))
    sums = sample.total(gather, "Comparing")
    excess, fourth, second, signed, roots = sums["parts"]
    one_case = fourth / np.where(second > 0, second, np.inf)
    observed = sums["observed"].total().diagonal()
    variance = measure_variance(shared.cov_type, observed, excess, one_case)
    if shared.cov_type != PAPER:
        # A difference rests on the few charts where the sources disagree. So it always has one
        # more of them, as in Agresti and Min's interval for paired proportions.
        with_one_more = measure_variance(CAUTIOUS, observed, excess, one_case)
        variance[values.size :] = with_one_more[values.size :]

    # As for a prevalence, missed cases skew an accuracy. The others have Y in a denominator too.
    shift = np.reshape(signed / np.where(roots > 0, roots, np.inf), estimates.shape)
    shift[len(values) :] = shift[:, 1:] = 0
    shift *= shared.unequal * (shared.cov_type != PAPER)
    rows = np.full(estimates.shape, sample.size**2 / sums["weight squares"])
    either_way = np.where(shift == 0, 1, 1 - shared.unequal)
    se, case_size = (np.sqrt(v).reshape(estimates.shape) for v in (variance, one_case))
    freedom = np.full(estimates.shape, np.inf)
    least, most = np.tile(_LEAST, (len(estimates), 1)), np.ones(estimates.shape)
    least[len(values) :], most[len(values) :] = _LEAST - 1, 1 - _LEAST
    fields = estimates, se, rows, shift, either_way * case_size, freedom, gaps, least, most
    return [[Measure(*own) for own in row] for row in np.dstack(fields).tolist()]


@dataclass(frozen=True)
class _Influence:
    """`shared` has the classes' mean design effect, and `gradients` are by source."""

    targets: Imputed
    errors: list[LabelErrors]
    shared: LabelErrors
    gradients: Array

    def coefficients(self, answers: Array) -> Iterator[Array]:
        """Each measure's a on rows with these answers; (classes + 1, rows)."""
        first, *later = pairs = list(zip(self.gradients, answers.T, strict=True))
        for gradients, given in pairs:
            yield from (gradient.take(given, axis=1) for gradient in gradients)
        for gradients, given in later:
            for gradient, of_first in zip(gradients, first[0], strict=True):
                yield gradient.take(given, axis=1) - of_first.take(first[1], axis=1)


def _sums(influence: _Influence, block: Block) -> Sums:
    """The three parts of each measure's variance, as `Accuracy` has them for one outcome."""
    w, shared, imputed = block.weight, influence.shared, influence.targets.imputed(block)
    residuals = None if block.y is None else influence.targets.observed(block.y) - imputed
    # The classes' own models say how much noise a row has, and their chances how it is shared.
    chances = np.maximum(imputed, _LEAST_CHANCE)
    chances /= chances.sum(axis=0)
    noise = sum(own.noise(m) for own, m in zip(influence.errors, imputed, strict=True))
    noise /= np.maximum(1 - _dot(chances, chances), _LEAST_CHANCE)
    labeling = w**2 * shared.design_effect * (1 / block.label_prob - 1)
    missed = shared.missed_case(block)

    terms, parts = [], []
    for coefficients in influence.coefficients(np.asarray(block.score)):
        a = coefficients[:-1]
        expected = _dot(a, chances)
        error = 0.0 if residuals is None else _dot(a, residuals)
        terms.append(_dot(a, imputed) + error / block.label_prob)
        spread = np.einsum("ij,ij,ij->j", a, a, chances) - expected**2
        excess = labeling @ (noise * spread - error**2 / block.label_prob)
        # A case that was missed moves a row's term from one end of its range to the other.
        low, high = coefficients.min(axis=0), coefficients.max(axis=0)
        square, moved = (high - low) ** 2, (high - low) * missed
        floor = w @ (square * moved**2), w @ square
        skew = w @ (moved * missed * (high + low - 2 * expected)), w @ moved
        parts.append([excess, *floor, *skew])
    return {
        "observed": squares(block, Matrix(np.transpose(terms)), w),
        "parts": np.transpose(parts),
        "weight squares": w @ w,
    }


def _dot(first: Array, second: Array) -> Array:
    """For each row, the sum of products over the classes."""
    return np.einsum("ij,ij->j", first, second)
