"""The guided imputer, in which the unlabeled rows give β₀ up to a factor, and the labels that.

Where the surrogates depend on X mostly through Y, the right imputation contains all of
β₀ᵀX. A lasso on a few hundred labels drops most of that, and the risks come out flat.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.arrays import Array, Sums
from ..._base.rows import Block, Folds, Labeled, Sample
from ..._families.family import Family
from ..._lasso.all_rows import Batch, start
from ..._lasso.newton import Problem
from .imputation import Imputation, fit_imputation, fit_lassos

_SURROGATE_PENALTY = 0.5
_INDEX_PENALTY = 1.5
"""In units of the score's SD over √N, which is about the noise in a gradient."""
_INDEX_TOLERANCE = 3e-3
_SLACK = 8
"""Over n, the share by which columns must lower the held-out deviance to be taken. For a
binary outcome that is about what a few needless columns cost."""


def fit_guided(
    family: Family,
    sample: Sample,
    penalty: float | None,
    left_out: Sequence[Folds],
    near: Array | None = None,
) -> Imputation:
    """Score, index, impute. A fit without some folds sees their labels in no step.

    The last lasso has two more columns than W, aᵀS and hᵀX, which are not penalised.
    Being linear in W, they fold back into γ̂. Surrogates that predict nothing can guide
    nothing, and give the plain lasso. `near` is another split's index, to start from.
    """
    labeled, p, width = sample.labeled, sample.n_covariates, sample.labeled.w.shape[1]
    needed = list(dict.fromkeys([(), *((k,) for k in range(sample.n_folds)), *left_out]))
    score = _fit_score(family, sample, needed)
    curve, slack = np.asarray(score.tuning and score.tuning.loss), _SLACK / len(labeled)
    if curve[0] <= (1 + slack) * curve.min():
        return fit_imputation(family, labeled, sample.is_shrunk, "lasso", penalty, left_out)
    index = _fit_index(family, sample, score, near)
    guides = {}
    for folds in needed:
        guide = np.zeros((width, 2))
        guide[p:, 0], guide[1:p, 1] = np.asarray(score.models[folds])[p:], index[folds][1:]
        spread = (labeled.w @ guide).std(axis=0)
        guides[folds] = guide / np.where(spread > 0, spread, np.inf)

    def rows_for(folds: Folds) -> Labeled:
        return replace(labeled, w=np.hstack([labeled.w, labeled.w @ guides[folds]]))

    factors = np.r_[sample.is_shrunk * np.where(np.arange(width) < p, 1, _SURROGATE_PENALTY), 0, 0]
    fits = fit_lassos(family, rows_for, factors, penalty, left_out, slack=slack, guides=2)
    coefs = {folds: np.asarray(coef) for folds, coef in fits.models.items()}
    models = {folds: coef[:width] + guides[folds] @ coef[width:] for folds, coef in coefs.items()}
    return replace(fits, models=models, index=index[()] if index[()].any() else None)


def _fit_score(family: Family, sample: Sample, left_out: list[Folds]) -> Imputation:
    """m₀: a cross-validated lasso of Y on S alone, with zeros for X."""
    labeled = sample.labeled
    columns = np.r_[0, sample.n_covariates : labeled.w.shape[1]]
    rows = replace(labeled, w=labeled.w[:, columns])
    fits = fit_imputation(family, rows, sample.is_shrunk[columns], "lasso", None, left_out)
    coefs = np.zeros((len(left_out), labeled.w.shape[1]))
    coefs[:, columns] = np.array(list(fits.models.values()))
    return replace(fits, models=dict(zip(left_out, coefs, strict=True)))


def _fit_index(
    family: Family, sample: Sample, score: Imputation, near: Array | None
) -> dict[Folds, Array]:
    """h: a light lasso of m₀ on X over all rows. It is zero where the score is empty."""
    labeled, p = sample.labeled, sample.n_covariates
    index = {folds: np.zeros(p) for folds in score.models}
    used = [folds for folds, coef in score.models.items() if np.asarray(coef)[p:].any()]
    if not used:
        return index
    means = score.means(labeled.block(p), used)
    spread = (means - labeled.offset * family.linear).std(axis=1)
    penalties = np.outer(_INDEX_PENALTY * spread / np.sqrt(sample.size), sample.is_shrunk[:p])
    function = partial(_targets, score, used)
    anchor, sums = start(family, sample, function, penalties[0], "Guiding", near)
    targets = np.stack([sums["target", k] for k in range(sample.n_folds)], axis=1)
    problems = [
        Problem((), *parts, _INDEX_TOLERANCE) for parts in zip(targets, penalties, strict=True)
    ]
    solutions = Batch(family, sample, problems, anchor).solve("Guiding")
    return index | {folds: fit.coef for folds, fit in zip(used, solutions, strict=True)}


def _targets(score: Imputation, left_out: list[Folds], block: Block) -> Sums:
    return {("target", block.fold): block.x.sums(block.weight * score.means(block, left_out))}
