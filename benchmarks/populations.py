"""Populations to draw from, each with its true coefficients."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import sas_glm as sas

FAMILIES = {
    "binomial": sm.families.Binomial(),
    "gaussian": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
}
SURROGATES = "told_diabetes + takes_pills + takes_insulin"
DEMOGRAPHICS = "age + sex + race_ethnicity + education"
WIDE_NUMBERS = [
    *("age", "bmi", "height_cm", "pulse", "hdl", "total_cholesterol", "systolic_bp"),
    *("diastolic_bp", "sleep_hours", "sedentary_hours", "blood_selenium"),
]
WIDE_FACTORS = [
    *("sex", "insured", "vigorous_work", "vigorous_recreation", "moderate_recreation"),
    *("walks_or_cycles", "trouble_sleeping", "arthritis", "difficulty_walking"),
]


@dataclass
class Population:
    """A fully labeled table, drawn from with replacement. Its own GLM is the truth."""

    rows: pd.DataFrame
    formula: str
    family: str = "binomial"

    def __post_init__(self) -> None:
        used = formulaic.Formula(self.formula).required_variables
        self.rows = self.rows[sorted(used)].dropna().reset_index(drop=True)
        self.outcome = self.formula.partition("~")[0].strip()

    @cached_property
    def x(self) -> pd.DataFrame:
        covariates = self.formula.partition("~")[2].partition("|")[0]
        return pd.DataFrame(formulaic.model_matrix(covariates, self.rows), dtype=float)

    @cached_property
    def beta(self) -> pd.Series:
        return self.glm(self.rows).params

    def glm(self, rows: pd.DataFrame) -> Any:
        """The plain GLM on some of the rows."""
        return sm.GLM(rows[self.outcome], self.x.loc[rows.index], FAMILIES[self.family]).fit()

    def draw(self, seed: int, n: int, total: int = 10_000) -> tuple[pd.DataFrame, pd.DataFrame]:
        rng = np.random.default_rng([seed, n, total])
        rows = self.rows.iloc[rng.integers(len(self.rows), size=total)]
        return rows.iloc[:n], rows.iloc[n:].drop(columns=self.outcome)

    def fit(self, seed: int, n: int, total: int = 10_000, **options: Any) -> sas.SASResult:
        options = {"family": self.family, "random_state": seed} | options
        return sas.fit(self.formula, *self.draw(seed, n, total), **options)

    def patients(self, count: int = 500) -> tuple[pd.DataFrame, Any]:
        """Some rows, and their true linear predictors."""
        rows = self.rows.sample(count, random_state=0, replace=count > len(self.rows))
        return rows, (self.x.loc[rows.index] @ self.beta).to_numpy()

    def slope_error(self, params: Any) -> Any:
        """The slopes' errors, on standardised columns."""
        return ((params - self.beta) * self.x.std(ddof=0)).to_numpy()[1:]

    def score(self, res: sas.SASResult) -> dict[str, Any]:
        """Errors in standard errors: of the coefficients, the centred intercept and patients."""
        centre = self.x.mean()[res.params.index]
        at_centre = res.t_test(centre.to_numpy())
        rows, truth = self.patients()
        frame = res.get_prediction(rows).summary_frame()
        return {
            "z": ((res.params - self.beta) / res.bse)[self.beta.index],
            "z_centred": (at_centre.effect[0] - centre @ self.beta) / at_centre.sd[0],
            "patients": (abs(frame["linear"] - truth) < 1.959964 * frame["linear_se"]).mean(),
            "slopes": self.slope_error(res.params[self.beta.index]),
            "penalized": self.slope_error(res.params_penalized[self.beta.index]),
            "se": (res.bse[self.beta.index] * self.x.std(ddof=0)).iloc[1:],
        }


@cache
def diabetes() -> Population:
    covariates = f"{DEMOGRAPHICS} + bmi + systolic_bp + smoking + vigorous_recreation"
    return Population(sas.datasets.load_nhanes(), f"high_hba1c ~ {covariates} | {SURROGATES}")


@cache
def bmi() -> Population:
    formula = f"bmi ~ {DEMOGRAPHICS} + smoking + vigorous_recreation | reported_bmi"
    return Population(sas.datasets.load_nhanes(), formula, "gaussian")


