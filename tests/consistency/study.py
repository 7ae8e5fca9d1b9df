"""A small study that uses some levels of the options, and the calls that analyse it."""

import inspect
import os
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from scipy import special

import sas_glm as sas

from ..reference import LINKS
from .options import CENSORED, COMPLETED, OPTIONS

ROWS = 900
SEED = int(os.environ.get("DATA_SEED", 0))
"""Run the suite on several before you change a limit."""
BINARY = {"binomial", "probit", "cloglog"}
NAMES = ["Intercept", "a", "b", "flag", "site[T.north]", "site[T.west]"]


def _same(value):
    return value


@dataclass(frozen=True)
class Study:
    """`rows` have every outcome, and `reviewed` marks those that the analysis may see.

    A changed study also says how to restate its results in the terms of the original:
    the coefficients are `contrasts @ β + constants`, and a mean m is 1 − m if `flipped`.
    """

    levels: frozenset
    rows: pd.DataFrame
    new: pd.DataFrame
    keywords: dict
    offsets: tuple = ()
    switches: dict = field(default_factory=dict)
    store: Callable = _same
    reopen: Callable = _same
    contrasts: np.ndarray = field(default_factory=lambda: np.eye(len(NAMES)))
    constants: np.ndarray = field(default_factory=lambda: np.zeros(len(NAMES)))
    flipped: bool = False
    copies: int = 1

    def has(self, *levels):
        return not self.levels.isdisjoint(levels)

    def formula(self, covariates="a + b + flag + site", surrogates="s + t", outcome=None):
        terms = " + ".join([covariates, *(f"offset({name})" for name in self.offsets)])
        outcome = outcome or ("Surv(time, y, competing=died)" if self.has(*CENSORED) else "y")
        return f"{outcome} ~ {terms} | {surrogates}"

    def inverse_link(self, eta):
        return LINKS[self.keywords["family"]][1](eta)

    def with_keywords(self, **keywords):
        return replace(self, keywords=self.keywords | keywords)

    @property
    def labeled(self):
        return self.rows[self.rows["reviewed"]]

    @property
    def unlabeled(self):
        return self.rows[~self.rows["reviewed"]].drop(columns=self.from_charts)

    @property
    def from_charts(self):
        return self.keywords.get("reviewed", ["y"])

    def _blanked(self, rows):
        return rows.assign(
            **{name: rows[name].where(rows["reviewed"]) for name in self.from_charts}
        )

    @property
    def sheet(self):
        """The charts that were drawn. Those that were not read have no outcome."""
        return self._blanked(self.rows[self.rows["drawn"]])

    @property
    def frames(self):
        if self.has("one"):
            return (self._blanked(self.rows),)
        return self.sheet, self.unlabeled[~self.unlabeled["drawn"]]

    def call(self, function, formula, *frames, **keywords):
        """Call with those of the study's keywords that the function takes."""
        accepted = inspect.signature(function).parameters
        keywords = {k: v for k, v in self.keywords.items() if k in accepted} | keywords
        if not frames and "reviewed" not in accepted and self.has(*COMPLETED):
            frames = replace(self, keywords=keywords).frames  # Its review gives only the outcome.
        first, *rest = frames or self.frames
        return function(formula, first, *map(self.store, rest), **keywords)

    @cached_property
    def fit(self):
        return self.reopen(self.call(sas.fit, self.formula()))

    @cached_property
    def supervised(self):
        # It takes a chart for unread only if the outcome is missing.
        rows = self.labeled if self.has("exposure") else self.sheet
        return self.reopen(self.call(sas.fit_supervised, self.formula(), rows))


