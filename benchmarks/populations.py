"""Populations to draw from, each with its true coefficients."""

import re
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
    "cloglog": sm.families.Binomial(sm.families.links.CLogLog()),
    "binomial": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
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


def solve_glm(family: str, x: Any, y: Any, weight: Any = 1.0) -> Any:
    """The root of Σ weight·x(y − g(βᵀx)), which for probit is not the likelihood's."""
    link, coef = FAMILIES[family].link, np.zeros(x.shape[1])
    coef[0] = link(np.mean(y))
    for _ in range(100):
        eta = x @ coef
        hessian = (x.T * (weight * link.inverse_deriv(eta))) @ x
        step = np.linalg.lstsq(hessian, x.T @ (weight * (y - link.inverse(eta))))[0]
        reach = abs(x @ step).max()
        coef += step if family == "gaussian" else step / max(1, reach / 5)
        if reach < 1e-8:
            return coef
    raise ArithmeticError("The GLM on the whole table has no solution.")


@dataclass
class Population:
    """A fully labeled table, drawn from with replacement. Its own GLM is the truth.

    Attributes:
        labels, total: The usual sizes of a draw.
        weights: A column of sampling weights, which the truth and every fit then use.
    """

    rows: pd.DataFrame
    formula: str
    family: str = "binomial"
    labels: int = 500
    total: int = 10_000
    weights: str | None = None

    def __post_init__(self) -> None:
        self.outcome, self.covariates, surrogates = map(str.strip, re.split("[~|]", self.formula))
        named = {self.outcome, *formulaic.Formula(surrogates).required_variables}
        named |= {self.weights} - {None}
        if self.covariates == ".":
            self.covariates = " + ".join(c for c in self.rows if c not in named)
        named |= formulaic.Formula(self.covariates).required_variables
        self.rows = self.rows[[c for c in self.rows if c in named]].dropna().reset_index(drop=True)

    @cached_property
    def design(self) -> Any:
        return formulaic.model_matrix(self.covariates, self.rows)

    @cached_property
    def x(self) -> pd.DataFrame:
        return pd.DataFrame(self.design, dtype=float)

    @cached_property
    def beta(self) -> pd.Series:
        weight = self.rows[self.weights].to_numpy() if self.weights else 1.0
        y = self.rows[self.outcome].to_numpy()
        return pd.Series(solve_glm(self.family, self.x.to_numpy(), y, weight), self.x.columns)

    def glm(self, rows: pd.DataFrame) -> Any:
        """The plain GLM on some of the rows."""
        return sm.GLM(rows[self.outcome], self.x.loc[rows.index], FAMILIES[self.family]).fit()

    def draw(self, seed: int, n: int = 0, total: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
        n, total = n or self.labels, total or self.total
        rng = np.random.default_rng([seed, n, total])
        rows = self.rows.iloc[rng.integers(len(self.rows), size=total)]
        return rows.iloc[:n], rows.iloc[n:].drop(columns=self.outcome)

    def fit(self, seed: int, n: int = 0, total: int = 0, **options: Any) -> sas.SASResult:
        options = {"family": self.family, "weights": self.weights, "random_state": seed} | options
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


@cache
def probit() -> Population:
    return Population(diabetes().rows, diabetes().formula, "probit")


def code_table(rows: int, columns: int, share: float | None = None) -> pd.DataFrame:
    """Age, and indicators of codes that are mostly rare and come together in sicker patients.

    The outcome has a prevalence of about 12%, and three surrogates that follow from it. With
    `share`, each code is on that share of the rows.
    """
    rng = np.random.default_rng([0, rows, columns])
    sickness, age = rng.gamma(3, 1 / 3, rows).astype(np.float32), rng.normal(size=rows)
    shares = np.full(columns, share) if share else 0.3 / (1 + np.arange(columns)) ** 0.6
    table, eta = {"age": age}, 0.5 * age
    effects = rng.normal(0, 0.7, columns) * (rng.random(columns) < min(0.4, 60 / columns))
    for j in range(columns):
        table[f"code{j}"] = (rng.random(rows, np.float32) < shares[j] * sickness).view(np.int8)
        eta += effects[j] * table[f"code{j}"]
    y = rng.binomial(1, special.expit(eta - np.median(eta) - 2.3))
    table |= {"billed": rng.binomial(1, 0.03 + 0.6 * y), "drug": rng.binomial(1, 0.1 + 0.4 * y)}
    return pd.DataFrame(table | {"notes": np.log1p(rng.poisson(0.4 + 1.5 * y)), "y": y})


CODES = "y ~ . | billed + drug + notes"


@cache
def codes() -> Population:
    return Population(code_table(100_000, 200), CODES, total=20_000)


@cache
def count_surrogates() -> Population:
    """A 10% outcome, with two strong counts as its surrogates."""
    rng, size = np.random.default_rng(0), 100_000
    rows = pd.DataFrame(rng.normal(size=(size, 8)), columns=list("abcdefgh"))
    rows["y"] = rng.binomial(1, special.expit(-2.6 + rows @ [0.8, -0.5, 0.4, 0.3, 0, 0, 0, 0]))
    rows["codes"] = np.log1p(rng.poisson(0.3 + 3 * rows["y"]))
    rows["notes"] = np.log1p(rng.poisson(0.8 + 3 * rows["y"]))
    return Population(rows, "y ~ . | codes + notes")


@dataclass(frozen=True)
class Paper:
    """One of the paper's settings, at full size."""

    setting: tuple[str, str, str] = ("I", "dense", "strong")
    family = "binomial"

    @property
    def beta(self) -> pd.Series:
        return sas.simulate(*self.setting, n_labeled=1, n_total=1).beta

    def fit(self, seed: int, **options: Any) -> sas.SASResult:
        data = sas.simulate(*self.setting, random_state=seed)
        return sas.fit(data.formula, data.labeled, data.unlabeled, random_state=seed, **options)

    def patients(self, count: int = 500) -> tuple[pd.DataFrame, Any]:
        data = sas.simulate(*self.setting, n_labeled=count, n_total=count, random_state=10**6)
        return data.labeled, (
            self.beta.iloc[0] + data.labeled[self.beta.index[1:]] @ self.beta.iloc[1:]
        ).to_numpy()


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
