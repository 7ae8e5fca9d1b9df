"""What the formula and the keywords do with each column, from which its type is decided."""

from dataclasses import replace

from ..._base.arrays import Array
from ..._base.errors import SASError, listing, quoted
from ..._formula.parsing import Formula, columns_of
from ..._formula.variable import Variable
from ..._options import Options
from ..._sources.column_type import ColumnType, Use, decide_type, stored_text
from ..._sources.dask import Dask
from ..._sources.levels import is_number
from ..._sources.memory import Memory
from ..._sources.reader import Reader
from ..._sources.source import Source
from ..columns.values import Types


def rows_with(required: tuple[str, ...], outcome: Variable | None, labeled: Memory) -> Array:
    """The places of the rows that have these columns, some of which may be the outcome's."""
    uses = {name: Use() for name in required} | _uses([outcome] if outcome else [])
    raw = labeled.raw(list(uses))
    types = {name: decide_type(values, uses[name]) for name, values in raw.columns.items()}
    return Reader(types, required).read(raw, labeled.name).positions


def column_types(
    formula: Formula,
    labeled: Memory,
    known: Array,
    unlabeled: Source | None,
    shared: list[str],
    options: Options,
) -> Types:
    """Gather what `decide_type` needs to know of each column, and check its answers."""
    variables = [*formula.variables, *formula.offsets, formula.outcome]
    uses = _uses(variables)
    categories: dict[str, ColumnType | None] = {}
    if unlabeled:
        names = [*columns_of(formula.variables), *options.evaluate_by]
        categories = {name: unlabeled.category(name) for name in names if name in shared}
    strata = {options.censoring_strata or ""}.intersection(shared) - set(options.columns)
    for name in {*options.evaluate_by, *strata} - {options.weights, options.label_prob}:
        uses.setdefault(name, Use(as_levels=True))
    if options.folds is not None:
        uses[options.folds], categories[options.folds] = Use(), ColumnType("category")
    types = {
        name: decide_type(values, uses[name], categories.get(name), known)
        for name, values in labeled.raw(list(uses)).columns.items()
    }
    if options.folds is not None:  # Folds have no order, even if their column has one.
        types[options.folds] = replace(types[options.folds], order=None)
    for variable in variables:
        _check_comparisons(variable, types)
    for name in filter(None, (options.label_prob, options.weights)):
        if not types.setdefault(name, ColumnType("number")).numeric:
            raise SASError(f"Column {name!r} cannot be both a factor and a weight or chance.")
    return types


def _uses(variables: list[Variable]) -> dict[str, Use]:
    uses = {name: Use() for name in columns_of(variables)}
    for variable in variables:
        usage = variable.usage
        for name in variable.columns:
            uses[name].as_levels |= name in usage.as_factor or name in usage.as_text
            uses[name].constants += usage.constants
            if name in usage.as_text:
                uses[name].text_constants += usage.constants
    return uses


def _check_comparisons(variable: Variable, types: Types) -> None:
    usage, constants = variable.usage, variable.usage.constants
    for name in usage.matched_to_number - usage.matched_to_text:
        levels = types[name].common or [types[name].stray or "…"]
        has_typo = types[name].stray and is_number(levels[0])  # That has an error of its own.
        if types[name].holds in ("text", "digits") and not has_typo:
            raise SASError(
                f"{variable.label} compares {name!r} with a number, but labeled_df holds it as "
                f"text. Compare it with one of its values, such as {listing(map(repr, levels))}."
            )
    if all(is_number(v) and float(v) in constants for v in constants if isinstance(v, str)):
        return  # x.isin([1, "1"]) is right however x is stored.
    for name in usage.matched_to_text:
        if types[name].numeric or types[name].holds in ("numbers", "booleans"):
            raise SASError(
                f"{variable.label} compares {name!r} with text, but labeled_df holds it as "
                "numbers, which never equal text. Read the column as text, or compare "
                f"{quoted(name)} with a number."
            )


def doubtful_types(
    formula: Formula, labeled: Memory, unlabeled: Source | None, types: Types
) -> list[str]:
    """Warnings of columns that may not be read as the user meant."""
    notes = _text_as_numbers(formula, labeled, types)
    if isinstance(unlabeled, Dask):
        notes += _numbers_as_levels(formula, labeled, types)
    return notes


def _text_as_numbers(formula: Formula, labeled: Memory, types: Types) -> list[str]:
    """Nothing shows whether the caller's own function wants the text or the numbers."""
    return [
        f"{name!r} is text that looks like numbers, so {variable.label} is given numbers. "
        "If they are codes, make the column a category."
        for variable in formula.variables
        if variable.own
        for name, values in labeled.raw(list(variable.columns)).columns.items()
        if types[name].numeric and stored_text(values)
    ]


def _numbers_as_levels(formula: Formula, labeled: Memory, types: Types) -> list[str]:
    """Dask makes a category of a column that names Parquet's folders, whatever it holds."""
    bare = columns_of([variable for variable in formula.variables if variable.code is None])
    return [
        f"{name!r} is numbers in labeled_df but a category in the Dask frame, so it is fitted as "
        f"a factor. Write C({quoted(name)}) if you mean that, or else use astype(float)."
        for name, values in labeled.raw(bare).columns.items()
        if values.dtype.kind in "fiu" and not types[name].numeric and len(types[name].common) > 2
    ]
