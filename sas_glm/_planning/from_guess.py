"""Planning a study that has no labels yet, from a guess at each patient's risk."""

import copy
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError, listing, warn
from .._base.matrix import weighted_gram
from .._base.rows import Labeled
from .._design.columns.scaling import Scaling, fit_scaling
from .._design.study.design import Design
from .._families.family import Family
from .._lasso.labeled_rows import fit_lasso, null_coef, separates
from .._options import ROWS_PER_COLUMN
from .._reports.coefficients import Terms, positions
from .._sources.columns import read_ids
from .._sources.memory import Memory
from . import prevalence
from .cohort import Cohort
from .how_many import Forecast, plan_table
from .waves import (
    Wave,
    aimed_at,
    check_is_first,
    draw_wave,
    expected_table,
    first_wave,
    units_of_rows,
)

_LEAST_DOUBT = 0.001
"""A guess of exactly 0 or 1 is moved in by this much."""


class StudyPlan:
    """What `plan_study` returns. With ``cluster``, it counts and chooses whole patients."""

    def __init__(self, design: Design) -> None:
        # The plan knows the rows by position, so the user's frame must be free to change.
        given = design.inputs.labeled
        self._encoding, self._frame = design.covariates, Memory(copy.copy(given.frame), given.name)
        self._clustered = design.options.cluster is not None
        complete = np.isin(np.arange(self._frame.size), design.rows.positions)
        clusters = None
        if (column := design.options.cluster) is not None:
            clusters = read_ids(self._frame.raw([column]).columns[column])[0]
        self._unit = units_of_rows(clusters, complete)
        self._cohort, self._scaling = _cohort(design, self._unit[complete])

    def __repr__(self) -> str:
        return (
            f"<StudyPlan: {self._cohort.n_units:,} patients, and {self._encoding.width:,} "
            "coefficients. Call plan_labels or select_labels.>"
        )

    def plan_labels(
        self,
        n_labeled: int | Sequence[int] | None = None,
        *,
        width: float | None = None,
        terms: Terms = None,
        alpha: float = 0.05,
        n_patients: int | Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """What to expect from reviewing patients at random, as in `SASResult.plan_labels`.

        Charts from `select_labels` do better, and its ``expected`` says by how much.

        Args:
            n_labeled: Numbers of patients to review. The default is 200, 400 and 800.
            width: In place of ``n_labeled``, the wanted full width of an interval.
            terms: Plan only for these. ``"prevalence"`` plans for the overall risk, with
                ``width`` on the scale of risk: 0.04 is ± 2 points.
            alpha: One minus the level of the interval that ``width`` is about.
            n_patients: With ``cluster``, another name for ``n_labeled``, as on a result.
        """
        names, cohort, contrasts, _ = self._wanted(terms)
        total = cohort.n_units
        everyone, half = cohort.variances(contrasts, np.outer([1, 0.5], np.ones(total)))
        forecast = Forecast(
            names=names,
            floor=everyone,
            reducible=total * (half - everyone),
            alone=total * everyone,
            total=total,
            labels=0,
            labels_per_patient=1 if self._clustered else None,
            risk=prevalence.overall(cohort) if prevalence.is_asked(self._encoding, terms) else None,
        )
        return plan_table(forecast, n_labeled, width, alpha, n_patients)

    def select_labels(
        self,
        n_labels: int,
        terms: Terms = None,
        random_state: int | np.random.Generator | None = 0,
    ) -> Wave:
        """Choose the first charts to review: those that would say most of the coefficients.

        A row that lacks a covariate or a guess cannot be chosen, and its ``label_prob`` is NaN.

        Args:
            n_labels: How many patients to review.
            terms: The coefficients that matter. The default is all the slopes, each per
                standard deviation of its column. ``"prevalence"`` aims at the overall risk.
            random_state: The seed of the draw.
        """
        check_is_first(self._frame)
        (names, cohort, contrasts, shown), unit = self._wanted(terms), self._unit
        aims = contrasts[aimed_at(shown, np.isfinite(contrasts.sum(axis=1)), terms is not None)]
        before, free = np.zeros(cohort.n_units), np.ones(cohort.n_units, dtype=bool)
        draw = draw_wave(cohort, aims, before, free, n_labels, random_state)
        variances = cohort.variances(contrasts, np.array([draw.chance, draw.chance_at_random]))
        chance = np.where(unit < 0, np.nan, draw.chance[unit])
        selected = (unit >= 0) & draw.selected[unit]
        frames = first_wave(self._frame, selected, chance)
        patients = int(draw.selected.sum()) if self._clustered else None
        return Wave(*frames, expected_table(names, variances), patients)

    def _wanted(self, terms: Terms) -> tuple[list[str], Cohort, Array, Array]:
        """The coefficients' names, the cohort whose they are, their contrasts and their places."""
        if prevalence.is_asked(self._encoding, terms):
            return [prevalence.NAME], *prevalence.cohort_of(self._cohort), np.zeros(1, int)
        names, shown = self._encoding.names, positions(self._encoding, terms)
        contrasts = self._scaling.restate(np.eye(len(names))[shown])
        return [names[j] for j in shown], self._cohort, contrasts, shown


def _cohort(design: Design, unit: Array) -> tuple[Cohort, Scaling]:
    family, encoding = design.options.family, design.covariates
    if design.size < ROWS_PER_COLUMN * encoding.width:
        raise SASError(
            f"plan_study needs {ROWS_PER_COLUMN} patients for each coefficient, but there are "
            f"{design.size:,} complete rows for {encoding.width:,}. Plan with fewer columns."
        )
    weight, origin = design.roles.read(design.rows)["weight"], np.r_[0, design.w[0, 1:]]
    gram = weighted_gram(design.w - origin, weight)
    scaling = fit_scaling(gram, origin, encoding.names, encoding.width, exact=True, shift=0.0)
    if not scaling.keep.all():
        lost = listing(np.array(encoding.names)[~scaling.keep])
        warn(f"Not estimable, being constant or collinear with earlier columns: {lost}.")
    x, guess = scaling.select(scaling.standardize(design.w.copy())), _in_doubt(design.outcome.y)
    ones, offset = np.ones(len(x)), encoding.offset(design.rows)
    rows = Labeled(w=x, y=guess, fold=0 * ones, weight=weight, offset=offset, label_prob=ones)
    eta = _fit_glm(family, rows)
    cohort = Cohort(
        columns=x.__getitem__,
        hessian=weighted_gram(x, weight * family.slope(eta)),
        weight=weight,
        imputed=guess,
        gap=guess - family.mean(eta),
        noise=family.variance(guess),
        unit=unit,
        correlation=1.0,  # The cautious guess: a patient's visits all have the same outcome.
    )
    return cohort, scaling


def _in_doubt(guess: Array) -> Array:
    certain = (guess == 0) | (guess == 1)
    if certain.any():
        warn(
            f"The guess is exactly 0 or 1 on {certain.sum():,} rows, and is taken as "
            f"{_LEAST_DOUBT} or {1 - _LEAST_DOUBT} there. They can still be chosen, but so sure a "
            "guess makes the plan far too hopeful. For a code, use its predictive values, as in "
            "I(0.02 + 0.7 * coded)."
        )
    return np.where(certain, np.abs(guess - _LEAST_DOUBT), guess)


def _fit_glm(family: Family, rows: Labeled) -> Array:
    """The linear predictor of the guess's GLM on the covariates."""
    none = np.zeros(rows.w.shape[1])
    fit = fit_lasso(family, rows, none, null_coef(family, rows))
    if not fit.converged or separates(family, rows, none == 0):
        warn("The guess is all but 0 or 1 for some group, so its standard errors mean little.")
    return rows.w @ fit.coef + rows.offset
