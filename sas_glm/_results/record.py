"""Everything that a fit leaves behind. It holds no data rows, and is what is saved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._design.encoding import Encoding
from .._design.scaling import Scaling
from .._numerics.estimator import Estimate
from .._numerics.families import FAMILIES, Family
from .._numerics.inference import Projection
from .._numerics.rows import Array


@dataclass(frozen=True)
class Facts:
    """What the summary's header and notes report.

    Attributes:
        event, n_events: The level coded 1 and its count, for a binary outcome.
        imputer: Its name, or None for a labeled-only fit.
        accuracy: The imputation's out-of-fold AUC, or R² if the outcome is not binary.
        passes: How many times a Parquet or Dask source was read; otherwise 0.
    """

    formula: str
    outcome: str
    family: str
    event: str | None
    n_events: int | None
    n_labeled: int
    n_unlabeled: int
    n_dropped: int
    n_folds: int
    n_repeats: int
    cov_type: str
    imputer: str | None
    label_prob: str | None
    accuracy: float
    passes: int
    notes: list[str]


@dataclass(frozen=True)
class Record:
    """The estimate, with what ties it to the user's columns.

    Attributes:
        encoding: Of X alone.
        surrogate_names: The names of W's columns after X.
    """

    facts: Facts
    encoding: Encoding
    surrogate_names: list[str]
    scaling: Scaling
    estimate: Estimate

    @property
    def family(self) -> Family:
        return FAMILIES[self.facts.family]

    @cached_property
    def names(self) -> list[str]:
        return self.encoding.names

    def project(
        self, contrasts: Array, joint: bool = False, labeled_only: bool = False
    ) -> Projection:
        """Debiased inference for combinations of the coefficients, on the user's scale."""
        x = self.scaling.restate(contrasts)
        found = self.estimate.inference.project(x, joint, labeled_only)
        return Projection(found.estimate + self.scaling.shift * contrasts[:, 0], found.variance)

    def selector(self, positions: Array) -> Array:
        """The contrasts that pick out single coefficients."""
        contrasts = np.zeros((len(positions), len(self.names)))
        contrasts[np.arange(len(positions)), positions] = 1
        return contrasts
