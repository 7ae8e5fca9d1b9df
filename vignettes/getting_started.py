# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Getting started
#
# *Who is at risk of diabetes, when only 500 charts can be reviewed?*
#
# In the NHANES survey a blood test, HbA1c of 6.5% or more, is known for
# everyone. We hide it on all but 500 patients, as if it took a chart review.
# What patients say about themselves plays the part of billing codes: a
# diagnosis, pills and insulin. These **surrogates** are known for everyone and
# are often right. They must not enter the risk model, since they come after the
# disease.

# %%
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

covariates = ["age", "sex", "bmi", "systolic_bp", "hdl", "smoking"]
surrogates = ["told_diabetes", "takes_pills", "takes_insulin"]
patients = sas.datasets.load_nhanes().dropna(subset=covariates + surrogates)
labeled = patients.sample(500, random_state=0)
unlabeled = patients.drop(index=labeled.index, columns="high_hba1c")

# %% [markdown]
# The covariates go before the bar in the formula, and the surrogates after it.
# The two keywords are those that [we recommend](../docs/analysis.md) for a
# final run.

# %%
risk_model = " + ".join(covariates)
formula = f"high_hba1c ~ {risk_model} | {' + '.join(surrogates)}"
res = sas.fit(formula, labeled, unlabeled, imputer="guided", n_repeats=10)
res.summary()

# %% [markdown]
# The table reads like that of a logistic regression. It was made in three
# steps. First, a model learned from the labeled patients to impute the outcome,
# and the header gives its AUC as "Imputation AUC". Second, the risk model was
# fitted to all patients. Its AUC is the one to report. Third, the labels were
# used again, to correct the errors of the first two steps. That correction is
# called debiasing, and it is what makes the standard errors valid.
#
# ## Odds ratios

# %%
ratios = res.tidy(exponentiate=True).drop("Intercept")
ratios[["estimate", "ci_lower", "ci_upper", "pvalue"]].round(3)

# %%
decade = ratios.loc["age", ["estimate", "ci_lower", "ci_upper"]] ** 10
sentence = "Ten years of age multiply the odds by {:.2f} ({:.2f} to {:.2f})."
print(sentence.format(*decade))

# %% [markdown]
# ## Patients' risks
#
# New patients need only the covariates. The column `mean_penalized` is the best
# single guess at each risk, and is what `res.predict` returns. The interval is
# built around a second estimate, `mean`, which is debiased.

# %%
new = unlabeled[covariates].head(4)
risks = res.get_prediction(new).summary_frame()
shown = ["mean_penalized", "mean", "mean_ci_lower", "mean_ci_upper"]
new[["age", "sex", "bmi"]].join(risks[shown].round(3))

# %% [markdown]
# ## Was it worth it?
#
# There are two obvious alternatives. We could use the 500 labels alone, or we
# could use everyone and take the self-reported diagnosis for the outcome. Here
# we can also look at the answer from all the labels, which a real study would
# not have. The table gives each coefficient with its standard error.

# %%
patients["told"] = (patients["told_diabetes"] == "yes").astype(int)
alone = smf.logit(f"high_hba1c ~ {risk_model}", labeled).fit(disp=False)
naive = smf.logit(f"told ~ {risk_model}", patients).fit(disp=False)
answer = smf.logit(f"high_hba1c ~ {risk_model}", patients).fit(disp=False)

fits = {"SAS": res, "500 labels": alone, "Surrogate as outcome": naive}
fits["All labels"] = answer
text = "{:.3f} ({:.3f})".format
pd.DataFrame({k: f.params.combine(f.bse, text) for k, f in fits.items()})

# %%
gain = sas.compare(SAS=res, alone=alone)["SAS"].median()
print(f"Surrogates cut the standard errors by {1 - gain['se_ratio']:.0%}.")
print(f"They were worth about {gain['extra_labels']:.0f} more chart reviews.")
for name in ("SAS", "Surrogate as outcome"):
    miss = ((fits[name].params - answer.params) / fits[name].bse).abs().max()
    print(f"{name}: at worst {miss:.1f} of its own SEs from the answer.")

# %% [markdown]
# The labels alone give valid but wide intervals. Taking the surrogate for the
# outcome gives narrow ones, but around the answer to another question: who has
# been *told* that they have diabetes. Its estimates may be close, but its
# intervals cannot be trusted. More patients would shrink those intervals
# without moving them. SAS answers the original question, with narrower
# intervals than the labels alone allow.
