"""The rows and columns that the table and the forest plot share."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._base.arguments import between, whole_number
from ..._base.errors import SASError, listing, warn
from ..._formula.parsing import match_terms
from ..._plots.drawing import level
from ..coefficients import Terms, term_list
from ..text_table import TextTable
from .entries import Entry, Labels, Namer
from .from_means import MeanTable
from .regression import Regression

Row = tuple[str, str]
Fit = Regression | MeanTable
Columns = Mapping[Hashable, list[Fit]]
"""The fits that share each column. The name is None if the user gave none."""
REFERENCE, NOT_ESTIMABLE = "Reference", "Not estimable"
MOST_DIGITS = 12
_HUGE_RATIO = 1e5


@dataclass(frozen=True)
class Layout:
    """The cells that are not empty, from the top row down.

    Attributes:
        cells: Each one's `heading`, `level`, `column` (a position in `names`), `text`,
            `estimate`, `lower` and `upper`. A reference level has an estimate and no interval.
        caption: What the numbers are, such as "Odds ratio (95% CI)".
        no_effect: The number that means no effect, or None for means, which compare nothing.
    """

    cells: pd.DataFrame
    names: list[Hashable]
    caption: str
    no_effect: float | None


def lay_out(
    columns: Columns,
    exponentiate: bool,
    labels: Labels,
    terms: Terms,
    alpha: float | None,
    digits: int,
) -> Layout:
    every = [fit for sharing in columns.values() for fit in sharing]
    alpha, digits = _one_alpha(alpha, every), whole_number("digits", digits, 0, MOST_DIGITS)
    names, measure = _name_columns(columns, exponentiate)
    namer = Namer(labels, (p for fit in every if isinstance(fit, Regression) for p in fit.products))
    fits = [
        (column, fit, entries)
        for column, sharing in enumerate(columns.values())
        for fit, entries in zip(sharing, _entries(sharing, namer), strict=True)
    ]
    namer.warn_of_unused_labels()
    rows = _choose_rows([entries for _, _, entries in fits], terms)
    _check_indicators([entry for _, _, entries in fits for entry in entries if entry.row in rows])

    cells: dict[tuple[int, int], tuple[object, ...]] = {}
    owners: dict[tuple[int, str], Fit] = {}
    for column, fit, entries in fits:
        shown = [entry for entry in entries if entry.row in rows]
        for entry, *contents in _fill(fit, shown, exponentiate, alpha, digits):
            place, heading = (rows[entry.row], column), entry.row[0]
            if owners.setdefault((column, heading), fit) is not fit:
                raise SASError(
                    f"Two of the fits that share a column have {heading!r}, and there is room for "
                    "one. Give them a column each, or leave it out by naming the others in terms."
                )
            if place in cells:
                raise SASError(
                    f"Two rows of one fit would both be shown as "
                    f"{', '.join(filter(None, entry.row))!r}. Give {entry.term!r}, or its level, a "
                    "name of its own in labels."
                )
            cells[place] = (*entry.row, column, *contents)
    fields = ["heading", "level", "column", "text", "estimate", "lower", "upper"]
    frame = pd.DataFrame([cells[place] for place in sorted(cells)], columns=fields)
    nulls = [fit.no_effect if isinstance(fit, MeanTable) else float(exponentiate) for fit in every]
    no_effect = min((null for null in nulls if null is not None), default=None)
    return Layout(frame, names, f"{measure} ({level(alpha)} CI)", no_effect)


def _one_alpha(given: float | None, fits: list[Fit]) -> float:
    """A table from `mean` has its intervals already, so it decides the level for all."""
    alphas = {fit.alpha for fit in fits if isinstance(fit, MeanTable)}
    if given is not None:
        alphas.add(between("alpha", given, 0, 1))
    if len(alphas) > 1:
        raise SASError(
            f"One table cannot have both {' and '.join(map(level, sorted(alphas)))} intervals. A "
            "table from sas.mean keeps those that it came with, so give the same alpha to sas.mean."
        )
    return alphas.pop() if alphas else 0.05


def _entries(sharing: list[Fit], namer: Namer) -> Iterator[list[Entry]]:
    """The entries of each fit in a column. Of an outcome's overall means, the first is kept."""
    with_overall: set[str] = set()
    for fit in sharing:
        if isinstance(fit, Regression):
            yield [entry for product in fit.products for entry in namer.entries(product)]
            continue
        entries = list(fit.entries(namer))
        if fit.outcome in with_overall:
            entries = [entry for entry in entries if not entry.is_overall] or entries
        if any(entry.is_overall for entry in entries):
            with_overall.add(fit.outcome)
        yield entries


def _check_indicators(entries: list[Entry]) -> None:
    """A 0/1 column's number on a factor's heading would not say which levels it compares."""
    with_levels = {entry.row[0] for entry in entries if entry.row[1]}
    for entry in entries:
        if entry.is_indicator and entry.row[0] in with_levels:
            name = entry.plain_term
            raise SASError(
                f"{name!r} is 0 or 1, and would be shown under {entry.row[0]!r}, which has levels. "
                f"Say in labels which level each value is, as in {{({name!r}, 0): 'never', "
                f"({name!r}, 1): 'current'}}, or give it a label of its own."
            )


