"""The tables behind the plots that can show two fits side by side. The first fit leads."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from .._base.errors import SASError
from .._model.new_rows import predict
from .._model.record import Record
from .._plots import of_fits
from .._sources.memory import Memory
from .._sources.opening import as_frame
from .coefficients import Coefficients, Terms, exponentiate_table, positions
from .prediction import Prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(
    fits: list[tuple[Record, Coefficients]],
    terms: Terms,
    exponentiate: bool,
    standardize: bool,
    alpha: float,
    max_rows: int | None,
    ax: "Axes | None",
) -> "Axes":
    first = fits[0][0]
    if terms is None and len(first.names) > 1:
        terms = first.names[1:]
    names = [first.names[j] for j in positions(first.encoding, terms)]
    deviations = pd.Series(first.scaling.scale[: len(first.names)], first.names)
    tables, ratio = [], None
    for record, found in fits:
        shared = [name for name in names if name in record.names]
        if not shared:
            raise SASError("supervised has none of the coefficients to be drawn.")
        table = found.table(shared, alpha)
        if standardize:
            scaled = ["estimate", "ci_lower", "ci_upper", "penalized"]
            table[scaled] = table[scaled].mul(deviations[table.index], axis=0)
        ratio = exponentiate_table(record, table) if exponentiate else None
        tables.append((record.method, table))
    return of_fits.forest(first, tables, ratio, standardize, alpha, max_rows, ax)


def risks(
    records: list[Record],
    new_df: Any,
    interval: str,
    alpha: float,
    max_rows: int | None,
    ax: "Axes | None",
) -> "Axes":
    used = [name for record in records for name in record.encoding.reader.columns]
    everyone = Memory(as_frame(new_df, used), "new_df")
    rows = of_fits.evenly_by_risk(predict(records[0], everyone).to_numpy(), max_rows)
    chosen = Memory(everyone.frame, everyone.name, rows)
    frames = [(r.method, Prediction(r, chosen).summary_frame(alpha, interval)) for r in records]
    return of_fits.risks(records[0], frames, interval, alpha, everyone.size, ax)
