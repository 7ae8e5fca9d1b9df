"""The Cox model's estimating equation over all the rows, and Newton's method on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.arrays import Array, Sums, add_up
from ..._base.rows import Block, Sample
from .endings import Endings
from .risk_sets import RiskSets
from .score import CoxScore

_MOST_STEPS = 100
_TOLERANCE = 1e-6
"""The search ends when the square of its step, in standard errors, is below this."""
_LONGEST_STEP = 4.0
"""Far from the solution the information can be almost nil. So in one step, no column may move
any row's log hazard by more than this."""
_LEAST_INFORMATION = 1e-5
"""A coefficient is not estimable if it has less than this share of the information that it would
have if events fell at random. It has run off towards infinity, or no row at risk bears on it."""
_RIDGE = 1e-9
"""This share of that information keeps the Hessian invertible on the way there."""


@dataclass(frozen=True)
class Equation:
    """The rows, the `times` of their risk sets, and any imputer of how follow-up ended."""

    sample: Sample
    times: Array
    imputer: Endings | None

    @cached_property
    def labeled(self) -> Block:
        return self.sample.labeled.block(self.sample.n_covariates)

    def score_at(self, coef: Array) -> CoxScore:
        completions = self.sample.completions
        sets = RiskSets.of(self._followed, self.times, coef)
        return CoxScore(coef, sets, self.imputer, completions.count if completions else 1)

    def solve(self) -> tuple[Array, bool]:
        """The root, before the labels correct the imputations, and whether it was found."""
        sample, coef = self.sample, np.zeros(self.sample.n_covariates)
        if sample.thinned:
            coef, _ = replace(self, sample=sample.thinned).solve()
        informative = len(sample.labeled) if self.imputer else sample.size
        step, rise = 0 * coef, 0.0
        for _ in range(_MOST_STEPS):
            score, hessian = self.means(self.totals(self.score_at(coef)))
            if score @ step < -rise:  # The likelihood falls faster here than it rose, so go back.
                step, rise = step / 2, rise / 2
                coef = coef - step
                continue
            step = self.shortened(np.linalg.solve(hessian, score))
            coef, rise = coef + step, float(score @ step)
            if informative * rise < _TOLERANCE:
                return coef, True
        return coef, False

    def totals(self, score: CoxScore) -> Sums:
        sums = self.sample.unlabeled.total(score.totals, "Fitting the risk model")
        return add_up([score.totals(self.labeled)], into=sums)

    def means(self, sums: Sums) -> tuple[Array, Array]:
        """The score and the Hessian. The intercept keeps its place, with no step along it."""
        score, hessian = sums["score"] / self.sample.size, sums["hessian"] / self.sample.size
        hessian += _RIDGE * self._at_random
        score[0], hessian[0], hessian[:, 0] = 0, 0, 0
        hessian[0, 0] = self._at_random[0, 0]
        return score, hessian

    def shortened(self, step: Array, longest: float = _LONGEST_STEP) -> Array:
        return step * longest / max(np.max(np.abs(step) * self._extremes), longest)

    def uninformed(self, inverse: Array) -> Array:
        """A mask of the coefficients that cannot be estimated, given the Hessian's `inverse`."""
        return _LEAST_INFORMATION * inverse.diagonal() > np.linalg.inv(self._at_random).diagonal()

    @cached_property
    def _followed(self) -> Sample:
        """The rows that have a time, which make up the risk sets."""
        if self.sample.outcome_known:
            return self.sample
        alone = self.sample.labels_alone()  # As one fold they make one block, which is faster.
        return replace(alone, labeled=replace(alone.labeled, fold=0 * alone.labeled.fold))

    @cached_property
    def _at_random(self) -> Array:
        """About what the Hessian would be if events had nothing to do with the covariates."""
        sample, labeled = self.sample, self.sample.labeled
        gram = sample.gram + self.labeled.x.gram(labeled.weight)
        return (labeled.share @ labeled.y) * gram / sample.size

    @cached_property
    def _extremes(self) -> Array:
        """Each column's largest distance from its mean."""
        return np.max(self.sample.total(_extremes, "Starting the risk model")["largest"], axis=0)


def _extremes(block: Block) -> Sums:
    return {"largest": [np.abs(block.x.dense).max(axis=0)]}
