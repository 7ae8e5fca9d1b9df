"""Importing slow or optional libraries when they are first needed."""

import importlib
import random
import sys
import threading
import warnings
from typing import Any

from .errors import SASError

_importing = threading.RLock()
"""A fit's threads may all want glmnet at once, and would then restore each other's changes."""


def lazy_import(module: str) -> Any:
    """Import a module, and undo what that does to the user's program.

    statsmodels adds warning filters, and glmnet can draw from `random` by way of rich.
    """
    if module in sys.modules:
        return importlib.import_module(module)
    with _importing, warnings.catch_warnings():
        state = random.getstate()
        try:
            return importlib.import_module(module)
        finally:
            random.setstate(state)


def import_extra(module: str, name: str) -> Any:
    """Import a module that comes with the extra `name`."""
    try:
        return lazy_import(module)
    except ImportError as error:
        raise SASError(
            f"This source of rows needs {module.partition('.')[0]}. Install sas_glm with its "
            f'[{name}] extra: pip install ".[{name}]" in a clone.'
        ) from error
