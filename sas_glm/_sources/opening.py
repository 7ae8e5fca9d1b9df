"""Choosing the source for what the user passed."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._base.errors import SASError
from .dask import Dask
from .memory import Memory, library
from .parquet import Parquet
from .source import Source


def open_source(
    data: Any, name: str, ordered: bool = False, cluster: str | None = None, indexed: bool = False
) -> Source:
    """`ordered` and `cluster` are as in `Dask`, and `indexed` as in `Parquet`."""
    if isinstance(data, Source):  # A fit that starts again passes back the source that it had.
        return data
    if isinstance(data, str | os.PathLike | list | tuple):
        return Parquet(data, name, indexed)
    if library(data).startswith("dask") and hasattr(data, "columns"):
        return Dask(data, name, ordered, cluster)
    return Memory(data, name)


def open_new_rows(data: Any) -> Source:
    return open_source(as_frame(data), "new_df", indexed=True)


def as_frame(data: Any) -> Any:
    """A frame for one patient's dict or Series, or for a dict of columns. All else passes."""
    if isinstance(data, pd.Series):
        data = pd.DataFrame(
            [data.to_dict()], index=pd.Index([0 if data.name is None else data.name])
        )
    elif isinstance(data, Mapping):
        several = any(map(pd.api.types.is_list_like, data.values()))
        try:
            data = pd.DataFrame(dict(data) if several else [dict(data)])
        except ValueError as error:
            raise SASError(f"new_df cannot be made into a frame: {error}.") from None
    return data
