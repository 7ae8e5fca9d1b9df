"""The estimates, intervals and tests that a fit shares with the result of `estimate`."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.imports import lazy_import
from .._reports.coefficients import Combinations
from .._reports.text_table import TextTable

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

# These two import statsmodels, which is slow, so they wait until they are used.
SUMMARY, HYPOTHESES = "sas_glm._reports.summary", "sas_glm._reports.hypotheses"


class Tested(ABC):
    @abstractmethod
    def _table(self, alpha: float = 0.05) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def _combinations(self) -> Combinations: ...

    def _column(self, name: str) -> "pd.Series[float]":
        return self._table()[name].rename(None)

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates. Those of a fit are its debiased coefficients."""
        return self._column("estimate")

    @property
    def bse(self) -> "pd.Series[float]":
        """The standard errors of `params`."""
        return self._column("std_err")

    @property
    def pvalues(self) -> "pd.Series[float]":
        """Two-sided p-values, from the normal distribution."""
        return self._column("pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`, in columns 0 and 1."""
        table = self._table(alpha=alpha)
        return table[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        names = self.params.index
        covariance = self._combinations.project(np.eye(len(names)), True)[1]
        return TextTable(covariance, index=names, columns=names)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> "ContrastResults":
        """Test each linear constraint on its own, as in statsmodels.

        With under ten rows for each coefficient, each constraint gets a correction of its own. The
        estimate of a difference can then differ a little from the difference of the estimates.

        Args:
            r_matrix: Text such as ``"age = 0, bmi = 2 * age"``, a matrix R for Rβ = 0,
                or a tuple (R, q) for Rβ = q. A Series or DataFrame is matched by its labels.
            use_t: Accepted for statsmodels' sake, unless true. The test is a z-test.
        """
        lazy_import(HYPOTHESES).require_large_sample("use_t", use_t)
        return lazy_import(HYPOTHESES).t_test(self._combinations, r_matrix)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> "ContrastResults":
        """Test the constraints that `t_test` takes jointly, by chi-squared.

        More than one constraint for every five labels is refused. With
        ``scalar=False`` the statistic is a 1 × 1 array. ``use_f`` cannot be true.
        """
        lazy_import(HYPOTHESES).require_large_sample("use_f", use_f)
        return lazy_import(HYPOTHESES).wald_test(self._combinations, r_matrix, scalar)
