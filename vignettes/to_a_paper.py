# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From a risk model to a paper
#
# *How good is the model, for whom, and what does it say about the risk
# factors?*
#
# In NHANES, a blood test for diabetes is known for everyone. We hide it on all
# but 500 patients, as if it took a chart review. One fit gives everything on
# this page. We name the subgroups now, in `evaluate_by`, because the result
# keeps no patients' rows.

# %%
import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

covariates = ["age", "sex", "bmi", "hdl", "smoking"]
surrogates = ["told_diabetes", "takes_pills", "takes_insulin"]
patients = sas.datasets.load_nhanes().dropna(subset=covariates + surrogates)
labeled = patients.sample(500, random_state=0)
hidden = patients.drop(index=labeled.index)

risk_model = "I(age / 10) + I(bmi / 5) + I(hdl / 10) + sex + smoking"
res = sas.fit(
    f"high_hba1c ~ {risk_model} | {' + '.join(surrogates)}",
    labeled,
    hidden.drop(columns="high_hba1c"),
    imputer="guided",
    n_repeats=10,
    evaluate_by="sex",
)

# %% [markdown]
# ## Accuracy
#
# `evaluate` scores every patient with a fit that did not see them, and uses the
# surrogates where the label is missing. The last column checks it against the
# hidden labels, which the fit never saw.

# %%
found = res.evaluate()
scored = hidden.assign(risk=res.predict(hidden))
check = sas.evaluate("high_hba1c ~ risk", scored).metrics["estimate"]
found.metrics.assign(hidden_labels=check).round(3)

# %% [markdown]
# Each figure from the hidden labels lies within its interval. A perfectly
# calibrated model would have a calibration intercept of zero and a slope of
# one, and the points in the plot on the right would lie on the diagonal.

# %% alt="An ROC curve with its band, and event rates by fifth of risk with their intervals"
_, (left, right) = plt.subplots(1, 2, figsize=(8.5, 4.2), layout="constrained")
found.plot_roc(ax=left)
found.plot_calibration(ax=right)
plt.show()

# %% [markdown]
# ## Would it help?
#
# Suppose that patients above some risk are offered the blood test. Net benefit
# is the number of cases found for each patient, less a penalty for the needless
# tests. The threshold sets the penalty: at 10%, one case is worth nine needless
# tests.

# %%
found.at_thresholds([0.1, 0.2]).round(3)

# %% alt="Net benefit against the threshold, for the model, for testing everyone and for no one"
found.plot_net_benefit()
plt.show()

# %% [markdown]
# ## Risk differences
#
# An odds ratio is hard to act on. A standardised risk gives everyone the same
# value of one covariate, and averages the model's risks. It describes an
# association, given the other covariates, and need not be an effect.

# %% alt="The standardised risk against age, with its band"
res.plot_predictions(patients, "age")
plt.show()

# %% [markdown]
# `avg_comparisons` takes the difference between two such risks. With `by`, it
# averages within each subgroup.

# %%
res.avg_comparisons(patients, "bmi", (25, 35), by="sex").round(3)

# %% [markdown]
# ## The odds ratios for the manuscript
#
# `regression_table` sets fits side by side. The crude odds ratios come from one
# fit for each variable, and a list puts them in one column. In those fits the
# other covariates go after the bar, where they help the imputation and adjust
# nothing. The last column is the analysis that needs no review: an ordinary
# logistic regression that takes a reported diagnosis for the outcome.

# %%
terms, crude = risk_model.split(" + "), []
for term in terms:
    helpers = [other for other in terms if other != term] + surrogates
    formula = f"high_hba1c ~ {term} | {' + '.join(helpers)}"
    crude.append(sas.fit(formula, labeled, hidden.drop(columns="high_hba1c")))

reported = patients.assign(told=1 * (patients["told_diabetes"] == "yes"))
naive = smf.logit(f"told ~ {risk_model}", reported).fit(disp=False)

fits = {"Crude": crude, "Adjusted": res, "Diagnosis as outcome": naive}
labels = {
    "age": "Age, years",
    "bmi": "BMI, kg/m²",
    "hdl": "HDL, mg/dL",
    "sex": "Sex",
    "smoking": "Smoking",
}
sas.regression_table(fits, exponentiate=True, labels=labels)

# %% [markdown]
# Former smokers have twice the crude odds of current smokers, and about the
# same odds once the other covariates are allowed for. The last column has the
# narrowest intervals, because it has an outcome for every patient. But it
# describes who has been diagnosed, which is not the same as who has a high
# HbA1c.
#
# `forest_plot` takes the same arguments, and draws the same rows.

# %% alt="A forest plot of the crude, adjusted and naive odds ratios, with their numbers"
sas.forest_plot(fits, exponentiate=True, labels=labels)
plt.show()

# %% [markdown]
# ## The other tables
#
# Every other result has the same three columns for an estimate and its
# interval, so one small function formats them all. The first table is the
# model's accuracy, overall and by sex.


# %%
def cells(table, digits=2, unit=1):
    ends = unit * table[["estimate", "ci_lower", "ci_upper"]]
    pattern = "{:z.#f} ({:z.#f} to {:z.#f})".replace("#", str(digits))
    return pd.Series([pattern.format(*row) for row in ends.values], ends.index)


by_sex = res.evaluate(by="sex").metrics
groups = {"All": found.metrics}
groups |= {"Women": by_sex.loc["female"], "Men": by_sex.loc["male"]}
accuracy = {
    group: {
        "Prevalence, %": cells(metrics, 1, 100)["prevalence"],
        "AUC": cells(metrics)["auc"],
        "Calibration slope": cells(metrics)["calibration_slope"],
    }
    for group, metrics in groups.items()
}
pd.DataFrame(accuracy)

# %% [markdown]
# The second has each risk difference in percentage points, overall and by sex.
# Given no values, `avg_comparisons` sets each level of a factor against its
# reference.

# %%
contrasts = [
    ("age", (50, 60)),
    ("bmi", (25, 30)),
    ("hdl", (50, 60)),
    ("sex", None),
    ("smoking", None),
]
overall = pd.concat(res.avg_comparisons(patients, *c) for c in contrasts)
split = pd.concat(
    res.avg_comparisons(patients, *c, by="sex") for c in contrasts
)
columns = {
    "Risk difference": cells(overall, 1, 100),
    "In women": cells(split.loc["female"], 1, 100),
    "In men": cells(split.loc["male"], 1, 100),
}
names = ["Age, 60 v 50", "BMI, 30 v 25", "HDL, 60 v 50", "Male v female"]
names += ["Former v current smoker", "Never v current smoker"]
table = pd.DataFrame({k: list(column) for k, column in columns.items()}, names)
table.loc["Male v female", ["In women", "In men"]] = ""
table

# %% [markdown]
# The last two columns average each difference over the women, or over the men,
# with their other covariates as they are. For former smokers the difference is
# almost exactly zero, so its sign need not agree with the odds ratio. You can
# write these tables out with `to_csv` or `to_latex`.
