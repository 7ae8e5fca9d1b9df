"""The patients who could be reviewed, as the planner sees them.

Before any labels, m is a guess at each row's mean outcome. After some, it is the imputation.
With u = H⁻¹x, a coefficient's variance under chances π is Σ w²u²{(m − μ)² + Var(Y − m)/π}. The
unit of review is the cluster if there are any, and else the row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._base.matrix import Matrix
from .._sources.source import chunk_rows


@dataclass(frozen=True)
class Cohort:
    """The complete rows. Each array but `hessian` has an entry for each.

    With reviewed covariates, all but `weight` and `unit` have one for each completion.

    Attributes:
        columns: Gives the standardised X of the rows at some places.
        hessian: Σ w g′ XXᵀ.
        imputed, gap, noise: m, m − μ, and Var(Y − m).
        unit: Numbers the units from 0.
        correlation: Of the errors Y − m within a unit.
        share: Each completion's weight; (rows, completions).
    """

    columns: Callable[[Array], Array]
    hessian: Array
    weight: Array
    imputed: Array
    gap: Array
    noise: Array
    unit: Array
    correlation: float
    share: Array | None = None

    @property
    def n_units(self) -> int:
        return int(self.unit.max()) + 1

    def worth(self, contrasts: Array) -> Array:
        """The root of what each unit's labels say of these contrasts, each made of length one."""
        lengths, worth = np.linalg.norm(contrasts, axis=1), np.zeros(self.n_units)
        for units, _, noise in self._parts(contrasts / lengths[:, None]):
            worth[units] = np.sqrt(noise.sum(axis=1))
        return worth

    def variances(self, contrasts: Array, chances: Array) -> Array:
        """Each contrast's variance under each row of the units' `chances`; (plans, contrasts)."""
        total = np.zeros((len(chances), len(contrasts)))
        for units, known, noise in self._parts(np.nan_to_num(contrasts)):
            total += known.sum(axis=0) + 1 / chances[:, units] @ noise
        return np.where(np.isnan(contrasts).any(axis=1), np.nan, total)

    def _parts(self, contrasts: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Some units at a time, with their two parts of each variance; (units, contrasts)."""
        steering = np.linalg.solve(self.hessian, contrasts.T)
        order = np.argsort(self.unit, kind="stable")
        # A chunk starts where a unit does, so that none is cut in two.
        firsts = self.unit[order[:: chunk_rows(3 * len(steering))]]
        for rows in np.split(order, np.unique(np.searchsorted(self.unit[order], firsts))[1:]):
            units, member = np.unique(self.unit[rows], return_inverse=True)
            mean, root = self._moments(rows, steering)
            ones = np.ones(len(rows))
            known, together = (Matrix(v).by_group(member, ones).dense ** 2 for v in (mean, root))
            apart = Matrix(root**2).by_group(member, ones).dense
            yield units, known, self.correlation * together + (1 - self.correlation) * apart

    def _moments(self, rows: Array, steering: Array) -> tuple[Array, Array]:
        """The mean of each row's influence, and its SD signed as its pull; (rows, contrasts)."""
        share = np.ones((len(rows), 1, 1)) if self.share is None else self.share[rows, :, None]
        pull = (self.columns(rows) @ steering).reshape(*share.shape[:2], -1)
        pull *= self.weight[rows, None, None]
        gap, noise = (values[rows].reshape(share.shape) for values in (self.gap, self.noise))
        mean = np.sum(share * pull * gap, axis=1)
        variance = np.sum(share * ((pull * gap - mean[:, None]) ** 2 + pull**2 * noise), axis=1)
        return mean, np.copysign(np.sqrt(variance), np.sum(share * pull, axis=1))
