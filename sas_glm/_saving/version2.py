"""Turning a model of format version 2 into one of version 3.

Version 3 only adds keys. Where a missing one would have changed an answer, the model's
`lacks` names it, so that the answer comes with a warning.
"""

from typing import Any

from .._families.registry import FAMILIES


def migrate(model: dict[str, Any]) -> dict[str, Any]:
    study, estimate = model["facts"], model["estimate"]
    has_offset, lacks = bool(model["covariates"]["offsets"]), []

    study |= {"censoring": None, "outcome_columns": [study["outcome"]]}
    estimate |= {"subgroups": [], "labeling": None}

    ((kind, inference),) = estimate["debiased"].items()
    for part in inference["splits"] if kind == "penalized" else [inference]:
        part["as_reviewed"] = None
    if study["label_prob"] is not None and study["unlabeled"]:
        lacks.append("as_reviewed")

    if estimate["population"] is not None:
        estimate["population"]["usual_offset"] = None
        if has_offset and FAMILIES[study["family"]].multiplicative:
            lacks.append("usual_offset")

    if estimate["scores"] is not None:
        estimate["scores"]["beyond_offset"] = None
        if has_offset:
            lacks.append("beyond_offset")
    return model | {"subgroups": {}, "lacks": lacks}