@cache
def diabetes_wide() -> Population:
    """Twenty covariates and all their pairwise products: 210 columns."""
    rows = sas.datasets.load_nhanes()
    rows[WIDE_NUMBERS] = (rows[WIDE_NUMBERS] - rows[WIDE_NUMBERS].mean()) / rows[WIDE_NUMBERS].std()
    return Population(
        rows, f"high_hba1c ~ ({' + '.join(WIDE_NUMBERS + WIDE_FACTORS)})**2 | {SURROGATES}"
    )


@cache
def useless() -> Population:
    """`diabetes`, with the surrogates shuffled among the patients."""
    rows, columns = diabetes().rows.copy(), SURROGATES.split(" + ")
    rows[columns] = rows[columns].sample(frac=1, random_state=0).to_numpy()
    return Population(rows, diabetes().formula)


@cache
def rare_level() -> Population:
    """`diabetes`, with a level that a random 1% of patients have."""
    rare = np.random.default_rng(0).random(len(diabetes().rows)) < 0.01
    rows = diabetes().rows.assign(group=np.where(rare, "rare", "common"))
    return Population(rows, diabetes().formula.replace("|", "+ group |"))


@cache
def counts() -> Population:
    """A negative binomial outcome with variance μ + μ²/2, and a noisy tally of it."""
    rng, size = np.random.default_rng(0), 100_000
    rows = pd.DataFrame(rng.normal(size=(size, 6)), columns=list("abcdef"))
    rows["f"] = (rows["f"] > 0.5).astype(float)
    mean = np.exp(0.3 + rows @ [0.5, -0.3, 0.2, 0, 0, 0.4])
    rows["y"] = rng.poisson(mean * rng.gamma(2, 0.5, size))
    rows["s"] = np.log1p(rng.binomial(rows["y"], 0.7) + rng.poisson(0.5, size))
    return Population(rows, "y ~ a + b + c + d + e + f | s", "poisson")


@cache
def nonlinear() -> Population:
    """The surrogate is far from zero, on either side, when the outcome is 1."""
    rng, size = np.random.default_rng(0), 100_000
    rows = pd.DataFrame(rng.normal(size=(size, 5)), columns=list("abcde"))
    rows["y"] = rng.binomial(1, special.expit(-0.5 + rows @ [0.6, -0.4, 0.3, 0, 0]))
    rows["s"] = rng.normal(size=size) + 3 * rows["y"] * rng.choice([-1, 1], size)
    return Population(rows, "y ~ a + b + c + d + e | s")


@dataclass(frozen=True)
class Gaussians:
    """Independent normal covariates under a true GLM, in which `signals` of them matter.

    Each of `q` surrogates is the standardised outcome plus noise with SD `noise`.
    """

    family: str = "binomial"
    p: int = 200
    signals: int = 200
    intercept: float = 0.0
    strength: float = 1.0
    q: int = 1
    noise: float = 0.7

    @property
    def beta(self) -> pd.Series:
        slopes = (np.arange(self.p) < self.signals) / np.sqrt(1 + np.arange(self.p))
        slopes *= self.strength / (np.linalg.norm(slopes) or 1)
        names = [f"x{j}" for j in range(self.p)]
        return pd.Series([self.intercept, *slopes], index=["Intercept", *names])

    def rows(self, seed: int, size: int) -> tuple[pd.DataFrame, Any]:
        """Labeled rows, and their true linear predictors."""
        rng = np.random.default_rng([seed, size])
        x = pd.DataFrame(rng.normal(size=(size, self.p)), columns=self.beta.index[1:])
        eta = self.intercept + (x @ self.beta.iloc[1:]).to_numpy()
        mean = FAMILIES[self.family].link.inverse(eta)
        if self.family == "binomial":
            y = rng.binomial(1, mean)
        else:
            y = rng.poisson(mean) if self.family == "poisson" else rng.normal(mean)
        signal = np.log1p(y) if self.family == "poisson" else y
        s = signal[:, None] / signal.std() + self.noise * rng.normal(size=(size, self.q))
        others = pd.DataFrame(s).add_prefix("s").assign(y=y)
        return pd.concat([x, others], axis=1), eta

    def fit(self, seed: int, n: int, total: int = 5_000, **options: Any) -> sas.SASResult:
        rows, _ = self.rows(seed, total)
        formula = f"y ~ . | {' + '.join(f's{j}' for j in range(self.q))}"
        return sas.fit(
            formula, rows[:n], rows[n:], family=self.family, random_state=seed, **options
        )

    def patients(self, count: int = 500) -> tuple[pd.DataFrame, Any]:
        return self.rows(10**6, count)
