"""A cohort with a code, and reviews of it that favour the coded patients."""

import numpy as np
import pandas as pd
from scipy import special

FORMULA = "y ~ age + group | coded"


def coded_cohort(size=4000, sensitivity=(0.7, 0.7), seed=0, level=-1.6):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": 1000 + np.arange(size), "age": rng.normal(size=size)})
    rows["group"] = 1 * (rng.random(size) < 0.3)
    y = rng.random(size) < special.expit(level + 0.6 * rows["age"] + 0.5 * rows["group"])
    chance = np.where(y, np.take(sensitivity, rows["group"]), 0.04)
    return rows.assign(y=1.0 * y, coded=1 * (rng.random(size) < chance))


def stratified(rows, coded=200, uncoded=300):
    """The charts that are drawn, and the other rows, with everyone's `chance`."""
    wanted = rows["coded"].map({1: coded, 0: uncoded})
    rows = rows.assign(chance=wanted / rows.groupby("coded")["id"].transform("size"))
    drawn = rows.groupby("coded").cumcount() < wanted
    return rows[drawn], rows[~drawn].drop(columns="y")


def losing(drawn, coded=0.4, uncoded=0.1):
    """The sheet, with no outcome for these shares of the charts."""
    place = drawn.groupby("coded").cumcount() / drawn.groupby("coded")["id"].transform("size")
    return drawn.assign(y=drawn["y"].mask(place < np.where(drawn["coded"], coded, uncoded) - 1e-9))


def by_hand(sheet, rest):
    """One table, whose chances are each stratum's share of charts that were read."""
    table = pd.concat([sheet, rest])
    return table.assign(chance=table["y"].notna().groupby(table["coded"]).transform("mean"))


def followed(size=3000, seed=0):
    """`end` says how each patient's follow-up ended."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(size), "age": rng.normal(size=size)})
    onset, death, loss = rng.exponential([[12], [20], [9]], (3, size))
    ends = np.array([loss, onset / np.exp(0.5 * rows["age"].to_numpy()), death])
    rows["years"], rows["status"] = ends.min(axis=0), ends.argmin(axis=0)
    rows["end"] = rows["status"].map({0: "censored", 1: "relapse", 2: "death"})
    rows["coded"] = 1 * (rng.random(size) < np.where(rows["status"] == 1, 0.9, 0.05))
    return rows.assign(site=rng.choice(["a", "b"], size), seen=np.minimum(loss, 5))
