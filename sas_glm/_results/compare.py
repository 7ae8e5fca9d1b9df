"""Results side by side."""

from typing import Any

import pandas as pd

from .._errors import SASError
from .plots import method_name
from .result import SASResult


def compare(*results: Any, **named: Any) -> pd.DataFrame:
    """Put fits side by side, with what each gains over a baseline.

    The baseline is the first fit that used no unlabeled rows, or else the first fit.

    Args:
        *results: Fits from this package, or from statsmodels' formula interface.
        **named: The same, under names of your choice.

    Returns:
        One row for each coefficient, and columns (fit, quantity). Each fit has
        ``estimate`` and ``std_err``. All but the baseline also have ``se_ratio``, their
        standard error over the baseline's, and ``extra_labels``: how many more labels
        than they used the baseline would need to match them.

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
        name = method_name(fit._record) if isinstance(fit, SASResult) else "statsmodels"
        fits[f"{name} {position}" if name in fits or name in named else name] = fit
    fits |= named
    if len(fits) < 2 or not all(
        isinstance(getattr(fit, "bse", None), pd.Series) for fit in fits.values()
    ):
        raise SASError(
            "compare needs two or more fits with named coefficients, as separate arguments."
        )
    families = {fit._record.facts.family for fit in fits.values() if isinstance(fit, SASResult)}
    if len(families) > 1:
        raise SASError(f"Fits of different families cannot be compared: {sorted(families)}.")
    baseline = min(fits.values(), key=lambda fit: getattr(fit, "n_unlabeled", 0) > 0)
    columns = {}
    for name, fit in fits.items():
        columns[name, "estimate"], columns[name, "std_err"] = fit.params, fit.bse
        if fit is not baseline:
            ratio = fit.bse / baseline.bse
            columns[name, "se_ratio"] = ratio
            columns[name, "extra_labels"] = _labels(baseline) / ratio**2 - _labels(fit)
    return pd.concat(columns, axis=1, sort=False)


def _labels(fit: Any) -> float:
    return float(getattr(fit, "n_labeled", fit.nobs))
