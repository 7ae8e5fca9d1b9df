"""The data frame that every call returns, whose text stays text in whatever it is written to."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._base.imports import lazy_import
from .escaping import csv_cell, latex, latex_caption, markdown, never_a_formula, workbook_cell

if TYPE_CHECKING:
    from pandas.io.formats.style import Styler


class TextTable(pd.DataFrame):
    """A data frame that escapes its text on the way out, as pandas does only for HTML."""

    _csv_cell = staticmethod(csv_cell)

    @property
    def _constructor(self) -> type["TextTable"]:
        return type(self)

    @property
    def style(self) -> "Styler":
        # pandas' Styler needs jinja2, which a user who asks for no style may lack.
        return lazy_import(f"{__package__}.styler").TextStyler(self)

    def _repr_html_(self) -> str | None:
        return without_mathematics(super()._repr_html_())  # type: ignore[misc]

    def to_latex(self, *arguments: Any, escape: bool | None = True, **options: Any) -> Any:
        plain = escaped(self, _own_percent if escape is False else latex, options)
        for name in {"caption", "header"} & options.keys() if escape is not False else ():
            options[name] = each_text(options[name], latex_caption)
        # With multirow, the document would need one more LaTeX package.
        return plain.to_latex(*arguments, **{"multirow": False, **options, "escape": False})

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        return escaped(self, self._csv_cell, options).to_csv(*arguments, **options)

    def to_excel(self, *arguments: Any, **options: Any) -> None:  # type: ignore[misc]
        escaped(self, workbook_cell, options).to_excel(*arguments, **options)

    def to_markdown(  # type: ignore[override]
        self, buf: Any = None, *, mode: Any = "wt", index: bool = True, **options: Any
    ) -> str | None:
        """A table with pipes. Only further options, which are tabulate's, need that package."""
        is_markdown = options.get("tablefmt", "pipe") in ("pipe", "github")
        flat = _flattened(escaped(self, markdown if is_markdown else str, {}), index)
        if options:
            # It would print the text 008 as 8.
            options = {"disable_numparse": _text_columns(flat), **options}
            return flat.to_markdown(buf, mode=mode, index=False, **options)
        text = _with_pipes(flat)
        if buf is None:
            return text
        if isinstance(buf, str | os.PathLike):
            with open(os.path.expanduser(buf), mode, encoding="utf-8") as file:
                file.write(text)
        else:
            buf.write(text)
        return None


class PatientTable(TextTable):
    """A table with a row for each patient, whose IDs must come back from a CSV file unchanged."""

    _csv_cell = staticmethod(never_a_formula)


def escaped(
    table: pd.DataFrame, escape: Callable[[str], str], options: dict[str, Any]
) -> pd.DataFrame:
    """An ordinary frame with all its text escaped, as are the columns that `options` names."""

    def text(value: Any) -> Any:
        return each_text(value, escape)

    if options.get("columns") is not None:
        options["columns"] = text(list(options["columns"]))
    if isinstance(formatters := options.get("formatters"), dict):
        options["formatters"] = {text(name): own for name, own in formatters.items()}
    plain = pd.DataFrame(table).rename(index=text, columns=text)
    for place in _text_columns(plain):
        plain.isetitem(place, plain.iloc[:, place].map(text).array)
    return plain.rename_axis(index=text, columns=text)


def _text_columns(table: pd.DataFrame) -> list[int]:
    return [place for place, dtype in enumerate(table.dtypes) if dtype.kind in "OU"]


def each_text(value: Any, escape: Callable[[str], str]) -> Any:
    """The value escaped if it is text, or each text in it if it is a list or a tuple."""
    if isinstance(value, list | tuple):
        return type(value)(each_text(item, escape) for item in value)
    return escape(value) if isinstance(value, str) else value


def without_mathematics(html: str | None) -> str | None:
    """A notebook would set what lies between two dollar signs as mathematics."""
    return html and f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def _own_percent(text: str) -> str:
    """A user who writes the names in LaTeX cannot escape the one name that is ours."""
    return text.replace(r"\% CI)", "% CI)").replace("% CI)", r"\% CI)")


def _flattened(table: pd.DataFrame, index: bool) -> pd.DataFrame:
    """The table with one line of headers, its index as columns, and each heading given once."""

    def joined(*names: Any) -> str:
        return ", ".join(str(name) for name in names if name not in (None, ""))

    headers = [joined(*name) if isinstance(name, tuple) else joined(name) for name in table.columns]
    if not index:
        return table.set_axis(headers, axis=1)
    stubs = table.index.to_frame(index=False).astype(object)
    if stubs.shape[1] > 1:
        headings = stubs.iloc[:, 0]
        stubs.iloc[:, 0] = headings.mask(headings == headings.shift(), "")
    first, *others = table.index.names
    corner = [joined(first, *table.columns.names), *map(joined, others)]
    flat = pd.concat([stubs, table.reset_index(drop=True)], axis=1)
    return flat.set_axis([*corner, *headers], axis=1)


def _with_pipes(table: pd.DataFrame) -> str:
    cells = table.map(lambda cell: f"{cell:g}" if isinstance(cell, float) else str(cell))
    rows = [list(table.columns), *cells.to_numpy().tolist()]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
