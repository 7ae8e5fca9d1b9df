"""A cohort with follow-up, a dated code and a stand-in, and Cox fits that are not ours."""

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

import sas_glm as sas

NAMES = ["drug", "age"]
MODEL = "Surv(time, event) ~ drug + age"
SURROGATES = {
    "outcome": "coded + to_code + followed",
    "covariate": "stand_in",
    "both": "coded + to_code + followed + stand_in",
}
REVIEWED = {"outcome": ["time", "event"], "covariate": ["drug"], "both": ["time", "event", "drug"]}


def cohort(size=1500, labels=300, effect=0.7, seed=0):
    """Every row has every column. `read` marks a review that favours coded rows, with `chance`."""
    rng = np.random.default_rng(seed)
    age, followed = rng.normal(60, 10, size), rng.uniform(1, 10, size)
    drug = 1.0 * (rng.random(size) < 0.2 + 0.2 * (age > 60))
    onset = rng.exponential(12 * np.exp(-effect * drug - 0.04 * (age - 60)))
    time, event = np.minimum(onset, followed), 1 * (onset < followed)
    coded = rng.random(size) < np.where(event, 0.6 + 0.3 * drug, 0.05)
    chance = (1 + coded) * labels / size / 1.29
    columns = {
        "coded": 1 * coded,
        "to_code": np.where(coded, time * rng.uniform(0.8, 1, size), followed),
        "stand_in": np.where(rng.random(size) < 0.15, 1 - drug, drug),
        "patient": np.arange(size) // 2,
        "weight": rng.integers(1, 4, size),
        "read": rng.random(size) < chance,
    }
    known = {"time": time, "event": event, "drug": drug, "age": age, "followed": followed}
    return pd.DataFrame(known | columns | {"chance": chance})


def frames(rows, kind="outcome"):
    return rows[rows["read"]], rows[~rows["read"]].drop(columns=REVIEWED[kind])


def fit(rows, kind="outcome", model=MODEL, **keywords):
    keywords = {"label_prob": "chance", "lambda_imputation": 0.005} | keywords
    formula = f"{model} | {SURROGATES[kind]}"
    return sas.fit(formula, *frames(rows, kind), family="cox", reviewed=REVIEWED[kind], **keywords)


def phreg(rows, **keywords):
    model = PHReg(rows["time"], rows[NAMES], rows["event"].to_numpy(), ties="breslow", **keywords)
    return model.fit()


def by_definition(rows, coef, weight):
    """Each row's score residual, and the information, from each event's risk set in turn."""
    x, time = rows[NAMES].to_numpy(), rows["time"].to_numpy()
    ratio, scores, information = np.exp(x @ coef), np.zeros(x.shape), 0
    for i in np.flatnonzero(rows["event"]):
        share = ratio * (time >= time[i]) / (weight @ (ratio * (time >= time[i])))
        centred = x - (weight * share) @ x
        scores[i] += centred[i]
        scores -= weight[i] * share[:, None] * centred
        information += weight[i] * (centred.T * (weight * share)) @ centred
    return scores, information
