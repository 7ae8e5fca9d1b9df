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

    Attributes:
        columns: Gives the standardised X of the rows at some places.
        hessian: Σ w g′ XXᵀ.
        gap, noise: m − μ, and Var(Y − m).
        unit: Numbers the units from 0.
        correlation: Of the errors Y − m within a unit.
    """

    columns: Callable[[Array], Array]
    hessian: Array
    weight: Array
    gap: Array
    noise: Array
    unit: Array
    correlation: float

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
            pull = self.weight[rows, None] * (self.columns(rows) @ steering)
            known = Matrix(pull).by_group(member, self.gap[rows]).dense ** 2
            together = Matrix(pull).by_group(member, np.sqrt(self.noise[rows])).dense ** 2
            apart = Matrix(pull**2).by_group(member, self.noise[rows]).dense
            yield units, known, self.correlation * together + (1 - self.correlation) * apart
