"""Multiple testing, imputers and repeats."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier

import sas_glm as sas

from .. import populations
from ..populations import Population
from ..runner import Z, arguments, mean_with_error, publish, rms, run

PAGE = Path(__file__).with_suffix(".md")
show = partial(publish, PAGE)

BOOSTING = HistGradientBoostingClassifier(max_iter=30, max_depth=2, learning_rate=0.2, max_bins=32)
IMPUTERS = {"lasso": "lasso", "relaxed": "relaxed", "boosting": BOOSTING}


def null_draw(seed: int) -> dict[str, Any]:
    """Twenty covariates with correlation 0.7 and a five-level factor, none of which matters."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.7) * rng.normal(size=(5000, 1)) + np.sqrt(0.3) * rng.normal(size=(5000, 20))
    rows = pd.DataFrame(x).add_prefix("x")
    rows["site"], rows["y"] = rng.choice(list("abcde"), 5000), rng.binomial(1, 0.3, 5000)
    rows["s"] = rows["y"] + 0.5 * rng.normal(size=5000)
    res = sas.fit("y ~ . | s", rows[:500], rows[500:], random_state=seed)
    slopes = list(res.params.index[1:])
    smallest = {
        method: res.tidy(adjust=method, terms=slopes)["pvalue_adjusted"].min()
        for method in ("holm", "fdr_bh", "max-z")
    }
    return {
        "No adjustment": res.pvalues[slopes].min(),
        **{f"`{method}`": value for method, value in smallest.items()},
        "Wald, the factor": res.wald_test_terms(skip_single=True).pvalues[0],
        "Wald, all 24": float(res.wald_test(np.eye(25)[1:]).pvalue),
    }


def testing(count: int, only: str) -> None:
    if draws := run("null", null_draw, 3 * count, only):
        del draws["warnings"]
        show("null", list(draws), [[mean_with_error(p < 0.05) for p in draws.values()]])


def imputer_draw(population: Population | None, imputer: Any, seed: int) -> dict[str, Any]:
    if population is not None:
        return population.score(population.fit(seed, 500, 5_000, imputer=imputer))
    data = sas.simulate(random_state=seed)
    res = sas.fit(data.formula, data.labeled, data.unlabeled, imputer=imputer, random_state=seed)
    return {
        "z": (res.params - data.beta) / res.bse,
        "slopes": (res.params - data.beta).iloc[1:],
        "penalized": (res.params_penalized - data.beta).iloc[1:],
        "se": res.bse.iloc[1:],
    }


def imputers(count: int, only: str) -> None:
    rows = []
    for label, population, draws_wanted in (
        ("NHANES diabetes", populations.diabetes(), count // 2),
        ("Nonlinear surrogate", populations.nonlinear(), count // 2),
        ("Paper: I, dense, strong", None, count // 10),
    ):
        for name, imputer in IMPUTERS.items():
            if draws := run(
                f"imputer {label} {name}",
                partial(imputer_draw, population, imputer),
                draws_wanted,
                only,
            ):
                errors = [f"{rms(draws[key]):.4f}" for key in ("penalized", "slopes")]
                coverage = mean_with_error(abs(draws["z"]) < Z)
                rows.append(
                    [label, name, len(draws["z"]), *errors, f"{draws['se'].mean():.4f}", coverage]
                )
    show(
        "imputers",
        ["Data", "Imputer", "Draws", "Error of β̂", "Debiased error", "Mean SE", "Coverage"],
        rows,
    )


def repeats_draw(n_repeats: int, seed: int) -> dict[str, Any]:
    population = populations.diabetes()
    res = sas.fit(
        population.formula, *population.draw(0, 500), n_repeats=n_repeats, random_state=seed
    )
    return {"z": res.tvalues, "se": res.bse / population.glm(population.rows).bse}


def repeats(count: int, only: str) -> None:
    rows, first = [], None
    for n_repeats in (1, 10):
        if draws := run(
            f"repeats {n_repeats}", partial(repeats_draw, n_repeats), count // 10, only
        ):
            spread, first = draws["z"].std(axis=0, ddof=1), first or draws["se"].mean()
            rows.append(
                [
                    n_repeats,
                    np.median(spread),
                    spread.max(),
                    np.ptp(draws["z"], axis=0).max(),
                    draws["se"].mean() / first,
                ]
            )
    show(
        "repeats",
        ["`n_repeats`", "Median SD of z", "Largest SD of z", "Largest range of z", "Relative SE"],
        rows,
    )


def main() -> None:
    args = arguments(__doc__, draws=200).parse_args()
    for study in (testing, repeats, imputers):
        study(args.draws, args.only)


if __name__ == "__main__":
    main()
