"""Results side by side."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._advice.cautions import THIN_ROWS
from .._base.errors import SASError, listing, warn
from .._design.study.outcome.reading import YES
from .._estimator.inference import Penalized
from .._families.registry import name_of_model
from .._reports.text_table import TextTable
from .result import SASResult


@dataclass(frozen=True)
class _Kind:
    """What decides whether two fits estimate the same thing, and as honestly.

    Attributes:
        event: The outcome's level that is modelled, where it has levels.
        weighting: Whether it has `weights` and `label_prob`. statsmodels' could be either.
        robust: Whether the standard errors allow for any weights.
    """

    outcome: str
    event: str | None
    family: str
    weighted: bool
    clustered: bool
    weighting: tuple[bool, bool] | None = None
    robust: bool = True
    penalized: bool = False
    horizon: float | None = None


def compare(*results: Any, **named: Any) -> pd.DataFrame:
    """Put fits side by side, with what each gains over a baseline.

    The baseline is the first fit that used no unlabeled rows, or else the first fit. All
    must have the same outcome and family, and the same kinds of weight.

    Args:
        *results: Fits from this package, or from statsmodels' formula interface.
        **named: The same, under names of your choice.

    Returns:
        One row for each coefficient, and columns (fit, quantity). Each fit has
        ``estimate`` and ``std_err``. All but the baseline also have ``se_ratio``, their
        standard error over the baseline's, and ``extra_labels``: how many more labels
        than they used the baseline would need to match them. With repeated visits,
        divide that by the rows for each patient to get patients.

        With too few labels for its coefficients, a fit to the labels alone has standard errors
        that can be too small. The ratio then uses the extra column ``se_supervised``, which is
        a fairer figure for it. Where two fits' standard errors cannot be compared, as when only
        one allows for clusters, the ratio is NaN and a warning says why.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_total=5000, p=5, q=1)
        >>> both = sas.fit(data.formula, data.labeled, data.unlabeled)
        >>> alone = sas.fit_supervised(data.formula, data.labeled)
        >>> bool((sas.compare(both, alone)["SAS", "se_ratio"] < 1).all())
        True
    """
    fits: dict[str, Any] = {}
    for position, fit in enumerate(results, 1):
        name = fit._record.method if isinstance(fit, SASResult) else "statsmodels"
        fits[f"{name} {position}" if name in fits or name in named else name] = fit
    fits |= named
    if len(fits) < 2 or not all(
        isinstance(getattr(fit, "bse", None), pd.Series) for fit in fits.values()
    ):
        raise SASError(
            "compare needs two or more fits with named coefficients, as separate arguments."
        )
    kinds = {name: _kind(fit) for name, fit in fits.items()}

    def distinct(field: str) -> set[Any]:
        return {getattr(kind, field) for kind in kinds.values()} - {None}

    plurals = {
        "family": "families",
        "outcome": "outcomes",
        "event": "events",
        "horizon": "horizons",
    }
    for field, what in plurals.items():
        if len(found := distinct(field)) > 1:
            raise SASError(f"Fits of different {what} cannot be compared: {sorted(found)}.")
    if len(distinct("weighted")) > 1 or len(distinct("weighting")) > 1:
        raise SASError(
            "A weighted fit cannot be compared with an unweighted one, as they describe "
            "different populations. Give every fit the same label_prob and weights."
        )
    first = min(fits, key=lambda name: getattr(fits[name], "n_unlabeled", 0) > 0)
    baseline, columns = fits[first], {}
    for name, fit in fits.items():
        columns[name, "estimate"], columns[name, "std_err"] = fit.params, fit.bse
        if name == first:
            continue
        against, ours, theirs = baseline.bse, kinds[name], kinds[first]
        has_surrogates = getattr(fit, "n_unlabeled", 0) and not getattr(baseline, "n_unlabeled", 0)
        if ours.clustered != theirs.clustered:
            against = _no_ratio(name, first, "allows for clusters")
        elif ours.robust != theirs.robust:
            against = _no_ratio(name, first, "has a cov_type that allows for its weights")
        elif has_surrogates and (ours.penalized or theirs.penalized):
            against = columns[name, "se_supervised"] = _labeled_only_se(fit, baseline)
            against = against.where(against.index.isin(baseline.bse.index))
        elif ours.penalized != theirs.penalized:
            against = _no_ratio(name, first, "has the exact direction")
        columns[name, "se_ratio"] = ratio = fit.bse / against
        columns[name, "extra_labels"] = _labels(baseline) / ratio**2 - _labels(fit)
    _warn_of_thin_columns([fit for fit in fits.values() if isinstance(fit, SASResult)])
    return TextTable(pd.concat(columns, axis=1, sort=False))


def _warn_of_thin_columns(fits: list[SASResult]) -> None:
    if thin := dict.fromkeys(name for fit in fits for name in fit._record.study.thin_columns):
        warn(
            f"Fewer than {THIN_ROWS} labeled rows inform {listing(thin)}. For the coefficients "
            "that involve them, se_ratio and extra_labels are unreliable, and can be wrong tenfold."
        )


def _no_ratio(name: str, baseline: str, what: str) -> float:
    warn(
        f"Only one of {name} and {baseline} {what}, so the other's standard errors may be too "
        "small. Their se_ratio and extra_labels are NaN."
    )
    return np.nan


def _labeled_only_se(fit: SASResult, baseline: Any) -> "pd.Series[float]":
    record = fit._record
    if "as_reviewed" in record.lacks:
        warn(
            "This model was saved by an earlier release, without the variance of its labels "
            "under label_prob. Its se_ratio and extra_labels are NaN: fit it again to get them."
        )
        return pd.Series(np.nan, record.names)
    variance = record.project(np.eye(len(record.names)), variance="these labels").variance
    se = pd.Series(np.sqrt(variance / _labels(baseline)), record.names).iloc[record.reported]
    if record.estimate.inference.as_reviewed is None:
        return se
    # Unequal chances leave few effective labels, for which a large-sample formula is too
    # hopeful. So is a penalised baseline's own figure, and the larger is nearer the truth.
    return se.clip(lower=baseline.bse.reindex(se.index))


def _kind(fit: Any) -> _Kind:
    if isinstance(fit, SASResult):
        study, penalized = fit._record.study, isinstance(fit._record.estimate.inference, Penalized)
        horizon = study.censoring.horizon if study.censoring else None
        weighting = study.weights is not None, study.label_prob is not None
        described = _spelled(study.outcome), _event(study.event), study.family, any(weighting)
        return _Kind(
            *described, bool(study.cluster), weighting, penalized=penalized, horizon=horizon
        )
    model = fit.model
    family = name_of_model(model)
    weights = [getattr(model, name, None) for name in ("var_weights", "freq_weights")]
    if type(model).__name__ in ("WLS", "GEE"):
        weights = [model.weights]
    weighted = any(np.ptp(values) > 0 for values in weights if values is not None)
    # remove_data() can take the name.
    outcome, event = getattr(model, "endog_names", None) or "", None
    if type(model).__name__ == "PHReg":  # It knows the name of the time, but not of the event.
        outcome = ""
    if isinstance(outcome, list):
        # Of a factor's two columns, "y[no]" and "y[yes]", statsmodels models the first.
        outcome, _, event = str(outcome[0]).removesuffix("]").rpartition("[")
    cov_type = getattr(fit, "cov_type", "nonrobust")
    clustered = cov_type == "cluster" or hasattr(model, "cov_struct")
    robust = not weighted or cov_type != "nonrobust"
    return _Kind(_spelled(str(outcome)), _event(event), family, weighted, clustered, robust=robust)


def _spelled(outcome: str) -> str:
    """An outcome's label, without the spaces and quoting in which formula libraries differ."""
    return re.sub(r"^Q\((.*)\)$", r"\1", re.sub(r"[ '\"`]", "", outcome))


def _event(level: str | None) -> str | None:
    return "1" if str(level).casefold() in YES else level or None


def _labels(fit: Any) -> float:
    return float(getattr(fit, "n_labeled", fit.nobs))
