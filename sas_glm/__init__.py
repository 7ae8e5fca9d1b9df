"""Surrogate-assisted semi-supervised (SAS) inference for risk models."""

import warnings as _warnings

# Some libraries add warning filters when imported. This keeps them from
# reaching the user's program by way of this package.
with _warnings.catch_warnings():
    from . import datasets
    from ._cross_validate import cross_validate
    from ._errors import SASError, SASWarning
    from ._evaluate import evaluate
    from ._fit import fit, fit_supervised
    from ._results.compare import compare
    from ._results.evaluation import Evaluation
    from ._results.result import SASResult, load
    from ._simulate import simulate

__version__ = "0.2.0"

__all__ = [
    "Evaluation",
    "SASError",
    "SASResult",
    "SASWarning",
    "compare",
    "cross_validate",
    "datasets",
    "evaluate",
    "fit",
    "fit_supervised",
    "load",
    "simulate",
]
