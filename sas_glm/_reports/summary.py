"""The statsmodels-style summary, as text, HTML and LaTeX."""

import csv
import html
import io
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from .._base.arguments import one_of
from .._base.arrays import Array
from .._estimator.inference import Penalized
from .._model.record import Censoring, Record
from .._plots.drawing import level
from .escaping import latex, never_a_formula
from .evaluation import OFFSET_COUNTS_AS_ACCURACY, ON_LABELS_ALONE, evaluate_record

_WIDTH = 78
_ON_MEANS = "The coefficients are debiased. predict() uses params_penalized."
_ON_ESTIMATES = "The last column has the standard errors that the labels alone would give."
_ON_HAZARDS = (
    "The coefficients are log hazard ratios, with Breslow's ties. Any competing event is censored, "
    "so the hazard is cause-specific. predict() gives the hazard ratio against a patient at the "
    "covariates' means."
)


def _csv(rows: list[list[str]]) -> str:
    out = io.StringIO()
    guarded = ([never_a_formula(cell.strip()) for cell in row] for row in rows)
    csv.writer(out, lineterminator="\n").writerows(guarded)
    return out.getvalue().removesuffix("\n")


class _Table(SimpleTable):  # type: ignore[misc]
    """A table that escapes its text, which statsmodels does only in part."""

    def __init__(
        self,
        cells: list[list[str]],
        headers: list[str] | None,
        stubs: list[str],
        title: str | None,
        text: dict[str, Any],
    ) -> None:
        super().__init__(cells, headers, stubs, title, txt_fmt=text)
        self._parts = cells, headers, stubs, title

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        cells, headers, stubs, title = self._parts
        return SimpleTable(
            [[escape(cell.strip()) for cell in row] for row in cells],
            headers and list(map(escape, headers)),
            list(map(escape, stubs)),
            title and escape(title),
            ltx_fmt={"replacements": {}},
        )

    def as_html(self, **options: Any) -> str:
        table = str(self._escaped(html.escape).as_html(**options))
        return table.replace("<td>", '<td style="padding: 0 0.6em">')

    def as_csv(self, **options: Any) -> str:
        cells, headers, stubs, title = self._parts
        rows = [[stub, *row] for stub, row in zip(stubs, cells, strict=True)]
        return _csv([*([[title]] if title else []), *([["", *headers]] if headers else []), *rows])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        return str(self._escaped(latex).as_latex_tabular(center, **options))


class _Coefficients(_Table):
    """The coefficients. Their text is statsmodels' layout, made many times faster."""

    def as_text(self, **options: Any) -> str:
        if options:
            return str(super().as_text(**options))
        cells, headers, stubs, _ = self._parts
        rows, labels = [headers or [], *cells], ["", *stubs]
        widths = [max(9, *map(len, column)) for column in zip(*rows, strict=True)]
        stub = max(*map(len, labels), _WIDTH - sum(widths) - len(widths))
        head, *body = (
            " ".join([label.ljust(stub), *map(str.rjust, row, widths)])
            for label, row in zip(labels, rows, strict=True)
        )
        return "\n".join(["=" * len(head), head, "-" * len(head), *body, "=" * len(head)])


class _Summary(Summary):  # type: ignore[misc]
    def __init__(self, tables: list[_Table], notes: list[str]) -> None:
        super().__init__()
        self.tables = tables
        self._notes = [f"[{i}] {note}" for i, note in enumerate(notes, 1)]
        wrapped = (textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in self._notes)
        self.extra_txt = "\n".join(["Notes:", *wrapped])

    def __repr__(self) -> str:
        return str(self.as_text())

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, ["Notes:", *self._notes]))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_csv(self) -> str:
        notes = _csv([[note] for note in ["Notes:", *self._notes]])
        return "\n\n".join([*(table.as_csv() for table in self.tables), notes])

    def as_latex(self) -> str:
        tables = (table.as_latex_tabular() for table in self.tables)
        return "\n\n".join([*tables, "Notes:", *map(latex, self._notes)])


