"""The imputers of the reviewed covariates, and the completed rows that they give."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._base.arrays import Array
from ..._base.imports import lazy_import
from ..._families.family import Family
from ..._formula.variable import Variable
from ..._sources.columns import Column, ColumnType, read_column
from ..._sources.levels import Level
from ..._sources.reader import CleanRows, Reader
from ..columns.encoding import Encoding
from ..columns.linear_predictor import LinearPredictor
from ..study.outcome.reading import KnownOutcome, outcome_columns
from .scales import Scale

MOST_COMPLETIONS = 50
"""Up to this many, a row is completed in every way. Each one is a row to keep and to pass over."""
_DRAWN = 32
"""Beyond that, it gets this many. A power of two keeps the Sobol points that pick them balanced."""
_SPREAD_EVENLY = 0.2
"""This share of those draws ignores the imputer, so that an unlikely level is still seen."""


@dataclass(frozen=True)
class Imputer:
    """The lassos of one reviewed column. They run over steps, and within a step over folds.

    Each of a factor's `levels` but the last has a step for its chance, against all that come
    later. A number has one step, for its mean score.

    Attributes:
        on_outcome: Each lasso's coefficients for the outcome's columns, where every row has that.
        offsets: For a number, what each completion adds to the fitted score.
        scale: For a number, turns those scores into its values.
        bounds: A number from a file of format 4 has no scale, and is cut to these. It may also
            have a level, whose step comes first.
    """

    column: str
    kind: ColumnType
    predictor: LinearPredictor
    on_outcome: Array
    levels: tuple[Level, ...] = ()
    offsets: Array | None = None
    scale: Scale | None = None
    bounds: Array | None = None

    @property
    def count(self) -> int:
        """The number of ways in which it completes a row."""
        return len(self.levels) + (0 if self.offsets is None else len(self.offsets))

    @property
    def n_steps(self) -> int:
        return len(self.levels) + (-1 if self.offsets is None else 1)

    def __call__(self, rows: CleanRows, fold: Array, outcome: Array) -> tuple[Column, Array]:
        """Each row's values in turn, and their weights; (rows · count,) and (rows, count)."""
        every = self.predictor(rows) + self.on_outcome @ outcome.T
        linear = every.reshape(self.n_steps, -1, rows.size)[:, fold, np.arange(rows.size)].T
        if self.offsets is None:
            levels = read_column(np.array(self.levels, object), self.kind, self.column, rows.source)
            return levels.take(np.tile(np.arange(self.count), rows.size)), _chances(linear)
        scores, slices = linear[:, -1:] + self.offsets, len(self.offsets)
        if self.scale is not None:
            return self.scale.nearest(scores).ravel(), np.full(scores.shape, 1 / slices)
        assert self.bounds is not None
        chances, levels = _chances(linear[:, :-1]), np.array(self.levels, float)
        values = np.hstack([np.tile(levels, (rows.size, 1)), np.clip(scores, *self.bounds)])
        weights = np.hstack([chances[:, :-1], np.tile(chances[:, -1:] / slices, slices)])
        return values.ravel(), weights

    def averaged(self) -> "Imputer":
        """With one lasso for each step, which is the mean over the folds."""

        def mean(by_lasso: Array) -> Array:
            return by_lasso.reshape(self.n_steps, -1, *by_lasso.shape[1:]).mean(axis=1)

        predictor = replace(self.predictor, coefs=mean(self.predictor.coefs))
        scale = self.scale and self.scale.thinned()
        return replace(self, predictor=predictor, on_outcome=mean(self.on_outcome), scale=scale)


def _chances(log_odds: Array) -> Array:
    """The chance of stopping at each step, and then of passing them all; (rows, steps + 1)."""
    taken, ones = special.expit(log_odds), np.ones((len(log_odds), 1))
    return np.cumprod(np.hstack([ones, 1 - taken]), axis=1) * np.hstack([taken, ones])


