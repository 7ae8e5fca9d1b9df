"""A reviewed number is right under any transform, and is completed with values it can have."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import sas_glm as sas
from sas_glm._design.completions import fitting
from sas_glm._design.completions.scales import ReviewedNumber, Scale

from ..helpers import notes, quietly
from .cohorts import review


@pytest.fixture(scope="module")
def rows():
    rng, size = np.random.default_rng(0), 4000
    level, age = rng.normal(0, 1.2, size), rng.normal(size=size)
    noisy = level + rng.normal(0, 0.5, size)
    return pd.DataFrame(
        {
            "age": age,
            "noisy": noisy,
            "y": 0.5 * level + 0.5 * age + rng.normal(size=size),
            "crp": np.exp(level),
            "share": 1 / (1 + np.exp(-2 * level)),
            "nodes": rng.poisson(np.exp(level)),
            "dose": np.array([0, 2.5, 5, 10, 20, 40, 80])[np.clip(level + 3, 0, 6).astype(int)],
            "score": np.clip(np.round(5 + 3 * level), 0, 10),
            "weight": (80 + 12 * level).round(1),
        }
    )


def fit(formula, rows, column, **options):
    return sas.fit(formula, *review(rows, column), reviewed=column, family="gaussian", **options)


@pytest.fixture
def imputers(monkeypatch):
    """Each fit's imputers as they were fitted, with all their values."""
    made, real = [], fitting.Imputer
    monkeypatch.setattr(fitting, "Imputer", lambda *parts: made.append(real(*parts)) or made[-1])
    return made


@pytest.mark.parametrize(
    ("terms", "column"),
    [
        ("np.log(crp)", "crp"),
        ("I(-np.log10(crp))", "crp"),
        ("np.log(crp) * age", "crp"),
        ("np.log(crp) + I(np.log(crp) ** 2)", "crp"),
        ("np.log(share / (1 - share))", "share"),
        ("np.log1p(nodes)", "nodes"),
        ("np.minimum(nodes, 4)", "nodes"),
    ],
)
def test_a_skewed_number_is_right_and_beats_the_labels(rows, terms, column):
    formula = f"y ~ age + {terms}"
    res = fit(f"{formula} | noisy", rows, column)
    whole, alone = (smf.ols(formula, part).fit(cov_type="HC0") for part in (rows, rows[:500]))
    np.testing.assert_array_less(abs(res.params.to_numpy() - whole.params), 3 * res.bse)
    np.testing.assert_array_less(res.bse, alone.bse.to_numpy())
    assert res.bse.iloc[2] < 0.8 * alone.bse.iloc[2]


@pytest.mark.parametrize("term", ["crp", "I(crp / 10)", "np.sqrt(crp)", "I(-crp)"])
def test_a_perfect_stand_in_finds_the_values_beyond_the_labeled_ones(rows, term):
    """The labeled rows have the mildest tail here, and the rows beyond it decide the slope."""
    rows = rows.assign(y=rows["y"] + 0.2 * rows["crp"], copy=rows["crp"])
    rows = rows.sort_values("crp", key=lambda crp: crp > 15, kind="stable")
    res = fit(f"y ~ age + {term} | {term.replace('crp', 'copy')}", rows, "crp")
    whole = smf.ols(f"y ~ age + {term}", rows).fit(cov_type="HC0")
    np.testing.assert_array_less(abs(res.params.to_numpy() - whole.params), 0.3 * whole.bse)


@pytest.mark.parametrize(
    ("column", "is_possible"),
    [
        ("crp", lambda values: values > 0),
        ("share", lambda values: (values > 0) & (values < 1)),
        ("nodes", lambda values: (values >= 0) & (values % 1 == 0)),
        ("dose", lambda values: np.isin(values, [0, 2.5, 5, 10, 20, 40, 80])),
        ("score", lambda values: np.isin(values, range(11))),
        ("weight", lambda values: (values > 0) & (values == values.round(1))),
    ],
)
def test_a_completion_is_a_value_that_the_column_can_have(rows, imputers, column, is_possible):
    fit(f"y ~ age + {column} | noisy", rows, column)
    (imputer,) = imputers
    assert is_possible(imputer.scale.nearest(np.linspace(-1000, 1000, 100_000))).all()


def test_a_ceiling_is_not_passed(rows, imputers):
    fit(
        "y ~ crp | noisy",
        rows.assign(crp=rows["crp"].clip(upper=rows["crp"][:500].nlargest(3).min())),
        "crp",
    )
    assert imputers[0].scale.values.max() == rows["crp"][:500].nlargest(3).min()


def test_a_count_as_a_factor_has_only_its_own_levels(rows):
    formula = "y ~ C(np.minimum(nodes, 4))"
    res, whole = fit(f"{formula} | noisy", rows, "nodes"), smf.ols(formula, rows).fit()
    np.testing.assert_array_less(abs(res.params.to_numpy() - whole.params), 3 * res.bse)


def test_a_term_may_bound_the_number_by_another_column(rows):
    rows = rows.assign(dbp=80 + 20 * rows["age"], sbp=lambda rows: rows["dbp"] + rows["weight"])
    formula = "y ~ np.log(sbp - dbp) + age"
    res, whole = fit(f"{formula} | noisy", rows, "sbp"), smf.ols(formula, rows).fit()
    np.testing.assert_array_less(abs(res.params.to_numpy() - whole.params), 3 * res.bse)


