"""Real data that comes with the package."""

from pathlib import Path as _Path

import pandas as _pd

__all__ = ["load_nhanes"]


def load_nhanes() -> _pd.DataFrame:
    """Adults in the US NHANES 2017–2018 survey, collected by the CDC (public domain).

    The outcome ``high_hba1c`` is known on every row, so labels can be hidden and the
    answer checked. Its surrogates are ``told_diabetes``, ``takes_pills`` and
    ``takes_insulin``. Never use ``hba1c`` as a predictor: it defines the outcome. For a
    continuous outcome, ``reported_bmi`` is a surrogate of ``bmi``. Some values are missing.

    Examples:
        >>> import sas_glm as sas
        >>> sas.datasets.load_nhanes().shape
        (5018, 38)
    """
    # A wheel has the file inside the package, and a checkout has it beside.
    package = _Path(__file__).parent
    installed = package / "nhanes.csv"
    return _pd.read_csv(installed if installed.exists() else package.parent / "data" / "nhanes.csv")
