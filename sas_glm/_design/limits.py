"""Refusing a design too wide for the memory or the rows, before it is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

from .._errors import SASError
from .._options import Options

_USABLE = 0.8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that a fit may plan on: most of the machine's, or the container's."""
    total = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return _USABLE * total


def check_memory(width: int, rows_held: int, n_folds: int) -> None:
    """Allow for the rows, and for the p × p matrices of every fit that runs at once."""
    fits = 1 + n_folds * (n_folds + 1) // 2
    needed = 8 * width * (rows_held + width * (4 * n_folds + fits))
    if needed > (limit := memory_limit()):
        raise SASError(
            f"A design of {width:,} columns, with {rows_held:,} rows in memory, needs about "
            f"{needed / 1e9:,.1f} GB, and the limit here is {limit / 1e9:,.1f} GB "
            f"({_USABLE:.0%} of memory). Use fewer columns, looking first at interactions of "
            "factors, or pass unlabeled_df as a Parquet path so that its rows are streamed."
        )


def check_rows_suffice(
    options: Options, n_folds: int, labeled: int, unlabeled: int, covariates: int, predictors: int
) -> None:
    """Refuse a penalty of zero where the smallest training set has too few rows."""
    for step, penalty, columns, rows, left_out in (
        ("imputation", options.lambda_imputation, predictors, labeled, 2),
        ("risk", options.lambda_risk, covariates, labeled + unlabeled, 2),
        ("direction", options.lambda_direction, covariates, labeled + unlabeled, 1),
    ):
        training = rows * (n_folds - left_out) // n_folds
        if penalty == 0 and columns >= training:
            raise SASError(
                f"lambda_{step}=0 has no solution with {columns:,} columns and {training:,} rows "
                "in a training set. Use a positive penalty, or leave it to be tuned."
            )
