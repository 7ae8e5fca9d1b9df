"""Getting the rows' weights to a scikit-learn imputer's last step, and to a search's scorer.

Unless metadata routing is on, a pipeline takes weights only as `step__sample_weight`, and a search
scores with them only if they come as `sample_weight`.
"""

from typing import Any

import sklearn
from sklearn.pipeline import Pipeline

from ..._base.errors import warn

_SCORES_WITH_WEIGHTS = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 7)
"""In earlier versions a search gives its scorer weights only by metadata routing."""


class WeightedPipeline(Pipeline):  # type: ignore[misc]
    """A pipeline that takes `sample_weight`, for whichever last step a search has given it."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        return super().fit(X, y, **{open_route(self): sample_weight})


def open_route(model: Any) -> str:
    """Make the searches in `model`, which is a clone, ready for weights. Give their keyword."""
    if sklearn.get_config()["enable_metadata_routing"]:
        return "sample_weight"
    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return f"{name}__{open_route(last)}"
    if not (hasattr(model, "param_grid") or hasattr(model, "param_distributions")):
        return "sample_weight"
    if type(model.estimator) in (Pipeline, WeightedPipeline):
        model.estimator = WeightedPipeline(**model.estimator.get_params(deep=False))
        keyword = "sample_weight"
    else:
        keyword = open_route(model.estimator)
    if keyword != "sample_weight" or not _SCORES_WITH_WEIGHTS:
        warn(
            f"The imputer's {type(model).__name__} fits its candidates with the weights, but "
            "scores them without. To score with them, turn on scikit-learn's metadata routing, "
            "and request sample_weight for the scorer and the last step."
        )
    return keyword
