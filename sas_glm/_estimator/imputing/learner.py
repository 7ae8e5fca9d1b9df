"""A scikit-learn estimator as the imputer."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._base.imports import lazy_import
from ..._base.matrix import Matrix
from ..._base.rows import Folds, Labeled
from ..._families.family import Family
from ..._options import check_predicts, is_classifier

_CELLS = 4_000_000


@dataclass(frozen=True)
class Learner:
    """A fitted estimator, as a function from W to a valid mean.

    An estimator knows no offset, so it gets any that there is as one more column.
    """

    fitted: Any
    family: Family
    has_offset: bool

    def __call__(self, w: Matrix, offset: Array) -> Array:
        step = max(_CELLS // w.width, 1)
        parts = (slice(start, start + step) for start in range(0, len(w), step))
        means = [
            self._predict(_features(w[p].to_array(), offset[p], self.has_offset)) for p in parts
        ]
        mean = np.concatenate([np.empty(0), *means])
        if not np.isfinite(mean).all():
            raise SASError("The imputer predicted a missing or infinite value.")
        return self.family.clip(mean)

    def _predict(self, features: Array) -> Array:
        if is_classifier(self.fitted):
            return self.fitted.predict_proba(features)[:, 1]
        return np.ravel(self.fitted.predict(features))


@dataclass(frozen=True)
class HeldOutImputations:
    """The labeled rows' m, each from the fit without its fold, to be found by the row's W.

    A flexible imputer all but returns the labels that it was fitted to. Anything that must
    not depend on a row's own label uses these instead.
    """

    keys: Array
    means: Array

    @staticmethod
    def of(w: Array, offset: Array, means: Array) -> "HeldOutImputations":
        keys = row_keys(w, offset)
        order = np.argsort(keys, kind="stable")
        return HeldOutImputations(keys[order], means[order])

    def substitute(self, keys: Array, means: Array) -> Array:
        """`means`, with the held-out value for each row that was labeled in the fit."""
        order = np.argsort(keys, kind="stable")
        ordered, rounding = keys[order], 1e-9 * (1 + np.abs(keys[order]))
        # Rows with the same predictors take the stored values in turn.
        turn = np.arange(len(keys)) - np.searchsorted(ordered, ordered - rounding)
        place = (np.searchsorted(self.keys, ordered - rounding) + turn).clip(max=len(self.keys) - 1)
        found, means = np.abs(self.keys[place] - ordered) <= rounding, means.copy()
        means[order[found]] = self.means[place[found]]
        return means


def row_keys(w: Array, offset: Array) -> Array:
    """One number for each row, which is the same only for rows with the same predictors."""
    return w @ np.random.default_rng(0).uniform(1, 2, w.shape[1]) + offset


def fit_learner(
    estimator: Any, family: Family, labeled: Labeled, left_out: Folds, seed: int
) -> Learner:
    model, rows = lazy_import("sklearn.base").clone(estimator), labeled.without(left_out)
    _seed(model, seed)
    weights = {}
    if not np.allclose(rows.share, rows.share[0], rtol=1e-6, atol=0):  # Not for rounding.
        routing = lazy_import(f"{__package__}.weight_routing")  # It imports scikit-learn.
        weights[routing.open_route(model)] = rows.share * len(rows)
    has_offset = bool(np.ptp(labeled.offset))
    try:
        model.fit(_features(rows.w, rows.offset, has_offset), rows.y, **weights)
    except (TypeError, ValueError) as error:
        weighted = " with the sample weights that label_prob needs, as does weights" * len(weights)
        raise SASError(
            f"The imputer {type(model).__name__} could not be fitted{weighted}: {error}"
        ) from error
    check_predicts(model)
    return Learner(model, family, has_offset)


def _features(w: Array, offset: Array, has_offset: bool) -> Array:
    return np.column_stack([w[:, 1:], offset]) if has_offset else w[:, 1:]


def _seed(model: Any, seed: int) -> None:
    """Seed whatever has no seed, including a splitter, which has no parameters to set."""
    for name, value in model.get_params().items():
        if name.endswith("random_state") and value is None:
            model.set_params(**{name: seed})
        elif hasattr(value, "split") and getattr(value, "random_state", 0) is None:
            splitter = copy.copy(value)
            splitter.random_state = seed
            model.set_params(**{name: splitter})
        else:
            for candidate in _estimators_among(value):
                _seed(candidate, seed)


def _estimators_among(value: Any) -> Iterator[Any]:
    """Those in lists and dicts, such as a search's grid, which `get_params` does not enter."""
    is_list = isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    )
    for item in value.values() if isinstance(value, dict) else value if is_list else ():
        if hasattr(item, "get_params") and not isinstance(item, type):
            yield item
        else:
            yield from _estimators_among(item)
