"""The estimator from end to end: impute, fit, debias."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.rows import AlteredRows, Folds, Sample
from .._families.family import Family
from .._inference.measure import pool
from .._lasso.labeled_rows import Tuning
from .._measures.bins import ScoreSums
from .._options import Settings
from .checks import Checks, check_fit
from .completed.cox import fit_hazards
from .completed.endings import BaselineHazard
from .completed.glm import debias_reviewed
from .debias import debias
from .imputing.guided import fit_guided
from .imputing.imputation import Imputation, Imputer, fit_imputation
from .inference import Inference, MeanOutcome, combine
from .population import Population
from .risk import Risk, fit_risk
from .summaries import PlanningInputs


@dataclass(frozen=True)
class Estimate:
    """A fit on the standardised scale. It holds no data rows.

    Attributes:
        risk: β̂; (p + 1,).
        imputation: γ̂, (p + q + 1,), or a fitted estimator. None with labels alone.
        tunings: By step: "imputation", "risk" and "direction".
        population: None if λ_u > 0.
        noise: The coefficients of `Noise`. It and the next two are None in version-1 files.
        mean_outcome: It sets the level of any average of risks.
        scores: The sums that give the accuracy of β̂⁽ᵏ⁾ᵀX.
        subgroups: As `scores`, for each subgroup in turn.
        planning: None in files before version 3.
        unconverged: The steps that did not converge.
        runaway: How many rows were imputed far beyond every label.
        baseline_hazard: Only a model of the hazard has one. Its `risk` is the debiased estimate.
        bread: With reviewed covariates, H⁻¹, which turns a chart's score into its influence.
    """

    inference: Inference
    risk: Array
    imputation: Imputer | None
    noise: tuple[float, ...] | None
    tunings: dict[str, Tuning]
    population: Population | None
    mean_outcome: MeanOutcome | None
    scores: ScoreSums | None
    subgroups: list[ScoreSums]
    planning: PlanningInputs | None
    unconverged: list[str]
    runaway: int
    baseline_hazard: BaselineHazard | None = None
    bread: Array | None = None


@dataclass(frozen=True)
class SplitFit:
    """What one split into folds gives, with the models from which another split can start."""

    estimate: Estimate
    checks: Checks
    index: Array | None
    risk: Risk


def estimate(sample: Sample, settings: Settings, first: SplitFit | None = None) -> SplitFit:
    """Run the estimator on one split into folds.

    A later split starts from the `first`, and leaves the accuracy to it.
    """
    baseline_hazard = None
    if settings.family.models_hazard:
        imputation, index = Imputation(settings.family, {}), first.index if first else None
        if settings.imputer is not None and not sample.outcome_known:
            imputation = fit_imputer(sample, settings, _left_out(sample, 1), index)
        risk, found, baseline_hazard = fit_hazards(sample, settings, imputation)
    else:
        # Only the paper's step needs the fits without two folds, for its Hessians.
        correct, depth = (debias, 2) if sample.completed is None else (debias_reviewed, 1)
        imputation, risk = impute_and_fit(sample, settings, _left_out(sample, depth), first)
        found = correct(sample, settings, imputation, risk, first is None)
    step, errors, accuracy = found.step, found.errors, found.accuracy
    tunings = {"imputation": imputation.tuning, "risk": risk.tuning, "direction": step.tuning}
    converged = {"imputation": imputation.converged, "risk": risk.converged}
    fit = Estimate(
        inference=step.inference,
        risk=risk.coefs[()],
        imputation=None if settings.imputer is None or errors is None else imputation.models[()],
        tunings={name: tuning for name, tuning in tunings.items() if tuning},
        population=found.population,
        noise=errors.noise.weights if errors else (0.0, 0.0),
        mean_outcome=found.mean_outcome,
        scores=accuracy[0] if accuracy else None,
        subgroups=accuracy[1:],
        planning=found.planning,
        unconverged=[name for name, done in converged.items() if not done],
        runaway=risk.runaway,
        baseline_hazard=baseline_hazard,
        bread=step.bread if sample.completed and found.mean_outcome else None,
    )
    checks = check_fit(sample, settings, found, partial(fit_labels, settings))
    return SplitFit(fit, checks, imputation.index, risk)


def _left_out(sample: Sample, most: int) -> list[Folds]:
    folds = range(sample.n_folds)
    return [out for count in range(most + 1) for out in combinations(folds, count)]


def fit_labels(settings: Settings, sample: Sample) -> Inference:
    sample = replace(sample, labeled=replace(sample.labeled, subgroups=None), n_subgroups=0)
    return estimate(sample, replace(settings, imputer=None)).estimate.inference


def impute_and_fit(
    sample: Sample, settings: Settings, left_out: list[Folds], first: SplitFit | None = None
) -> tuple[Imputation, Risk]:
    """Steps 1 and 2, without each set of folds in `left_out`."""
    family = settings.family
    if settings.imputer is not None:
        index, first_risk = (first.index, first.risk) if first else (None, None)
        imputation = fit_imputer(sample, settings, left_out, index)
        risk = fit_risk(family, sample, imputation, settings.lambda_risk, first_risk)
        if any(np.abs(coef[1:]).max(initial=0) > family.runaway for coef in risk.coefs.values()):
            # No risk can match a mean outside 0 to 1. Cutting the responses to that range
            # biases β̂ a little, which debiasing then corrects.
            imputation = replace(imputation, within=family.bounds)
            risk = fit_risk(family, _clipped(family, sample), imputation, settings.lambda_risk)
        return imputation, risk
    # With labels alone W is X, and the risk model is its own imputation.
    fits = fit_imputation(
        family, sample.labeled, sample.is_shrunk, "lasso", settings.lambda_risk, left_out
    )
    risk = Risk(
        coefs={folds: np.asarray(coef) for folds, coef in fits.models.items()},
        imbalance=dict.fromkeys(fits.models, np.zeros(sample.n_covariates)),
        tuning=fits.tuning or Tuning(0.0),
        converged=fits.converged,
    )
    return Imputation(family, fits.models), risk


def _clipped(family: Family, sample: Sample) -> Sample:
    clip, thinned = (
        partial(_clip_outcome, family),
        sample.thinned and _clipped(family, sample.thinned),
    )
    unlabeled = AlteredRows(sample.unlabeled, clip)
    return replace(sample, labeled=clip(sample.labeled), unlabeled=unlabeled, thinned=thinned)


def _clip_outcome(family: Family, rows: Any) -> Any:
    return rows if rows.y is None else replace(rows, y=family.clip(rows.y))


def fit_imputer(
    sample: Sample, settings: Settings, left_out: list[Folds], index: Array | None = None
) -> Imputation:
    """Step 1. `index` is another split's. With no penalty, a guide would change nothing."""
    family = settings.family.imputation
    imputer, penalty = settings.imputer, settings.lambda_imputation
    if sample.outcome_known:  # Nothing will use the imputation, so none is fitted.
        return Imputation(family, dict.fromkeys(left_out, np.zeros(sample.labeled.w.shape[1])))
    if not family.takes_offset and sample.labeled.offset.any():
        sample = sample.without_offset()
    if imputer == "guided" and penalty != 0:
        return fit_guided(family, sample, penalty, left_out, index)
    return fit_imputation(
        family, sample.labeled, sample.is_shrunk, imputer, penalty, left_out, settings.seed
    )


def combine_repeats(fits: list[Estimate]) -> Estimate:
    """Pool fits on different splits. β̂, γ̂, the penalties and the scores are the first one's."""
    first = fits[0]
    if len(fits) == 1:
        return first
    population, mean = first.population, first.mean_outcome
    if population is not None:
        names = ("error", "error_se", "typical", "largest")
        means = {k: float(np.mean([getattr(fit.population, k) for fit in fits])) for k in names}
        population = replace(population, **means)
    if mean is not None:
        outcomes, variances, rescales = np.transpose(
            [(own.outcome, own.variance, own.rescale) for fit in fits if (own := fit.mean_outcome)]
        )
        outcome, variance = map(float, pool(outcomes, variances))
        mean = replace(mean, outcome=outcome, variance=variance, rescale=rescales.mean())
    return replace(
        first,
        inference=combine([fit.inference for fit in fits]),
        risk=np.mean([fit.risk for fit in fits], axis=0) if first.baseline_hazard else first.risk,
        population=population,
        mean_outcome=mean,
        unconverged=sorted({step for fit in fits for step in fit.unconverged}),
        runaway=max(fit.runaway for fit in fits),
    )
