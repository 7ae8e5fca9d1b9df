"""The one place that talks to glmnet, for its coordinate descent.

This calls the compiled routine behind glmstar's `ElNet`. It takes a warm start and a
linear term, and leaves the penalties as given. The estimator classes rescale
penalty factors, may end a path early, and spend a millisecond checking arguments,
which the hundreds of small solves in one fit cannot afford. The routine is private
to glmstar, so `pyproject.toml` pins its minor version.
"""

from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.imports import lazy_import

_RELEASES = "0.6."
"""As in `pyproject.toml`, whose pin binds only on the platforms that have a wheel."""


@cache
def is_usable() -> bool:
    """Whether a release of glmstar whose routine we know is installed, and loads."""
    try:
        return metadata.version("glmstar").startswith(_RELEASES) and _routine() is not None
    except ImportError:
        return False


@cache
def _routine() -> Any:
    return lazy_import("glmnet._elnet_point").elnet_point


def descend(
    root: Array,
    curvature: Array,
    gradient: Array,
    penalty: Array,
    start: Array,
    negligible: float,
    sweeps: int,
) -> Array:
    """Run glmnet's coordinate descent from `start`, for at most this many sweeps."""
    rows, columns = root.shape
    coef = start.copy()
    limits = np.empty((2, columns), order="F")
    limits[0], limits[1] = -1e35, 1e35
    # glmnet skips a column whose `ju` is 0, and stops when no coordinate's squared
    # step times its curvature exceeds `thr`.
    movable = (curvature > 0).astype(np.int32)
    _routine()(
        alm0=0.0,
        almc=1.0,
        alpha=1.0,
        m=1,
        no=rows,
        ni=columns,
        x=root,
        r=np.zeros(rows),
        xv=curvature,
        v=np.ones(rows),
        intr=0,
        ju=movable,
        vp=penalty,
        cl=limits,
        nx=columns,
        thr=negligible,
        maxit=sweeps - 1,  # It stops only once it has passed this.
        a=coef,
        aint=0.0,
        g=np.zeros(columns),
        ia=np.zeros(columns, np.int32),
        iy=movable.copy(),
        iz=0,
        mm=np.zeros(columns, np.int32),
        nino=0,
        rsqc=0.0,
        nlp=0,
        jerr=0,
        lin=gradient,
    )
    return coef
