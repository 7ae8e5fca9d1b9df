# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Planning a chart review
#
# *No chart has been read yet. How many will the study need, and which should
# come first?*
#
# We start with a cohort that has no outcome at all. Looking up a hidden blood
# test will stand in for the review. Age is in decades and BMI in steps of five,
# so that their coefficients are of a useful size.

# %%
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

needed = ["bmi", "told_diabetes", "takes_pills", "takes_insulin"]
everyone = sas.datasets.load_nhanes().dropna(subset=needed)
everyone = everyone.assign(age10=everyone["age"] / 10, bmi5=everyone["bmi"] / 5)
cohort = everyone.drop(columns=["high_hba1c", "hba1c"])
cohort["told"] = cohort["told_diabetes"] == "yes"


def review(charts):
    return charts.assign(high_hba1c=everyone["high_hba1c"])


# %% [markdown]
# ## How many charts?
#
# A plan needs a guess at each patient's chance of being a case. Suppose that
# the literature puts it at 70% for those who report a diagnosis, and at 3% for
# the others. The guess goes on the left of the formula. The table gives the
# standard errors to expect from charts drawn at random, with the surrogates and
# without them.

# %%
covariates = "age10 + sex + bmi5"
plan = sas.plan_study(f"I(0.03 + 0.67 * told) ~ {covariates}", cohort)
plan.plan_labels([200, 400, 800], terms=["age10", "bmi5"]).round(3)

# %% [markdown]
# A grant usually asks the reverse question. Suppose that we want intervals 0.3
# wide in log odds, which run from the odds ratio divided by 1.16 to the odds
# ratio times 1.16. The answer depends on the guess, so we try three. The surer
# the guess, the fewer charts it asks for.

# %%
guesses = {
    "cautious": "I(0.06 + 0.5 * told)",
    "fair": "I(0.03 + 0.67 * told)",
    "very sure": "I(0.005 + 0.9 * told)",
}
charts = {}
for name, guess in guesses.items():
    trial = sas.plan_study(f"{guess} ~ {covariates}", cohort)
    table = trial.plan_labels(width=0.3, terms=["age10", "bmi5"])
    charts[name] = table["n_labeled"].astype(int)
pd.DataFrame(charts)

# %% [markdown]
# ## The first wave
#
# A chart teaches little if its outcome is already nearly certain.
# `select_labels` favours the patients who are in doubt, and says what standard
# errors to expect from them, beside those from as many random charts.

# %%
first = plan.select_labels(200)
first.expected.round(3)

# %% [markdown]
# The charts are not a simple random sample, but every patient's chance of being
# chosen is known. It is in the new column `label_prob`, which the fit must be
# told about.

# %%
surrogates = "told_diabetes + takes_pills + takes_insulin"
formula = f"high_hba1c ~ {covariates} | {surrogates}"
reviewed = review(first.selected)
pilot = sas.fit(formula, reviewed, first.unlabeled, label_prob="label_prob")
pilot.tidy()[["estimate", "std_err"]].round(3)

# %% [markdown]
# ## The second wave
#
# Now the labels can replace the guess. In this table `width` is the present
# width, and `n_labeled` is the total number of charts that a width of 0.3 would
# take. A pilot this small cannot pin that number down, so the last two columns
# give its likely range.

# %%
table = pilot.plan_labels(width=0.3, terms=["age10", "bmi5"])
table[["width", "n_labeled", "n_labeled_low", "n_labeled_high"]].round(2)

# %% [markdown]
# Suppose that we can afford 300 more. Afterwards, `label_prob` holds each
# patient's chance over both waves.

# %%
second = pilot.select_labels(reviewed, first.unlabeled, 300)
both_waves = pd.concat([second.labeled, review(second.selected)])
res = sas.fit(
    formula,
    both_waves,
    second.unlabeled,
    label_prob="label_prob",
    imputer="guided",
    n_repeats=10,
)

# %% [markdown]
# The last table sets the final fit beside the standard errors that the second
# wave promised, and beside the answer from all the hidden labels.

# %%
answer = smf.logit(f"high_hba1c ~ {covariates}", everyone).fit(disp=False)
final = res.tidy()[["estimate", "std_err"]]
final["promised_se"] = second.expected["se"]
final["all_labels"] = answer.params
final.round(3)

# %% [markdown]
# [The page on planning](../docs/planning.md) covers repeated visits, and [a
# study](../docs/validation-planning.md) measures the gain over many draws.
