"""Turning a model of format version 3 or 4 into one of version 5.

Version 4 only added keys that may be left out. Version 5 keeps the floor for a missed case in
one form, and says by whose rule a population interval is made.
"""

from typing import Any

import numpy as np

from .._families.registry import FAMILIES
from .codecs import COUNT, SIZE, Store


def migrate(model: dict[str, Any], store: Store) -> dict[str, Any]:
    estimate, binary = model["estimate"], FAMILIES[model["facts"]["family"]].binary
    for sums in filter(None, [estimate["scores"], *estimate.get("subgroups", [])]):
        on_every_row = SIZE.read(sums.pop("one_error", 0), store)
        if binary and sums.get("unseen") is None:
            weight = store.get(COUNT.read(sums["weight"], store))
            sums["unseen"] = store.put(np.outer([on_every_row, 0, 0], weight))
    if "version_1_curvature" in ((population := estimate["population"]) or ()):
        if (curvature := population.pop("version_1_curvature")) is None:
            estimate["population"] = {"stabilised": population}
        else:
            estimate["population"] = {"version_1": population | {"curvature": curvature}}
    return model
