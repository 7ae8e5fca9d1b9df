# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A five-year risk
#
# *What is the risk of recurrence within five years, when many patients leave
# the records sooner?*
#
# We simulate 8,000 patients, so that we know the answer. Older patients and
# those at a late stage recur sooner. Some die first, and some move away.

# %%
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

rng, n = np.random.default_rng(0), 8000
cohort = pd.DataFrame({"age10": rng.normal(0, 1, n)})  # decades from 60
cohort["late_stage"] = rng.binomial(1, 0.3, n)

hazard = 0.06 * np.exp(0.4 * cohort["age10"] + 0.8 * cohort["late_stage"])
onset = rng.exponential(1 / hazard)
death, moved = rng.exponential(30, n), rng.exponential(10, n)
last_seen = np.minimum(death, moved)

# %% [markdown]
# ## What the records hold
#
# The records show how long each patient was followed. They also have a code for
# recurrence, which 85% of cases get, usually some months late. A few patients
# get it by mistake. We make four surrogates from this.

# %%
first_code = np.where(rng.random(n) < 0.85, onset, np.inf)
first_code += rng.exponential(0.5, n)
first_code = np.minimum(first_code, rng.exponential(100, n))

cohort["followed"] = np.minimum(last_seen, 5)
cohort["coded"] = first_code < last_seen
cohort["coded_in_time"] = first_code < np.minimum(last_seen, 5.5)
cohort["coded_when"] = np.where(cohort["coded"], first_code, 0)
surrogates = "followed + coded + coded_in_time + coded_when"

# %% [markdown]
# ## What the review finds
#
# For 500 patients, a reviewer records the time to recurrence or to the end of
# follow-up, and says how that time ended.

# %%
found = cohort.assign(
    years=np.minimum(onset, last_seen),
    recurred=onset < last_seen,
    died=death < np.minimum(onset, moved),
)
labeled, unlabeled = found[:500], cohort[500:]
labeled[["years", "recurred", "died"]].head().round(2)

# %% [markdown]
# ## The fit
#
# A patient who has died cannot recur, so death is a competing event. The
# summary counts how follow-up ended before the horizon of five years.

# %%
outcome = "Surv(years, recurred, competing=died)"
formula = f"{outcome} ~ age10 + late_stage | {surrogates}"
res = sas.fit(
    formula, labeled, unlabeled, horizon=5, imputer="guided", n_repeats=10
)
res.summary()

# %% [markdown]
# ## Against the shortcuts
#
# A common shortcut counts the censored patients as controls, which makes the
# risk too low. Another drops them, which makes it too high. The table gives the
# overall five-year risk by each approach, and the true one.

# %%
by_five = labeled["recurred"] & (labeled["years"] <= 5)
known = labeled["recurred"] | labeled["died"] | (labeled["years"] >= 5)
truth = cohort.assign(y=1 * (onset < np.minimum(death, 5)))
risks = {
    "Censored as controls": by_five.mean(),
    "Censored dropped": by_five[known].mean(),
    "SAS": res.evaluate().metrics.loc["prevalence", "estimate"],
    "The truth": truth["y"].mean(),
}
pd.Series(risks).to_frame("five-year risk").round(3)

# %% [markdown]
# The coefficients are log odds ratios for a recurrence within five years. Here
# they are beside the fit to the labels alone, and beside the logistic
# regression that we would get if no one had been lost. These 500 labels happen
# to overstate both effects. The SAS estimates are the nearer, and are within
# two standard errors of the answer. [Over many
# draws](../benchmarks/studies/censored.md) their intervals cover
# it 95% of the time.

# %%
alone = sas.fit_supervised(formula, labeled, horizon=5)
answer = smf.logit("y ~ age10 + late_stage", truth).fit(disp=False)
fits = {"SAS": res, "Labels only": alone, "No one lost": answer}
text = "{:.3f} ({:.3f})".format
pd.DataFrame({k: f.params.combine(f.bse, text) for k, f in fits.items()})

# %% [markdown]
# ## Risks
#
# Everything else works as it does for a yes-or-no outcome, and every risk is
# the risk by five years.

# %%
res.avg_predictions(cohort, at={"late_stage": [0, 1]}).round(3)

# %% [markdown]
# The calibration plot sets the predicted risk against the actual one, which it
# estimates with allowance for the censoring.

# %% alt="Observed against predicted five-year risk, by fifth of risk"
ax = res.evaluate().plot_calibration()

# %% [markdown]
# [The page on censored follow-up](../docs/censoring.md) says what this model
# assumes. [Another vignette](two_treatments.py) has curves and hazard ratios.
