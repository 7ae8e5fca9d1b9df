# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # An exposure that only the chart gives
#
# *How strongly is obesity related to a high HbA1c, when it was measured on only
# 500 patients?*
#
# Here everyone has the outcome, and it is the exposure that needs a review. In
# NHANES, obesity is a measured BMI of 30 or more. We hide it on all but 500
# patients. Its **stand-in**, which everyone has, is obesity by the height and
# weight that patients report.

# %%
import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

everyone = sas.datasets.load_nhanes().dropna(subset=["bmi", "reported_bmi"])
everyone["obese"] = 1 * (everyone["bmi"] >= 30)
everyone["says_obese"] = 1 * (everyone["reported_bmi"] >= 30)
cohort = everyone[["high_hba1c", "age", "sex", "says_obese", "reported_bmi"]]

# %% [markdown]
# ## Drawing the charts
#
# Only one patient in seven has the outcome, so random charts would hold few
# cases. We draw 250 cases and 250 others, and give every patient their chance
# of being drawn.

# %%
wave = sas.draw_labels(cohort, 500, by="high_hba1c")
labeled, unlabeled = wave.selected.join(everyone["obese"]), wave.unlabeled
pd.crosstab(labeled["obese"], labeled["says_obese"])

# %% [markdown]
# ## The fit
#
# The exposure goes before the bar, and its stand-ins after it. `reviewed` names
# the columns that only the labeled patients have. It leaves out the outcome,
# since everyone has that.

# %%
res = sas.fit(
    "high_hba1c ~ obese + I(age / 10) + sex | says_obese + reported_bmi",
    labeled,
    unlabeled,
    reviewed=["obese"],
    label_prob="label_prob",
    n_repeats=10,
)
res.summary()

# %% [markdown]
# A note under the table says how well the exposure is imputed.
#
# ## Beside the alternatives
#
# We could use the 500 charts alone. Or we could use everyone, and take the
# stand-in for the exposure, which is the naive analysis. The last column is the
# answer from everyone's measurements.

# %%
model = "high_hba1c ~ obese + I(age / 10) + sex"


def logit(rows):
    return smf.logit(model, rows).fit(disp=False)


fits = {
    "SAS": res,
    "Charts alone": sas.fit_supervised(model, labeled, label_prob="label_prob"),
    "Naive": logit(cohort.assign(obese=cohort["says_obese"])),
    "All measured": logit(everyone),
}
labels = {"obese": "Obesity", "age": "Age, years", "sex": "Sex"}
sas.regression_table(fits, exponentiate=True, labels=labels)

# %% alt="A forest plot of the odds ratios from the four analyses"
sas.forest_plot(fits, exponentiate=True, labels=labels)
plt.show()

# %% [markdown]
# For age and sex, the SAS intervals are about as narrow as if everyone had been
# measured. For obesity itself the gain over the charts alone is smaller, and it
# [needs a good stand-in](../docs/reviewed.md#what-you-gain). This one is so good
# that the naive analysis is not far off either. But its interval makes no
# allowance for the stand-in's errors, and without a review you could not know
# how large they are.
#
# A risk difference sets the exposure for everyone, so the cohort need not have
# it.

# %%
res.avg_comparisons(cohort, "obese").round(3)

# %% [markdown]
# ## Do not put imputed values into a regression
#
# It is tempting to fill in the exposure with `impute`, and then run an ordinary
# regression. Here is what that gives, with our good stand-ins and with none.

# %%
choices = {
    "Good stand-ins": "high_hba1c + says_obese + reported_bmi",
    "No stand-in": "high_hba1c",
}
tempting = {}
for name, helpers in choices.items():
    formula = f"obese ~ age + sex | {helpers}"
    imputer = sas.fit(formula, labeled, unlabeled, label_prob="label_prob")
    filled = unlabeled.assign(obese=imputer.impute(unlabeled))
    tempting[name] = logit(pd.concat([labeled, filled]))
tempting["All measured"] = fits["All measured"]
sas.regression_table(
    tempting, exponentiate=True, labels=labels, terms=["obese"]
)

# %% [markdown]
# Both ratios are too large, and neither interval holds the answer. The imputed
# values were made partly from the outcome, and they lack the scatter of true
# ones, so the regression finds the outcome in them again. Leaving the outcome
# out of the imputation does not make the intervals right, because the
# regression still takes guesses for measurements. With `reviewed`, the charts
# correct the imputation's errors, and the intervals allow for them.
#
# ## Sentences for the methods
#
# Add these to [the paragraph for a chart review](chart_review.py).
#
# > Obesity was known only for the reviewed patients. It was imputed for the
# > others from the outcome, the covariates and reported BMI, and the estimating
# > equations were corrected with the reviewed charts. Risk differences were
# > standardised to the cohort. These are extensions of the published method,
# > and rest on the package's own simulations.
#
# [The page on reviewed covariates](../docs/reviewed.md) has the other cases and
# the limits.
