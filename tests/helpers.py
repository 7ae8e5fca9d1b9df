"""Small data sets, and comparisons of fits."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import sas_glm as sas

from .reference import Reference

NUMERIC = "y ~ a + b + c | s + t"
MIXED = "y ~ a + b + c + site + flag | s + t"
FIXED = {"lambda_imputation": 0.02, "lambda_risk": 0.004}


def cohort(family="binomial", n=200, total=1200, seed=0):
    """Labeled and unlabeled frames, with numbers, a factor, a flag and a fold column."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "a": rng.normal(50, 10, total),
            "b": rng.normal(size=total),
            "c": rng.integers(0, 5, total).astype(float),
            "site": rng.choice(["east", "north", "west"], total).astype(object),
            "flag": rng.integers(0, 2, total).astype(float),
            "t": rng.normal(size=total),
            "fold": rng.permutation(total) % 4,
        }
    )
    eta = 0.05 * (rows["a"] - 50) - 0.5 * rows["b"] + 0.3 * (rows["site"] == "west") - 0.3
    if family == "gaussian":
        rows["y"] = rng.normal(20 + 3 * eta)
    elif family == "poisson":
        rows["y"] = rng.poisson(np.exp(eta))
    else:
        rows["y"] = rng.binomial(1, special.expit(eta))
    rows["s"] = rows["y"] / rows["y"].std() + rng.normal(size=total)
    return rows[:n].copy(), rows[n:].drop(columns="y")


def panel(family="binomial", whole=True, n=240, total=1200):
    """`cohort` with weights, follow-up and patients, who are labeled `whole` or by the visit."""
    rows, rng = cohort(family, total, total)[0], np.random.default_rng(1)
    sizes = np.resize([1, 2, 3, 6], total // 3)
    rows["patient"] = np.repeat(np.arange(len(sizes)), sizes)
    rows["fold"], rows["years"] = (
        rng.permutation(len(sizes))[rows["patient"]] % 4,
        rng.uniform(0.5, 2, total),
    )
    rows["weight"] = rng.uniform(1, 4, total)
    shared = rng.normal(size=len(sizes))[rows["patient"]]
    rows["b"], rows["s"] = rows["b"] + shared / 2, rows["s"] + shared / 2
    chosen = np.arange(total) < n if whole else rng.permutation(total) < n
    return rows[chosen].copy(), rows[~chosen].drop(columns="y")


def coded(columns=60, n=300, total=3000):
    """Frames for "y ~ . | s", in which most columns are rare codes."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((total, columns)) < 0.06, dtype=float).add_prefix("code")
    rows.insert(3, "age", rng.normal(50, 10, total))
    rows["y"] = rng.binomial(
        1, special.expit(0.05 * (rows["age"] - 50) + rows["code0"] - rows["code1"])
    )
    rows["s"] = rows["y"] + rng.normal(0, 0.5, total)
    return rows[:n].copy(), rows[n:].drop(columns="y")


def reference_for(labeled, unlabeled, family, lambdas, **options):
    """The line-by-line estimator for `NUMERIC`, on the frames' own folds."""
    rows = pd.concat([labeled, unlabeled])
    x, s = rows[["a", "b", "c"]].to_numpy(), rows[["s", "t"]].to_numpy()
    y = labeled["y"].to_numpy(dtype=float)
    return Reference(family, y, x, s, rows["fold"].to_numpy(), lambdas, **options)


def assert_matches(res, reference):
    """Estimates and standard errors agree to 0.001 standard errors."""
    estimate, se = np.transpose([reference.infer(x) for x in np.eye(len(res.params))])
    np.testing.assert_array_less(abs(res.params - estimate) / se, 1e-3)
    np.testing.assert_array_less(abs(res.bse - se) / se, 1e-3)


def assert_same(res, expected, names=True):
    """Two fits give the same numbers, up to rounding."""
    if names:
        assert list(res.params.index) == list(expected.params.index)
    np.testing.assert_allclose(res.tidy(), expected.tidy(), rtol=1e-6, atol=1e-8)


def quietly(function, *arguments, **options):
    """Call `function` where its warnings are beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sas.SASWarning)
        return function(*arguments, **options)


def summary_value(res, label):
    """The text after a label in the summary's header."""
    cells = [cell.strip() for row in res.summary().tables[0].data for cell in row]
    return cells[cells.index(label) + 1]


def notes(res):
    """The summary as one line, so that phrases can be found across its line breaks."""
    return " ".join(str(res.summary()).split())
