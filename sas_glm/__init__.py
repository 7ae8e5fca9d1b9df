"""Surrogate-assisted semi-supervised (SAS) inference, for studies with a chart review.

Review gave you the truth for a few *labeled* patients. For everyone you have noisy signs of it,
called *surrogates*, such as billing codes. These calls use both, to describe the whole cohort.

Which charts should I read?
    draw_labels(cohort, 400, by="coded"), or plan_study to find how many
How common is the outcome?
    mean("stroke ~ site | coded", labeled, unlabeled)
How good is my code, or my score?
    agreement("stroke ~ coded", labeled, unlabeled), or evaluate for a score
What is associated with the outcome, and who is at risk?
    res = fit("stroke ~ age + drug | coded", labeled, unlabeled, imputer="guided")
    Then res.summary(), res.predict(patients) and res.evaluate()
What if the chart gives a covariate?
    fit("stroke ~ smoker + age | coded_smoker", labeled, unlabeled, reviewed="smoker")
How does the risk grow over time?
    incidence("Surv(years, stroke) ~ drug | coded + years_to_code", labeled, unlabeled)
    For hazard ratios, give the same to fit, with family="cox"
What would my own analysis give?
    estimate(function, "bmi ~ reported_bmi + drug + stroke", labeled, unlabeled)
How do I report it?
    regression_table and forest_plot

In a formula the truth goes before the ~, and the surrogates go after the bar. Unless the charts
were a simple random sample, give each call label_prob, the column of their chances of review.
"""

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

__version__ = "0.6.0"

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
