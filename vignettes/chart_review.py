# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A chart review, from start to finish
#
# *How common is a high HbA1c, how good is the code for it, and what are its
# risk factors?*
#
# This page draws charts in two waves, loses some of them, and ends with the
# tables and the methods paragraph of a manuscript. The cohort is from NHANES. A
# reported diagnosis of diabetes plays the part of a billing code.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

needed = ["bmi", "told_diabetes", "takes_pills", "takes_insulin"]
nhanes = sas.datasets.load_nhanes().dropna(subset=needed)
nhanes = nhanes.rename_axis("patient_id")
cohort = nhanes[["age", "sex", "bmi", "takes_pills", "takes_insulin"]]
cohort = cohort.assign(coded=1 * (nhanes["told_diabetes"] == "yes"))

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)  # A real study would keep this folder.

# %% [markdown]
# Nobody reads a chart here. This function fills in a sheet by looking up the
# survey's blood test, and makes about one chart in seven unusable.

# %%
luck = np.random.default_rng(0)


def pretend_to_review(path):
    sheet = pd.read_csv(path, index_col="patient_id")
    sheet["finding"] = nhanes["high_hba1c"].map({1: "yes", 0: "no"})
    fate = luck.random(len(sheet))
    sheet.loc[fate < 0.15, "finding"] = "unclear"
    sheet.loc[fate < 0.10, "finding"] = "not found"
    sheet.to_csv(path)


# %% [markdown]
# ## How many charts?
#
# A plan needs a guess at each patient's chance of being a case. Suppose that
# the literature puts it at 70% with the code and 3% without. We want the
# prevalence to within two points either way, which is a width of 0.04. The
# answer depends on the guess, so we also try one that trusts the code less.

# %%
risk_model = "I(age / 10) + I(bmi / 5) + sex"
for guess in ("I(0.03 + 0.67 * coded)", "I(0.06 + 0.5 * coded)"):
    plan = sas.plan_study(f"{guess} ~ {risk_model}", cohort)
    table = plan.plan_labels(width=0.04, terms="prevalence")
    print(f"{guess}: {table['n_labeled'].item():.0f} random charts")

# %% [markdown]
# ## The first wave
#
# We start with the usual stratified review, of 100 coded and 200 uncoded
# charts. `draw_labels` gives **every patient** a `label_prob`, whether drawn or
# not. It is the number drawn in the patient's stratum, divided by the stratum's
# size.
#
# Two files are written. The reviewers' sheet has only the IDs, in a random
# order, so that it does not give the code away. The other file keeps the whole
# cohort's chances, and the wave in which each chart was drawn.

# %%
first = sas.draw_labels(cohort, {1: 100, 0: 200}, by="coded")
parts = [first.selected.assign(wave=1), first.unlabeled.assign(wave=0)]
draws = pd.concat(parts)[["label_prob", "wave"]]  # Wave 0 is "not drawn".


def send_out(draws, wave):
    draws.to_csv(folder / "draws.csv")
    charts = draws[draws["wave"] == wave].sample(frac=1, random_state=wave)
    charts[[]].assign(finding="").to_csv(folder / f"sheet{wave}.csv")


send_out(draws, wave=1)
pretend_to_review(folder / "sheet1.csv")
pd.read_csv(folder / "sheet1.csv")["finding"].value_counts().to_frame()

# %% [markdown]
# ## Reading the sheet back
#
# Some charts were not found, and some were unclear. Do not count them as
# non-cases, and do not drop them. **Keep them with the drawn charts, with the
# outcome missing.** The join below does that, and refuses a chart that was
# entered twice.


# %%
def read_back():
    draws = pd.read_csv(folder / "draws.csv", index_col="patient_id")
    sheets = pd.concat(
        pd.read_csv(path, index_col="patient_id")
        for path in folder.glob("sheet*.csv")
    )
    meanings = {"yes": 1, "no": 0, "unclear": np.nan, "not found": np.nan}
    assert sheets["finding"].isin(meanings).all()
    sheets["high_hba1c"] = sheets["finding"].map(meanings)
    rows = cohort.join(draws)
    drawn = rows[rows["wave"] > 0].join(sheets, validate="one_to_one")
    return drawn, rows[rows["wave"] == 0]


drawn, others = read_back()
surrogates = "coded + takes_pills + takes_insulin"
formula = f"high_hba1c ~ {risk_model} | {surrogates}"
design = {"label_prob": "label_prob", "imputer": "guided"}
pilot = sas.fit(formula, drawn, others, **design)
pilot.summary()

