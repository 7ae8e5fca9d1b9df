"""Surrogate-assisted semi-supervised (SAS) inference for risk models."""

import warnings as _warnings

# Some libraries add warning filters when imported. This keeps them from
# reaching the user's program by way of this package.
with _warnings.catch_warnings():
    from . import datasets
    from ._api.agreement import agreement
    from ._api.compare import compare
    from ._api.cross_validate import cross_validate
    from ._api.draw_labels import draw_labels
    from ._api.estimate import Estimates, estimate
    from ._api.evaluate import evaluate
    from ._api.fit import fit, fit_supervised, load
    from ._api.incidence import incidence
    from ._api.manuscript import forest_plot, regression_table
    from ._api.mean import mean
    from ._api.plan_study import plan_study
    from ._api.result import SASResult
    from ._api.simulate import Simulation, simulate
    from ._base.errors import SASError, SASWarning
    from ._planning.from_guess import StudyPlan
    from ._planning.waves import Wave
    from ._reports.agreement import Agreement
    from ._reports.evaluation import Evaluation
    from ._reports.held_out import Validation
    from ._reports.incidence import Incidence
    from ._reports.prediction import Prediction

__version__ = "0.5.0"

__all__ = [
    "Agreement",
    "Estimates",
    "Evaluation",
    "Incidence",
    "Prediction",
    "SASError",
    "SASResult",
    "SASWarning",
    "Simulation",
    "StudyPlan",
    "Validation",
    "Wave",
    "agreement",
    "compare",
    "cross_validate",
    "datasets",
    "draw_labels",
    "estimate",
    "evaluate",
    "fit",
    "fit_supervised",
    "forest_plot",
    "incidence",
    "load",
    "mean",
    "plan_study",
    "regression_table",
    "simulate",
]
