"""The paper's simulation designs. benchmarks/studies/paper.md states them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from .._base.arguments import generator, one_of, whole_number
from .._base.arrays import Array
from .._base.imports import lazy_import

_COUNT_MEAN, _COUNT_SD = 1.80, 2.74
_BLOCK_END = {"sparse": 3, "dense": 30}
# Each triple is for X_1, the middle block, and the rest.
_ALPHA = {
    ("I", "sparse"): (0.45, 0.318, 0.0),
    ("I", "dense"): (0.316, 0.059, 0.007),
    ("II", "sparse"): (0.3, 0.212, 0.0),
    ("II", "dense"): (0.211, 0.039, 0.004),
}
_XI = {
    ("sparse", "moderate"): (0.407, 0.330, 0.005),
    ("sparse", "strong"): (0.199, 0.163, 0.002),
    ("dense", "moderate"): (0.350, 0.064, 0.011),
    ("dense", "strong"): (0.169, 0.032, 0.005),
}
_THETA_MEAN_SD = {"moderate": (0.6, 1.82, 2.01), "strong": (1.0, 2.71, 2.68)}
_NU_THETA = {"moderate": (0.4, 2.0), "strong": (0.6, 3.7)}
_SUM_ROWS, _REUSES = 150_000, 4
"""The rows behind β₀. Block sums are costly, so each serves several draws of the rest."""


@dataclass(frozen=True, repr=False)
class Simulation:
    """One simulated data set. `simulate` makes it.

    Attributes:
        labeled: Columns ``y``, ``x1``… and ``s1``….
        unlabeled: The same without ``y``.
        formula: The model with every covariate and surrogate.
    """

    labeled: pd.DataFrame
    unlabeled: pd.DataFrame
    formula: str
    _setting: tuple[str, str, str, int]

    @property
    def beta(self) -> "pd.Series[float]":
        """The true coefficients β₀, computed once for each setting from a large sample."""
        _, signal, _, p = self._setting
        intercept, *blocks = _true_coefficients(*self._setting)
        values = [intercept, *np.array(blocks)[_blocks(signal, p)]]
        return pd.Series(values, index=["Intercept", *_names("x", p)])


def simulate(
    scenario: Literal["I", "II"] = "I",
    signal: Literal["sparse", "dense"] = "dense",
    surrogate: Literal["moderate", "strong"] = "strong",
    n_labeled: int = 500,
    n_total: int = 20000,
    p: int = 500,
    q: int = 100,
    random_state: int | np.random.Generator | None = 0,
) -> Simulation:
    """Draw a data set from one of the paper's eight settings.

    Covariates and surrogates are standardised, zero-inflated counts. Only ``s1`` says
    anything about the outcome.

    Args:
        scenario: In ``"I"`` both working models are wrong. In ``"II"`` the imputation
            model is right, and sparse.
        signal: Whether three covariates carry the signal, or all of them.
        surrogate: How well ``s1`` predicts the outcome.
        n_labeled: The number of labeled rows.
        n_total: The number of rows, labeled or not.
        p: The number of covariates, at least 2.
        q: The number of surrogates.
        random_state: The seed.

    Examples:
        >>> import sas_glm as sas
        >>> data = sas.simulate(n_labeled=100, n_total=1000, p=3, q=2)
        >>> data.formula
        'y ~ x1 + x2 + x3 | s1 + s2'
        >>> data.unlabeled.shape
        (900, 5)
    """
    one_of("scenario", scenario, ("I", "II"))
    one_of("signal", signal, ("sparse", "dense"))
    one_of("surrogate", surrogate, ("moderate", "strong"))
    n = whole_number("n_labeled", n_labeled, 1)
    rows = whole_number("n_total", n_total, n)
    p, q, rng = whole_number("p", p, 2), whole_number("q", q, 1), generator(random_state)

    w = rng.standard_normal((p + q, rows))
    w[1:p] *= np.sqrt(1 - 1 / p)
    w[1:p] += rng.standard_normal(rows) / np.sqrt(p)
    alpha = np.array(_ALPHA[scenario, signal])[_blocks(signal, p)]
    index = alpha[1:] @ w[1:p]
    for j in (*range(1, p), *range(p + 1, p + q)):
        w[j] = _standard_count(w[j])
    first = _first_latent(w[1:p].sum(axis=0), w[0], p)
    w[0], index = _standard_count(first), index + alpha[0] * first
    y = rng.random(rows) < _risk(scenario, surrogate, index, w[p])
    if scenario == "I":
        theta, mean, sd = _THETA_MEAN_SD[surrogate]
        xi = np.array(_XI[signal, surrogate])[_blocks(signal, p)]
        w[p] = (_count(w[p] / 2 + theta * y) - mean) / sd + xi @ w[:p]
    else:
        w[p] = _cause(surrogate, index, w[p])

    covariates, surrogates = _names("x", p), _names("s", q)
    frame = pd.DataFrame(w.T, columns=covariates + surrogates, copy=False)
    labeled = frame.iloc[:n].copy()
    labeled.insert(0, "y", y[:n].astype(int))
    formula = f"y ~ {' + '.join(covariates)} | {' + '.join(surrogates)}"
    return Simulation(labeled, frame.iloc[n:], formula, (scenario, signal, surrogate, p))


def _names(letter: str, count: int) -> list[str]:
    return [f"{letter}{j}" for j in range(1, count + 1)]


def _blocks(signal: str, p: int) -> Array:
    """0 for X_1, 1 for the middle block and 2 for the rest."""
    return np.digitize(np.arange(p), [1, _BLOCK_END[signal]])


def _count(z: Array) -> Array:
    """The paper's ς."""
    return np.floor(np.log(1 + np.exp(5 * z)))


