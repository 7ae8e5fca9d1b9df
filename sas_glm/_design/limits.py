"""Refusing a design too wide for the memory or the rows, before it is allocated."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from .._base.errors import SASError
from .._options import Options

KEEPING_BYTES = 1_000_000_000
"""Encoded Parquet rows are kept in memory if they take no more than this."""

_USABLE = 0.8
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limit() -> float:
    """The bytes that a fit may plan on: most of the machine's, the job's or the process's."""
    limits = [psutil.virtual_memory().total]
    for path in _cgroup_limits():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    with suppress(AttributeError):  # Not every system has resource limits.
        process = psutil.Process()
        for kind, field in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(cap - getattr(process.memory_info(), field), 0))
    return _USABLE * min(limits)


def keeping_budget() -> float:
    return min(KEEPING_BYTES, memory_limit() / 4)


def _cgroup_limits() -> Iterator[Path]:
    """The limit files of this process's control group and of those above it, as under Slurm."""
    groups = ["/"]
    with suppress(OSError):
        members = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        groups += [path for _, kinds, path in members if not kinds or "memory" in kinds.split(",")]
    for group in (Path(path.lstrip("/")) for path in groups):
        for folder in (group, *group.parents):
            yield _CGROUPS / folder / "memory.max"
            yield _CGROUPS / "memory" / folder / "memory.limit_in_bytes"


def check_memory(width: int, labeled: int, unlabeled_bytes: float, n_folds: int) -> None:
    """Allow for the rows, and for the p × p matrices of every fit that runs at once."""
    fits = 1 + n_folds * (n_folds + 1) // 2
    needed = unlabeled_bytes + 8 * width * (4 * labeled + width * (3 * n_folds + fits / 2))
    if needed > (limit := memory_limit()):
        raise SASError(
            f"A design of {width:,} columns, with its rows, needs about "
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
