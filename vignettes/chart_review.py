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
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

patients = sas.datasets.load_nhanes().dropna(subset=["bmi", "told_diabetes", "takes_insulin"])
patients = patients.assign(age10=patients["age"] / 10, bmi5=patients["bmi"] / 5)
risk_model = "high_hba1c ~ age10 + sex + bmi5"
formula = f"{risk_model} | told_diabetes + takes_pills + takes_insulin"

labeled = patients.sample(300, random_state=0)
unlabeled = patients.drop(index=labeled.index, columns="high_hba1c")
pilot = sas.fit(formula, labeled, unlabeled)

# %% [markdown]
# ## How many?
#
# `plan_labels` extrapolates the pilot's standard errors, with and without the surrogates.

# %% alt="The standard error against the number of charts, with and without surrogates"
plan = pilot.plan_labels([300, 450, 600, 900, 1200, 2400, pilot.nobs], terms="bmi5").loc["bmi5"]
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
    needed = pilot.plan_labels(width=0.25, terms=["age10", "bmi5", "sex"])
print(needed.round(2).to_string(), end="\n\n")
print(textwrap.fill(str(caught[0].message), 90))

with_them, without = needed.loc["bmi5", ["n_labeled", "n_labeled_supervised"]]
print(f"\nFor BMI, {with_them:.0f} charts would do, against {without:.0f} without surrogates.")

# %% [markdown]
# A pilot's standard errors are themselves uncertain, so treat these numbers as a guide.
#
# ## Which?
#
# A chart whose outcome the surrogates already make plain teaches little. `select_labels`
# favours the doubtful ones, and says what to expect of them.

# %%
wave = pilot.select_labels(labeled, unlabeled, 300)
print(wave, end="\n\n")
shares = {
    name: rows["told_diabetes"].value_counts(normalize=True)
    for name, rows in (("everyone", patients), ("selected", wave.selected))
}
print(pd.DataFrame(shares).round(2))

# %% [markdown]
# ## The final fit
#
# The labels are no longer a simple random sample, but each row's chance of review is
# known. It is in the new column `label_prob`, which the fit must be told of. Looking up the
# hidden test stands in for the review.

# %%
reviewed = wave.selected.assign(high_hba1c=patients["high_hba1c"])
both_waves = pd.concat([wave.labeled, reviewed])
res = sas.fit(formula, both_waves, wave.unlabeled, label_prob="label_prob")

answer = smf.logit(risk_model, patients).fit(disp=False)
table = res.tidy()[["estimate", "std_err"]]
print(table.assign(expected_se=wave.expected["se"], all_labels=answer.params).round(3))

# %% [markdown]
# If you forget the chances, the package says so.

# %%
with warnings.catch_warnings(record=True) as caught:
    sas.fit(formula, both_waves, wave.unlabeled)
print(textwrap.fill(str(caught[0].message), 90))

# %% [markdown]
# For a third wave, call `res.select_labels(both_waves, wave.unlabeled, ...)`.
# [A study](../docs/validation-studies.md#choosing-charts) measures the gain over many draws.
