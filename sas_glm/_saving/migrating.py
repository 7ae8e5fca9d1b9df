"""Bringing a document of any earlier version up to the present one, a version at a time."""

from typing import Any

from . import version1, version2, version4
from .codecs import Store


def current_model(document: dict[str, Any], version: int, store: Store) -> Any:
    model = version1.migrate(document, store) if version == 1 else document["model"]
    model = version2.migrate(model) if version <= 2 else model
    return version4.migrate(model, store) if version <= 4 else model
