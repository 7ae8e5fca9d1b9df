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
# *Can 500 labels support a model with hundreds of columns?*
#
# The paper's application crosses genetic markers with clinical covariates. Here we cross
# twenty NHANES covariates with each other. The measurements are standardised first, so
# a main effect is the effect at average measurements and reference levels.

# %%
import warnings

import matplotlib.pyplot as plt

import sas_glm as sas

# The summary repeats each warning as a note, so this page need not show them twice.
warnings.simplefilter("ignore", sas.SASWarning)

numbers = ["age", "bmi", "height_cm", "pulse", "hdl", "total_cholesterol", "systolic_bp"]
numbers += ["diastolic_bp", "sleep_hours", "sedentary_hours", "blood_selenium"]
factors = ["sex", "insured", "vigorous_work", "vigorous_recreation", "moderate_recreation"]
factors += ["walks_or_cycles", "trouble_sleeping", "arthritis", "difficulty_walking"]
surrogates = ["told_diabetes", "takes_pills", "takes_insulin"]

patients = sas.datasets.load_nhanes().dropna(subset=numbers + factors + surrogates)
patients[numbers] = (patients[numbers] - patients[numbers].mean()) / patients[numbers].std()
labeled = patients.sample(500, random_state=0)
unlabeled = patients.drop(index=labeled.index, columns="high_hba1c")

products = f"({' + '.join(numbers + factors)})**2"
formula = f"high_hba1c ~ {products} | {' + '.join(surrogates)}"
res = sas.fit(formula, labeled, unlabeled)
print(res.summary(sort="pvalue", max_rows=8))

# %% [markdown]
# Heed the first note. A product that only a handful of labeled patients have gets an
# interval that should not be trusted. The paper drops such columns before fitting.
#
# ## Does it predict?
#
# `cross_validate` holds out labeled rows, and repeats all the tuning and fitting without
# them. One round keeps this page quick; use several for a paper.

# %%
cv = sas.cross_validate(formula, labeled, unlabeled, n_repeats=1)
print(cv)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
cv.plot_roc(ax=left)
cv.plot_calibration(5, ax=right)
plt.show()

# %% [markdown]
# The imputation does best, but it sees the surrogates, so it is no risk model. The fair
# comparison is between SAS and the lasso on the labels alone, which use the same
# covariates. A calibration slope above one means that predictions are too timid, and one
# below means that they are too bold.
#
# ## Which coefficients stand out?

# %%
alone = sas.fit_supervised(formula, labeled)
res.plot_coefficients(alone, max_rows=10)
plt.show()

# %% [markdown]
# These rows were picked for their p-values, so they overstate the evidence. Among this
# many tests, several pass the 5% level by chance. The max-|z| adjustment controls the
# chance of any false finding, and Benjamini–Hochberg controls their expected share.

# %%
slopes = list(res.params.index[1:])
print(f"Unadjusted: {(res.pvalues[slopes] < 0.05).sum()} of {len(slopes)} have p < 0.05.")
print(f"By chance alone, {0.05 * len(slopes):.0f} would.")
for method in ("fdr_bh", "max-z"):
    adjusted = res.tidy(adjust=method, terms=slopes)["pvalue_adjusted"]
    print(f"{method}: {list(adjusted.index[adjusted < 0.05]) or 'none'}")

# %% [markdown]
# A main effect is hard to read among so many products. It is often better to ask whether
# a variable matters at all, by testing every term that contains it.

# %%
print(res.wald_test_terms(skip_single=True, combine_terms=["age", "hdl"]))

# %% [markdown]
# ## Two kinds of risk interval
#
# The **individual** interval covers each patient's own risk 95% of the time. In a wide
# model it is very wide, because it allows for error in every coefficient. The
# **population** interval promises less: it covers 95% of patients on average. It helps
# when the lasso's error is much smaller than the debiased estimate's, as in the paper's
# design with 500 covariates.

# %%
data = sas.simulate()
simulated = sas.fit(data.formula, data.labeled, data.unlabeled)
new = data.unlabeled.head(15)

_, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, interval in zip(axes, ("individual", "population"), strict=True):
    simulated.plot_risks(new, interval=interval, ax=ax)
plt.show()

# %%
for name, fit, rows in (("Simulated", simulated, new), ("NHANES", res, labeled.head(15))):
    prediction = fit.get_prediction(rows)
    individual = prediction.summary_frame()["linear_se"].median()
    population = prediction.summary_frame(interval="population")["linear_se"].median()
    print(f"{name}: SE of the log odds {individual:.2f} individual, {population:.2f} population")

# %% [markdown]
# The gain is not automatic. With a rare outcome, the lasso's error on the log-odds scale
# is large for low-risk patients, and the population interval widens to allow for it. Use
# it only where it is clearly the narrower of the two.
