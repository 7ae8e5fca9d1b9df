# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A wide model
#
# *What can 500 labels give in a model with 210 covariates, and what can they
# not?*
#
# They can give useful risks. They cannot estimate most coefficients with any
# precision, or give a useful interval for each single patient. To see this, we
# cross twenty NHANES covariates with each other, and check each answer against
# the labels that we hid.

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

# One product is nonzero for only three labeled patients. The summary says so.
warnings.simplefilter("ignore", sas.SASWarning)

numbers = ["age", "bmi", "height_cm", "pulse", "hdl", "total_cholesterol"]
numbers += ["systolic_bp", "diastolic_bp", "sleep_hours", "sedentary_hours"]
numbers += ["blood_selenium"]
factors = ["sex", "insured", "vigorous_work", "vigorous_recreation"]
factors += ["moderate_recreation", "walks_or_cycles", "trouble_sleeping"]
factors += ["arthritis", "difficulty_walking"]
surrogates = ["told_diabetes", "takes_pills", "takes_insulin"]

patients = sas.datasets.load_nhanes()
patients = patients.dropna(subset=numbers + factors + surrogates)
patients[numbers] -= patients[numbers].mean()
patients[numbers] /= patients[numbers].std()
labeled = patients.sample(500, random_state=0)
hidden = patients.drop(index=labeled.index)
unlabeled = hidden.drop(columns="high_hba1c")

products = f"high_hba1c ~ ({' + '.join(numbers + factors)})**2"
formula = f"{products} | {' + '.join(surrogates)}"
res = sas.fit(formula, labeled, unlabeled, imputer="guided", n_repeats=10)
res.summary(terms=["age", "bmi", "hdl"])

# %% [markdown]
# ## The risks are useful
#
# Here are three models, judged by the hidden labels. A calibration slope above
# one means that the predictions are too close to the average. The guided
# imputer is there to correct that.

# %%
alone = sas.fit_supervised(formula, labeled)
plain = sas.fit(formula, labeled, unlabeled)
fits = {"Labels only": alone, "SAS, lasso": plain, "SAS, guided": res}
judged = {}
for name, fit in fits.items():
    scored = hidden.assign(risk=fit.predict(hidden))
    judged[name] = sas.evaluate("high_hba1c ~ risk", scored).metrics["estimate"]
pd.DataFrame(judged).loc[["auc", "brier", "calibration_slope"]].round(3)

# %% [markdown]
# This is one draw of the labels, and the SAS models saw these patients'
# surrogates. [A study](../benchmarks/studies/risks.md) measures the gain over many
# draws.
#
# ## Most coefficients are imprecise
#
# The products are correlated with each other, which leaves little information
# on each coefficient. The surrogates help, but the typical standard error stays
# far above the one from all the labels.

# %%
everyone = smf.logit(products, patients).fit(disp=False)
gain = sas.compare(SAS=res, alone=alone)["SAS"].median()
errors = {
    f"All {len(patients):,} labels": everyone.bse.median(),
    "500 labels, with surrogates": gain["std_err"],
    "500 labels alone": gain["se_supervised"],
}
pd.Series(errors).to_frame("median standard error").round(2)

# %% [markdown]
# A few coefficients stand out all the same, as age does in the summary above.
# But among 210 noisy estimates some will do so by chance, and here none is
# still significant once we adjust for their number.

# %%
slopes = res.tidy(adjust="max-z", terms=list(res.params.index[1:]))
below = (slopes[["pvalue", "pvalue_adjusted"]] < 0.05).sum()
below.to_frame("coefficients with p < 0.05")

# %% [markdown]
# ## Averages are less uncertain
#
# A standardised risk pools a covariate's twenty coefficients into one question,
# which these labels answer to within about seven points of risk either way.
# This is the difference between a BMI one standard deviation above the mean and
# one below.

# %%
low, high = (everyone.predict(patients.assign(bmi=v)).mean() for v in (-1, 1))
difference = res.avg_comparisons(patients, "bmi", (-1, 1))
difference.assign(all_labels=high - low).round(3)

# %% [markdown]
# ## Intervals for patients
#
# The individual interval allows for error in every coefficient, so here it says
# next to nothing. The population interval is about half as wide, but it
# [promises less](../docs/output.md#the-two-intervals).

# %% alt="Twenty patients' risks, with wide individual and narrow population intervals"
_, axes = plt.subplots(2, figsize=(7, 7), layout="constrained")
for ax, interval in zip(axes, ("individual", "population"), strict=True):
    res.plot_risks(unlabeled, interval=interval, max_rows=20, ax=ax)
plt.show()

# %% [markdown]
# The last table shows how wide each kind of interval is, and how often it holds
# the risk that all the labels would give. Both do well over all patients here.
# [Over many draws](../benchmarks/studies/risks.md#the-two-intervals), the
# population interval does less well for those at the highest risk.

# %%
prediction = res.get_prediction(hidden)
truth, rows = everyone.predict(hidden).to_numpy(), {}
for interval in ("individual", "population"):
    lower, upper = prediction.conf_int(interval=interval).T
    rows[interval] = {
        "median width": pd.Series(upper - lower).median(),
        "share held": ((lower <= truth) & (truth <= upper)).mean(),
    }
pd.DataFrame(rows).round(2)
