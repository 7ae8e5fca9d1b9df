"""Any analysis of a table and its weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._advice.cautions import on_unseen_mistakes, unread_charts
from .._base.arguments import whole_number
from .._base.arrays import Array
from .._base.errors import SASError
from .._base.imports import lazy_import
from .._base.progress import Progress
from .._design.study.design import Design, build_design
from .._design.study.inputs import Inputs
from .._estimator.completed.follow_up import fit_follow_up
from .._families.cox import WholeFollowUp
from .._families.gaussian import Gaussian
from .._model.completed_tables import Table, make_tables
from .._model.own_analysis import Found, Replicates, correct
from .._options import Options, options_from
from .._reports.coefficients import Combinations, to_ratios, wald_table
from .._sources.memory import Memory
from .pipeline import Analysis, analyse, caller_scope
from .tested import SUMMARY, Tested

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_FEWEST_REPLICATES = 10


class Estimates(Tested):
    """The results of your own function, from `estimate`, under the names that it gave them."""

    __module__ = "sas_glm"

    def __init__(self, found: Found, header: dict[str, Any], independent: int) -> None:
        self._found, self._header, self._independent = found, header, independent

    def __repr__(self) -> str:
        return str(self.summary())

    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The estimates with ``std_err``, ``z``, ``pvalue``, ``ci_lower`` and ``ci_upper``.

        With ``exponentiate``, logs become ratios, and ``std_err`` stays on the log scale.
        """
        table = self._table(alpha)
        if exponentiate:
            to_ratios(table)
        return table

    def summary(self, alpha: float = 0.05) -> "Summary":
        """A statsmodels summary, with the standard errors that the labels alone would give."""
        table, found = self._table(alpha).set_axis(self._combinations.names), self._found
        return lazy_import(SUMMARY).of_estimates(
            table, found.alone, self._header, found.notes, alpha
        )

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        params, se = self._found.params, np.sqrt(self._found.covariance.diagonal())
        return wald_table(params.to_numpy(), se, params.index, alpha)

    @property
    def _combinations(self) -> Combinations:
        def project(matrix: Array, joint: bool) -> tuple[Array, Array]:
            covariance = matrix @ self._found.covariance @ matrix.T
            return matrix @ self._found.params, covariance if joint else covariance.diagonal()

        keys = (key if isinstance(key, tuple) else [key] for key in self._found.params.index)
        return Combinations([":".join(map(str, key)) for key in keys], project, self._independent)


def estimate(
    function: Callable[[pd.DataFrame, "pd.Series[float]"], Any],
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any = None,
    *,
    label_prob: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    missing: Literal["drop", "raise"] = "drop",
    n_replicates: int = 200,
    n_jobs: int = 1,
    random_state: int | np.random.Generator | None = 0,
    progress: bool | Literal["auto"] = "auto",
) -> Estimates:
    """Estimate what your own analysis would give if every chart had been read.

    The reviewed columns are imputed, and the charts correct the result. The tables must be in
    memory. They, and the arguments that are not listed here, are those of `fit`.

    Args:
        function: It is called as ``function(rows, weights)``, and returns a number, a dict or a
            Series. ``rows`` is a pandas frame with the reviewed columns and all those that both
            tables have. A patient may have several rows in it, so **every step must use the
            weights**. They already allow for ``label_prob`` and any sampling weights. Return a
            ratio as its log, and exponentiate it afterwards.
        formula: ``"reviewed columns ~ columns that help to impute them"``. One of the reviewed
            columns may be ``Surv(time, event)``. After the ``~``, name the stand-ins, and every
            other column that the function uses.
        n_replicates: How often the function is run again to get the standard errors. With 200
            they are right to about 5%.
        n_jobs: How many processes share the replicates, or -1 for one on each core.

    Examples:
        >>> import numpy as np, sas_glm as sas
        >>> rows = sas.datasets.load_nhanes().dropna(subset=["bmi", "reported_bmi"])
        >>> labeled, unlabeled = rows[::10], rows.drop(index=rows.index[::10], columns="bmi")
        >>> def obese(rows, weights):
        ...     return {"share": np.average(rows.bmi >= 30, weights=weights)}
        >>> found = sas.estimate(obese, "bmi ~ reported_bmi + age", labeled, unlabeled)
        >>> found.tidy()[["estimate", "std_err"]].round(2)
               estimate  std_err
        share      0.42     0.01
    """
    if not callable(function):
        raise SASError("estimate takes your function first, and then the formula and the tables.")
    n_replicates = whole_number("n_replicates", n_replicates, _FEWEST_REPLICATES)
    if not whole_number("n_jobs", n_jobs, -1):
        raise SASError("n_jobs must be a positive number, or -1 for all the cores.")
    # The rows are passed over once, so they are kept only if clusters must be gathered.
    options = options_from(locals() | {"family": "cox", "cache": "auto" if cluster else False})
    options = replace(options, family=WholeFollowUp(), reviews_left_side=True)
    frames, scope = (labeled_df, unlabeled_df), caller_scope()
    analysis, tables = analyse(_complete, formula, *frames, options, scope, lambda f: f, _design)
    design, labels = analysis.design, analysis.design.rows.size
    columns = [name for name in design.inputs.labeled_reader.types if name in tables[0].rows]
    replicates = Replicates(n_replicates, options.seeds[0], n_jobs, design.shares_clusters)
    with Progress(options.progress) as bar:
        found = correct(function, tables, columns, replicates, bar)
    analysis.warn(found.notes)
    header = {"Labeled rows": labels, "Unlabeled rows": design.size - labels}
    header["Replicates"] = found.replicates
    found = replace(found, notes=[*analysis.notes, *unread_charts(design)])
    return Estimates(found, header, min(design.n_labeled_clusters or labels, found.replicates))


def _design(inputs: Inputs, options: Options, progress: Progress) -> Design:
    if not isinstance(inputs.unlabeled, Memory | None):
        raise SASError(
            "estimate gives your function all the rows at once, so unlabeled_df must be in "
            "memory. Read the columns that you need first, as with pd.read_parquet or .compute()."
        )
    family = options.family if inputs.formula.is_censored else Gaussian()
    return build_design(inputs, replace(options, family=family), progress)


def _complete(analysis: Analysis) -> tuple[Analysis, list[Table]]:
    design, seed, imputer = analysis.design, analysis.design.options.seeds[0], None
    with analysis.first_split() as prepared:
        if design.inputs.unlabeled:
            analysis.warn(on_unseen_mistakes(design, prepared))
        if (follow_up := design.outcome.follow_up) and design.inputs.unlabeled:
            settings = design.options.settings(seed)
            imputer = fit_follow_up(prepared.sample, settings, follow_up.ending)
        return analysis, make_tables(design, prepared, imputer, seed)
