"""What there is to say about a fit once it is done."""

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError, listing
from .._base.rows import Labeled
from .._design.design import Design
from .._design.scaling import Scaling
from .._estimator.inference import Exact, Penalized
from .._estimator.risk import RUNAWAY_REMEDY
from .._estimator.steps import Estimate
from .._families.family import Family
from .._measures.from_rows import concordance, explained

_PERFECT = 0.9999


def imputation_accuracy(family: Family, labeled: Labeled, imputed: Array) -> float:
    """The AUC of out-of-fold imputations, or their R² if the outcome is not binary."""
    if family.binary:
        ordered, pairs = concordance(labeled.y, imputed, labeled.share)
        return float(ordered / pairs)
    return float(explained(family, labeled.y, imputed, labeled.share))


def diagnose(design: Design, scaling: Scaling, pooled: Estimate, accuracy: float) -> list[str]:
    """Notes on how the fit went. A direction penalty that answers nothing is an error."""
    notes = [
        f"The {step} model did not converge, so the results are not reliable. Unpenalised "
        f"columns may separate the outcome: use a positive lambda_{step} and fewer "
        "unpenalized terms."
        for step in pooled.unconverged
    ]
    if pooled.runaway:
        notes.append(
            f"The imputed outcome is far beyond every label on {pooled.runaway:,} rows, so the "
            f"results are not reliable. {RUNAWAY_REMEDY}"
        )
    if accuracy > _PERFECT:
        notes.append(
            "The labels are predicted perfectly out of fold. The intervals then take the "
            "imputation to be right on every row, which these labels cannot show, so they may be "
            "too narrow. Check that no predictor is derived from the outcome."
        )
    width, penalty = design.covariates.width, design.options.lambda_direction
    kept = np.flatnonzero(scaling.keep[:width])
    if isinstance(pooled.inference, Exact) and pooled.inference.null.size:
        lost = np.isnan(pooled.inference.project(scaling.restate(np.eye(width)[kept])).estimate)
        notes.append(
            f"Not estimable, as the few rows that inform them fall in one fold: "
            f"{listing(np.array(design.covariates.names)[kept][lost])}. Rows with such values "
            "get no interval."
        )
    elif isinstance(pooled.inference, Penalized) and penalty is None:
        if 2 * len(kept) > len(design.outcome.y) and design.options.family.is_lopsided(
            design.outcome.y
        ):
            notes.append(
                "Do not trust the interval for the log odds or log rate at the covariates' means, "
                "which is the intercept if they are centred. With so few rows for these columns, "
                "the link's curvature leaves it biased. For the level of risk use avg_predictions."
            )
    elif penalty:
        probes = np.eye(min(3, len(kept)), len(kept))
        if np.isnan(pooled.inference.project(probes).estimate).all():
            problem = (
                "so large that every direction is zero"
                if penalty >= 1
                else "so small that the direction is unbounded"
            )
            raise SASError(
                f'lambda_direction={penalty:g} is {problem}. Use "auto", or another value.'
            )
        if penalty >= 0.5:
            notes.append(
                f"lambda_direction={penalty:g} undoes most of the debiasing and shrinks the "
                'standard errors, so the intervals are too narrow. Use "auto", or a smaller value.'
            )
    return notes
