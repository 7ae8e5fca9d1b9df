# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Checking a language model's labels
#
# *Two models gave a cause for every death. How good are they, and what do
# people die of?*
#
# **Everything on this page is simulated**: the deaths, the models' answers and
# the check. Injuries are commoner in men and in the young, and infections in
# the south. Both models tend to answer "heart" when they are wrong. The old one
# is wrong more often, and sometimes gives no cause.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import sas_glm as sas

rng, size = np.random.default_rng(0), 20_000
deaths = pd.DataFrame(
    {
        "age": rng.integers(20, 90, size),
        "sex": rng.choice(["female", "male"], size),
        "region": rng.choice(["north", "south"], size),
    }
)
log_odds = pd.DataFrame(
    {
        "cancer": 0.0,
        "heart": 0.02 * (deaths["age"] - 55),
        "infection": -1 + 0.9 * (deaths["region"] == "south"),
        "injury": -0.04 * deaths["age"] + 0.8 * (deaths["sex"] == "male"),
    }
)
truth = (log_odds + rng.gumbel(size=log_odds.shape)).idxmax(axis=1)


def pretend_model(sure, guesses):
    return truth.where(rng.random(size) < sure, rng.choice(guesses, size))


guesses = [*log_odds, "heart", "heart", "heart"]
deaths["old_model"] = pretend_model(0.6, [*guesses, "unclassified"])
deaths["new_model"] = pretend_model(0.75, guesses)

# %% [markdown]
# ## Draw the records to check
#
# We can check 400 records. Drawing as many for each of the new model's answers
# gives enough of the rare ones. Each row's chance of being drawn is put in
# `label_prob`, which every later call must be told of.

# %%
wave = sas.draw_labels(deaths, 400, by="new_model")
checked = wave.selected.assign(cause=truth)  # A real study reads these.
others = wave.unlabeled
design = {"label_prob": "label_prob"}

# %% [markdown]
# ## How good are the models?
#
# The checked records are no fair sample, so their own accuracy and sensitivity
# would mislead. `sas.agreement` estimates those of the whole cohort.

# %%
found = sas.agreement(
    "cause ~ old_model + new_model | age", checked, others, **design
)
found

# %% [markdown]
# The differences compare the models on the same deaths, so read them and not
# the overlap of the two intervals. The confusion matrix shows where the new
# model's mistakes go.

# %% alt="A confusion matrix, in which most mistakes are in the column for heart"
found.plot_confusion("new_model")
plt.show()

# %% [markdown]
# ## Each cause's share
#
# Counting the model's answers gives too many deaths from heart disease.
# `sas.mean` corrects for that. A real study would not have the last column.

# %%
models = "old_model + new_model"
shares = sas.mean(f"cause ~ 1 | {models}", checked, others, **design).loc["All"]
shares.assign(
    new_model=deaths["new_model"].value_counts(normalize=True),
    truth=truth.value_counts(normalize=True),
).round(3)

# %% [markdown]
# ## Do the regions differ?
#
# With `versus`, each row is a share in the south less that in the north.

# %%
gaps = sas.mean(
    f"cause ~ region | {models}", checked, others, versus="north", **design
)
gaps.round(3)

# %% [markdown]
# ## Who dies of an injury?
#
# A regression takes one cause against the rest. Beside it we put the naive one,
# which takes the model's label for the truth, and the one from every true
# cause.

# %%
risk_model = "I(age / 10) + sex"
formula = f"I(cause == 'injury') ~ {risk_model} | {models}"
fits = {"Corrected": sas.fit(formula, checked, others, **design)}
for name, cause in {"Naive": deaths["new_model"], "Truth": truth}.items():
    rows = deaths.assign(injury=1 * (cause == "injury"))
    fits[name] = smf.logit(f"injury ~ {risk_model}", rows).fit(disp=False)
sas.regression_table(fits, exponentiate=True)

# %% [markdown]
# The naive odds ratios are too close to one, and their narrow intervals miss
# the truth. [The manual](../docs/prevalence.md#labels-from-a-language-model)
# says what to watch for with a real model.
