"""Planning for the overall risk, as the fit's `evaluate` estimates it, in place of coefficients."""

from dataclasses import replace

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError
from .._design.columns.encoding import Encoding
from .._estimator.inference import Exact
from .._measures.from_bins import Accuracy
from .._model.record import Record
from .._reports.coefficients import Terms, term_list
from .cohort import Cohort

NAME = "prevalence"


def is_asked(encoding: Encoding, terms: Terms) -> bool:
    """Whether `terms` means the overall risk. A covariate of that name comes first."""
    if terms is None or NAME not in term_list(terms) or NAME in encoding.terms:
        return False
    if set(term_list(terms)) != {NAME}:
        raise SASError(
            f'"{NAME}" is on the scale of risk, and coefficients are not, so it cannot be listed '
            "with them. Plan for each in a call of its own."
        )
    return True


def overall(cohort: Cohort) -> float:
    return np.average(cohort.imputed, axis=0, weights=cohort.weight).item()


def cohort_of(cohort: Cohort) -> tuple[Cohort, Array]:
    """A mean is the one coefficient of a linear model with no covariates. Here is that model's
    cohort, and the contrast that picks the coefficient."""
    flat = replace(
        cohort,
        columns=lambda rows: np.ones((len(rows), 1)),
        hessian=np.array([[cohort.weight.sum()]]),
        gap=cohort.imputed - overall(cohort),
    )
    return flat, np.ones((1, 1))


def present_risk(record: Record) -> float | None:
    """None if the outcome is a measurement or a count."""
    return _accuracy(record).mean().estimate if record.family.binary else None


def present_variance(record: Record) -> Array:
    """That of the prevalence which the fit's `evaluate` reports; (1,)."""
    return np.array([_accuracy(record).mean().se ** 2])


def variance_of_one_label(record: Record) -> Array:
    """n random labels, with no surrogates, would give this over n; (1,).

    It is the outcome's noise around the model's risks, and the spread of those risks.
    """
    accuracy, mean_outcome, study = _accuracy(record), record.estimate.mean_outcome, record.study
    assert mean_outcome is not None
    if not isinstance(record.estimate.inference, Exact):
        raise SASError(
            f'terms="{NAME}" needs the exact direction, and so ten patients for each coefficient. '
            "Move the covariates after the '|', as in \"y ~ 1 | …\", and plan from that fit."
        )
    noise = record.estimate.inference.project(mean_outcome.gradient[None], variance="random labels")
    spread = accuracy.ratio(0, accuracy.scores, 0, 1).se ** 2
    return noise.variance + (study.n_labeled + study.n_unlabeled) * spread


def _accuracy(record: Record) -> Accuracy:
    if record.study.reviewed:
        raise SASError(
            f'terms="{NAME}" needs a fit in which only the outcome comes from the review. Fit one '
            "without the reviewed covariates. If every row has the outcome, no review is needed."
        )
    if record.estimate.scores is None:
        raise SASError(
            f'This model was saved in format version 1, which has no sums for terms="{NAME}". '
            "Fit it again."
        )
    return Accuracy.of(record.family, record.estimate.scores, record.scaling.shift)