# %% [markdown]
# The summary counts the 45 unread charts, which are also among its unlabeled
# rows. The first note says how they are allowed for.
#
# ## The second wave
#
# Suppose that we can afford 400 more charts. `select_labels` favours those that
# will say most about the coefficients, and never draws a chart a second time.
# It gives every patient a new `label_prob`, which is the chance of being drawn
# in either wave, so we write the file again.

# %%
second = pilot.select_labels(drawn, others, 400)
parts = [second.labeled, second.selected.assign(wave=2), second.unlabeled]
send_out(pd.concat(parts)[["label_prob", "wave"]], wave=2)
pretend_to_review(folder / "sheet2.csv")

drawn, others = read_back()
scratch.cleanup()
pd.crosstab(drawn["coded"], drawn["finding"], margins=True)

# %% [markdown]
# ## The prevalence
#
# The charts hold far more than their share of coded patients, so their own
# prevalence is much too high. `sas.mean` allows for that. The last column is
# the answer from everyone's blood test, which a real study would not have.

# %%
helpers = f"{surrogates} + age + bmi"
shares = sas.mean(f"high_hba1c ~ sex | {helpers}", drawn, others, **design)
answer = nhanes.groupby("sex")["high_hba1c"].mean()
answer["All"] = nhanes["high_hba1c"].mean()
print(f"Among the charts that were read: {drawn['high_hba1c'].mean():.3f}")
shares.assign(all_labels=answer).round(3)

# %% [markdown]
# ## The code's PPV and sensitivity
#
# `sas.evaluate` takes the code as a score, and a threshold of 1 makes the coded
# patients the positives.

# %%
helpers = "takes_pills + takes_insulin + age + bmi"
code = sas.evaluate(f"high_hba1c ~ coded | {helpers}", drawn, others, **design)
accuracy = code.at_thresholds(1).loc[1].drop("net_benefit")

everyone = cohort.join(nhanes["high_hba1c"])
answer = sas.evaluate("high_hba1c ~ coded", everyone).at_thresholds(1).loc[1]
accuracy.assign(all_labels=answer["estimate"]).round(3)

# %% [markdown]
# ## Crude, adjusted and naive odds ratios
#
# Each crude ratio comes from a fit of its own, in which the other covariates go
# after the bar. There they help the imputation and adjust nothing. The naive
# analysis takes the code for the outcome, and needs no review.

# %%
final = design | {"n_repeats": 10}
adjusted = sas.fit(formula, drawn, others, **final)

terms, crude = risk_model.split(" + "), []
for term in terms:
    rest = " + ".join(other for other in terms if other != term)
    one = f"high_hba1c ~ {term} | {rest} + {surrogates}"
    crude.append(sas.fit(one, drawn, others, **final))

naive = smf.logit(f"coded ~ {risk_model}", cohort).fit(disp=False)
fits = {"Crude": crude, "Adjusted": adjusted, "Code as outcome": naive}
labels = {"age": "Age, years", "bmi": "BMI, kg/m²", "sex": "Sex"}

answer = smf.logit(f"high_hba1c ~ {risk_model}", everyone).fit(disp=False)
shown = fits | {"All labels": answer}
sas.regression_table(shown, exponentiate=True, labels=labels)

# %% [markdown]
# The adjusted intervals all hold the answer from all the labels. The naive ones
# are the narrowest, but they describe who has a code. For age and for sex, they
# miss that answer.

# %% alt="A forest plot of the crude, adjusted and naive odds ratios, with their numbers"
sas.forest_plot(fits, exponentiate=True, labels=labels)
plt.show()

# %% [markdown]
# ## A methods paragraph to adapt
#
# > We drew 700 charts in two waves. The first was stratified by the code (100
# > coded and 200 uncoded patients). The second was drawn with known
# > probabilities, chosen to reduce the variance of the coefficients. Charts
# > that were not found or were unclear were treated as unread. We estimated
# > each drawn chart's probability of being read by penalised logistic
# > regression, assuming that it did not depend on the outcome given the
# > covariates and surrogates.
# >
# > We estimated odds ratios by surrogate-assisted semi-supervised inference
# > (Hou, Guo and Cai, *Journal of Machine Learning Research* 24(265), 2023),
# > with the Python package sas_glm 0.6.0. The outcome was imputed from the
# > covariates, the code and two medications, and the estimates were corrected
# > with the reviewed charts, by five-fold cross-fitting. That imputation and
# > correction are the published method. The following are the package's
# > extensions, which rest on its own simulations: weighting by the
# > probabilities of being drawn and read, the guided imputer, averaging over
# > ten random splits, a small-sample correction of the standard errors, and the
# > estimates of prevalence and of the code's accuracy.
#
# [Planning chart review](../docs/planning.md) says how many uncoded charts to
# read, and [what is assumed](../docs/study.md#charts-that-could-not-be-read) of
# the unread ones.