def test_a_spline_is_imputed_on_normal_scores_that_allow_for_the_chances(rows, imputers):
    chance = np.where(rows["noisy"] > 0, 0.2, 0.05)
    read = np.random.default_rng(1).random(len(rows)) < chance
    table = rows.assign(crp=rows["crp"].where(read), chance=chance)
    options = {"reviewed": "crp", "family": "gaussian", "label_prob": "chance"}
    sas.fit("y ~ bs(crp, df=4) | noisy", table, **options)
    ordered = table[read].sort_values("crp")
    share = 1 / ordered["chance"] / np.sum(1 / ordered["chance"])
    expected = stats.norm.ppf(share.cumsum() - share / 2)
    np.testing.assert_allclose(imputers[0].scale.score(ordered["crp"]), expected, atol=1e-9)


def test_a_skewed_stand_in_does_not_make_the_logs_too_widely_spread(rows, imputers):
    """On its own scale, many of the column's completions would be near zero."""
    fit("y ~ np.log(crp) | np.exp(noisy)", rows, "crp")
    np.testing.assert_allclose(imputers[0].scale.scores, np.log(imputers[0].scale.values))


def test_the_accuracy_is_on_the_scale_of_the_term(rows):
    shown = notes(fit("y ~ np.log(crp) | noisy", rows, "crp")).partition("R-squared ")[2][:5]
    best = smf.ols("np.log(crp) ~ noisy + y", rows[:500]).fit().rsquared
    assert float(shown) == pytest.approx(best, abs=0.01)


def test_a_correction_that_is_capped_by_much_draws_a_warning(rows, monkeypatch):
    """On its own scale, the column's lowest completions have logs that are far too low."""
    scales = ReviewedNumber.scales
    monkeypatch.setattr(ReviewedNumber, "scales", lambda number: scales(number)[:1])
    formula = "y ~ age + np.log(crp) | noisy"
    with pytest.warns(sas.SASWarning) as caught:
        capped = fit(formula, rows, "crp")
    (message,) = (str(w.message) for w in caught if "had to be capped" in str(w.message))
    said = float(message.partition("biased, by ")[2].split()[0])
    monkeypatch.setattr("sas_glm._estimator.completed.driver._LEAST_CURVATURE", 0.99)
    uncapped = quietly(fit, formula, rows, "crp")
    held_back = np.max(abs(uncapped.params - capped.params) / capped.bse)
    assert 1 < said <= held_back


def test_the_nearest_score_decides_the_value():
    scale = Scale(values=np.array([10.0, 1, 0.1]), scores=np.array([-1.0, 0, 4]))
    assert scale.nearest(np.array([-9, -0.6, -0.4, 1.9, 2.1])).tolist() == [10, 10, 1, 1, 0.1]


def test_a_file_holds_few_of_the_values_and_plans_as_the_fit_does(rows):
    res, frames = fit("y ~ np.log(crp) | noisy", rows, "crp"), review(rows, "crp")
    res.save(file := io.BytesIO())
    again = sas.load(io.BytesIO(file.getvalue()))
    assert len(again._record.completion.imputers[0].scale.values) == 100
    assert again.select_labels(*frames, 50).selected.equals(res.select_labels(*frames, 50).selected)


def test_a_file_of_format_4_plans_as_its_release_did():
    """Its pack-years have a completion for zero, and four on their own scale."""
    res, n = sas.load(Path(__file__).parents[1] / "data" / "version_4.sasglm"), np.arange(3000)
    table = pd.DataFrame({"age": np.sin(n), "coded": n % 2, "staged": n % 3, "y": 1 * (n % 5 == 0)})
    read = pd.DataFrame({"packs": n % 2 * 20, "stage": np.array(["early", "mid", "late"])[n % 3]})
    wave = res.select_labels(table.join(read[:600]).assign(chance=0.2), 50)
    np.testing.assert_allclose(
        wave.expected["se"], [0.083915, 0.004304, 0.147307, 0.164937, 0.044564], rtol=1e-4
    )


@pytest.fixture
def wide():
    """Fifty completions of 20 columns take about 10 kB a row."""
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 20))).add_prefix("x")
    return rows.assign(x1=1 * (rows["x1"] > 0))


def fit_fifty(rows, labels, **options):
    reviewed = ["x1", "x2", "x3"]
    options |= {"lambda_risk": 0.01, "lambda_imputation": 0.01, "family": "gaussian"}
    return sas.fit("x0 ~ .", *review(rows, reviewed, labels), reviewed=reviewed, **options)


def test_streamed_completions_take_the_memory_of_one_chunk(wide, monkeypatch):
    monkeypatch.setattr("sas_glm._design.limits.memory_limit", lambda: 15e6)
    with pytest.raises(sas.SASError, match=r"make 50 rows of each, or pass cache=False"):
        fit_fifty(wide, 200, cache=True)
    assert fit_fifty(wide, 200, cache=False).nobs == 3000


def test_the_labeled_rows_completions_cannot_be_streamed(wide, monkeypatch):
    monkeypatch.setattr("sas_glm._design.limits.memory_limit", lambda: 40e6)
    with pytest.raises(sas.SASError, match=r"make 50 rows of each\.$"):
        fit_fifty(wide, 2900)