def summarize(
    record: Record, table: pd.DataFrame, alpha: float, sort: str | None, max_rows: int | None
) -> Summary:
    """Lay out `table`, some rows of the coefficients, under the fit's header."""
    if sort is not None:
        by = one_of("sort", sort, ("pvalue", "estimate", "name"), also="None")
        table = table.sort_index() if by == "name" else table.sort_values(by, kind="stable")
    if max_rows is not None:
        table = table.head(max_rows)
    notes = list(record.study.notes)
    count = len(record.coefficient_names)
    if hidden := count - len(table):
        notes.append(
            f"{hidden:,} of {count:,} coefficients are not shown. Choose them with "
            'terms= or sort="pvalue", or show all with max_rows=None.'
        )
    if isinstance(record.estimate.inference, Penalized):
        notes.append(
            "The direction is penalised, which makes the debiasing approximate. Some of the "
            "lasso's bias remains, most of all in the largest coefficients."
        )
    metrics = None if record.estimate.scores is None else evaluate_record(record, alpha).metrics
    if (
        metrics is not None
        and record.study.imputer not in (None, "guided")
        and not record.study.outcome_known
    ):
        slope, _, lower, upper = metrics.loc[["calibration_slope"]].to_numpy()[0]
        if lower > 1:
            notes.append(
                f"The calibration slope is {slope:.2f} ({lower:.2f} to {upper:.2f}), so the risks "
                "from predict() are too close to the average: high risks come out too low, and low "
                'ones too high. Try imputer="guided".'
            )
    if record.study.reviewed:
        notes.append(_reviewed_note(record))
    if "beyond_offset" in record.lacks:
        notes.append(OFFSET_COUNTS_AS_ACCURACY)
    notes.append(_ON_HAZARDS if record.family.models_hazard else _ON_MEANS)

    headers, cells = _headers_and_cells(table, alpha)
    coefficients = _Coefficients(cells, headers, list(table.index), None, fmt_params)
    width = coefficients.as_text().index("\n")
    tables = [_header(record, metrics, alpha, width), coefficients]
    if record.family.models_hazard:
        tables.append(_ratios(table, [record.family.mean_word, *headers[-2:]]))
    return _Summary(tables, notes)


def of_estimates(
    table: pd.DataFrame, alone: Array, counts: dict[str, int], notes: list[str], alpha: float
) -> Summary:
    """`alone` has the standard errors that the labels alone would give."""
    headers, cells = _headers_and_cells(table, alpha)
    cells = [[*row, _number(se)] for row, se in zip(cells, alone, strict=True)]
    headers = ["estimate", *headers[1:], "labels alone"]
    estimates = _Coefficients(cells, headers, list(table.index), None, fmt_params)
    values, stubs = [[f"{count:,}"] for count in counts.values()], [f"{k}:" for k in counts]
    layout = fmt_2cols | {"colwidths": [17, 12], "data_aligns": "r", "data_fmts": ["%s"]}
    header = _Table(values, None, stubs, "SAS Estimates", layout)
    return _Summary([header, estimates], [*notes, _ON_ESTIMATES])


def _headers_and_cells(table: pd.DataFrame, alpha: float) -> tuple[list[str], list[list[str]]]:
    headers = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = table[["estimate", "std_err", "z", "pvalue", "ci_lower", "ci_upper"]].to_numpy()
    return headers, [_cells(*row) for row in rows.tolist()]


def _ratios(table: pd.DataFrame, headers: list[str]) -> _Table:
    with np.errstate(over="ignore"):
        rows = np.exp(table[["estimate", "ci_lower", "ci_upper"]].to_numpy())
    cells = [["" if np.isnan(value) else _number(value) for value in row] for row in rows]
    return _Coefficients(cells, headers, list(table.index), None, fmt_params)


def _reviewed_note(record: Record) -> str:
    columns = (
        f"{column.name} ({'AUC' if column.levels else 'R-squared'} {column.accuracy:.3f})"
        for column in record.study.reviewed
    )
    outcome = "Every row has the outcome." if record.study.outcome_known else "So is the outcome."
    accuracy = "" if record.family.models_hazard else f" {ON_LABELS_ALONE}"
    return (
        f"These covariates are imputed on the unlabeled rows: {', '.join(columns)}. {outcome} Each "
        f"figure is out of fold, and an AUC is averaged over the levels.{accuracy}"
    )


