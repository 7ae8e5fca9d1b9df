"""Bringing a document of any earlier version up to the present one, a version at a time.

Versions 4 and 5 only add keys that may be left out, so a document of version 3 is one of either.
"""

from typing import Any

from . import version1, version2
from .codecs import Store


def current_model(document: dict[str, Any], version: int, store: Store) -> Any:
    model = version1.migrate(document, store) if version == 1 else document["model"]
    return version2.migrate(model) if version <= 2 else model
