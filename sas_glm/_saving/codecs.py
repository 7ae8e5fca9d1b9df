"""Ways to write a value as JSON, and to check it when it is read back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError


class Store(Protocol):
    """What a document refers to: numbered arrays, and the caller's functions by name."""

    def put(self, array: Array) -> int: ...

    def get(self, number: int) -> Array: ...

    def functions(self, names: list[str]) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Codec:
    """`read` raises ValueError on anything that `write` could not have given."""

    write: Callable[[Any, Store], Any]
    read: Callable[[Any, Store], Any]


def expect(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"expected {what}")


def scalar(what: str, *types: type, holds: Callable[[Any], bool] = lambda _: True) -> Codec:
    def read(value: Any, _: Store) -> Any:
        expect(type(value) in types and holds(value), what)
        return value

    return Codec(lambda value, _: value.item() if isinstance(value, np.generic) else value, read)


TEXT = scalar("text", str)
FLAG = scalar("true or false", bool)
COUNT = scalar("a count", int, holds=lambda value: 0 <= value < 2**53)
NUMBER = scalar("a finite number", int, float, holds=math.isfinite)
SIZE = scalar("a number of at least 0", int, float, holds=lambda value: 0 <= value < math.inf)
LEVEL = scalar("a level", str, int, float, bool)


def choice(*allowed: str) -> Codec:
    return scalar(f"one of {allowed}", str, holds=allowed.__contains__)


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value, store: None if value is None else codec.write(value, store),
        lambda value, store: None if value is None else codec.read(value, store),
    )


def sequence(codec: Codec, kind: type = list) -> Codec:
    def read(values: Any, store: Store) -> Any:
        expect(isinstance(values, list), "a list")
        return kind(codec.read(value, store) for value in values)

    return Codec(lambda values, store: [codec.write(value, store) for value in values], read)


def by_name(codec: Codec) -> Codec:
    def read(values: Any, store: Store) -> Any:
        expect(isinstance(values, dict), "an object")
        return {name: codec.read(value, store) for name, value in values.items()}

    return Codec(lambda values, store: {k: codec.write(v, store) for k, v in values.items()}, read)


def array(dimensions: int | None, kinds: str = "f", finite: bool = True) -> Codec:
    def read(value: Any, store: Store) -> Array:
        found = store.get(COUNT.read(value, store))
        expect(dimensions in (None, found.ndim) and found.dtype.kind in kinds, "another array")
        expect(not finite or np.isfinite(found).all(), "finite numbers")
        return found

    return Codec(lambda value, store: store.put(value), read)


def fields(
    kind: Callable[..., Any], keys: Mapping[str, Codec | tuple[str, Codec]], **unsaid: Any
) -> Codec:
    """An object with these keys. Where a field has another name, that comes before its codec.

    A key in `unsaid` is left out when it would hold that JSON value, so older documents need
    not have it.
    """
    table = {
        key: entry if isinstance(entry, tuple) else (key, entry) for key, entry in keys.items()
    }

    def write(value: Any, store: Store) -> Any:
        written = {
            key: codec.write(getattr(value, name), store) for key, (name, codec) in table.items()
        }
        return {k: v for k, v in written.items() if k not in unsaid or v != unsaid[k]}

    def read(document: Any, store: Store) -> Any:
        expect(isinstance(document, dict), "an object")
        document = unsaid | document
        expect(document.keys() == table.keys(), f"the keys {[*table]}")
        values = {}
        for key, (name, codec) in table.items():
            try:
                values[name] = codec.read(document[key], store)
            except SASError:
                raise
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        return kind(**values)

    return Codec(write, read)


def either(options: Mapping[str, tuple[type, Codec]]) -> Codec:
    """An object whose one key says which of several kinds it holds."""

    def write(value: Any, store: Store) -> Any:
        key = next(key for key, (kind, _) in options.items() if isinstance(value, kind))
        return {key: options[key][1].write(value, store)}

    def read(document: Any, store: Store) -> Any:
        expect(isinstance(document, dict) and len(document) == 1, f"one of {[*options]}")
        ((key, value),) = document.items()
        return options[key][1].read(value, store)

    return Codec(write, read)


def _write_plain(value: Any, store: Store) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_write_plain(item, store) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _write_plain(list(value), store)}
    if isinstance(value, dict):
        return {"dict": [_write_plain(list(pair), store) for pair in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return {"array": store.put(value)}
    raise SASError(
        f"The model cannot be saved: a transform's state holds a {type(value).__name__}, which "
        "is not plain data."
    )


def _read_plain(value: Any, store: Store) -> Any:
    if isinstance(value, list):
        return [_read_plain(item, store) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return array(None, "fiub", finite=False).read(content, store)
    return {"tuple": tuple, "dict": dict}[tag](_read_plain(content, store))


PLAIN = Codec(_write_plain, _read_plain)
"""Any nest of scalars, lists, tuples, dicts and numeric arrays."""
