"""Step 2: the risk lasso β̂ on all N rows, with Y where labeled and m elsewhere."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.rows import Block, Folds, Sample
from .._families.family import Family
from .._lasso.all_rows import Anchor, Batch, start
from .._lasso.labeled_rows import Tuning, outcome_scale
from .._lasso.newton import Problem, Solution
from .imputing.imputation import Imputation
from .imputing.runaway import Runaway

_TUNING_TOLERANCE = 1e-2
_TOLERANCE, _FOLD_TOLERANCE = 1e-6, 2e-5
"""β̂ is reported. The fits without folds are then corrected, which forgives more."""
_LATER_TOLERANCE = 2e-4
"""A later split reports no β̂ and no accuracy, and what it does give is corrected and averaged.
This saves a pass or two, and moves a result by about a thousandth of a standard error."""
_COSTLY_PASS = 5_000_000
"""Cells of X."""
_PASSES = 4
"""With very many rows, the passes in which to try to tune the penalty and finish every fit."""
_FEW_DENSE = 100
"""With more dense columns, the Hessians that would save a pass cost more than the pass."""
_GRID_RATIO, _LAST_STEP, _WINDOW = 0.6, 8, 4


@dataclass(frozen=True)
class Risk:
    """The risk lasso, by the folds left out.

    Attributes:
        coefs: β̂, β̂⁽ᵏ⁾ and β̂⁽ᵏᵏ′⁾.
        imbalance: For each fit, the mean over all rows of X(m − g(βᵀX)).
        runaway: How many rows some model imputes far beyond every label, if they move
            the mean by over a standard error.
    """

    coefs: dict[Folds, Array]
    imbalance: dict[Folds, Array]
    tuning: Tuning
    converged: bool
    runaway: int = 0


def fit_risk(
    family: Family,
    sample: Sample,
    imputation: Imputation,
    penalty: float | None,
    first: Risk | None = None,
) -> Risk:
    """Fit one risk lasso for each imputation model. A penalty of None is tuned.

    A later split sets off from the β̂ and the penalty of the `first`.
    """
    labeled, folds = sample.labeled, range(sample.n_folds)
    is_shrunk, runaway = sample.is_shrunk[: sample.n_covariates], Runaway.of(sample)
    noise = outcome_scale(family, labeled) / np.sqrt(sample.size)
    if first is None:
        near, guess = None, noise * _GRID_RATIO**2 if penalty is None else penalty
    else:
        near, guess = first.coefs[()], first.tuning.penalty
    rough = guess * is_shrunk
    function = partial(_imputed_sums, imputation, runaway)
    anchor, sums = start(family, sample, function, rough, "Starting the risk model", near)
    by_fold = np.stack([sums["target", k] for k in folds], axis=1)
    targets = dict(zip(imputation.models, by_fold, strict=True))
    imputed = dict(zip(imputation.models, sums["imputed"], strict=True))
    costly = sample.size * len(is_shrunk) > _COSTLY_PASS
    n_dense = np.count_nonzero(~anchor.point.diagonal.any(axis=0))
    passes = _PASSES if sample.thinned and n_dense <= _FEW_DENSE else 0
    whole, part = (_TOLERANCE, _FOLD_TOLERANCE) if first is None else (_LATER_TOLERANCE,) * 2
    problems = [
        Problem(f, targets[f], rough, part if f else whole, costly, passes) for f in targets
    ]
    # With very many rows the penalty matters little, so the fits set off while it is tuned.
    early = Batch(family, sample, problems, anchor) if sample.thinned else None
    tuning = Tuning(penalty or 0.0)
    if penalty is None:
        window = _first_window(sample, noise, first)
        tuning = _tune(family, sample, targets[()], anchor, noise, window, early)
    batch = early or Batch(family, sample, problems, anchor)
    batch.change_penalty(tuning.penalty * is_shrunk)
    solutions = batch.solve("Fitting the risk model")
    fits = dict(zip(targets, solutions, strict=True))
    return Risk(
        coefs={f: fit.coef for f, fit in fits.items()},
        imbalance={
            f: (imputed[f] - fit.near.moment.sum(axis=0)) / sample.size for f, fit in fits.items()
        },
        tuning=tuning,
        converged=all(fit.converged for fit in solutions),
        runaway=runaway.rows(sums),
    )


def _imputed_sums(imputation: Imputation, runaway: Runaway, block: Block) -> Sums:
    """For each imputation model, Σ X·response by fold and Σ Xm, and the runaway rows."""
    means = imputation.means(block, list(imputation.models))
    excess = runaway.sums(means, block)
    imputed = block.x.sums(block.weight * means)
    response = imputed if block.y is None else block.x.sums(block.weight * block.y)
    return {
        ("target", block.fold): np.broadcast_to(response, imputed.shape).copy(),
        "imputed": imputed,
        **excess,
    }


def _first_window(sample: Sample, noise: float, first: Risk | None) -> range:
    """The steps of the grid to try first."""
    if first is None:  # With very many rows a pass costs more than a wide window does.
        return range(1, 1 + (_LAST_STEP if sample.thinned else _WINDOW))
    # Its two neighbours confirm a choice. No search begins before step 1, as the curve can be
    # flat at larger penalties, and would not lead it away from them.
    chosen = round(np.log(first.tuning.penalty / noise) / np.log(_GRID_RATIO))
    middle = int(np.clip(chosen, 2, _LAST_STEP - 1))
    return range(middle - 1, middle + 2)


def _tune(
    family: Family,
    sample: Sample,
    target: Array,
    anchor: Anchor,
    noise: float,
    window: range,
    early: Batch | None,
) -> Tuning:
    """Cross-validate the penalty over the folds, by minimum loss.

    The grid is `noise` times powers of `_GRID_RATIO`. A `window` of it is tried at a
    time, as each costs passes over the rows, until the minimum is not at an edge. The
    batch `early` is advanced in the first window's passes.
    """
    is_shrunk = sample.is_shrunk[: sample.n_covariates]
    # Beyond the largest gradient at the null model, every penalty gives the same fit.
    total = target.sum(axis=0)
    largest = np.abs(total[1:]).max(initial=0) / sample.size
    top = np.log(max(largest / noise, 1)) / np.log(_GRID_RATIO)
    allowed = range(int(np.floor(top)), _LAST_STEP + 1)
    losses: dict[int, float] = {}
    while steps := [i for i in window if i in allowed]:
        cases = [(i, k) for i in steps for k in range(sample.n_folds)]
        problems = [
            Problem((k,), target, noise * _GRID_RATIO**i * is_shrunk, _tuning_tolerance(i))
            for i, k in cases
        ]
        fits = Batch(family, sample, problems, anchor).solve("Tuning the risk model", early)
        early = None
        for (i, k), fit in zip(cases, fits, strict=True):
            losses[i] = losses.get(i, 0) + _fold_loss(fit, target, anchor, k) / sample.size
        best = min(sorted(losses), key=losses.__getitem__)
        if best == min(losses):
            window = range(best - _WINDOW, best)
        elif best == max(losses):
            window = range(best + 1, _LAST_STEP + 1)
        else:
            break
    tried = sorted(losses)
    grid = noise * _GRID_RATIO ** np.array(tried, dtype=float)
    curve = np.array([losses[i] for i in tried])
    return Tuning(float(grid[tried.index(best)]), grid, curve)


def _tuning_tolerance(step: int) -> float:
    """The held-out loss errs by about the penalty times the step left, so large ones get less."""
    return _TUNING_TOLERANCE * min(1, _GRID_RATIO ** (-2 * step))


def _fold_loss(fit: Solution, target: Array, anchor: Anchor, fold: int) -> float:
    """The summed loss on one fold, carried across the last small step to second order."""
    near, step = fit.near, fit.coef - fit.near.coef
    cumulant = near.cumulant[fold] + (near.moment[fold] + anchor.hessian[fold] @ step / 2) @ step
    return float(cumulant - target[fold] @ fit.coef)
