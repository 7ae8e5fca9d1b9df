"""The values with which a reviewed number is completed, and the scales on which it is imputed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._formula.formulaic import AsFactor
from ..._sources.columns import as_floats
from ..._sources.reader import CleanRows
from ..columns.encoding import LearnedVariable, level_positions
from ..columns.values import as_levels, compute
from ..study.design import Design

_SAVED_VALUES = 100
"""These are patients' values, so a model keeps no more of them than planning needs."""
_TAIL_SHARE, _LONG_TAIL = 0.02, 0.25
"""A tail is this share of the labeled rows, and is long if it spans this many SDs."""
_TAIL_LENGTHS, _TAIL_VALUES = 10, 200
"""A long tail is continued to this many times its length. All four are conventions."""
_MOST_DECIMALS, _STORED_AS_FLOAT32 = 4, 1e-7


@dataclass(frozen=True)
class Scale:
    """The values that a number can have, each with its score. The scores are in rising order."""

    values: Array
    scores: Array

    def nearest(self, scores: Array) -> Array:
        """The value whose score is closest to each of these."""
        return self.values[np.searchsorted((self.scores[:-1] + self.scores[1:]) / 2, scores)]

    def score(self, values: Array) -> Array:
        order = np.argsort(self.values)
        return np.interp(values, self.values[order], self.scores[order])

    def thinned(self) -> "Scale":
        kept = np.unique(np.linspace(0, len(self.values) - 1, _SAVED_VALUES).round().astype(int))
        return Scale(self.values[kept], self.scores[kept])


@dataclass(frozen=True)
class ReviewedNumber:
    """A reviewed column, as the formula uses it. `rows` are labeled, and `share` adds up to one."""

    design: Design
    column: str
    rows: CleanRows
    share: Array

    @property
    def labeled(self) -> Array:
        return as_floats(self.rows.columns[self.column])

    def scales(self) -> list[Scale]:
        """Its own scale and, if the formula bends it, that of its one term or of normal scores."""
        values = self._possible_values()
        own = Scale(values, values)
        if any(learned.variable.columns != (self.column,) for learned in self._variables):
            return [own, self._normal_scores(values)]
        terms = self._terms(values, np.zeros(len(values), int))
        if len(values) == 1 or _are_straight(terms, values):
            return [own]
        steps = np.diff(terms[:, 0])
        if terms.shape[1] == 1 and ((steps > 0).all() or (steps < 0).all()):
            order = np.argsort(terms[:, 0])
            return [own, Scale(values[order], terms[order, 0])]
        return [own, self._normal_scores(values)]

    def error(self, completions: Array) -> float:
        """The squared error of (rows, ways) `completions` in its terms, over their variance.

        Each completion counts by itself. Those that are right on average but too widely spread
        would overstate the Hessian.
        """
        places, ways = np.arange(self.rows.size), completions.shape[1]
        true = self._terms(self.labeled, places)
        try:
            completed = self._terms(completions.ravel(), places.repeat(ways))
        except SASError:  # A term such as np.log(sbp - dbp) may be undefined on one scale only.
            return np.inf
        left = self.share.repeat(ways) @ (true.repeat(ways, axis=0) - completed) ** 2 / ways
        whole, varies = self.share @ (true - self.share @ true) ** 2, np.ptp(true, axis=0) > 0
        return float(np.sum(left[varies] / whole[varies]))

    def _terms(self, values: Array, places: Array) -> Array:
        """The columns that the formula makes of it, if the rows at `places` had these values."""
        columns: list[Array] = []
        rows = self.rows.take(places)
        rows = replace(rows, columns=rows.columns | {self.column: values})
        for learned in self._variables:
            variable = learned.variable
            found = compute(variable, rows, self.design.predictors.types, learned.state)
            if learned.levels is None and not isinstance(found, AsFactor):
                columns += map(as_floats, found.values())
            else:
                levels, named = learned.levels or (), as_levels(variable, rows, found)
                position = level_positions(variable.label, named, levels, rows.source)
                columns += [1.0 * (position == k) for k in range(len(levels))]
        return np.column_stack(columns)

    @property
    def _variables(self) -> list[LearnedVariable]:
        encoding = self.design.predictors
        return [
            v for v in encoding.variables + encoding.offsets if self.column in v.variable.columns
        ]

    def _possible_values(self) -> Array:
        """The labeled values, and more in a long tail if the formula can take them."""
        labeled, values = self.labeled, np.unique(self.labeled)
        for tail in (_upper_tail(labeled), -_upper_tail(-labeled)):
            if len(tail) and self._can_take(tail):
                values = np.union1d(values, tail)
        return values

    def _can_take(self, values: Array) -> bool:
        try:
            self._terms(values, np.zeros(len(values), int))
        except SASError:
            return False
        return True

    def _normal_scores(self, values: Array) -> Scale:
        """Tied rows share their middle rank. A value beyond the labeled ones has no rank."""
        distinct, place = np.unique(self.labeled, return_inverse=True)
        shares = np.bincount(place, self.share)
        scores = special.ndtri(np.cumsum(shares) - shares / 2)
        values = values[(distinct[0] <= values) & (values <= distinct[-1])]
        return Scale(values, np.interp(values, distinct, scores))


def _upper_tail(labeled: Array) -> Array:
    """More values in and beyond a long upper tail, with the decimals and the sign of the rest.

    The cohort has higher values than the charts showed. If a good stand-in finds those rows and
    they are completed too low, they bias the slope, and no labeled row is there to correct it.
    """
    start, end = np.quantile(labeled, [1 - _TAIL_SHARE, 1], method="lower")
    is_ceiling = np.count_nonzero(labeled == end) > 1
    if is_ceiling or end - start <= _LONG_TAIL * labeled.std():
        return np.empty(0)
    tail = start + (end - start) * (np.geomspace(1, 1 + _TAIL_LENGTHS, _TAIL_VALUES) - 1)
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(labeled.round(decimals), labeled, rtol=_STORED_AS_FLOAT32, atol=0):
            tail = tail.round(decimals)
            break
    # Zero may be a pole, as it is of a log, so a tail goes only halfway there.
    return tail[tail <= end / 2] if end <= 0 else tail


def _are_straight(terms: Array, values: Array) -> bool:
    """Whether each column is a straight line in the values, which are in rising order."""
    along = (values - values[0]) / (values[-1] - values[0])
    lines = terms[0] + np.outer(along, terms[-1] - terms[0])
    return bool(np.all(np.abs(terms - lines) <= 1e-6 * np.ptp(terms, axis=0)))
