# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Comparing two treatments
#
# *Does a new drug prevent more strokes than the old one?*
#
# We simulate 8,000 patients, so that we know the answer: the new drug's hazard
# ratio is 0.7. Doctors prefer it for older patients, for those with diabetes and
# for smokers, who all have more strokes. The records give age and diabetes. Only
# the charts say for sure who smoked, and who had a stroke.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import sas_glm as sas

rng, n = np.random.default_rng(1), 8000
age = rng.normal(65, 10, n)
diabetes, smoker = rng.binomial(1, 0.3, (2, n))
frailty = 0.04 * (age - 65) + 0.5 * diabetes + 1.0 * smoker
drug = rng.binomial(1, expit(1.2 * frailty - 0.5))
untreated_rate = 0.04 * np.exp(frailty)
onset = rng.exponential(1 / (untreated_rate * 0.7**drug))
followed = rng.uniform(1, 10, n)

# The code finds most strokes, some months late, and is sometimes false.
delay = np.where(rng.random(n) < 0.9, rng.exponential(0.2, n), np.inf)
first_code = np.minimum(onset + delay, rng.exponential(200, n))
cohort = pd.DataFrame({"patient_id": range(n), "drug": drug, "age": age})
cohort["diabetes"] = diabetes
cohort["followed"] = followed
cohort["coded"] = 1 * (first_code < followed)
cohort["years_to_code"] = np.minimum(first_code, followed)
cohort["coded_smoker"] = smoker ^ (rng.random(n) < 0.08)

in_the_charts = cohort[["patient_id"]].assign(
    years=np.minimum(onset, followed),
    stroke=1 * (onset < followed),
    smoker=smoker,
)

# %% [markdown]
# ## The weights, and the draw
#
# A propensity score is each patient's chance of getting the new drug. We start
# with one that uses the records alone, so it is an ordinary regression on
# everyone. Weighting by its inverse makes each arm resemble the whole cohort.

# %%
score = smf.logit("drug ~ age + diabetes", cohort).fit(disp=False).predict()
cohort["iptw"] = np.where(cohort["drug"], 1 / score, 1 / (1 - score))

wave = sas.draw_labels(cohort, {1: 300, 0: 500}, by="coded")
sheet = in_the_charts[
    in_the_charts["patient_id"].isin(wave.selected["patient_id"])
]

# %% [markdown]
# The reviewers' sheet comes back by a merge on the ID, because its rows may have
# been sorted in the meantime.

# %%
labeled = wave.selected.merge(
    sheet, on="patient_id", how="left", validate="1:1"
)
tables = labeled, wave.unlabeled
design = {"label_prob": "label_prob", "weights": "iptw"}

# %% [markdown]
# ## A first table
#
# `sas.mean` describes each arm. It needs the charts only for smoking. The weights
# balance age and diabetes, but more of the patients on the new drug still smoke.


# %%
def by_arm(weights):
    known = {
        arm: np.average(
            rows[["age", "diabetes"]], 0, rows[weights] if weights else None
        )
        for arm, rows in cohort.groupby("drug")
    }
    table = pd.DataFrame(known, index=["age", "diabetes"])
    smokers = sas.mean(
        "smoker ~ drug | coded_smoker",
        *tables,
        label_prob="label_prob",
        weights=weights,
    )
    table.loc["smoker"] = smokers["estimate"].drop("All").to_numpy()
    return table.set_axis(["Old drug", "New drug"], axis=1)


pd.concat({"Crude": by_arm(None), "Weighted": by_arm("iptw")}, axis=1).round(2)

# %% [markdown]
# ## Curves and rates
#
# The surrogates say whether a code came and when, and how long the patient was
# followed. With the propensity weights, the curves are adjusted for age and
# diabetes.

# %% alt="The weighted cumulative incidence of stroke in each arm"
dated = "coded + years_to_code + followed"
formula = f"Surv(years, stroke) ~ drug | {dated} + age + diabetes"
curves = sas.incidence(formula, *tables, times=[1, 3, 5], **design)
curves.plot()
plt.show()

# %%
curves.rates.round(3)

# %%
curves.differences.round(3)

# %% [markdown]
# ## The hazard ratio
#
# The same formula and weights give the weighted Cox model. Without the weights it
# is the crude one. Smoking is a confounder that only the chart gives, so the
# last fit names it in `reviewed`, and adjusts for it in the model.