@contextmanager
def switched_on(study):
    """Apply the study's switches. Cautions about its small size are beside the point."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", sas.SASWarning)
        warnings.filterwarnings("error", ".*not reliable", sas.SASWarning)
        # The guided index is solved roughly, so it would keep a trace of where it started.
        patch.setattr("sas_glm._estimator.imputing.guided._INDEX_TOLERANCE", 1e-6)
        for path, value in study.switches.items():
            patch.setattr(path, value)
        yield


def make_study(case):
    levels = frozenset(case[name] for name in OPTIONS)
    keywords = {}
    for name in ["penalties", *OPTIONS.keys() - {"penalties"}]:
        keywords |= OPTIONS[name][case[name]]
    rows = _patients(levels, np.random.default_rng(SEED))
    # A fit to so few columns completes its direction only if it thinks the rows too few.
    few_rows = {"sas_glm._options.ROWS_PER_COLUMN": 1000}
    if "exposure" in levels:  # Its stand-in.
        rows["t"] += 3 * rows["flag"]
    return Study(
        levels,
        _in_order(rows, levels),
        new=rows.iloc[::9].drop(columns="y"),
        keywords=keywords,
        offsets=("exposure",) if "offset" in levels else (),
        switches=few_rows if "completed" in levels else {},
    )


def as_cox(study):
    """A censored study with all of its follow-up modelled, by a fit that has no penalty."""
    keywords = {k: v for k, v in study.keywords.items() if k not in ("horizon", "lambda_risk")}
    return replace(study, keywords=keywords | {"family": "cox"})


def _patients(levels, rng):
    patient = np.repeat(np.arange(ROWS // 2), np.resize([1, 2, 3], ROWS // 2))
    shared, visit = rng.normal(size=ROWS)[patient], np.arange(ROWS)
    rows = pd.DataFrame(
        {
            "visit": visit,
            "patient": patient,
            "a": rng.normal(50, 10, ROWS),
            "b": rng.normal(size=ROWS) + shared / 2,
            "flag": 1.0 * (rng.random(ROWS) < 0.07),
            "site": rng.choice(["east", "north", "west"], ROWS).astype(object),
            "sex": rng.choice(["f", "m"], ROWS).astype(object),
            "t": rng.normal(size=ROWS),
            "exposure": rng.normal(0, 0.4, ROWS),
            "weight": rng.integers(1, 4, ROWS)[patient],
            "fold": rng.choice(3, ROWS, p=[0.45, 0.3, 0.25])[patient],
        }
    )
    known = 0.05 * (rows["a"] - 50) - 0.5 * rows["b"] - 0.5
    eta = known + 0.3 * shared + rows["exposure"] * ("offset" in levels)
    if "gaussian" in levels:
        rows["y"], rows["score"] = rng.normal(5 + eta), 5 + known
    elif "poisson" in levels:
        rows["y"], rows["score"] = rng.poisson(np.exp(eta)), np.exp(known)
    else:
        rows["y"], rows["score"] = rng.binomial(1, special.expit(eta)), special.expit(known)
    if not levels.isdisjoint(CENSORED):
        onset, death, loss = rng.exponential([[5], [30], [15]], (3, ROWS))
        rows["time"] = np.minimum(onset / np.exp(eta), np.minimum(death, loss)).round(1)
        rows["y"] = 1 * (onset / np.exp(eta) < np.minimum(np.minimum(death, loss), 6))
        rows["died"] = (rows["y"] == 0) & (death < loss)
    rows["s"] = rng.normal(1.5 * (np.log1p(rows["y"]) if "poisson" in levels else rows["y"]))

    unit = visit if "visits" in levels else patient
    chance = np.full(ROWS, 0.3)
    if not levels.isdisjoint(("stratified", "unread")):
        chance = np.where(rng.random(ROWS) < 0.4, 0.45, 0.2)
    rows["guess"] = special.expit(rows["s"] - rows["s"].mean())
    drawn = rng.random(ROWS) < chance
    lost = ("unread" in levels) & (rng.random(ROWS) < 0.7 * chance)
    # In a ratio of 9 to 4, a bin could lie exactly between two calibration groups.
    chance = np.where(chance > 0.4, chance + 1e-6, chance)
    return rows.assign(chance=chance[unit], drawn=drawn[unit], reviewed=(drawn & ~lost)[unit])


def _in_order(rows, levels):
    if "sorted" in levels:
        return rows.sort_values("s")
    if "periodic" in levels:
        # Every fifth row is from the same fifth of the ages.
        by_age = np.argsort(rows["a"].to_numpy())
        return rows.iloc[by_age.reshape(5, -1).T.ravel()]
    return rows.sample(frac=1, random_state=0)
