# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Designing a chart review
#
# *How many more charts should we review, and which?*
#
# Suppose that a pilot has reviewed 300 charts at random. Age is in decades and BMI in
# steps of five, so that the coefficients are of a useful size.

# %%
import textwrap
import warnings

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.formula.api as smf

import sas_glm as sas

patients = sas.datasets.load_nhanes().dropna(subset=["bmi", "told_diabetes", "takes_insulin"])
patients = patients.assign(age10=patients["age"] / 10, bmi5=patients["bmi"] / 5)
risk_model = "high_hba1c ~ age10 + sex + bmi5"
formula = f"{risk_model} | told_diabetes + takes_pills + takes_insulin"

pilot = patients.sample(300, random_state=0)
res = sas.fit(formula, pilot, patients.drop(pilot.index))

# %% [markdown]
# ## How many?
#
# `plan_labels` extrapolates the pilot's standard errors, with and without the surrogates.

# %%
plan = res.plan_labels([300, 450, 600, 900, 1200, 2400, res.nobs], terms="bmi5").loc["bmi5"]
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(plan["se"], "o-", color="#0072B2", label="SAS")
ax.plot(plan["se_supervised"], "s--", color="#D55E00", label="Labels only")
ax.set(xlabel="Charts reviewed", ylabel="Standard error for bmi5", ylim=0)
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# The curves meet when every chart has been reviewed, and nothing can go below that
# point. To plan for a width, ask for it. A width of 0.25 in log odds puts an odds ratio
# within about 13% either way.

# %%
with warnings.catch_warnings(record=True) as caught:
    needed = res.plan_labels(width=0.25, terms=["age10", "bmi5", "sex"])
print(needed.round(2).to_string(), end="\n\n")
print(textwrap.fill(str(caught[0].message), 90))

with_them, without = needed.loc["bmi5", ["n_labeled", "n_labeled_supervised"]]
print(f"\nFor BMI, {with_them:.0f} charts would do, against {without:.0f} without surrogates.")

# %% [markdown]
# A pilot's standard errors are themselves uncertain, so treat these numbers as a guide.
#
# ## Which?
#
# Reviews often favour patients with a code, to see enough cases. That is fine if the
# chance of review is known for every patient. Here those who report diabetes are five
# times as likely to be chosen.

# %%
odds = np.where(patients["told_diabetes"] == "yes", 5, 1)
patients["chance"] = 500 * odds / odds.sum()
chosen = np.random.default_rng(0).random(len(patients)) < patients["chance"]
labeled, unlabeled = patients[chosen], patients[~chosen]

with warnings.catch_warnings(record=True) as caught:
    ignored = sas.fit(formula, labeled, unlabeled)
print(textwrap.fill(str(caught[0].message), 90))

# %% [markdown]
# The package notices that these labels are no random sample. Naming the column of
# chances in `label_prob` weights each labeled row by the patients it stands for.

# %%
weighted = sas.fit(formula, labeled, unlabeled, label_prob="chance")
answer = smf.logit(risk_model, patients).fit(disp=False)
labels_only = smf.logit(risk_model, labeled).fit(disp=False)

print(f"Prevalence: {patients['high_hba1c'].mean():.1%} in all patients")
for name, fit in (
    ("Labels only", labels_only),
    ("Design ignored", ignored),
    ("Weighted", weighted),
):
    mean = fit.predict(patients).mean()
    worst = ((fit.params - answer.params) / fit.bse).abs().max()
    print(f"{name:>14}: mean risk {mean:.1%}, at worst {worst:.1f} SEs from the all-labels fit")

# %% [markdown]
# A plain regression on such labels badly overstates the risk. SAS is partly protected,
# because the code that drove the sampling is in its imputation model, but only the
# weighted fit is valid in general. [Validation](../docs/validation.md) measures the
# coverage of both over many draws.
