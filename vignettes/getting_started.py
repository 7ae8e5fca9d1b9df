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
# In NHANES a blood test, HbA1c of 6.5% or more, is known for everyone. We hide it on all
# but 500 patients, as if it took a chart review. What patients say about themselves plays
# the part of billing codes: a diagnosis, pills and insulin. These **surrogates** are
# known for everyone and are often right. They must not enter the risk model, since they
# come after the disease.

# %%
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

covariates = ["age", "sex", "bmi", "systolic_bp", "hdl", "smoking"]
surrogates = ["told_diabetes", "takes_pills", "takes_insulin"]
patients = sas.datasets.load_nhanes().dropna(subset=covariates + surrogates)
labeled = patients.sample(500, random_state=0)
unlabeled = patients.drop(index=labeled.index, columns="high_hba1c")

risk_model = " + ".join(covariates)
formula = f"high_hba1c ~ {risk_model} | {' + '.join(surrogates)}"
res = sas.fit(formula, labeled, unlabeled)
print(res.summary())

# %% [markdown]
# The table reads like that of `glm`. Three things happened to make it. A lasso learned
# from the labeled rows to impute the outcome; the header gives its AUC. A second lasso
# fitted the risk model to all rows, and its AUC is the one to report. Then the labeled rows
# were used again, to correct for the errors of the imputation and for the shrinkage of both
# lassos. That last step is why the table can have standard errors.
#
# ## Odds ratios

# %%
ratios = res.tidy(exponentiate=True).drop("Intercept")
print(ratios[["estimate", "ci_lower", "ci_upper", "pvalue"]].round(3))

estimate, lower, upper = ratios.loc["age", ["estimate", "ci_lower", "ci_upper"]] ** 10
print(f"\nTen years of age multiply the odds by {estimate:.2f} ({lower:.2f} to {upper:.2f}).")

# %% [markdown]
# ## Patients' risks
#
# New patients need only the covariates. `mean_penalized` is the best single guess, and is
# what `res.predict` returns. The interval is centred on the debiased estimate, `mean`.
# If such risks are your aim, fit with `imputer="guided"`, as [the next page](to_a_paper.py) does.

# %%
new = unlabeled[covariates].head(4)
risks = res.get_prediction(new).summary_frame()
print(new.to_string(), end="\n\n")
print(risks[["mean_penalized", "mean", "mean_ci_lower", "mean_ci_upper"]].round(3))

# %% [markdown]
# ## Was it worth it?
#
# There are two obvious alternatives: use the 500 labels alone, or use everyone and take
# the self-reported diagnosis for the outcome. Here we can also look at the answer from
# all the labels, which in a real study we would not have.

# %%
patients["told"] = (patients["told_diabetes"] == "yes").astype(int)
alone = smf.logit(f"high_hba1c ~ {risk_model}", labeled).fit(disp=False)
naive = smf.logit(f"told ~ {risk_model}", patients).fit(disp=False)
answer = smf.logit(f"high_hba1c ~ {risk_model}", patients).fit(disp=False)

fits = {"SAS": res, "500 labels": alone, "surrogate as y": naive, "all labels": answer}
text = "{:.3f} ({:.3f})".format
print(pd.DataFrame({k: f.params.combine(f.bse, text) for k, f in fits.items()}).to_string())

# %%
gain = sas.compare(SAS=res, alone=alone)["SAS"].median()
print(f"SAS's standard errors are typically {gain['se_ratio']:.0%} of those from labels alone.")
print(f"The surrogates were worth about {gain['extra_labels']:.0f} more chart reviews.")
for name in ("SAS", "surrogate as y"):
    miss = ((fits[name].params - answer.params) / fits[name].bse).abs()
    print(f"{name}: at worst {miss.max():.1f} SEs from the all-labels answer ({miss.idxmax()}).")

# %% [markdown]
# The labels alone give honest but wide intervals. The surrogate taken for the outcome
# gives narrow ones around the answer to another question: who has been *told* that they
# have diabetes. More rows would shrink those intervals without moving them. SAS answers
# the original question, with narrower intervals than the labels alone allow.
