"""Step 2: the risk lasso β̂ on all N rows, with Y where labeled and m elsewhere."""

import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._errors import SASError
from .families import Family
from .imputation import Folds, Imputation
from .lasso import Tuning, outcome_scale
from .newton import Anchor, Problem, Solution, anchor_at, null_anchor, solve
from .rows import Array, Block, Sample, Sums, add_up

_PILOT_TOLERANCE, _TUNING_TOLERANCE = 5e-2, 1e-2
_TOLERANCE, _FOLD_TOLERANCE = 1e-6, 2e-5
"""β̂ is reported. The fits without folds are then corrected, which forgives more."""
_GRID_RATIO, _LAST_STEP, _WINDOW = 0.6, 8, 4
_RUNAWAY = 5
"""An imputation this many times the largest label is an extrapolation."""

RUNAWAY_REMEDY = (
    "The imputation is extrapolating from extreme values of a predictor. Correct any outliers, "
    "and enter a skewed count s as np.log1p(s)."
)


@dataclass(frozen=True)
class Risk:
    """The risk lasso, by the folds left out.

    Attributes:
        coefs: β̂, β̂⁽ᵏ⁾ and β̂⁽ᵏᵏ′⁾.
        imbalance: For each fit, the mean over all rows of X(m − g(βᵀX)).
        runaway: How many rows some model imputes far beyond every label.
    """

    coefs: dict[Folds, Array]
    imbalance: dict[Folds, Array]
    tuning: Tuning
    converged: bool
    runaway: int = 0


def fit_risk(family: Family, sample: Sample, imputation: Imputation, penalty: float | None) -> Risk:
    """Fit one risk lasso for each imputation model. A penalty of None is tuned."""
    imputed, targets, runaway = _targets(sample, imputation)
    penalized = sample.penalized[: sample.n_covariates]
    noise = outcome_scale(sample.labeled.y) / np.sqrt(sample.size)
    pilot = Problem(
        (),
        targets[()],
        (noise * _GRID_RATIO**2 if penalty is None else penalty) * penalized,
        _PILOT_TOLERANCE,
    )
    anchor, largest = _pilot(family, sample, pilot)
    if penalty is None:
        tuning = _tune(family, sample, targets[()], anchor, noise, largest)
    else:
        tuning = Tuning(penalty)
    problems = [
        Problem(f, targets[f], tuning.penalty * penalized, _FOLD_TOLERANCE if f else _TOLERANCE)
        for f in targets
    ]
    solutions = solve(family, sample, problems, anchor, "Fitting the risk model")
    fits = dict(zip(targets, solutions, strict=True))
    return Risk(
        coefs={f: fit.coef for f, fit in fits.items()},
        imbalance={
            f: (imputed[f] - fit.near.moment.sum(axis=0)) / sample.size for f, fit in fits.items()
        },
        tuning=tuning,
        converged=all(fit.converged for fit in solutions),
        runaway=runaway,
    )


def _targets(
    sample: Sample, imputation: Imputation
) -> tuple[dict[Folds, Array], dict[Folds, Array], int]:
    """For each imputation model, Σ Xm over all rows and Σ X·response by fold.

    Also counts the runaway rows, if they move the mean by over a standard error. A count
    model on a raw count is exponential in it, so one value can outweigh all other rows.
    """
    labeled, limit = sample.labeled, _RUNAWAY * np.abs(sample.labeled.y).max()
    function = partial(_imputed_sums, imputation, limit)
    unlabeled = sample.unlabeled.total(function, "Imputing")
    everyone = add_up(map(function, sample.labeled_blocks), into=copy.deepcopy(unlabeled))
    if not everyone["excess"].max() < limit * sample.size:
        raise SASError(
            f"The imputed outcome is absurdly large on {everyone['runaway']:,} rows. "
            f"{RUNAWAY_REMEDY}"
        )
    matters = everyone["excess"].max() / sample.size > labeled.y.std() / np.sqrt(len(labeled.y))
    imputed = np.sum([everyone[k] for k in range(sample.n_folds)], axis=0)
    targets = np.zeros((len(imputation.models), sample.n_folds, sample.n_covariates))
    for k, block in enumerate(sample.labeled_blocks):
        targets[:, k] = unlabeled.get(k, 0) + labeled.y[labeled.fold == k] @ block.x
    return (
        dict(zip(imputation.models, imputed, strict=True)),
        dict(zip(imputation.models, targets, strict=True)),
        int(everyone["runaway"]) if matters else 0,
    )


def _imputed_sums(imputation: Imputation, limit: float, block: Block) -> Sums:
    means = np.array([model(block.w) for model in imputation.models.values()])
    excess = np.maximum(np.abs(means) - limit, 0)
    return {
        block.fold: (block.x.T @ means.T).T,
        "excess": excess.sum(axis=1),
        "runaway": excess.any(axis=0).sum(),
    }


def _pilot(family: Family, sample: Sample, problem: Problem) -> tuple[Anchor, float]:
    """A rough fit for all others to start from, and the top of the penalty grid."""
    stage, total = "Starting the risk model", problem.target.sum(axis=0)
    null = null_anchor(family, sample, total[0] / sample.size)
    largest = np.abs(null.point.moment.sum(axis=0) - total).max() / sample.size
    (rough,) = solve(family, sample, [problem], null, stage)
    del null
    return anchor_at(family, sample, rough.coef, stage), float(largest)


def _tune(
    family: Family,
    sample: Sample,
    target: Array,
    anchor: Anchor,
    noise: float,
    largest: float,
) -> Tuning:
    """Cross-validate the penalty over the folds, by minimum loss.

    The grid is `noise` times powers of `_GRID_RATIO`. A window of it is tried at a
    time, as each costs passes over the rows, until the minimum is not at an edge.
    """
    penalized = sample.penalized[: sample.n_covariates]
    top = np.log(max(largest / noise, 1)) / np.log(_GRID_RATIO)
    allowed = range(int(np.floor(top)), _LAST_STEP + 1)
    losses: dict[int, float] = {}
    window = range(1, 1 + _WINDOW)
    while steps := [i for i in window if i in allowed]:
        cases = [(i, k) for i in steps for k in range(sample.n_folds)]
        problems = [
            Problem((k,), target, noise * _GRID_RATIO**i * penalized, _tuning_tolerance(i))
            for i, k in cases
        ]
        fits = solve(family, sample, problems, anchor, "Tuning the risk model")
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
    return Tuning(float(grid[tried.index(best)]), grid, np.array([losses[i] for i in tried]))


def _tuning_tolerance(step: int) -> float:
    """The held-out loss errs by about the penalty times the step left, so large ones get less."""
    return _TUNING_TOLERANCE * min(1, _GRID_RATIO ** (-2 * step))


def _fold_loss(fit: Solution, target: Array, anchor: Anchor, fold: int) -> float:
    """The summed loss on one fold, carried across the last small step to second order."""
    near, step = fit.near, fit.coef - fit.near.coef
    cumulant = near.cumulant[fold] + (near.moment[fold] + anchor.hessian[fold] @ step / 2) @ step
    return float(cumulant - target[fold] @ fit.coef)
