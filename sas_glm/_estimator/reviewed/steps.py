"""The estimator from end to end when some covariates are known only on the labeled rows."""

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from ..._base.arrays import Array
from ..._base.rows import Sample
from ..._families.noise import Noise, fit_noise
from ..._measures.bins import ScoreSums
from ..._options import Settings
from ..by_products import ByProducts, Labeling, correlation_in_clusters, effective_for_each
from ..checks import check_fit
from ..imputing.imputation import Imputation
from ..inference import Baseline
from ..missed_cases import allow_for_missed_cases
from ..risk import Risk
from ..score import CrossFit, HeldOut
from ..step import exact_step
from ..steps import Estimate, SplitFit, fit_labels, impute_and_fit
from ..variance import common_columns
from .score import CompletedScore, gather


def estimate_reviewed(sample: Sample, settings: Settings, first: SplitFit | None) -> SplitFit:
    """As `estimate`, on rows that have been completed. The fits without a fold only score it."""
    assert sample.completions is not None
    family, known = settings.family, sample.outcome_known
    left_out = [(), *combinations(range(sample.n_folds), 1)]
    imputation, risk = impute_and_fit(sample, settings, left_out, first)

    coef = risk.coefs[()]
    linear = sample.labeled.block(sample.n_covariates).linear(coef)
    labels = HeldOut(imputation.out_of_fold(sample), linear, family.mean(linear))
    noise = (
        Noise(family, (0.0, 0.0)) if known else fit_noise(family, sample.labeled, labels.imputed)
    )
    score = CompletedScore(family, imputation, coef, noise, sample.completions.count)
    sums = gather(sample, settings, score, labels)
    folds = [sums.whole]
    if not known:
        folds = allow_for_missed_cases(sample, settings, labels.imputed, folds)
    step = exact_step(sample, settings, coef, coef, folds)

    (whole,) = folds
    accuracy = [] if first else _accuracy_on_labels(sample, settings, risk)
    tunings = {"imputation": imputation.tuning, "risk": risk.tuning, "direction": step.tuning}
    converged = {"imputation": imputation.converged, "risk": risk.converged}
    fit = Estimate(
        inference=step.inference,
        risk=coef,
        imputation=None if known else imputation.models[()],
        tunings={name: tuning for name, tuning in tunings.items() if tuning},
        population=None,
        noise=noise.weights,
        baseline=Baseline(
            sums.fitted + whole.score[0], whole.meat[0, 0], sums.fitted, whole.hessian[0]
        ),
        scores=accuracy[0] if accuracy else None,
        subgroups=accuracy[1:],
        labeling=_labeling(sample, sums.errors),
        unconverged=[name for name, done in converged.items() if not done],
        runaway=risk.runaway,
    )
    checks = check_fit(sample, settings, labels.imputed, step, partial(fit_labels, settings))
    return SplitFit(fit, checks, imputation.index, risk)


def _accuracy_on_labels(sample: Sample, settings: Settings, risk: Risk) -> list[ScoreSums]:
    """Only the labeled rows have a risk score, so each stands for the rows like it."""
    alone = sample.labels_alone()
    if sample.labeled.has_unequal_chances:
        alone = replace(alone, labeled=replace(alone.labeled, sampled=sample.labeled.label_prob))
    itself = Imputation(settings.family, dict(risk.coefs))
    cross = CrossFit(settings.family, itself, risk.coefs, alone.fold_sizes)
    by_products = ByProducts.of(alone, cross, cross.on_labels(alone))
    sums = alone.total(lambda block: by_products(block, cross.held_out(block)), "Evaluating")
    return by_products.accuracy(alone, sums)


def _labeling(sample: Sample, errors: Array) -> Labeling:
    common = errors[:, common_columns(sample)]
    correlation = correlation_in_clusters(sample.labeled, common, np.linalg.norm(common, axis=1))
    return Labeling(correlation, effective_for_each(sample, errors))