# %%
cox = {"family": "cox", "label_prob": "label_prob", "n_repeats": 10}
adjusted = "drug + I(age / 10) + diabetes + smoker"
fits = {
    "Crude": sas.fit(formula, *tables, **cox),
    "Weighted": sas.fit(formula, *tables, weights="iptw", **cox),
    "Adjusted, with smoking": sas.fit(
        f"Surv(years, stroke) ~ {adjusted} | {dated} + coded_smoker",
        *tables,
        reviewed=["years", "stroke", "smoker"],
        **cox,
    ),
}
labels = {"drug": "New drug"}
sas.regression_table(fits, exponentiate=True, terms=["drug"], labels=labels)

# %% [markdown]
# The crude ratio makes the new drug look no better, because it goes to sicker
# patients. The weights remove some of that bias, and smoking explains more.
#
# ## A propensity score with smoking in it
#
# No one can fit this score on everyone, since most patients' smoking is unknown.
# So we write the analysis that we would run if every chart had been read, and
# give it to `sas.estimate`. Every step uses the `weights` that it is given.


# %%
def risk_by(years, rows, weights):
    """One less the weighted Kaplan–Meier estimate."""
    leaving = weights.groupby(rows.years).sum()
    events = (weights * rows.stroke).groupby(rows.years).sum()
    at_risk = leaving.sum() - leaving.cumsum() + leaving
    return 1 - (1 - events / at_risk).loc[:years].prod()


def five_year_risks(rows, weights):
    x = sm.add_constant(rows[["age", "diabetes", "smoker"]])
    model = sm.GLM(rows.drug, x, sm.families.Binomial(), var_weights=weights)
    score = model.fit().predict()
    new = risk_by(5, rows, weights * rows.drug / score)
    old = risk_by(5, rows, weights * (1 - rows.drug) / (1 - score))
    return {"old drug": old, "new drug": new, "difference": new - old}


known = f"drug + age + diabetes + coded_smoker + {dated}"
found = sas.estimate(
    five_year_risks,
    f"Surv(years, stroke) + smoker ~ {known}",
    *tables,
    label_prob="label_prob",
)
old, new = (1 - np.exp(-5 * untreated_rate * k).mean() for k in (1, 0.7))
found.tidy().assign(truth=[old, new, new - old]).round(3)

# %% [markdown]
# ## Subgroups
#
# An interaction gives the hazard ratio in each subgroup, and its own row tests
# whether they differ. Here the drug truly works alike with and without diabetes,
# so the gap between the two is chance.

# %%
res = sas.fit(
    "Surv(years, stroke) ~ drug * diabetes + I(age / 10) + smoker"
    f" | {dated} + coded_smoker",
    *tables,
    reviewed=["years", "stroke", "smoker"],
    **cox,
)
sums = {
    "No diabetes": "drug",
    "Diabetes": "drug + drug:diabetes",
    "Their ratio": "drug:diabetes",
}
tests = res.t_test(list(sums.values())).summary_frame()
ratios = np.exp(tests[["coef", "Conf. Int. Low", "Conf. Int. Upp."]])
ratios.columns = ["Hazard ratio", "Lower", "Upper"]
ratios.assign(p=tests["P>|z|"]).set_axis(list(sums)).round(2)

# %% [markdown]
# ## Are the hazards proportional?
#
# We split the follow-up at three years, and compare the arms' weighted rates in
# each period. If the two rate ratios differ, one hazard ratio hides that, and the
# curves are the better summary.


# %%
def by_period(rows, weights):
    early = rows.years <= 3
    periods = {
        "early": (rows.stroke * early, rows.years.clip(upper=3)),
        "late": (rows.stroke * ~early, (rows.years - 3).clip(lower=0)),
    }
    arms = weights * rows.drug, weights * (1 - rows.drug)
    found = {}
    for name, (events, years) in periods.items():
        new, old = (arm @ events / (arm @ years) for arm in arms)
        found[name] = np.log(new / old)
    return found | {"late over early": found["late"] - found["early"]}


periods = sas.estimate(
    by_period, f"Surv(years, stroke) ~ {known}", *tables, **design
)
periods.tidy(exponentiate=True).round(2)

# %% [markdown]
# The last row's interval holds 1, as it should here. But it is wide, so such a
# test can miss a real change. Look at the curves too.
#
# ## Sentences for the methods
#
# Add these to [the paragraph for a chart review](chart_review.py).
#
# > Strokes, their dates and smoking were known only for the reviewed patients.
# > They were imputed for the others from the records, and each estimate was
# > corrected with the reviewed charts. Hazard ratios are from Cox models with
# > Breslow's ties and robust standard errors. Five-year risks were weighted by
# > the inverse of a propensity score on age, diabetes and smoking, which was
# > fitted again in each of 200 replicates. These are extensions of the published
# > method, and rest on the package's own simulations.
#
# [The page on comparing treatments](../docs/comparing.md) says what each step
# assumes.
