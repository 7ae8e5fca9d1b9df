"""Everything that a fit leaves behind. What is saved of it holds no data rows."""

import pickle
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._design.columns.encoding import Encoding
from .._design.columns.scaling import Scaling
from .._design.completions.completion import Completion
from .._design.completions.fitting import ReviewedColumn
from .._estimator.imputing.learner import HeldOutImputations
from .._estimator.inference import Projection, Variance
from .._estimator.steps import Estimate
from .._families.censored import Censored
from .._families.family import Family
from .._families.registry import FAMILIES
from .._families.scales import Scale, scale_of_family
from .._sources.levels import Level


@dataclass(frozen=True)
class Censoring:
    """The horizon of a censored outcome, and the labeled rows that ended otherwise before it.

    A model of the hazard has no horizon.
    """

    horizon: float | None
    strata: str | None
    n_competing: int
    n_censored: int


@dataclass(frozen=True)
class StudyDetails:
    """What the summary's header and notes report.

    Attributes:
        outcome_columns: Those in which a gap makes a row unlabeled.
        reviewed, outcome_known: The covariates that only the labeled rows had, and whether
            every row had the outcome.
        event, n_events: The level coded 1 and its count, for a binary outcome.
        n_unread: The charts that were drawn and not read. `n_unlabeled` counts them too.
        imputer: Its name, or None for a labeled-only fit.
        partly_labeled: Whether some clusters have both labeled and unlabeled rows.
        thin_columns: The columns and levels of X that rest on only a few labeled rows.
        accuracy: The imputation's out-of-fold AUC, or R² if the outcome is not binary.
        passes: How many times a Parquet or Dask source was read; otherwise 0.
        solver: Whose coordinate descent solved the lassos.
    """

    formula: str
    outcome: str
    outcome_columns: tuple[str, ...]
    reviewed: tuple[ReviewedColumn, ...]
    outcome_known: bool
    family: str
    event: str | None
    n_events: int | None
    censoring: Censoring | None
    n_labeled: int
    n_unlabeled: int
    n_unread: int
    n_dropped: int
    n_folds: int
    n_repeats: int
    cov_type: str
    imputer: str | None
    label_prob: str | None
    weights: str | None
    cluster: str | None
    n_labeled_clusters: int
    partly_labeled: bool
    thin_columns: tuple[str, ...]
    accuracy: float
    passes: int
    solver: str
    notes: list[str]

    @property
    def reviewed_names(self) -> list[str]:
        return [column.name for column in self.reviewed]


@dataclass(frozen=True)
class Record:
    """The estimate, with what ties it to the user's columns.

    Attributes:
        encoding: Of X alone.
        predictors: The encoding of W. If it is None, `no_imputer` says why.
        surrogate_names: The names of W's columns after X.
        subgroups: The levels of each column in `evaluate_by`, in the estimate's order.
        lacks: What this model would have, had it not been saved by an earlier release.
        held_out: For a scikit-learn imputer, what it gave each labeled row that it had not seen.
        completion: The imputers of the reviewed covariates, which `select_labels` needs.
    """

    study: StudyDetails
    encoding: Encoding
    predictors: Encoding | None
    no_imputer: str | None
    surrogate_names: list[str]
    scaling: Scaling
    estimate: Estimate
    subgroups: dict[str, tuple[Level, ...]]
    lacks: tuple[str, ...] = ()
    held_out: HeldOutImputations | None = None
    completion: Completion | None = None

    @property
    def family(self) -> Family:
        family, censoring = FAMILIES[self.study.family], self.study.censoring
        return Censored(family, censoring.horizon) if censoring and censoring.horizon else family

    @property
    def scale(self) -> Scale:
        """What the coefficients are, and what they are once exponentiated."""
        is_risk = self.study.event is not None and not self.encoding.offsets
        return scale_of_family(self.family, is_risk)

    @property
    def method(self) -> str:
        return "Labels only" if self.study.imputer is None else "SAS"

    @cached_property
    def names(self) -> list[str]:
        """Of the columns of X."""
        return self.encoding.names

    @property
    def reported(self) -> slice:
        """The columns that have a coefficient. A baseline hazard takes the intercept's place."""
        return slice(0 if self.family.offers("intercept") else 1, None)

    @property
    def coefficient_names(self) -> list[str]:
        return self.names[self.reported]

    def linear(self, x: Array, offset: Array) -> Array:
        """β̂ᵀx with its offset, for standardised rows."""
        return x @ self.estimate.risk + offset + self.scaling.shift

    def without_imputer(self, reason: str) -> "Record":
        """The record without what only `impute` needs. A lasso's coefficients stay."""
        coef = self.estimate.imputation
        estimate = replace(self.estimate, imputation=coef if isinstance(coef, np.ndarray) else None)
        return replace(self, predictors=None, no_imputer=reason, estimate=estimate, held_out=None)

    def __getstate__(self) -> dict[str, Any]:
        """A surrogate's own function must not stop a model from being pickled."""
        try:
            pickle.dumps((self.predictors, self.estimate.imputation, self.completion))
        except (pickle.PicklingError, AttributeError, TypeError):
            lean = self.without_imputer("its imputer or its surrogates' code did not pickle")
            return vars(replace(lean, completion=None))
        return vars(self)

    def project(
        self, contrasts: Array, joint: bool = False, variance: Variance = "fit"
    ) -> Projection:
        """Debiased inference for combinations of the coefficients, on the user's scale."""
        x = self.scaling.restate(contrasts)
        found = self.estimate.inference.project(x, joint, variance)
        return replace(found, estimate=found.estimate + self.scaling.shift * contrasts[:, 0])

    def selector(self, positions: Array) -> Array:
        """The contrasts that pick out single coefficients."""
        contrasts = np.zeros((len(positions), len(self.names)))
        contrasts[np.arange(len(positions)), positions] = 1
        return contrasts
