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
# *What can 500 labels give in a model with 210 columns, and what can they not?*
#
# They can give useful risks. They cannot give a useful estimate of any one coefficient, or
# an interval that holds for each patient alone. To see that, we cross twenty NHANES
# covariates with each other, and check each answer against the labels that we hid.

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

# Some products are on very few labeled patients. The first summary shows that warning.
warnings.simplefilter("ignore", sas.SASWarning)

numbers = ["age", "bmi", "height_cm", "pulse", "hdl", "total_cholesterol", "systolic_bp"]
numbers += ["diastolic_bp", "sleep_hours", "sedentary_hours", "blood_selenium"]
factors = ["sex", "insured", "vigorous_work", "vigorous_recreation", "moderate_recreation"]
factors += ["walks_or_cycles", "trouble_sleeping", "arthritis", "difficulty_walking"]
surrogates = ["told_diabetes", "takes_pills", "takes_insulin"]

patients = sas.datasets.load_nhanes().dropna(subset=numbers + factors + surrogates)
patients[numbers] = (patients[numbers] - patients[numbers].mean()) / patients[numbers].std()
labeled = patients.sample(500, random_state=0)
hidden = patients.drop(index=labeled.index)
unlabeled = hidden.drop(columns="high_hba1c")

products = f"high_hba1c ~ ({' + '.join(numbers + factors)})**2"
formula = f"{products} | {' + '.join(surrogates)}"
res = sas.fit(formula, labeled, unlabeled, imputer="guided")
print(res.summary(terms=["age", "bmi", "hdl"]))

# %% [markdown]
# ## They can give risks
#
# Here are three models, judged by the hidden labels. A calibration slope above one means
# that the risks are too timid. The guided imputer is there to mend that.

# %%
alone = sas.fit_supervised(formula, labeled)
fits = {"Labels only": alone, "SAS": sas.fit(formula, labeled, unlabeled), "SAS, guided": res}
judged = {
    name: sas.evaluate("high_hba1c ~ risk", hidden.assign(risk=fit.predict(hidden))).metrics
    for name, fit in fits.items()
}
table = pd.DataFrame({name: metrics["estimate"] for name, metrics in judged.items()})
print(table.loc[["auc", "brier", "calibration_slope"]].round(3))

# %% [markdown]
# That is one draw, and the SAS models saw these patients' surrogates.
# [The study](../docs/validation-risks.md) measures the gain over many draws.
#
# ## They cannot give single coefficients
#
# The products overlap with each other and with their factors, which leaves less to estimate
# each coefficient from. The surrogates help, but the standard errors stay far above those from
# all the labels.

# %%
everyone = smf.logit(products, patients).fit(disp=False)
gain = sas.compare(SAS=res, alone=alone)["SAS"].median()
print(f"Median SE from all {len(patients):,} labels: {everyone.bse.median():.2f}")
print(f"From 500 labels with the surrogates: {gain['std_err']:.2f}")
print(f"From 500 labels without them: {gain['se_supervised']:.2f}")

# %% [markdown]
# With under ten rows for each column, `fit_supervised` must debias in another way, so its
# standard errors are not of the same kind. `compare` therefore gives what the labels alone
# would yield if debiased as SAS is.
#
# Among 210 noisy estimates some look striking by chance. Adjust before you believe one.

# %%
slopes = res.tidy(adjust="max-z", terms=list(res.params.index[1:]))
print(f"p < 0.05: {(slopes['pvalue'] < 0.05).sum()} of {len(slopes)} before adjusting,", end=" ")
print(f"and {(slopes['pvalue_adjusted'] < 0.05).sum()} after.")

# %% [markdown]
# ## They can bound averages
#
# A standardised risk pools a covariate's twenty columns into one question, whose answer the
# labels can bound within some points of risk. This is the difference between a BMI one SD
# above the mean and one below.

# %%
difference = res.avg_comparisons(patients, "bmi", (-1, 1))
low, high = (everyone.predict(patients.assign(bmi=value)).mean() for value in (-1, 1))
print(difference.assign(all_labels=high - low).round(3))

# %% [markdown]
# ## Intervals for patients, with a weaker promise
#
# The individual interval allows for error in every coefficient, so here it says next to
# nothing. The population interval is usable, but
# [promises less](../docs/output.md#the-two-intervals).

# %% alt="Twenty patients' risks, with wide individual and narrow population intervals"
_, axes = plt.subplots(2, figsize=(7, 7), layout="constrained")
for ax, interval in zip(axes, ("individual", "population"), strict=True):
    res.plot_risks(unlabeled, interval=interval, max_rows=20, ax=ax)
plt.show()

# %%
prediction, truth = res.get_prediction(hidden), everyone.predict(hidden).to_numpy()
for interval in ("individual", "population"):
    lower, upper = prediction.conf_int(interval=interval).T
    width, covered = pd.Series(upper - lower).median(), ((lower <= truth) & (truth <= upper)).mean()
    print(f"{interval}: {100 * width:.0f} points wide; holds {covered:.0%} of all-labels risks")
