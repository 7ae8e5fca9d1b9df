"""The layout as a data frame, whose names stay text in whatever it is written to."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from ..escaping import FORMULA, latex
from .layout import Layout

_CONVERTED = re.compile(r"\d+ ?[-/:][-/: \d]+|0\d+|\d+[eE]\d+")
"""Ranges and codes that a spreadsheet would turn into dates or numbers: 1-2, 008 and 1E10."""


def as_table(layout: Layout) -> pd.DataFrame:
    cells = layout.cells
    rows = list(zip(cells["heading"], cells["level"], strict=True))
    texts = {row: [""] * len(layout.names) for row in rows}
    for row, column, text in zip(rows, cells["column"], cells["text"], strict=True):
        texts[row][column] = text
    # The caption names the index, since to_csv would drop a name given to the columns.
    unnamed = layout.names == [None]
    index = pd.MultiIndex.from_tuples(
        list(texts), names=[None if unnamed else layout.caption, None]
    )
    return TextTable(list(texts.values()), index, [layout.caption] if unnamed else layout.names)


class TextTable(pd.DataFrame):
    """A data frame that escapes its text on the way out, as pandas does only for HTML."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def _repr_html_(self) -> str | None:
        # A notebook would set what lies between two dollar signs as mathematics.
        table = super()._repr_html_()  # type: ignore[misc]
        return table and f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'

    def to_latex(self, *arguments: Any, escape: bool | None = True, **options: Any) -> Any:
        plain = self._escaped(str if escape is False else latex, options.pop("columns", None))
        # With multirow, the document would need one more LaTeX package.
        return plain.to_latex(*arguments, **{"multirow": False, **options, "escape": False})

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        plain = self._escaped(_for_csv, options.pop("columns", None))
        return plain.to_csv(*arguments, **options)

    def to_excel(self, *arguments: Any, **options: Any) -> None:  # type: ignore[misc]
        self._escaped(_for_excel, options.pop("columns", None)).to_excel(*arguments, **options)

    def _escaped(self, escape: Callable[[str], str], columns: Any) -> pd.DataFrame:
        """An ordinary frame of these columns, with all its text passed through `escape`."""

        def text(value: Any) -> Any:
            return escape(value) if isinstance(value, str) else value

        plain = pd.DataFrame(self if columns is None else self[list(columns)])
        plain = plain.map(text).rename(index=text, columns=text)
        return plain.rename_axis(index=text, columns=text)


def _for_csv(text: str) -> str:
    bare = text.strip()
    return f"'{text}" if FORMULA.match(bare) or _CONVERTED.fullmatch(bare) else text


def _for_excel(text: str) -> str:
    """A workbook marks its cells as text, except that the writers take "=" for a formula."""
    return f"'{text}" if text.startswith("=") else text
