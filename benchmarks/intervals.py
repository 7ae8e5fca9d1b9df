"""What a draw records about patients' intervals."""

from typing import Any

import numpy as np
import pandas as pd

import sas_glm as sas


def risk_intervals(res: sas.SASResult, patients: pd.DataFrame, truth: Any) -> dict[str, Any]:
    """Both kinds of interval on the link's scale, for patients whose xᵀβ₀ is `truth`."""
    prediction = res.get_prediction(patients)
    individual = prediction.summary_frame()
    population = prediction.summary_frame(interval="population")
    parts = res._record.estimate.population
    assert parts is not None
    arrays = {
        "truth": truth,
        "debiased": individual["linear"],
        "individual_se": individual["linear_se"],
        "penalized": population["linear"],
        "population_se": population["linear_se"],
    }
    rounded = {name: np.round(np.asarray(values), 4) for name, values in arrays.items()}
    return rounded | {"base": max(parts.error, 0) + parts.error_se, "typical": parts.typical}
