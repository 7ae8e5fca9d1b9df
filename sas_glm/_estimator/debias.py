"""Step 3, in three parts: each fold's score, its variance, and the step that it gives.

They are in `score`, `variance` with `missed_cases`, and `step`. This file only joins them.
"""

from collections.abc import Callable
from functools import partial

from .._base.arrays import Sums
from .._base.rows import Block, Sample
from .._options import Settings
from .inverses import FoldSums
from .missed_cases import allow_for_missed_cases
from .score import CrossFit, HeldOut
from .step import Step, take_step
from .variance import Smoothing, fit_smoothing, labels_alone

Passenger = Callable[[Block, HeldOut], Sums]
"""Sums that a caller wants from the same pass over the rows."""


def debias(
    sample: Sample, settings: Settings, cross: CrossFit, labels: HeldOut, passenger: Passenger
) -> tuple[Step, Sums]:
    """The corrected coefficients, and the passenger's sums. `labels` is `cross.on_labels`."""
    smoothing = fit_smoothing(sample, settings, labels)
    function = partial(_block_sums, cross, smoothing, sample.precision, passenger)
    sums = sample.total(function, "Debiasing")
    folds = []
    for k, meat in enumerate(smoothing.meats(sums, sample.n_folds)):
        alone, plain = labels_alone(sample, labels, k), meat.diagonal() / smoothing.inflation
        folds.append(FoldSums(sums["hessian", k], sums["score", k], meat, alone, plain))
    folds = allow_for_missed_cases(sample, settings, labels.imputed, folds)
    return take_step(sample, settings, cross, folds), sums


def _block_sums(
    cross: CrossFit, smoothing: Smoothing, precision: type, passenger: Passenger, block: Block
) -> Sums:
    held_out, x = cross.held_out(block), block.x.rounded(precision)
    return {
        ("score", block.fold): cross.score(block, held_out),
        **cross.hessians(block, x),
        **smoothing.sums(block, x, held_out, cross.fold_sizes.sum()),
        **passenger(block, held_out),
    }
