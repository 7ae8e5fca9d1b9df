"""`sas.evaluate("y ~ coded", …)` in a tenth of the time, for a study of very many draws.

It runs the package's own folds, choice of imputer, sums and intervals. It skips the reading of
tables, and solves the lassos by the formula that one 0/1 column allows. A study that uses it
must check it against the public call.
"""

from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import special

from sas_glm._base.arrays import add_up
from sas_glm._base.matrix import Matrix
from sas_glm._base.rows import Block, HeldRows, Labeled, Sample
from sas_glm._design.study.folds import FoldRule, stratified_folds
from sas_glm._design.study.outcome.reading import Outcome
from sas_glm._estimator.imputing import targets
from sas_glm._estimator.imputing.imputation import Imputation
from sas_glm._inference.label_errors import LabelErrors
from sas_glm._inference.measure import intervals
from sas_glm._lasso.labeled_rows import _PATH_LENGTH, _PATH_RATIO, _PATIENCE, Lasso
from sas_glm._measures.bins import ScoreBinner
from sas_glm._measures.from_bins import Accuracy
from sas_glm._options import options_from

FOLDS, VALUES = 5, np.array([0.0, 1.0])


def evaluate(y: Any, coded: Any, chance: Any, drawn: Any, seed: int) -> Any:
    """The prevalence, the PPV and the sensitivity, each with the ends of its interval."""
    options = options_from({"family": "binomial", "random_state": seed})
    settings, family = options.settings(options.seeds[0]), options.family
    # The imputer gets the code and its link, which are the same column once standardised.
    levels = np.column_stack([np.ones(2), *[(VALUES - coded.mean()) / coded.std()] * 2])
    y, own, others = 1.0 * y[drawn], coded[drawn], coded[~drawn]
    outcome, rng = Outcome(y, "1", y == 1, y == 0), np.random.default_rng(settings.seed)
    fold = stratified_folds(outcome, FOLDS, rng)
    labeled = Labeled(w=levels[own], y=y, fold=fold, **_per_row(chance[drawn]))
    sample = Sample(labeled, HeldRows([]), 2, np.arange(3) > 0, np.eye(2), np.ones(FOLDS))
    solvers = {"fit_imputer": partial(_tuned, levels), "fit_bounded_lasso": partial(_fixed, levels)}
    with mock.patch.multiple(targets, **solvers):
        imputation = targets.impute_out_of_fold(sample, settings)
    means = special.expit([levels @ imputation.models[k,] for k in range(FOLDS)])
    means = means.clip(*imputation.within or family.bounds)

    errors = LabelErrors.of(family, settings.cov_type, labeled, means[fold, own])
    binner = ScoreBinner.of(errors, labeled, means[fold, own], own, VALUES)
    rest = Block(w=Matrix.ones(len(others)), n_covariates=1, fold=0, **_per_row(chance[~drawn]))
    their_fold = FoldRule(FOLDS, settings.seed).at_random(np.arange(len(others)), None)
    blocks = (labeled.block(2), fold, own), (rest, their_fold, others)
    sums = add_up(binner.sums(rows, means[k, code], code, code) for rows, k, code in blocks)
    accuracy = Accuracy.of(family, binner.finish(sums), 0)
    at_one = accuracy.at_threshold(1)
    found = [accuracy.prevalence(), at_one["ppv"], at_one["sensitivity"]]
    estimates = np.clip([measure.estimate for measure in found], 0, 1)
    return np.column_stack([estimates, *intervals(found, ["proportion"] * 3, 0.05)])


def _per_row(chance: Any) -> dict[str, Any]:
    return {"weight": np.ones(len(chance)), "offset": np.zeros(len(chance)), "label_prob": chance}


def _means(rows: Labeled, penalties: Any) -> Any:
    """The lasso draws the two groups' means together; (2, penalties). A penalty is on 0/1 units."""
    coded = rows.w[:, 1] > 0
    share, overall = rows.share @ coded, rows.share @ rows.y
    pull = rows.share @ (coded * (rows.y - overall))
    kept = np.sign(pull) * np.maximum(abs(pull) - penalties, 0) * (0 < coded.mean() < 1)
    means = overall + np.outer([-1 / max(1 - share, 1e-12), 1 / max(share, 1e-12)], kept)
    return means.clip(1e-12, 1 - 1e-12)


def _coef(levels: Any, means: Any) -> Any:
    return np.r_[np.linalg.solve(levels[:, :2], special.logit(means)), 0]


def _fixed(levels: Any, family: Any, rows: Labeled, penalty: Any, start: Any) -> Lasso:
    return Lasso(family, _coef(levels, _means(rows, penalty[1:2] / np.ptp(levels[:, 1]))[:, 0]))


def _tuned(levels: Any, sample: Sample, settings: Any, left_out: Any) -> Imputation:
    rows = sample.labeled
    coded = 1 * (rows.w[:, 1] > 0)
    largest = abs(rows.share @ (coded * (rows.y - rows.share @ rows.y)))
    path = largest * _PATH_RATIO ** np.arange(_PATH_LENGTH)
    means = np.array([_means(rows.without((k,)), path) for k in range(FOLDS)])
    loss = rows.share @ settings.family.deviance(rows.y[:, None], means[rows.fold, coded])
    best = 0
    for step in range(_PATH_LENGTH):
        best = step if loss[step] < loss[best] else best
        if step + 1 - best > _PATIENCE:
            break
    return Imputation(
        settings.family, {(k,): _coef(levels, means[k, :, best]) for (k,) in left_out}
    )
