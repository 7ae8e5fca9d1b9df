"""The regression table and the forest plot of a manuscript."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._base.errors import SASError, listing, warn
from .._plots.forest import draw_forest
from .._reports.coefficients import Terms
from .._reports.manuscript.entries import Labels
from .._reports.manuscript.from_means import from_means, is_mean_table
from .._reports.manuscript.from_statsmodels import analysis_of, from_statsmodels
from .._reports.manuscript.layout import Columns, Fit, as_table, lay_out
from .._reports.manuscript.regression import from_estimates, from_record
from .compare import _kind
from .estimate import Estimates
from .result import SASResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def regression_table(
    fits: Any,
    *,
    exponentiate: bool = False,
    labels: Labels = None,
    digits: int = 2,
    alpha: float | None = None,
    terms: Terms = None,
) -> pd.DataFrame:
    """A manuscript's table of ratios or coefficients, for one fit or several side by side.

    A factor has a row for each level, and a true-or-false term has one row. A 0/1 column lines up
    with a factor of no and yes. For any other factor, name its two values in ``labels``, as in
    ``{("male", 0): "F", ("male", 1): "M"}``. ``I(age / 10)`` is shown as "age (per 10)" and
    ``np.log(crp)`` as "log(crp)", with the column's label in its place. To replace the whole name,
    label the term. The rows of ``stage:sex`` are ratios of ratios, and those of stage are then for
    the reference sex only. A spline has a row for each basis column. These mean little alone, so
    leave them out with ``terms`` and show `SASResult.plot_predictions`.

    From statsmodels it reads these models, alone or pooled by ``MICE`` or ``MI``, and refuses
    the rest:

    - ``GLM``, ``GEE`` and ``PHReg``;
    - ``OLS``, ``WLS``, ``GLS``, ``GLSAR``, ``RLM``, ``QuantReg``, ``MixedLM`` and ``BetaModel``;
    - ``Logit``, ``Probit``, ``ConditionalLogit`` and ``OrderedModel``;
    - ``Poisson``, ``ConditionalPoisson``, ``GeneralizedPoisson``, the negative binomials, and the
      count part of a zero-inflated or truncated model.

    The table's ``to_latex`` needs ``jinja2``, and the LaTeX package ``booktabs`` in the document.
    Signs such as ≥ and Greek letters work in pdflatex. A few letters, such as ð and ą, need the T1
    font encoding, and other alphabets need xelatex with a font that has them. A caption may be
    text or LaTeX. ``to_excel`` needs ``openpyxl``, and puts an apostrophe before a name that starts
    with ``=`` or is an error code such as ``#N/A``. ``to_csv`` puts one before any cell that a
    spreadsheet would convert, such as ``1-2`` or an interval that starts with a minus sign. For
    Excel, pass it ``encoding="utf-8-sig"``.

    For coefficients with their standard errors, statsmodels' ``summary_col`` takes our results too.

    Args:
        fits: One result, or a dict from names to results, from this package or statsmodels.
            That of `estimate` will do, and so will a table from `mean`, `incidence`, `agreement`,
            `SASResult.avg_predictions` or `SASResult.avg_comparisons`.
            A list in place of a result is several fits that share a column, such as one crude
            model for each variable. It is an error if two of them have a term that is shown.
            A list of tables from `mean` shows the first one's ``All`` row.
        exponentiate: Give odds, risk, hazard or rate ratios. If the fits give different kinds,
            you are warned, and each column's name says which it holds. A Poisson model of a
            yes-or-no outcome gives risk ratios, unless it has an offset.
        labels: Your names for columns or terms, such as ``{"age": "Age, years"}``, and for
            levels, such as ``{("stage", "I"): "Early"}``. Variables of different fits share
            their rows if they have the same label.
        digits: The number of decimals. A cell gets more if it would otherwise say nothing,
            as ``1.00 (1.00 to 1.00)`` does.
        alpha: One minus the intervals' level. The default is 0.05, or that of a table from `mean`.
        terms: Show only these, in this order. The default is all but ``"Intercept"``.

    Returns:
        A data frame of text, with a row for each (variable, level) and a column for each name.
        A cell is an estimate with its interval, ``Reference``, or ``Not estimable`` for a column
        that is constant, collinear or fixed. It is empty if the fit lacks that row. The table's
        ``to_html``, ``to_latex``, ``to_markdown``, ``to_csv``, ``to_excel`` and ``style`` keep
        names as text.

    Examples:
        >>> import sas_glm as sas
        >>> patients = sas.datasets.load_nhanes().dropna(subset=["smoking"])
        >>> crude = [sas.fit_supervised(f"high_hba1c ~ {x}", patients) for x in ("age", "sex")]
        >>> adjusted = sas.fit_supervised("high_hba1c ~ age + sex", patients)
        >>> fits = {"Crude": crude, "Adjusted": adjusted}
        >>> sas.regression_table(fits, exponentiate=True, labels={"age": "Age, years"})
                                                  Crude             Adjusted
        Odds ratio (95% CI)
        Age, years                  1.05 (1.04 to 1.05)  1.05 (1.04 to 1.05)
        sex                 female            Reference            Reference
                            male    1.20 (1.03 to 1.41)  1.17 (0.99 to 1.37)
    """
    return as_table(lay_out(_read_columns(fits), exponentiate, labels, terms, alpha, digits))


def forest_plot(
    fits: Any,
    *,
    exponentiate: bool = False,
    labels: Labels = None,
    digits: int = 2,
    alpha: float | None = None,
    terms: Terms = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the rows of `regression_table`, with their numbers beside them.

    Ratios are on a log axis, and each fit has a marker of its own shape, so the figure can be
    printed in grey. A ratio's interval too wide for the others to be read beside it is cut off
    with an arrow.

    Args:
        fits, exponentiate, labels, digits, alpha, terms: As in `regression_table`.
        ax: Where to draw. The text is fitted to its size, and it is narrowed to make room for
            the text. The default is a new figure, as tall as the rows need. For one column of a
            journal, pass ``plt.subplots(figsize=(3.5, 4))[1]``.

    Returns:
        The Axes that holds the intervals.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_total=5000, p=5, q=1)
        >>> both = sas.fit(data.formula, data.labeled, data.unlabeled)
        >>> alone = sas.fit_supervised(data.formula, data.labeled)
        >>> ax = sas.forest_plot({"With surrogates": both, "Without": alone}, exponentiate=True)
        >>> ax.get_xlabel(), ax.get_xscale()
        ('Odds ratio (95% CI)', 'log')
    """
    layout = lay_out(_read_columns(fits), exponentiate, labels, terms, alpha, digits)
    names = [str(name) for name in layout.names if name is not None]
    return draw_forest(layout.cells, names, layout.caption, layout.no_effect, ax)


