"""The estimator from end to end: impute, fit, debias."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from .._base.arrays import Array
from .._base.rows import Folds, HeldRows, Sample
from .._families.family import Family
from .._lasso.labeled_rows import Tuning
from .._measures.bins import ScoreSums
from .._options import Settings, is_exact
from .debias import VarianceRatios, debias
from .guided import fit_guided
from .imputation import Imputation, Imputer, fit_imputation
from .inference import Baseline, Exact, Inference, combine
from .inverses import ConfoundedFoldError
from .population import Population, fit_population
from .risk import Risk, fit_risk
from .variance import Labeling, common_columns

_WORTH_CHECKING = 1.5
"""Beyond this rough ratio of variances, the labels alone are fitted to get a better one."""


@dataclass(frozen=True)
class Estimate:
    """A fit on the standardised scale. It holds no data rows.

    Attributes:
        risk: β̂; (p + 1,).
        imputation: γ̂, (p + q + 1,), or a fitted estimator. None with labels alone.
        tunings: By step: "imputation", "risk" and "direction".
        population: None if λ_u > 0.
        noise, baseline, scores: The coefficients of `Noise`; for averages of risks; and for
            the accuracy of β̂⁽ᵏ⁾ᵀX. All are None in version-1 files.
        subgroups: As `scores`, for each subgroup in turn.
        labeling: None in files before version 3.
        unconverged: The steps that did not converge.
        runaway: How many rows were imputed far beyond every label.
    """

    inference: Inference
    risk: Array
    imputation: Imputer | None
    noise: tuple[float, ...] | None
    tunings: dict[str, Tuning]
    population: Population | None
    baseline: Baseline | None
    scores: ScoreSums | None
    subgroups: list[ScoreSums]
    labeling: Labeling | None
    unconverged: list[str]
    runaway: int


@dataclass(frozen=True)
class Checks:
    """What shows how a fit went, and is not saved. The fields are as in `Debiased`."""

    imputed: Array
    ratios: VarianceRatios
    moves: Array | None


def estimate(sample: Sample, settings: Settings) -> tuple[Estimate, Checks]:
    """Run the estimator on one split into folds."""
    folds = range(sample.n_folds)
    left_out = [(), *combinations(folds, 1), *combinations(folds, 2)]
    imputation, risk = impute_and_fit(sample, settings, left_out)
    debiased = debias(sample, settings, imputation, risk.coefs)
    population, exact = None, debiased.inference
    if isinstance(exact, Exact) and debiased.bread is not None and debiased.hessian is not None:
        population = fit_population(
            settings.family, sample, imputation, risk, exact, debiased.bread, debiased.hessian
        )
        if debiased.missed is not None:
            least = float(np.vdot(debiased.bread, debiased.missed))
            population = replace(population, error_se=max(population.error_se, least))
    tunings = {"imputation": imputation.tuning, "risk": risk.tuning, "direction": debiased.tuning}
    converged = {"imputation": imputation.converged, "risk": risk.converged}
    fit = Estimate(
        inference=debiased.inference,
        risk=risk.coefs[()],
        imputation=None if settings.imputer is None else imputation.models[()],
        tunings={step: tuning for step, tuning in tunings.items() if tuning},
        population=population,
        noise=debiased.noise.weights,
        baseline=debiased.baseline,
        scores=debiased.scores[0],
        subgroups=debiased.scores[1:],
        labeling=debiased.labeling,
        unconverged=[step for step, done in converged.items() if not done],
        runaway=risk.runaway,
    )
    ratios = debiased.ratios
    if settings.imputer is not None and ratios.over_labels_alone > _WORTH_CHECKING:
        ratios = ratios._replace(
            over_labels_alone=_over_labels_alone(sample, settings, exact)
            or ratios.over_labels_alone
        )
    return fit, Checks(debiased.imputed, ratios, debiased.moves)


def _over_labels_alone(sample: Sample, settings: Settings, inference: Inference) -> float | None:
    """A ratio to the variances of an actual fit to the labels, which most coefficients exceed."""
    labeled, p = sample.labeled, sample.n_covariates
    if not is_exact(None, len(labeled), p):  # Its variances would be of another kind.
        return None
    ones = np.ones(len(labeled))
    rows = replace(labeled, w=labeled.w[:, :p], weight=labeled.share * len(ones), label_prob=ones)
    nothing = np.zeros(sample.n_folds)
    alone = Sample(rows, HeldRows([]), p, sample.penalized[:p], np.zeros((p, p)), nothing)
    try:
        baseline, _ = estimate(alone, replace(settings, imputer=None))
    except ConfoundedFoldError:
        return None
    coefficients = np.eye(p)[common_columns(sample)]
    ours, theirs = (part.project(coefficients).variance for part in (inference, baseline.inference))
    known = (theirs > 0) & np.isfinite(ours)
    return float(np.quantile(ours[known] / theirs[known], 0.25)) if known.any() else None


def impute_and_fit(
    sample: Sample, settings: Settings, left_out: list[Folds]
) -> tuple[Imputation, Risk]:
    """Steps 1 and 2, without each set of folds in `left_out`."""
    family = settings.family
    if settings.imputer is not None:
        imputation = fit_imputer(sample, settings, left_out)
        risk = fit_risk(family, sample, imputation, settings.lambda_risk)
        if any(np.abs(coef[1:]).max(initial=0) > family.runaway for coef in risk.coefs.values()):
            # No risk can match a mean outside 0 to 1. Cutting the responses to that range
            # biases β̂ a little, which debiasing then corrects.
            imputation = replace(imputation, within=family.bounds)
            risk = fit_risk(family, _clipped(family, sample), imputation, settings.lambda_risk)
        return imputation, risk
    # With labels alone W is X, and the risk model is its own imputation.
    fits = fit_imputation(
        family, sample.labeled, sample.penalized, "lasso", settings.lambda_risk, left_out
    )
    risk = Risk(
        coefs={folds: np.asarray(coef) for folds, coef in fits.models.items()},
        imbalance=dict.fromkeys(fits.models, np.zeros(sample.n_covariates)),
        tuning=fits.tuning or Tuning(0.0),
        converged=fits.converged,
    )
    return Imputation(family, fits.models), risk


def _clipped(family: Family, sample: Sample) -> Sample:
    labeled = replace(sample.labeled, y=family.clip(sample.labeled.y))
    return replace(
        sample, labeled=labeled, thinned=sample.thinned and _clipped(family, sample.thinned)
    )


def fit_imputer(sample: Sample, settings: Settings, left_out: list[Folds]) -> Imputation:
    """Step 1. With no penalty, a guide would change nothing."""
    family = settings.family.imputation
    imputer, penalty = settings.imputer, settings.lambda_imputation
    if not family.takes_offset and sample.labeled.offset.any():
        sample = sample.without_offset()
    if imputer == "guided" and penalty != 0:
        return fit_guided(family, sample, penalty, left_out)
    return fit_imputation(
        family, sample.labeled, sample.penalized, imputer, penalty, left_out, settings.seed
    )


def combine_repeats(fits: list[Estimate]) -> Estimate:
    """Pool fits on different splits. β̂, γ̂, the penalties and the scores are the first one's."""
    first = fits[0]
    if len(fits) == 1:
        return first
    population, baseline = first.population, first.baseline
    if population is not None:
        names = ("error", "error_se", "typical", "largest")
        means = {k: float(np.mean([getattr(fit.population, k) for fit in fits])) for k in names}
        population = replace(population, **means)
    if baseline is not None:
        outcomes, variances = np.transpose(
            [(fit.baseline.outcome, fit.baseline.variance) for fit in fits if fit.baseline]
        )
        variance = variances.mean() + outcomes.var()
        baseline = replace(baseline, outcome=outcomes.mean(), variance=variance)
    return replace(
        first,
        inference=combine([fit.inference for fit in fits]),
        population=population,
        baseline=baseline,
        unconverged=sorted({step for fit in fits for step in fit.unconverged}),
        runaway=max(fit.runaway for fit in fits),
    )