@dataclass(frozen=True)
class Likelihood:
    """How well a completed row accounts for its outcome, by a lasso of that on the labeled rows.

    Attributes:
        power: One over the dispersion. It is negative for a likelihood that divides the weights.
        sign: Where only the review gives the outcome, this sum of surrogates takes its place.
    """

    family: Family
    predictor: LinearPredictor
    power: float
    sign: LinearPredictor | None = None

    def response(self, known: KnownOutcome | None, rows: CleanRows) -> tuple[Array, Array]:
        """What the lasso predicts, and its offset."""
        offset = self.predictor.encoding.offset(rows)
        if known is None:
            assert self.sign is not None
            return self.sign(rows)[0], offset
        y, log_hazard = known.as_response(rows)
        return y, offset + log_hazard

    def log(self, known: KnownOutcome | None, rows: CleanRows) -> Array:
        y, offset = self.response(known, rows)
        mean = self.family.mean(self.predictor(rows)[0] + offset)
        return -self.power * self.family.deviance(y, mean) / 2


def n_completions(counts: Iterable[int]) -> int:
    """How many a row gets, if its reviewed columns can each be completed in so many ways."""
    return every if (every := math.prod(counts)) <= MOST_COMPLETIONS else _DRAWN


@dataclass(frozen=True)
class Completion:
    """A chain of imputers, each of which sees the columns that those before it completed.

    Attributes:
        reader: Of the columns that every row has.
        outcome: If every row has it, the way to read it.
        likelihoods: These multiply the imputers' weights.
    """

    imputers: list[Imputer]
    reader: Reader
    outcome: KnownOutcome | None
    likelihoods: tuple[Likelihood, ...] = ()

    @property
    def count(self) -> int:
        return n_completions(imputer.count for imputer in self.imputers)

    @property
    def encodings(self) -> list[Encoding]:
        signs = [part.sign for part in self.likelihoods if part.sign]
        predictors = [part.predictor for part in self.imputers]
        predictors += [part.predictor for part in self.likelihoods]
        return [predictor.encoding for predictor in predictors + signs]

    @property
    def variables(self) -> list[Variable]:
        """All the code that it runs."""
        learned = (v for encoding in self.encodings for v in encoding.variables + encoding.offsets)
        return [v.variable for v in learned] + ([self.outcome.variable] if self.outcome else [])

    def __call__(self, rows: CleanRows, fold: Array) -> tuple[CleanRows, Array]:
        """Each row `count` times in a run, completed by the lassos without its fold, and q."""
        size, outcome = rows.size, outcome_columns(self.outcome, rows)
        share, points = np.ones(size), self._points()
        for place, imputer in enumerate(self.imputers):
            values, weights = imputer(rows, fold, outcome)
            again, way = np.divmod(np.arange(weights.size), imputer.count)
            if points is not None:
                again = np.arange(size * _DRAWN) // (1 if place else _DRAWN)
                way, weights = _draw(weights, again, np.tile(points[:, place], size))
                values = values.take(again * imputer.count + way)
            rows, fold, outcome = rows.take(again), fold[again], outcome[again]
            rows = replace(rows, columns=rows.columns | {imputer.column: values})
            share = share[again] * weights[again, way]
        log_share = np.log(np.maximum(share, np.finfo(float).tiny))
        log_share += sum(part.log(self.outcome, rows) for part in self.likelihoods)
        return rows, special.softmax(log_share.reshape(size, -1), axis=1).ravel()

    def _points(self) -> Array | None:
        """If completions are drawn, the quantile of each imputer in each; (draws, imputers).

        All rows share them, so a row's completions do not depend on its place in the table.
        """
        if self.count == math.prod(imputer.count for imputer in self.imputers):
            return None
        sobol = lazy_import("scipy.stats.qmc").Sobol(len(self.imputers), scramble=False)
        return sobol.random(_DRAWN) + 0.5 / _DRAWN

    def averaged(self) -> "Completion":
        """For rows that have no fold, which are all given the fold 0."""
        return replace(self, imputers=[imputer.averaged() for imputer in self.imputers])


def _draw(weights: Array, row: Array, quantile: Array) -> tuple[Array, Array]:
    """The way of completing each `row` at its `quantile`, and the weights over their chances."""
    chances = (1 - _SPREAD_EVENLY) * weights + _SPREAD_EVENLY / weights.shape[1]
    return np.sum(chances.cumsum(axis=1)[row] < quantile[:, None], axis=1), weights / chances
