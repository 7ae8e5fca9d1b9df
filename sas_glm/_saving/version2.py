"""Turning a model of format version 2 into one of version 3.

Version 3 only adds keys. Where a missing one would have changed an answer, the model's
`lacks` names it, so that the answer comes with a warning.
"""

from typing import Any

from .._families.registry import FAMILIES


def migrate(model: dict[str, Any]) -> dict[str, Any]:
    study, estimate = model["facts"], model["estimate"]
    has_offset, is_rate = model["covariates"]["offsets"], FAMILIES[study["family"]].multiplicative
    matters = {
        "as_reviewed": study["label_prob"] is not None and study["unlabeled"],
        "usual_offset": has_offset and is_rate and estimate["population"] is not None,
        "beyond_offset": has_offset and estimate["scores"] is not None,
    }
    return model | {
        # Right for a plain column. For an expression, select_labels will ask for two frames.
        "facts": study | {"outcome_columns": [study["outcome"]]},
        "lacks": [name for name, wanted in matters.items() if wanted],
    }
