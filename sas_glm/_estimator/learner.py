"""A scikit-learn estimator as the imputer."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.errors import SASError
from .._base.imports import lazy_import
from .._base.matrix import Matrix
from .._base.rows import Folds, Labeled
from .._families.family import Family
from .._options import is_classifier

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
    weights = {_weight_keyword(model): rows.share * len(rows)} if np.ptp(rows.share) > 0 else {}
    has_offset = bool(np.ptp(labeled.offset))
    try:
        model.fit(_features(rows.w, rows.offset, has_offset), rows.y, **weights)
    except (TypeError, ValueError) as error:
        weighted = " with the sample weights that label_prob needs, as does weights" * len(weights)
        raise SASError(
            f"The imputer {type(model).__name__} could not be fitted{weighted}: {error}"
        ) from error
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


def _weight_keyword(model: Any) -> str:
    """The keyword that carries weights through searches and pipelines to the last step."""
    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return f"{name}__{_weight_keyword(last)}"
    is_search = hasattr(model, "param_grid") or hasattr(model, "param_distributions")
    return _weight_keyword(model.estimator) if is_search else "sample_weight"
