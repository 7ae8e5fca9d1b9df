"""Importing slow or optional libraries when they are first needed."""

import importlib
import sys
import warnings
from typing import Any

from .errors import SASError


def lazy_import(module: str) -> Any:
    """Import a module, and discard the warning filters that it adds, as statsmodels does."""
    if module in sys.modules:
        return importlib.import_module(module)
    with warnings.catch_warnings():
        return importlib.import_module(module)


def import_extra(module: str, name: str) -> Any:
    """Import a module that comes with the extra `name`."""
    try:
        return lazy_import(module)
    except ImportError as error:
        raise SASError(
            f"This source of rows needs {module.partition('.')[0]}. Install sas_glm with its "
            f'[{name}] extra: pip install ".[{name}]" in a clone.'
        ) from error
