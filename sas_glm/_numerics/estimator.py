"""The estimator from end to end: impute, fit, debias."""

from dataclasses import astuple, dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from .debias import debias
from .families import Family
from .imputation import Folds, Imputation, fit_imputation, fit_lassos
from .inference import Exact, Inference, combine
from .lasso import Tuning
from .population import Population, fit_population
from .risk import Risk, fit_risk
from .rows import Array, Sample


@dataclass(frozen=True)
class Settings:
    """The estimator's choices. A penalty of None is tuned.

    An `imputer` of None asks for the labeled-only fit.
    """

    family: Family
    imputer: Any
    lambda_imputation: float | None
    lambda_risk: float | None
    lambda_direction: float | None
    calibrated: bool
    seed: int


@dataclass(frozen=True)
class Estimate:
    """A fit on the standardised scale. It holds no data rows.

    Attributes:
        risk: β̂; (p + 1,).
        imputation: γ̂; (p + q + 1,). None unless the imputer is a lasso.
        tunings: By step: "imputation", "risk" and "direction".
        population: None if λ_u > 0.
        unconverged: The steps that did not converge.
        runaway: How many rows were imputed far beyond every label.
    """

    inference: Inference
    risk: Array
    imputation: Array | None
    tunings: dict[str, Tuning]
    population: Population | None
    unconverged: list[str]
    runaway: int


def estimate(sample: Sample, settings: Settings) -> tuple[Estimate, Array]:
    """Run the estimator on one split into folds.

    Also returns the out-of-fold imputations m⁽ᵏ⁾ of the labeled rows.
    """
    folds = range(sample.n_folds)
    left_out = [(), *combinations(folds, 1), *combinations(folds, 2)]
    imputation, risk = impute_and_fit(sample, settings, left_out)
    debiased = debias(
        settings.family,
        sample,
        imputation,
        risk.coefs,
        settings.lambda_direction,
        settings.calibrated,
    )
    population = None
    if isinstance(debiased.inference, Exact) and debiased.bread is not None:
        population = fit_population(
            settings.family, sample, imputation, risk, debiased.inference, debiased.bread
        )
    tunings = {"imputation": imputation.tuning, "risk": risk.tuning, "direction": debiased.tuning}
    converged = {"imputation": imputation.converged, "risk": risk.converged}
    fit = Estimate(
        inference=debiased.inference,
        risk=risk.coefs[()],
        imputation=imputation.coef,
        tunings={step: tuning for step, tuning in tunings.items() if tuning},
        population=population,
        unconverged=[step for step, done in converged.items() if not done],
        runaway=risk.runaway,
    )
    return fit, debiased.imputed


def impute_and_fit(
    sample: Sample, settings: Settings, left_out: list[Folds]
) -> tuple[Imputation, Risk]:
    """Steps 1 and 2, without each set of folds in `left_out`."""
    family, labeled = settings.family, sample.labeled
    if settings.imputer is not None:
        imputation = fit_imputation(
            family,
            labeled,
            sample.penalized,
            settings.imputer,
            settings.lambda_imputation,
            left_out,
            settings.seed,
        )
        return imputation, fit_risk(family, sample, imputation, settings.lambda_risk)
    # With labels alone W is X, and the risk model is its own imputation.
    tuning, fits = fit_lassos(family, labeled, sample.penalized, settings.lambda_risk, left_out)
    risk = Risk(
        coefs={folds: fit.coef for folds, fit in fits.items()},
        imbalance=dict.fromkeys(fits, np.zeros(sample.n_covariates)),
        tuning=tuning,
        converged=all(fit.converged for fit in fits.values()),
    )
    return Imputation(dict(fits)), risk


def combine_repeats(fits: list[Estimate]) -> Estimate:
    """Pool fits on different splits. β̂, γ̂ and the penalties are the first one's."""
    if len(fits) == 1:
        return fits[0]
    populations = [astuple(fit.population) for fit in fits if fit.population]
    return replace(
        fits[0],
        inference=combine([fit.inference for fit in fits]),
        population=Population(*np.mean(populations, axis=0).tolist()) if populations else None,
        unconverged=sorted({step for fit in fits for step in fit.unconverged}),
        runaway=max(fit.runaway for fit in fits),
    )
