"""The object that a fit returns. Each method hands its work to an earlier stage."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._base.arguments import column_name, is_real, whole_number
from .._base.errors import SASError, warn
from .._base.imports import lazy_import
from .._model import new_rows
from .._model.record import Record
from .._planning import from_fit, how_many, waves
from .._plots import of_fits
from .._reports import averages, figures
from .._reports.coefficients import (
    Coefficients,
    Combinations,
    Terms,
    adjust_table,
    exponentiate_table,
)
from .._reports.evaluation import OFFSET_COUNTS_AS_ACCURACY, Evaluation, evaluate_record
from .._reports.prediction import Prediction
from .._saving import files
from .._sources.opening import open_new_rows
from .._sources.source import Source
from .tested import HYPOTHESES, SUMMARY, Tested

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary
    from statsmodels.stats.contrast import WaldTestResults


class SASResult(Tested):
    """A fitted model, as `fit`, `fit_supervised` and `load` return it.

    Coefficients are on the scale of the user's columns, and are NaN for a column that
    is not estimable. Wherever a method takes ``terms``, it is a list of terms
    (``"smoking"``) or of single columns (``"smoking[T.never]"``). ``new_df`` may be a
    frame, a dict or Series for one patient, Parquet, or a Dask DataFrame.

    The methods' examples use this fit.

    >>> import sas_glm as sas
    >>> rows = sas.datasets.load_nhanes().dropna(subset=["bmi", "told_diabetes"])
    >>> labeled = rows.sample(500, random_state=0)
    >>> unlabeled = rows.drop(index=labeled.index, columns="high_hba1c")
    >>> res = sas.fit("high_hba1c ~ age + bmi + sex | told_diabetes", labeled, unlabeled)
    >>> patient = {"age": 60, "bmi": 32, "sex": "male", "told_diabetes": "yes"}
    >>> res.t_test("bmi = age").pvalue.round(2).item()
    0.57
    >>> round(res.wald_test("age = 0, bmi = 0").statistic)
    111
    """

    __module__ = "sas_glm"

    def __init__(self, record: Record) -> None:
        self._record = record
        self._coefficients = Coefficients(record)

    def __repr__(self) -> str:
        return (
            f"<SASResult: {self._record.study.outcome} on {len(self._record.coefficient_names):,} "
            f"columns, {self.n_labeled:,} labeled and {self.n_unlabeled:,} unlabeled rows>"
        )

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._coefficients.table(alpha=alpha)

    @property
    def _combinations(self) -> Combinations:
        return Combinations.of(self._record)

    @property
    def tvalues(self) -> "pd.Series[float]":
        """The z statistics, ``params / bse``."""
        return self._column("z")

    @property
    def params_penalized(self) -> "pd.Series[float]":
        """The risk lasso's coefficients β̂, which `predict` uses."""
        record = self._record
        coef = record.scaling.restore(record.estimate.risk, len(record.names))
        return pd.Series(coef[record.reported], record.coefficient_names)

    @property
    def imputation_params(self) -> "pd.Series[float] | None":
        """The imputation lasso's coefficients γ̂, or None if there was no such lasso."""
        record = self._record
        if not isinstance(record.estimate.imputation, np.ndarray):
            return None
        names = record.names + record.surrogate_names
        return pd.Series(record.scaling.restore(record.estimate.imputation, len(names)), names)

    @property
    def lambdas(self) -> dict[str, float]:
        """The penalties used, under the names of their keywords in `fit`."""
        return {f"lambda_{step}": t.penalty for step, t in self._record.estimate.tunings.items()}

    @property
    def solver(self) -> str:
        """What solved the lassos: ``"glmnet"``, or ``"numpy"`` where glmstar was not installed."""
        return self._record.study.solver

    @property
    def n_labeled(self) -> int:
        """The number of labeled rows used."""
        return self._record.study.n_labeled

    @property
    def n_unlabeled(self) -> int:
        """The number of unlabeled rows used."""
        return self._record.study.n_unlabeled

    @property
    def nobs(self) -> int:
        """The number of rows used, labeled or not."""
        return self.n_labeled + self.n_unlabeled

    @property
    def model(self) -> SimpleNamespace:
        """The ``endog_names`` and ``exog_names``, where statsmodels' ``summary_col`` looks."""
        record = self._record
        return SimpleNamespace(
            endog_names=record.study.outcome, exog_names=record.coefficient_names
        )

    def summary(
        self,
        alpha: float = 0.05,
        *,
        terms: Terms = None,
        sort: str | None = None,
        max_rows: int | None = 60,
    ) -> "Summary":
        """A statsmodels summary. Print it, or call ``as_html()`` or ``as_latex()``.

        In the header, "Event" is the value of the outcome that is modelled. "Competing events" and
        "Censored rows" count labeled rows, before the horizon. A factor with three levels counts as
        two columns. Unread charts are also counted among the unlabeled rows, and "Rows dropped" is
        for both tables. "Labeled clusters" are the patients who have a labeled row. A "calibrated"
        covariance is corrected for a small number of labels. "Lambda" gives the penalties, and
        "Passes over them" is how often the unlabeled rows were read from Parquet or Dask.

        ``as_latex()`` needs the LaTeX package ``booktabs``. ``as_csv()`` puts an apostrophe before
        a name that a spreadsheet would run as a formula.

        Args:
            alpha: One minus the intervals' level.
            terms: Show only these.
            sort: ``"pvalue"``, ``"estimate"`` or ``"name"``. The default is the model's order.
            max_rows: The most coefficients to show, or None for all. A note counts
                any that are left out.

        >>> page = res.summary(sort="pvalue").as_html()
        """
        if max_rows is not None:
            max_rows = whole_number("max_rows", max_rows, 1)
        if terms is None and sort is None:
            terms = self._record.coefficient_names[:max_rows]
        return lazy_import(SUMMARY).summarize(
            self._record, self._coefficients.table(terms, alpha), alpha, sort, max_rows
        )

    def tidy(
        self,
        alpha: float = 0.05,
        exponentiate: bool = False,
        adjust: str | None = None,
        *,
        terms: Terms = None,
    ) -> pd.DataFrame:
        """The coefficients as a DataFrame, one to a row.

        Args:
            alpha: One minus the intervals' level.
            exponentiate: Give odds ratios (binomial), hazard ratios (cox or cloglog) or rate
                ratios (poisson). ``std_err`` stays on the log scale.
            adjust: Add ``pvalue_adjusted``, over the rows of this table: ``"holm"`` controls the
                chance of any false finding, and ``"fdr_bh"`` (or ``"bh"``) their expected share.
                ``"max-z"`` does the first with the estimates' correlation, and also makes the
                intervals simultaneous. It uses 50,000 draws, which are the same on every call.
            terms: Include only these.

        Returns:
            Columns ``estimate``, ``std_err``, ``z``, ``pvalue``, ``ci_lower`` and
            ``ci_upper``, all debiased, and ``penalized``.

        >>> res.tidy(exponentiate=True, terms=["age", "bmi"])["estimate"].round(2).to_dict()
        {'age': 1.06, 'bmi': 1.07}
        """
        table = self._coefficients.table(terms, alpha)
        if adjust is not None:
            adjust_table(self._record, table, adjust, alpha)
        if exponentiate:
            exponentiate_table(self._record, table)
        return table

    def predict(self, new_df: Any) -> "pd.Series[float]":
        """The point prediction g(β̂ᵀx), on the index of ``new_df``.

        It needs only the covariates. It is NaN for a row that lacks one, and, with a
        warning, for a row outside the range of a spline. For a Cox model it is the hazard ratio
        against a patient at the covariates' means.

        >>> res.predict(patient).round(2).item()
        0.2
        """
        return new_rows.predict(self._record, self._to_predict(new_df))

    def get_prediction(self, new_df: Any) -> Prediction:
        """Predictions with intervals. Call ``summary_frame()`` on what this returns.

        >>> res.get_prediction(patient).summary_frame().iloc[:, :4].round(2)
           mean  mean_se  mean_ci_lower  mean_ci_upper
        0   0.2     0.02           0.16           0.25
        """
        return Prediction(self._record, self._to_predict(new_df))

    def impute(self, new_df: Any) -> "pd.Series[float]":
        """Each patient's chance of having the outcome, given covariates and surrogates.

        For a measurement or a count it is the expected value. With ``Surv()`` it only ranks
        the patients, and is no probability. A loaded model has it if
        the imputer is a lasso and the surrogates' terms call no function of your own.

        >>> res.impute(patient).round(2).item()
        0.69
        """
        self._record.family.require("absolute risks", "impute")
        used = new_rows.predictors_of(self._record).reader.columns
        return new_rows.impute_rows(self._record, open_new_rows(new_df, used))

    def evaluate(self, alpha: float = 0.05, *, by: str | None = None) -> Evaluation:
        """The risk model's accuracy on all the rows of the fit, with the surrogates' help.

        Each row is scored by the fit without its fold. It needs no data and no refit. With
        reviewed covariates, only the labeled rows have a score, and the accuracy rests on them.

        With an offset, ``r2`` and the calibration slope measure only what the covariates add to it.
        The AUC, the Brier score and the plots describe the whole prediction.

        Args:
            alpha: One minus the intervals' level.
            by: A column that the fit was given in ``evaluate_by``, to report each level apart.

        >>> res.evaluate().metrics.loc[["auc"]].round(2)
                estimate  std_err  ci_lower  ci_upper
        metric
        auc         0.76     0.02      0.72       0.8
        """
        self._record.family.require("absolute risks", "evaluate")
        if "beyond_offset" in self._record.lacks and not self._record.family.binary:
            warn(OFFSET_COUNTS_AS_ACCURACY)
        return evaluate_record(self._record, alpha, by)

    def avg_predictions(
        self,
        new_df: Any,
        at: Mapping[str, Any] | None = None,
        *,
        by: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The debiased mean risk over some rows, which are taken as fixed.

        Args:
            new_df: The rows. They are weighted if the fit was.
            at: Values to set on every row, such as ``{"smoking": ["never", "current"]}``.
                The table has a row for each combination.
            by: A column of ``new_df``, each of whose groups is averaged apart.
            alpha: One minus the intervals' level.

        >>> res.avg_predictions(rows, by="sex")["estimate"].round(2).to_dict()
        {'female': 0.13, 'male': 0.16}
        """
        return averages.avg_predictions(self._record, self._to_average(new_df, by), at, by, alpha)

    def avg_comparisons(
        self,
        new_df: Any,
        variable: str,
        values: Sequence[Any] | None = None,
        comparison: str = "difference",
        *,
        by: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean risk with everyone set to one value, against that with another.

        Args:
            new_df: The rows, as in `avg_predictions`.
            variable: The column to set.
            values: The reference value, and then the other. By default each level of a
                factor is set against its reference, and a column's only two values against
                each other.
            comparison: ``"difference"`` or ``"ratio"``. A ratio's interval is formed on
                the log scale, and its ``std_err`` is that of the ratio itself.
            by: A column of ``new_df``, each of whose groups is averaged apart. If it is
                ``variable`` itself, the groups are headed by its name and ``_observed``.
            alpha: One minus the interval's level.

        >>> res.avg_comparisons(rows, "bmi", [25, 30])["estimate"].round(2).to_dict()
        {'30 - 25': 0.03}
        """
        record, source = self._record, self._to_average(new_df, by)
        return averages.avg_comparisons(record, source, variable, values, comparison, by, alpha)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        *,
        scalar: bool = True,
    ) -> "WaldTestResults":
        """Test each term, all of its columns at once, as in statsmodels.

        Args:
            skip_single: Leave out terms with one column.
            extra_constraints: More tests, as (name, constraints) pairs.
            combine_terms: For each string, test together all terms that contain it.
            scalar: Accepted for statsmodels' sake. The table always holds scalars.
        """
        return lazy_import(HYPOTHESES).wald_test_terms(
            self._record, skip_single, extra_constraints or (), combine_terms or ()
        )

    def plan_labels(
        self,
        n_labeled: int | Sequence[int] | None = None,
        *,
        width: float | None = None,
        terms: Terms = None,
        alpha: float = 0.05,
        n_patients: int | Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """What to expect from labeling more of the same rows, in the same way.

        Args:
            n_labeled: Total numbers of labeled rows. The default is one, two and four times
                the present number.
            width: In place of ``n_labeled``, the wanted full width of an interval, on
                the coefficient's scale.
            terms: Plan only for these. ``"prevalence"`` plans for the overall risk, with
                ``width`` on the scale of risk: 0.04 is ± 2 points.
            alpha: One minus the level of the interval that ``width`` is about.
            n_patients: In place of ``n_labeled``, total numbers of labeled clusters.

        Returns:
            Given numbers, the expected ``se``, and ``se_supervised`` without surrogates.

            Given ``width``, a row for each coefficient. The column ``width`` is the present
            one. ``n_labeled`` is the number that the wanted width needs, which may well lie
            anywhere from ``n_labeled_low`` to ``n_labeled_high``; with clusters,
            ``n_patients`` is the same in patients. ``n_labeled_supervised`` is the number
            without surrogates. A number is infinite, with a warning, if the width is below
            ``width_all_labeled``, which labeling every row would give.

        >>> res.plan_labels([500, 1000], terms=["bmi"])["se"].round(3).to_dict()
        {('bmi', 500): 0.013, ('bmi', 1000): 0.009}
        """
        forecast = from_fit.forecast(self._record, terms)
        return how_many.plan_table(forecast, n_labeled, width, alpha, n_patients)

    def select_labels(
        self,
        labeled_df: Any,
        unlabeled_df: Any = None,
        n_labels: int | None = None,
        terms: Terms = None,
        random_state: int | np.random.Generator | None = 0,
    ) -> waves.Wave:
        """Choose the charts whose review would shrink the standard errors most.

        Args:
            labeled_df: The labeled rows of this fit, or its single frame, in memory.
            unlabeled_df: Its unlabeled rows, if it had two frames.
            n_labels: How many more charts to review. With ``cluster``, how many patients.
            terms: The coefficients that matter. The default is all the slopes, each per
                standard deviation of its column. ``"prevalence"`` aims at the overall risk.
            random_state: The seed of the draw.

        >>> len(res.select_labels(labeled, unlabeled, 100).selected)
        100
        """
        if n_labels is None and is_real(unlabeled_df):  # As in select_labels(frame, 100).
            unlabeled_df, n_labels = None, unlabeled_df
        record = self._record
        return from_fit.next_wave(record, labeled_df, unlabeled_df, n_labels, terms, random_state)

    def plot_coefficients(
        self,
        supervised: "SASResult | None" = None,
        *,
        terms: Terms = None,
        exponentiate: bool = False,
        standardize: bool = False,
        alpha: float = 0.05,
        max_rows: int | None = 25,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """A forest plot of the penalised and debiased coefficients.

        Args:
            supervised: A second fit to draw beside this one.
            terms: Draw only these. The default is all but the intercept.
            exponentiate: Draw odds, hazard or rate ratios.
            standardize: Draw each effect per standard deviation of its column, in this fit.
            alpha: One minus the intervals' level.
            max_rows: Beyond this many, draw those with the smallest p-values.
            ax: Where to draw. The default is a new figure.
        """
        fits = [(fit._record, fit._coefficients) for fit in self._beside(supervised)]
        return figures.coefficients(fits, terms, exponentiate, standardize, alpha, max_rows, ax)

    def plot_risks(
        self,
        new_df: Any,
        supervised: "SASResult | None" = None,
        *,
        interval: str = "individual",
        alpha: float = 0.05,
        max_rows: int | None = 40,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Patients' risks with their intervals, from the lowest risk to the highest.

        Args:
            new_df: The patients, in memory.
            supervised: A second fit to draw beside this one.
            interval: ``"individual"`` or ``"population"``, as in ``summary_frame``. In a
                wide model use the second, which is far narrower but promises less.
            alpha: One minus the intervals' level.
            max_rows: Beyond this many patients, draw an evenly spaced choice.
            ax: Where to draw. The default is a new figure.
        """
        self._record.family.require("absolute risks", "plot_risks")
        records = [fit._record for fit in self._beside(supervised)]
        return figures.risks(records, new_df, interval, alpha, max_rows, ax)

    def plot_predictions(
        self,
        new_df: Any,
        variable: str,
        values: Sequence[Any] | None = None,
        *,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The mean risk with everyone set to each value of a column, as in `avg_predictions`.

        Args:
            new_df: The rows to average over.
            variable: The column.
            values: The default is its levels, or a grid from its 1st to its 99th percentile.
            alpha: One minus the level of the interval at each value.
            ax: Where to draw. The default is a new figure.
        """
        table = averages.along(self._record, self._to_average(new_df), variable, values, alpha)
        return of_fits.standardized(self._record, table, alpha, ax)

    def plot_tuning(self, step: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The cross-validation curve behind a penalty.

        Args:
            step: ``"imputation"``, ``"risk"`` or ``"direction"``. The default is the
                first of these that was tuned.
            ax: Where to draw. The default is a new figure.
        """
        return of_fits.tuning(self._record, step, ax)

    def save(self, path: files.File) -> None:
        """Write the model to a path or an open binary file. It has no pickle and no data rows."""
        files.write_record(self._record, path)

    def _to_predict(self, new_df: Any) -> Source:
        return open_new_rows(new_df, self._record.encoding.reader.columns)

    def _to_average(self, new_df: Any, by: str | None = None) -> Source:
        self._record.family.require("absolute risks", "An average over patients")
        column_name("by", by)
        others = filter(None, [self._record.study.weights, by])
        return open_new_rows(new_df, [*self._record.encoding.reader.columns, *others])

    def _beside(self, other: "SASResult | None") -> list["SASResult"]:
        if other is None:
            return [self]
        if (
            not isinstance(other, SASResult)
            or other._record.family.name != self._record.family.name
        ):
            raise SASError(
                "supervised must be another fit of the same family, as from fit_supervised."
            )
        return [self, other]
