"""A table's `style`, which escapes for HTML or LaTeX according to which it is asked for."""

import copy
import html
from collections.abc import Callable
from typing import Any

from pandas.io.formats.style import Styler

from .escaping import latex, latex_caption, workbook_cell
from .text_table import each_text, escaped, without_mathematics


class TextStyler(Styler):
    """pandas lets a Styler escape for one format only, so this one steps into its rendering.

    The methods with an underscore are pandas' own, and the tests show when they have changed.
    """

    _escape: Callable[[str], str] = str

    def to_latex(self, *arguments: Any, **options: Any) -> Any:
        # With multirow, the document would need one more LaTeX package.
        return super().to_latex(*arguments, **{"multirow_align": "naive", **options})

    def to_excel(self, *arguments: Any, **options: Any) -> None:
        styled: Any = copy.copy(self)
        # The styles are worked out from the names as they were.
        styled._compute = self._compute  # type: ignore[attr-defined]
        styled.data = escaped(styled.data, workbook_cell, options)
        Styler.to_excel(styled, *arguments, **options)

    def _repr_html_(self) -> str | None:
        return without_mathematics(super()._repr_html_())  # type: ignore[misc]

    def _copy(self, deepcopy: bool = False) -> Styler:
        copied = super()._copy(deepcopy)  # type: ignore[misc]
        copied.__class__ = TextStyler  # pandas 2 makes a plain Styler.
        return copied

    def _render_html(self, *arguments: Any, **options: Any) -> str:
        self._escape = html.escape
        return super()._render_html(*arguments, **options)  # type: ignore[misc]

    def _render_latex(self, *arguments: Any, **options: Any) -> str:
        # pandas renders a copy, so the user's own Styler is left as it was.
        self._escape = latex
        self.caption: Any = each_text(self.caption, latex_caption)
        return super()._render_latex(*arguments, **options)  # type: ignore[misc]

    def _translate(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        parts = super()._translate(*arguments, **options)  # type: ignore[misc]
        for cell in (cell for row in parts["head"] + parts["body"] for cell in row):
            # What the user's own format has changed may be markup, or be escaped already.
            is_plain = isinstance(cell["value"], str) and cell["display_value"] == cell["value"]
            if is_plain and cell["value"] != "&nbsp;":  # pandas' own filling for an empty cell.
                cell["display_value"] = self._escape(cell["value"])
        return parts
