"""How much memory a fit may use, and refusing a design too wide for it or for the rows."""

import math
from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from .._base.errors import SASError
from .._formula.parsing import Formula
from .._formula.variable import Variable
from .._options import Options

KEEPING_BYTES = math.inf
"""A ceiling on the bytes that a fit keeps, however much memory is free."""
KEEPING_SHARE = 0.5
"""The share of the free memory that `cache="auto"` may fill with encoded rows."""

_USABLE = 0.8
_QUICKLY_CODED = 1000
"""Up to this many terms, a refusal can wait for the exact number of columns."""
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("", "memory.high", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
"""The folder, the files of the limit and the use, and the idle cache. The last is of version 1.

Past `memory.high` a process is not killed, but is slowed almost to a stop.
"""


def memory_limit() -> float:
    """The bytes that a fit may plan on: most of the machine's, the job's or the process's."""
    groups = (limit for limit, _ in _control_groups())
    return _USABLE * min([psutil.virtual_memory().total, *groups, *_room_in_process()])


def free_memory() -> float:
    """The bytes that could be taken now, without swapping or passing any limit."""
    groups = (max(limit - used, 0) for limit, used in _control_groups())
    return min([psutil.virtual_memory().available, *groups, *_room_in_process()])


def keeping_budget(reserved: float = 0) -> float:
    """The bytes of encoded rows to keep, if the rest of the fit will take `reserved`."""
    return min(KEEPING_BYTES, KEEPING_SHARE * max(free_memory() - reserved, 0))


def gathering_budget() -> float:
    """The bytes in which to bring each cluster's rows together.

    Beyond it a fit is refused, so it does not depend on what is free at the moment.
    """
    return min(KEEPING_BYTES, memory_limit() / 4)


def _room_in_process() -> Iterator[int]:
    with suppress(AttributeError):  # Not every system has resource limits.
        process = psutil.Process()
        for kind, field in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield max(cap - getattr(process.memory_info(), field), 0)


def _control_groups() -> Iterator[tuple[int, int]]:
    """The limit and the use of this process's control group and those above, as under Slurm."""
    groups = ["/"]
    with suppress(OSError):
        members = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        groups += [path for _, kinds, path in members if not kinds or "memory" in kinds.split(",")]
    paths = [Path(path.lstrip("/")) for path in groups]
    for group in {group for path in paths for group in (path, *path.parents)}:
        for root, limit, usage, idle in _CGROUP_FILES:
            folder = _CGROUPS / root / group
            with suppress(OSError, ValueError):  # No such group, or a limit of "max".
                yield int((folder / limit).read_text()), _in_use(folder, usage, idle)


def _in_use(folder: Path, usage: str, idle: str) -> int:
    """A group's use counts the files that it once read, which the system drops on demand."""
    used = 0
    with suppress(OSError, ValueError, KeyError):
        used = int((folder / usage).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= int(counts[idle])
    return used


def working_bytes(width: int, labeled: int, n_folds: int) -> float:
    """For the labeled rows, and for the p × p matrices of every fit that runs at once."""
    fits = 1 + n_folds * (n_folds + 1) // 2
    return 8 * width * (4 * labeled + width * (3 * n_folds + fits / 2))


def check_memory(
    width: int, needed: float, if_streamed: float = math.inf, completions: int = 1
) -> None:
    """Refuse a fit that needs too many bytes. It would need `if_streamed` with `cache=False`."""
    if needed > (limit := memory_limit()):
        remedy = "Use fewer columns, looking first at interactions of factors"
        if completions > 1:
            remedy += f", or fewer reviewed covariates, which make {completions} rows of each"
        if if_streamed <= limit:
            remedy += ", or pass cache=False so that the rows are streamed"
        raise SASError(
            f"A design of {width:,} columns, with its rows, needs about "
            f"{needed / 1e9:,.1f} GB, and the limit here is {limit / 1e9:,.1f} GB "
            f"({_USABLE:.0%} of memory). {remedy}."
        )


def check_terms_fit(formula: Formula, factors: Container[Variable], labeled: int) -> None:
    """Refuse terms that cannot fit, before the slow work of coding their factors."""
    terms = formula.covariates + formula.surrogates
    most_factors = max((sum(variable in factors for variable in term) for term in terms), default=0)
    # Each term has a column, and each factor in a term at least doubles the cells to be coded.
    width = max(len(terms), 2 ** min(most_factors, 60))
    least = working_bytes(width, labeled, n_folds=3)  # No fit has fewer folds.
    if width > _QUICKLY_CODED and least > (limit := memory_limit()):
        raise SASError(
            f"The formula's terms make at least {width:,} columns, too many for the limit here of "
            f"{limit / 1e9:,.1f} GB ({_USABLE:.0%} of memory). Use fewer columns, looking first at "
            "interactions of factors."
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
