"""Finding the Parquet files that a path, glob, URI or list of them means."""

import os
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

from .._base.errors import SASError
from .._base.imports import import_extra
from .columns import MaybeNull

_URI = re.compile(r"[A-Za-z][\w+.-]+:/")
_WILDCARD = re.compile(r"[*?\[]")
_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}


@dataclass(frozen=True)
class ParquetFile:
    """A file, or some of its row groups. `keys` has the columns that its folders' names give it."""

    filesystem: Any
    path: str
    keys: dict[str, Any]
    row_groups: list[int] | None = None


def find_files(where: Any, name: str) -> list[ParquetFile]:
    """A list keeps its order. A folder or glob is in natural order: part.2, then part.10."""
    listed = isinstance(where, list | tuple)
    if listed and not (where and all(isinstance(item, str | os.PathLike) for item in where)):
        raise SASError(f"{name} must be a DataFrame, or one or more paths to Parquet.")
    files = [f for item in (where if listed else [where]) for f in _expand(os.fspath(item), name)]
    seen = set()
    for file in files:
        if file.path in seen:
            raise SASError(f"{name} names {file.path!r} twice, so its rows would count twice.")
        seen.add(file.path)
    return files


def _expand(where: str, name: str) -> list[ParquetFile]:
    arrow, dataset = (
        import_extra("pyarrow.fs", "parquet"),
        import_extra("pyarrow.dataset", "parquet"),
    )
    try:
        if _URI.match(where):
            filesystem, path = arrow.FileSystem.from_uri(where)
        else:
            filesystem = arrow.LocalFileSystem()
            path = Path(os.path.abspath(os.path.expanduser(where))).as_posix()
        root, pattern = path.rstrip("/"), []
        if filesystem.get_file_info(path).type == arrow.FileType.NotFound:
            parts = root.split("/")
            cut = next((i for i, part in enumerate(parts) if _WILDCARD.search(part)), None)
            if cut is None:
                raise SASError(f"{name} is the path {where!r}, which does not exist.")
            root, pattern = "/".join(parts[:cut]), parts[cut:]
        if filesystem.get_file_info(root).is_file:
            return [ParquetFile(filesystem, root, _keys(root))]
        # With a schema given, this lists the files that are not hidden, and opens none.
        schema = import_extra("pyarrow", "parquet").schema([])
        found = dataset.dataset(root, schema, "parquet", filesystem).files
        _refuse_tables(filesystem, root, found, name)
    except SASError:
        raise
    except (OSError, ValueError) as error:
        raise SASError(f"{name} cannot be opened at {where!r}: {error}") from None
    wanted = [file for file in found if _matches(file[len(root) + 1 :].split("/"), pattern)]
    if not wanted:
        what = "pattern" if pattern else "folder"
        raise SASError(f"{name} is the {what} {where!r}, which has no Parquet files.")
    return [ParquetFile(filesystem, file, _keys(file)) for file in sorted(wanted, key=_natural)]


def _matches(parts: list[str], pattern: list[str]) -> bool:
    """Whether a glob names this file, or a folder that holds it."""
    if not pattern or not parts:
        return not pattern
    if pattern[0] == "**":
        return _matches(parts, pattern[1:]) or _matches(parts[1:], pattern)
    return fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def _refuse_tables(filesystem: Any, root: str, found: list[str], name: str) -> None:
    """A table with a log keeps the files of its earlier versions beside the current ones."""
    top = PurePosixPath(root)
    while "=" in top.name:
        top = top.parent
    above = {folder for file in found for folder in PurePosixPath(file).parents}
    tables = [f for f in above if f.is_relative_to(top) and (f == top or "=" not in f.name)]
    kinds = [
        kind
        for table in tables
        for log, kind in _TABLE_LOGS.items()
        if filesystem.get_file_info(f"{table}/{log}").type.name != "NotFound"
    ]
    beside = import_extra("pyarrow.fs", "parquet").FileSelector(f"{top.parent}/metadata", True)
    logs = [info.path for info in filesystem.get_file_info(beside)] if top.name == "data" else []
    kinds += ["Iceberg" for file in found + logs if file.endswith(".metadata.json")]
    if kinds:
        raise SASError(
            f"{name} is a {kinds[0]} table, whose folder also holds deleted and replaced rows. "
            "Read it with that format's own library, or write its current rows as plain Parquet."
        )


def _keys(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    special = {"__HIVE_DEFAULT_PARTITION__": None, "NULL": MaybeNull("NULL")}
    return {unquote(key): special.get(value, unquote(value)) for key, value in pairs}


def _natural(path: str) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", path))]
