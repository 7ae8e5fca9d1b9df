"""Choosing the source for what the user passed."""

import os
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from .._base.errors import SASError
from .dask import Dask, DaskParquet, files_behind
from .memory import Memory, library
from .parquet import Parquet
from .parquet_files import find_files
from .source import Source


def open_source(
    data: Any, name: str, ordered: bool = False, cluster: str | None = None, indexed: bool = False
) -> Source:
    """`ordered` and `cluster` are as in `Dask`, and `indexed` as in `Parquet`."""
    # A fit that starts again passes back the source that it had.
    if isinstance(data, Dask | Memory | Parquet):
        return data
    if isinstance(data, str | os.PathLike | list | tuple):
        return Parquet(find_files(data, name), name, indexed)
    if library(data).startswith("dask") and hasattr(data, "columns"):
        # Only Dask's own reader knows what index it would give the rows.
        files = None if indexed else files_behind(data)
        return DaskParquet(data, name, files) if files else Dask(data, name, ordered, cluster)
    return Memory(data, name)


def open_new_rows(data: Any, used: Collection[str]) -> Source:
    return open_source(as_frame(data, used), "new_df", indexed=True)


def as_frame(data: Any, used: Collection[str]) -> Any:
    """A frame for one patient's record, a list of records or a dict of columns. All else passes.

    `used` names the fields that will be read.
    """
    if isinstance(data, pd.Series):
        index = pd.Index([0 if data.name is None else data.name])
        return pd.DataFrame([data.to_dict()], index=index)
    if isinstance(data, Mapping):
        return _from_mapping(data, used)
    if isinstance(data, list | tuple) and all(isinstance(item, Mapping) for item in data):
        # As objects, long codes are not rounded to floats by another record's gap.
        columns = None if data else list(used)
        return pd.DataFrame(list(map(dict, data)), columns=columns, dtype=object)
    return data


def _from_mapping(data: Mapping[Any, Any], used: Collection[str]) -> pd.DataFrame:
    """Only the fields that are used say whether this is one patient or several."""
    fields = dict(data)
    if any(str(name) in used for name in data):
        # The others keep their names, to be offered if a used one is misspelled.
        fields = {name: value if str(name) in used else None for name, value in data.items()}
    several = any(map(pd.api.types.is_list_like, fields.values()))
    try:
        return pd.DataFrame(fields if several else [fields])
    except ValueError as error:
        raise SASError(f"new_df cannot be made into a frame: {error}.") from None