def _name_columns(columns: Columns, exponentiate: bool) -> tuple[list[Hashable], str]:
    """The columns' names, and what they measure. If that differs, each name says its own."""
    measures = {}
    for name, fits in columns.items():
        found = list(dict.fromkeys(_measure(fit, exponentiate) for fit in fits))
        if len(found) > 1:
            raise SASError(
                f"Fits that share a column must give the same measure, not: {listing(found)}. "
                "Give each kind a column of its own."
            )
        measures[name] = found[0]
    if len(kinds := list(dict.fromkeys(measures.values()))) == 1:
        return list(columns), kinds[0]
    warn(
        f"These fits give different measures, which cannot be compared: {listing(kinds)}. Each "
        "fit's measure has been added to its name."
    )
    names: list[Hashable] = [f"{name}, {kind.lower()}" for name, kind in measures.items()]
    if any(isinstance(fit, MeanTable) for fits in columns.values() for fit in fits):
        return names, "Estimate"
    return names, "Ratio" if exponentiate else "Coefficient"


def _measure(fit: Fit, exponentiate: bool) -> str:
    if isinstance(fit, MeanTable):
        if exponentiate and fit.no_effect != 1:
            raise SASError(
                "exponentiate has no meaning for a table from sas.mean, or any other that holds no "
                "logarithms of ratios. Give that table a call of its own, without exponentiate."
            )
        return fit.measure
    coefficient = f"Coefficient, {fit.link_words}" if fit.link_words else "Estimate"
    if not exponentiate:
        return coefficient
    if fit.ratio_words is None:
        raise SASError(
            f"One of the fits has coefficients ({fit.link_words}) that are not known to be the "
            "logarithms of ratios, so exponentiate has no meaning for it."
        )
    return fit.ratio_words


def _choose_rows(fits: list[list[Entry]], terms: Terms) -> dict[Row, int]:
    """The rows to show, each with its position."""
    entries = [entry for fit in fits for entry in fit]
    if terms is None:
        chosen = [entry for entry in entries if entry.term != "Intercept"]
    else:
        chosen = [entry for text in term_list(terms) for entry in _matching(text, entries)]
    if not chosen:
        raise SASError("The fits have only an intercept. To show it, pass terms='Intercept'.")
    # A level cannot be read without its reference, so that is always shown.
    wanted = {entry.row for entry in chosen}
    wanted |= {entry.row for entry in entries if entry.coefficient is None}
    levels = _levels_in_order(fits)
    headings = dict.fromkeys(entry.row[0] for entry in chosen)
    rows = ((heading, name) for heading in headings for name in levels[heading])
    return {row: i for i, row in enumerate(row for row in rows if row in wanted)}


def _matching(text: str, entries: list[Entry]) -> list[Entry]:
    """The entries that a term or a coefficient's name stands for, in any of the fits."""
    spellings = [entry.term for entry in entries] + [entry.plain_term for entry in entries]
    names = [str(entry.coefficient or entry.term) for entry in entries] * 2
    return [entries[j % len(entries)] for j in sorted(match_terms([text], spellings, names))]


def _levels_in_order(fits: list[list[Entry]]) -> dict[str, list[str]]:
    """Each heading's levels. One that earlier fits lack goes after its neighbour in its own."""
    levels: dict[str, list[str]] = {}
    for entries in fits:
        places: dict[str, int] = {}
        for heading, name in (entry.row for entry in entries):
            known = levels.setdefault(heading, [])
            if name not in known:
                # The plot puts the row with no level on the heading's own line, so that is first.
                start = int("" in known)
                known.insert(places.get(heading, start) if name else 0, name)
            places[heading] = known.index(name) + 1
    return levels


def _fill(
    fit: Fit, entries: list[Entry], exponentiate: bool, alpha: float, digits: int
) -> Iterator[tuple[Entry, str, float, float, float]]:
    """Each entry with its text, its estimate and the ends of its interval."""
    names = [entry.coefficient for entry in entries if entry.coefficient is not None]
    numbers = fit.intervals(names, alpha) if names else np.zeros((0, 3))
    if isinstance(fit, MeanTable):  # Any ratios in it are exponentiated already.
        exponentiate = fit.no_effect == 1
    elif exponentiate:
        with np.errstate(over="ignore"):
            numbers = np.exp(numbers)
    estimable = np.isfinite(numbers).all(axis=1, keepdims=True)
    found = iter(np.where(estimable, numbers, np.nan).tolist())
    for entry in entries:
        if entry.coefficient is None:
            yield entry, REFERENCE, 1.0 if exponentiate else 0.0, np.nan, np.nan
        else:
            estimate, lower, upper = interval = next(found)
            yield entry, cell_text(interval, digits, exponentiate), estimate, lower, upper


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


def cell_text(numbers: list[float], digits: int, is_ratio: bool) -> str:
    """`1.70 (1.41 to 2.05)`, with more decimals where rounding would leave nothing to read."""
    if not all(map(math.isfinite, numbers)):
        return NOT_ESTIMABLE
    estimate, lower, upper = texts = [_rounded(x, digits, is_ratio) for x in numbers]
    # 1.00 (1.00 to 1.01) shows neither the effect's size nor whether there is one.
    at_no_effect = [float(text) for text in texts].count(1 if is_ratio else 0)
    if lower == upper or at_no_effect > 1:
        distinct = len(set(numbers))  # A prevalence of zero is the end of its own interval.
        finer = ([_rounded(x, n, is_ratio) for x in numbers] for n in range(digits, MOST_DIGITS))
        estimate, lower, upper = next(
            (found for found in finer if len(set(found)) == distinct), texts
        )
    return f"{estimate} ({lower} to {upper})"


def _rounded(number: float, places: int, is_ratio: bool) -> str:
    text = f"{number:z.{places}f}"
    # No ratio is zero, and separation can give one of three hundred digits.
    if is_ratio and not 0 < float(text) < _HUGE_RATIO:
        return f"{number:.{max(places, 1)}g}"
    return text
