"""Importing slow or optional libraries when they are first needed."""

import importlib
import random
import sys
import warnings
from typing import Any

from .errors import SASError


def lazy_import(module: str) -> Any:
    """Import a module, and undo what that does to the user's program.

    statsmodels adds warning filters, and glmnet can draw from `random` by way of rich.
    """
    if module in sys.modules:
        return importlib.import_module(module)
    state = random.getstate()
    try:
        with warnings.catch_warnings():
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