def _standard_count(z: Array) -> Array:
    return (_count(z) - _COUNT_MEAN) / _COUNT_SD


def _first_latent(others: Array, noise: Array, p: int) -> Array:
    return others / (2 * np.sqrt(p - 1)) + noise / np.sqrt(2)


def _cause(surrogate: str, index: Array, noise: Array) -> Array:
    """Scenario II's S_1, which drives the outcome."""
    return _count(_NU_THETA[surrogate][0] * noise + index) - 0.66


def _risk(scenario: str, surrogate: str, index: Array, noise: Array) -> Array:
    if scenario == "I":
        return special.ndtr(index)
    return special.expit(_NU_THETA[surrogate][1] * _cause(surrogate, index, noise))


@lru_cache(maxsize=64)
def _true_coefficients(scenario: str, signal: str, surrogate: str, p: int) -> Array:
    """The intercept and each block's coefficient, from a GLM on the blocks' sums.

    Columns within a block are exchangeable, so they share one coefficient. The response
    is the risk itself, which has the outcome's mean and less noise.
    """
    latent, counts = (np.tile(sums, _REUSES) for sums in _block_sums(signal, p))
    rng, rows = np.random.default_rng(1), _SUM_ROWS * _REUSES
    first = _first_latent(counts.sum(axis=0), rng.standard_normal(rows), p)
    index = np.array(_ALPHA[scenario, signal]) @ np.vstack([first, latent])
    risk = _risk(scenario, surrogate, index, rng.standard_normal(rows))
    design = np.vstack([np.ones(rows), _standard_count(first), counts])
    used = design.any(axis=1)
    coef = np.zeros(4)
    statsmodels = lazy_import("statsmodels.genmod.api")
    coef[used] = statsmodels.GLM(risk, design[used].T, statsmodels.families.Binomial()).fit().params
    return coef


@lru_cache(maxsize=2)
def _block_sums(signal: str, p: int) -> tuple[Array, Array]:
    """The sums of L and of X over the middle block and over the rest; each (2, rows)."""
    rng = np.random.default_rng(0)
    shared = rng.standard_normal(_SUM_ROWS) / np.sqrt(p)
    latent, counts = np.zeros((2, 2, _SUM_ROWS))
    for block in _blocks(signal, p)[1:] - 1:
        column = rng.standard_normal(_SUM_ROWS) * np.sqrt(1 - 1 / p) + shared
        latent[block] += column
        counts[block] += _standard_count(column)
    return latent, counts
