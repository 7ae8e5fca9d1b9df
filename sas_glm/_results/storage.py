"""The saved format: a zip file of JSON and arrays. docs/saving.md describes it.

The records' field names are part of the format. To change one, raise `VERSION` and
migrate older documents in `read_record`.
"""

import dataclasses
import io
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._design.encoding import Coding, ColumnGroup, Encoding, LearnedVariable
from .._design.scaling import Scaling
from .._errors import SASError, listing
from .._formula.variable import Variable
from .._numerics.estimator import Estimate
from .._numerics.families import FAMILIES
from .._numerics.inference import Exact, Penalized, Split
from .._numerics.lasso import Tuning
from .._numerics.population import Population
from .._sources.columns import ColumnType
from .._sources.reader import Reader
from .record import Facts, Record

FORMAT, VERSION = "sas_glm", 1

_DOCUMENT = "model.json"
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Record, Facts, Scaling, Estimate, Exact, Penalized, Split, Tuning, Population),
        *(Encoding, Reader, ColumnType, LearnedVariable, Variable, ColumnGroup, Coding),
    )
}


_TAGS = {
    "LearnedVariable": "Factor",
    "Variable": "Expression",
    "ColumnGroup": "Product",
    "Coding": "Part",
}
"""What version 1 calls these classes."""
_RECORDS = {_TAGS.get(name, name): record for name, record in _RECORDS.items()}


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    """Write beside `path` and then rename, so a failure leaves any old file whole."""
    for factor in record.encoding.factors:
        if not factor.expression.is_safe():
            raise SASError(
                f"The model cannot be saved, because {factor.expression.label} uses Python that "
                "load() would refuse to run. Move that code into a named function, or a column."
            )
    arrays: list[Any] = []
    document = {"format": FORMAT, "version": VERSION, "record": _encode(record, arrays)}
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_DOCUMENT, json.dumps(document))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read_record(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> Record:
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read(_DOCUMENT))
                if document["format"] != FORMAT:
                    raise ValueError("it is of another format")
                if document["version"] > VERSION:
                    raise SASError(
                        f"{str(path)!r} has format version {document['version']}, which is "
                        f"newer than this release reads ({VERSION}). Upgrade sas_glm."
                    )
                record: Record = _decode(document["record"], archive, functions)
            _check(record)
        except SASError:
            raise
        except Exception as error:
            raise SASError(
                f"{str(path)!r} is damaged, or is not a saved sas_glm model "
                f"({type(error).__name__}: {error})."
            ) from None
    return record


def _encode(value: Any, arrays: list[Any]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": [_encode(list(pair), arrays) for pair in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    name = _TAGS.get(type(value).__name__, type(value).__name__)
    if _RECORDS.get(name) is not type(value):
        raise SASError(
            f"The model cannot be saved: a transform's state holds a {name}, which is not "
            "plain data."
        )
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Reader):
        fields["own"] = list(value.own)
    return {name: {field: _encode(item, arrays) for field, item in fields.items()}}


def _decode(value: Any, archive: zipfile.ZipFile, functions: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive, functions) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        # Reading the member whole checks its CRC before numpy parses it.
        return np.load(io.BytesIO(archive.read(f"{content}.npy")), allow_pickle=False)
    if tag in ("tuple", "dict"):
        return (tuple if tag == "tuple" else dict)(_decode(content, archive, functions))
    fields = {field: _decode(item, archive, functions) for field, item in content.items()}
    if tag == "Reader":
        fields["own"] = _supplied(fields["own"], functions)
    record = _RECORDS[tag](**fields)
    if isinstance(record, Variable) and not record.is_safe():
        raise SASError(
            f"The file is refused: its term {record.label!r} has code that is not a known "
            "transform."
        )
    return record


def _supplied(names: list[str], functions: Mapping[str, Any]) -> dict[str, Any]:
    if lacking := [name for name in names if name not in functions]:
        raise SASError(
            f"The model's formula uses {listing(lacking)}, which a file cannot hold. Pass the same "
            f"again: sas.load(path, functions={{{lacking[0]!r}: {lacking[0]}}})."
        )
    return {name: functions[name] for name in names}


def _check(record: Record) -> None:
    """Catch a document whose parts do not fit together."""
    width = len(record.names)
    consistent = (
        record.facts.family in FAMILIES
        and len(record.scaling.keep) == width + len(record.surrogate_names)
        and len(record.estimate.risk) == record.scaling.keep[:width].sum()
    )
    if not consistent:
        raise ValueError("its parts do not fit together")
