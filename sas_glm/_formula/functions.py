"""The functions that a term can call without the caller supplying them."""

import builtins
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import suggestion
from .formulaic import AsFactor, transforms
from .surv import surv

_NUMPY = ("where", "clip", "round", "nan_to_num", "select", "digitize", "array", "interp")


def _exp10(values: Any) -> Any:
    return np.power(10.0, values)


def _tenth_power(values: Any) -> Any:
    return np.power(values, 10.0)


def _offset(values: Any) -> Any:
    raise ValueError("offset() must be a term of its own, to the left of '|'")


KNOWN: dict[str, Any] = {
    **transforms(),
    **{f"np.{k}": v for k, v in vars(np).items() if isinstance(v, np.ufunc) or k in _NUMPY},
    **{f"pd.{k}": getattr(pd, k) for k in ("cut", "isna", "notna")},
    **{k: getattr(builtins, k) for k in ("abs", "bool", "float", "int", "round", "str")},
    "C": AsFactor,
    "offset": _offset,
    "Surv": surv,
    # formulaic's exp10 is the tenth power. Version-1 files were fitted with it.
    "exp10": _exp10,
    "version 1 exp10": _tenth_power,
}
"""These are also all that a saved model may call, unless the loader supplies more."""

_NAMES = {id(function): name for name, function in KNOWN.items()} | {
    id(function): name for name, function in transforms().items() if name in ("C", "exp10")
}
_FROM_R = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "as.numeric": "x.astype(float)",
    "relevel": "C(x, contr.treatment('level'))",
    "ns": "cr(x, df=4, constraints='center')",
    "rcs": "cr(x, df=4, constraints='center')",
    "s": "cr(x, df=4, constraints='center')",
    "ifelse": "np.where(condition, a, b)",
    "is.na": "I(x.isna())",
    "cut": "pd.cut(x, [0, 40, 60, 120])",
    "pmin": "np.minimum(x, y)",
    "pmax": "np.maximum(x, y)",
    "c": "a list, such as [1, 2]",
    "cluster": 'the keyword cluster="patient_id"',
    "strata": 'C(site) as a covariate, or the keyword censoring_strata="site"',
}


def known_name(function: Any, path: str) -> str | None:
    """The name in `KNOWN` of a function that the formula spells `path`.

    The caller may have imported patsy's `bs` or scikit-learn's `scale` for other work.
    Those cannot remember what they learned from the data here, so formulaic's stand in.
    """
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    last = path.rpartition(".")[2]
    if library in ("patsy", "sklearn", "math") and last in KNOWN:
        return last
    return _NAMES.get(id(function))


def respelling(path: str) -> str:
    """A sentence on how to write an unknown function here, or nothing."""
    if path in _FROM_R:
        return f" For R's {path}(), write {_FROM_R[path]}."
    return f" Did you mean 'np.{path}'?" if f"np.{path}" in KNOWN else suggestion(path, KNOWN)
