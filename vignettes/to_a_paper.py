# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From a risk model to a paper
#
# *How good is the model, for whom, and what does it say about a risk factor?*
#
# As before, we hide the blood test on all but 500 patients. Risks are the point here, so
# we use the guided imputer, which makes them more accurate.

# %%
import matplotlib.pyplot as plt

import sas_glm as sas

covariates = ["age", "sex", "bmi", "systolic_bp", "hdl"]
surrogates = "told_diabetes + takes_pills + takes_insulin"
patients = sas.datasets.load_nhanes().dropna(subset=covariates + surrogates.split(" + "))
labeled = patients.sample(500, random_state=0)
unlabeled = patients.drop(index=labeled.index, columns="high_hba1c")

risk_model = "cr(age, df=3, constraints='center') + sex + bmi + systolic_bp + hdl"
res = sas.fit(f"high_hba1c ~ {risk_model} | {surrogates}", labeled, unlabeled, imputer="guided")

# %% [markdown]
# ## Accuracy
#
# `evaluate` scores every patient with a fit that did not see them, and uses the
# surrogates where the label is missing. Here we can also check it against the hidden labels.

# %%
found = res.evaluate()
patients["risk"] = res.predict(patients)
answer = sas.evaluate("high_hba1c ~ risk", patients).metrics["estimate"]
print(found.metrics.assign(all_labels=answer).round(3))

# %% alt="An ROC curve with its band, and event rates by fifth of risk with their intervals"
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 4.2), layout="constrained")
found.plot_roc(ax=left)
found.plot_calibration(ax=right)
plt.show()

# %% [markdown]
# A calibrated model has an intercept of zero and a slope of one, and its groups lie on the
# diagonal.
#
# ## Would it help?
#
# Suppose that patients above some risk are offered the blood test. Net benefit counts the
# cases found, less the needless tests, weighted by what the threshold says one is worth.

# %%
print(found.at_thresholds([0.1, 0.2]).round(3))

# %% alt="Net benefit against the threshold, for the model, for testing everyone and for no one"
found.plot_net_benefit()
plt.show()

# %% [markdown]
# ## For whom?
#
# `sas.evaluate` takes any score, and can split it by a column. The score must not have seen
# the labels that judge it, so suppose that a second study reviews 600 other charts.

# %%
others = patients.drop(index=labeled.index)
reviewed = others.sample(600, random_state=1)
rest = others.drop(index=reviewed.index, columns="high_hba1c")
by_sex = sas.evaluate(f"high_hba1c ~ risk | {surrogates}", reviewed, rest, by="sex")
print(by_sex.metrics.drop(index="brier", level="metric").round(3))

# %% [markdown]
# ## A risk difference
#
# An odds ratio is hard to act on. A standardised risk sets one column to the same value on
# everyone, and averages. These are associations given the other covariates, not effects.

# %%
print(res.avg_predictions(patients, at={"bmi": [25, 35]}).round(3), end="\n\n")
for comparison in ("difference", "ratio"):
    print(res.avg_comparisons(patients, "bmi", (25, 35), comparison).round(3), end="\n\n")

# %% [markdown]
# The same works through the spline, whose coefficients say little on their own.

# %% alt="The standardised risk against age, with its band"
res.plot_predictions(patients, "age")
plt.show()