def _read_columns(fits: Any) -> Columns:
    columns = {}
    for name, given in (fits if isinstance(fits, Mapping) and fits else {None: fits}).items():
        sharing = list(given) if isinstance(given, list | tuple) and given else [given]
        where = "fits" if name is None else f"fits[{name!r}]"
        columns[name] = [_read(fit, where) for fit in sharing]
        _warn_of_outcomes(sharing, where)
    return columns


def _read(fit: Any, where: str) -> Fit:
    if isinstance(fit, SASResult):
        return from_record(fit._record, fit._coefficients)
    if isinstance(fit, Estimates):
        return from_estimates(fit._combinations.names, fit._table)
    if is_mean_table(fit):
        return from_means(fit, where)
    if hasattr(fit, "conf_int") and hasattr(fit, "model"):
        return from_statsmodels(fit)
    # Other libraries' models keep their fit method once they are fitted.
    refit = ' Fit it with sas.fit_supervised, which takes family="cox".' * hasattr(fit, "fit")
    hint = " Call its fit() first." if hasattr(fit, "endog") else refit
    kind = "DataFrame" if isinstance(fit, pd.DataFrame) else type(fit).__name__
    raise SASError(
        f"{where} must hold one or more results with confidence intervals, from this package or "
        f"statsmodels, or our tables unchanged (means as sas.mean returned them, say, or the "
        f".risks or .differences of sas.incidence), not this {kind}.{hint}"
    )


def _warn_of_outcomes(sharing: list[Any], where: str) -> None:
    """A column's name says nothing of its outcome, so a slip there would not show."""
    outcomes = set()
    for fit in sharing:
        if is_mean_table(fit) or isinstance(fit, Estimates):
            outcomes.add(getattr(fit, "attrs", {}).get("outcome", ""))
            continue
        is_ours = isinstance(fit, SASResult)
        kind = _kind(fit if is_ours else analysis_of(fit))
        outcomes.add(kind.outcome + (f" by time {kind.horizon:g}" if kind.horizon else ""))
        if not is_ours and kind.outcome and kind.event not in (None, "1"):
            warn(
                f"In {where}, statsmodels modelled the chance that {kind.outcome} is "
                f"{kind.event!r}, its first level. If you meant the other, code it as 0 and 1."
            )
    if len(outcomes := outcomes - {""}) > 1:
        warn(f"{where} puts different outcomes in one column: {listing(sorted(outcomes))}.")
