"""A saved model's file: a zip of one JSON document and numbered arrays."""

import io
import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError, listing
from .._formula.variable import Variable
from .._formula.vetting import is_safe
from .._model.record import Record
from .checks import check_record
from .codecs import COUNT, Codec, expect
from .document import COMPLETION, ENCODING, FORMAT, MODEL, VERSION
from .migrating import current_model

File = str | os.PathLike[str] | IO[bytes]
"""A path, or a file that is open in binary mode."""

_DOCUMENT = "model.json"
_EXPANSION = 100
"""The most that a file's members may outweigh it, were someone to compress it."""


class _Store:
    """The arrays of one file, and the functions that its loader supplied."""

    def __init__(
        self, archive: zipfile.ZipFile | None = None, supplied: Mapping[str, Any] | None = None
    ) -> None:
        self._archive, self._supplied = archive, supplied or {}
        self._first = len(archive.namelist()) if archive else 0
        self.arrays: dict[int, Array] = {}

    def put(self, array: Array) -> int:
        self.arrays[number := self._first + len(self.arrays)] = array
        return number

    def get(self, number: int) -> Array:
        if number not in self.arrays and self._archive:
            # Reading the member whole checks its CRC before numpy parses it.
            content = _unpack(self._archive, f"{number}.npy")
            member = io.BytesIO(content)
            expect(np.lib.format.read_magic(member) == (1, 0), "a plain array")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            expect(math.prod(shape) * dtype.itemsize <= len(content), "as much as its header says")
            self.arrays[number] = np.load(io.BytesIO(content), allow_pickle=False)
        return self.arrays[number]

    def functions(self, names: list[str]) -> dict[str, Any]:
        found = {name: self._supplied.get(name, _numpy_type(name)) for name in names}
        if lacking := [name for name, function in found.items() if function is None]:
            raise SASError(
                f"The model's formula uses {listing(lacking)}, which a file cannot hold. Pass the "
                f"same again: sas.load(path, functions={{{lacking[0]!r}: {lacking[0]}}})."
            )
        return found


def _unpack(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member, of which no more is unpacked than the size that the archive declares.

    zipfile stops early only if it is asked for a number of bytes, and never for bzip2 or LZMA.
    """
    member = archive.getinfo(name)
    expect(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "a plain zip")
    with archive.open(member) as opened:
        return opened.read(member.file_size)


def _numpy_type(path: str) -> type | None:
    module, _, name = path.partition(".")
    found = np.sctypeDict.get(name) if module in ("np", "numpy") else None
    # Given a number, these two make that many bytes.
    return None if found in (np.void, np.bytes_) else found


def write_record(record: Record, path: File) -> None:
    for learned in record.encoding.variables + record.encoding.offsets:
        if not is_safe(learned.variable):
            raise SASError(
                f"The model cannot be saved, because {learned.variable.label} uses Python that "
                "load() would refuse to run. Move that code into a named function, or a column."
            )
    store = _Store()
    document = {"format": FORMAT, "version": VERSION, "model": MODEL.write(_savable(record), store)}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, separators=(",", ": ")))
        for number, array in store.arrays.items():
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    if isinstance(path, str | os.PathLike):
        _replace_file(path, content.getbuffer())
    else:
        _check_binary(path, "write", "wb")
        path.write(content.getvalue())


def _check_binary(file: Any, method: str, mode: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise SASError(
            f"path must be a path, or a file opened in binary mode as by open(name, {mode!r}), "
            f"not {type(file).__name__}."
        )


def _replace_file(path: str | os.PathLike[str], content: memoryview) -> None:
    """Write beside `path` and then rename, so a failure leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    old_mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    # Whoever opens the draft can go on reading it, so it is private from its first moment.
    opener = partial(os.open, mode=0o666 if old_mode is None else 0o600)
    try:
        with open(draft, "xb", opener=opener) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old_mode is not None:
            draft.chmod(old_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _savable(record: Record) -> Record:
    """The record, less any imputer that a file cannot hold or that would burden `load`."""
    if (completion := record.completion) is not None:
        by_patient = completion.outcome and completion.outcome.pseudo_values  # Those are data.
        if by_patient or _obstacle(record, completion.variables, COMPLETION, completion):
            record = replace(record, completion=None)
    if (predictors := record.predictors) is None:
        return record
    obstacle = f"its imputer, {record.study.imputer}"
    if isinstance(record.estimate.imputation, np.ndarray):
        variables = [learned.variable for learned in predictors.variables]
        obstacle = _obstacle(record, variables, ENCODING, predictors)
    return record.without_imputer(f"a file cannot hold {obstacle}") if obstacle else record


def _obstacle(record: Record, variables: list[Variable], codec: Codec, part: Any) -> str:
    """What stops a part of the record that has these variables from being saved, if anything."""
    needed = {name for learned in record.encoding.variables for name in learned.variable.own}
    for variable in variables:
        if not is_safe(variable) or not needed.issuperset(variable.own):
            return f"the code of {variable.label}"
    try:
        codec.write(part, _Store())
    except SASError:
        return "what a surrogate's transform learned"
    return ""


def read_record(path: File, functions: Mapping[str, Any]) -> Record:
    if isinstance(path, str | os.PathLike):
        with Path(path).expanduser().open("rb") as file:
            return _read(file, repr(str(path)), functions)
    _check_binary(path, "read", "rb")
    # A zip is read from its end, and a stream such as a download cannot seek.
    if not (content := path.read()):
        raise SASError("The file has nothing left to read. If you have just written it, seek(0).")
    return _read(io.BytesIO(content), "The file", functions)


def _read(file: IO[bytes], name: str, functions: Mapping[str, Any]) -> Record:
    try:
        size = file.seek(0, os.SEEK_END)
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            expect(unpacked <= _EXPANSION * size, "less compression")
            document, store = json.loads(_unpack(archive, _DOCUMENT)), _Store(archive, functions)
            expect(document["format"] == FORMAT, f"the format {FORMAT!r}")
            if (version := COUNT.read(document["version"], store)) > VERSION:
                raise SASError(
                    f"{name} has format version {version}, which is newer than this release "
                    f"reads ({VERSION}). Upgrade sas_glm."
                )
            model = current_model(document, version, store)
            record: Record = MODEL.read(model, store)
        check_record(record)
    except SASError:
        raise
    except Exception as error:
        raise SASError(
            f"{name} is damaged, or is not a saved sas_glm model ({type(error).__name__}: {error})."
        ) from None
    return record
