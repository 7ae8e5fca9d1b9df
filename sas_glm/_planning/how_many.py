"""What more labels would buy, and what the surrogates have already bought."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import between, whole_number
from .._base.errors import SASError, listing, warn
from .._model.record import Record
from .._reports.coefficients import Terms, positions
from .._reports.intervals import critical_value


def plan_labels(
    record: Record,
    n_labeled: int | Sequence[int] | None,
    width: float | None,
    terms: Terms,
    alpha: float,
) -> pd.DataFrame:
    """Extrapolate the variance in n.

    Labels alone give A/n. With surrogates it is A/N + B(1/n − 1/N), where B is the
    variance of the labeled correction, read off from this fit.
    """
    if n_labeled is not None and width is not None:
        raise SASError("Give plan_labels either n_labeled or width, not both.")
    study, rows = record.study, positions(record, terms)
    if study.partly_labeled:
        raise SASError(
            "plan_labels cannot extrapolate when single rows of a cluster are reviewed, because "
            "more labels would then share more clusters. It needs whole clusters to be reviewed."
        )
    names = pd.Index([record.names[j] for j in rows], name="term")
    n, contrasts = study.n_labeled, record.selector(rows)
    now = record.project(contrasts).variance
    if study.n_unlabeled:
        total: float = n + study.n_unlabeled
        alone = record.project(contrasts, variance="random labels").variance
    else:
        total, alone = np.inf, n * now
    floor = np.minimum(alone / total, now)
    correction = (now - floor) / (1 / n - 1 / total)

    if width is None:
        sizes = _sizes(n_labeled, n, total)
        variances = {
            "se": floor[:, None] + np.outer(correction, 1 / sizes - 1 / total),
            "se_supervised": np.outer(alone, 1 / sizes),
        }
        index = pd.MultiIndex.from_product([names, sizes.tolist()], names=["term", "n_labeled"])
        return pd.DataFrame({k: np.sqrt(v).ravel() for k, v in variances.items()}, index=index)

    span = 2 * critical_value(alpha)
    wanted = (between("width", width, 0, np.inf) / span) ** 2
    unreachable = wanted < floor
    if unreachable.any():
        warn(
            f"No number of labels is enough for a width of {width:g} for "
            f"{listing(names[unreachable])}: not even labeling all {total:,.0f} rows. "
            "See the column width_all_labeled."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = 1 / ((wanted - floor) / correction + 1 / total)
    columns = {
        "width": span * np.sqrt(now),
        "n_labeled": np.where(unreachable, np.inf, np.ceil(needed)),
        "n_labeled_supervised": np.where(alone / wanted > total, np.inf, np.ceil(alone / wanted)),
        "width_all_labeled": span * np.sqrt(floor),
    }
    return pd.DataFrame(columns, index=names)


def _sizes(n_labeled: Any, n: int, total: float) -> Any:
    if n_labeled is None:
        return np.unique(np.minimum([n, 2 * n, 4 * n], total).astype(int))
    sizes = np.array(
        [whole_number("n_labeled", size, 1) for size in np.atleast_1d(n_labeled).tolist()]
    )
    if (sizes > total).any():
        raise SASError(
            f"n_labeled cannot be {sizes.max():,}: there are only {total:,.0f} rows to label."
        )
    return sizes
