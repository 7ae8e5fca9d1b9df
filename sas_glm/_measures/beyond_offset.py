"""The calibration slope and R² of a score that has an offset.

Follow-up time predicts a count whatever the model is, and must not count as its accuracy.
So the slope is that of the score's own part, and R² is against an intercept with the offset.
Both are GLMs on all rows, which bins of the score cannot give, so each step is a pass.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.clusters import squares
from .._base.matrix import Matrix
from .._base.rows import Block, Sample
from .._families.family import Family
from .._inference.variance import measure_variance
from .bins import ScoreBinner, ScoreSums
from .small_glm import newton_step
from .subsets import Scorer

_MOST_PASSES, _TOLERANCE = 30, 1e-6


def allow_for_offset(
    sample: Sample, scorer: Scorer, binners: list[ScoreBinner], found: list[ScoreSums]
) -> list[ScoreSums]:
    """Add `beyond_offset` to each subset's sums, if there is an offset."""
    if not sample.labeled.offset.any():
        return found
    own = np.concatenate([scorer(block).linear - block.offset for block in sample.labeled_blocks])
    centre = float(own.mean()) if np.isfinite(own).all() else 0.0
    # For each subset: the recalibration's intercept and slope, and the null model's intercept.
    coefs = np.tile([centre, 1.0, centre], (len(found), 1))
    family, numbers = binners[0].family, range(len(found))
    for _ in range(_MOST_PASSES):
        sums = sample.total(partial(_sums, scorer, binners, centre, coefs), "Evaluating")
        steps, lengths = zip(*(_both_steps(family, sums, i) for i in numbers), strict=True)
        coefs = coefs + steps
        if max(lengths) < _TOLERANCE:
            break
    cov_type = binners[0].errors.cov_type
    return [
        replace(found[i], beyond_offset=_measures(sums, i, cov_type, coefs[i, 1], lengths[i]))
        for i in numbers
    ]


def _sums(
    scorer: Scorer, binners: list[ScoreBinner], centre: float, coefs: Array, block: Block
) -> Sums:
    sums: Sums = {}
    for i, rows, scored in scorer(block).by_subset(block):
        binner, w, imputed = binners[i], rows.weight, scored.imputed
        family, outcome = binner.family, rows.corrected(imputed)
        with np.errstate(all="ignore"):
            x = np.array([np.ones(len(rows)), scored.linear - rows.offset - centre])
            eta, null = coefs[i, :2] @ x + rows.offset, coefs[i, 2] + rows.offset
            # The terms whose sums matter: two GLMs' scores, and two deviances.
            terms = [*(x * (outcome - family.mean(eta))), outcome - family.mean(null)]
            terms += [binner.loss(rows, imputed, m) for m in (scored.score, family.mean(null))]
            matrix = Matrix(np.column_stack(terms))
            sums["totals", i], sums["squares", i] = matrix.sums(w), squares(rows, matrix, w)
            sums["hessian", i] = (x * w * family.slope(eta)) @ x.T
            sums["null hessian", i] = w @ family.slope(null)
            sums["spread", i] = (x * w) @ x.T
            sums["excess", i] = (x * w**2 * binner.errors.excess(rows, imputed)) @ x.T
            missed = w * binner.errors.missed_case(rows) ** 2
            sums["missed", i] = missed @ np.vander(x[1], 5, increasing=True)
    return sums


def _has_slope(sums: Sums, i: int) -> bool:
    """Whether the score's own part is finite, and varies by more than rounding."""
    spread = sums["spread", i] / sums["spread", i][0, 0]
    if not np.isfinite(spread).all():
        return False
    return bool(spread[1, 1] - spread[0, 1] ** 2 > 1e-18 + 1e-12 * spread[1, 1])


def _both_steps(family: Family, sums: Sums, i: int) -> tuple[Array, float]:
    """The step for both GLMs, and how far the longer moves a typical row's linear predictor."""
    totals, size = sums["totals", i], sums["spread", i][0, 0]
    null, length = newton_step(
        family, np.array([[sums["null hessian", i]]]), totals[2:3], np.eye(1)
    )
    step = np.zeros(2)
    if _has_slope(sums, i):
        step, other = newton_step(family, sums["hessian", i], totals[:2], sums["spread", i] / size)
        length = max(length, other)
    # If g is linear one step is exact, and what is left is rounding in the outcome's units.
    unit = 1 + np.sqrt(abs(totals[4]) / size) if family.linear else 1
    return np.r_[step, null], float(length / unit)


def _measures(sums: Sums, i: int, cov_type: str, slope: float, last_length: float) -> Array:
    measures, products = np.full((2, 2), np.nan), sums["squares", i].total()
    if not last_length < _TOLERANCE:
        return measures
    if _has_slope(sums, i):
        row = np.linalg.pinv(sums["hessian", i])[1]  # The slope's row of H⁻¹.
        observed, excess = row @ products[:2, :2] @ row, row @ sums["excess", i] @ row
        # A row's influence is a line in its score, so its fourth power is a polynomial in that.
        fourth_power = np.convolve(np.convolve(row, row), np.convolve(row, row))
        one_case = fourth_power @ sums["missed", i] / (row @ sums["spread", i] @ row)
        measures[0] = slope, np.sqrt(measure_variance(cov_type, observed, excess, one_case))
    loss, null = sums["totals", i][3:]
    if np.isfinite(sums["spread", i]).all() and null > 0:
        gradient = np.array([-1, loss / null]) / null
        measures[1] = 1 - loss / null, np.sqrt(max(gradient @ products[3:, 3:] @ gradient, 0))
    return measures