def _cells(estimate: float, se: float, z: float, p: float, lower: float, upper: float) -> list[str]:
    if np.isnan(estimate):
        return ["not estimable", "", "", "", "", ""]
    return [_number(estimate), _number(se), f"{z:.3f}", f"{p:.3f}", _number(lower), _number(upper)]


def _number(value: float) -> str:
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e4 or value == 0 else f"{value:.2e}"


def _censoring_lines(censoring: Censoring | None) -> list[tuple[str, str | None]]:
    if censoring is None:
        return []
    return [
        ("Competing events:", f"{censoring.n_competing:,}"),
        ("Censored rows:", f"{censoring.n_censored:,}"),
        ("Censoring strata:", censoring.strata),
    ]


def _header(record: Record, metrics: pd.DataFrame | None, alpha: float, width: int) -> _Table:
    study, tunings = record.study, record.estimate.tunings
    supervised, censoring = study.imputer is None, study.censoring
    imputes = not (supervised or study.outcome_known)
    penalized = not record.family.models_hazard
    penalties = {step: f"{tuning.penalty:.3g}" for step, tuning in tunings.items()}
    repeats = f" x {study.n_repeats} repeats" if study.n_repeats > 1 else ""
    measure, accuracy = record.family.headline
    of_risks = None
    if metrics is not None:
        found = metrics.loc[measure]
        of_risks = f"{found['estimate']:.3f}", f"{found['ci_lower']:.3f}, {found['ci_upper']:.3f}"
    elif supervised and penalized:
        of_risks = f"{study.accuracy:.3f}", ""
    left = [
        ("Dep. Variable:", study.outcome),
        ("Family:", study.family),
        ("Event:", study.event),
        ("Horizon:", f"{censoring.horizon:g}" if censoring and censoring.horizon else None),
        ("Reviewed:", ", ".join(study.reviewed_names) or None),
        ("Labeled rows:", f"{study.n_labeled:,}"),
        ("Labeled events:", None if study.n_events is None else f"{study.n_events:,}"),
        *_censoring_lines(censoring),
        ("Unlabeled rows:", f"{study.n_unlabeled:,}"),
        ("Unread charts:", f"{study.n_unread:,}" if study.n_unread else None),
        ("Passes over them:", str(study.passes) if study.passes else None),
        ("Rows dropped:", f"{study.n_dropped:,}"),
        ("Label weights:", study.label_prob and f"1/{study.label_prob}"),
        ("Sampling weights:", study.weights),
        ("Clusters:", study.cluster),
        ("Labeled clusters:", f"{study.n_labeled_clusters:,}" if study.cluster else None),
        ("Offset:", " + ".join(o.variable.label for o in record.encoding.offsets) or None),
        ("Covariance:", study.cov_type),
    ]
    right = [
        ("Covariate columns:", f"{len(record.names) - 1:,}"),
        ("Surrogate columns:", None if supervised else f"{len(record.surrogate_names):,}"),
        ("Folds:", f"{study.n_folds}{repeats}"),
        ("Imputer:", study.imputer if imputes else None),
        (f"Imputation {accuracy}:", f"{study.accuracy:.3f}" if imputes else None),
        (f"Risk model {accuracy}:", of_risks and of_risks[0]),
        (f"Its {level(alpha)} interval:", (of_risks and of_risks[1]) or None),
        ("Lambda imputation:", penalties.get("imputation")),
        ("Lambda risk:", penalties["risk"] if penalized else None),
        ("Lambda direction:", penalties["direction"] if penalized else None),
    ]
    sides = [
        [(label, value) for label, value in side if value is not None] for side in (left, right)
    ]
    length = max(map(len, sides))
    first, second = (side + [("", "")] * (length - len(side)) for side in sides)
    cells = [[a, "  " + label, b] for (_, a), (label, b) in zip(first, second, strict=True)]
    title = "Labeled-Only Debiased Lasso Results" if supervised else "SAS Regression Results"
    if not penalized:
        title = f"{'Labeled-Only' if supervised else 'SAS'} Cox Regression Results"
    spare = width - 17 - 24 - 3
    layout = fmt_2cols | {
        "colwidths": [17, spare // 2, 24, spare - spare // 2],
        "data_aligns": "rlr",
        "data_fmts": ["%s"],
    }
    return _Table(cells, None, [label for label, _ in first], title, layout)
