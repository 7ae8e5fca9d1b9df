# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does it work?
#
# *Do 95% intervals cover the truth 95% of the time, and are they any shorter?*
#
# `sas.simulate` draws data like those in the paper that introduced the method.
# Every covariate matters a little, and the risk does not exactly follow a
# logistic model. By the true coefficients we mean those of a logistic
# regression on an endless, fully labeled cohort. To be quick, this page uses 40
# covariates and the default settings. [Another page](../benchmarks/studies/paper.md) has the
# study at full size.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sas_glm as sas

records = []
for seed in range(60):
    data = sas.simulate(
        n_labeled=500, n_total=5000, p=40, q=10, random_state=seed
    )
    fits = {
        "SAS": sas.fit(data.formula, data.labeled, data.unlabeled),
        "Labels only": sas.fit_supervised(data.formula, data.labeled),
    }
    for method, res in fits.items():
        records.append(
            res.tidy().assign(method=method, seed=seed, truth=data.beta)
        )
draws = pd.concat(records)

# %% [markdown]
# A valid method has a standard error that matches its actual error, and a
# coverage near 0.95.

# %%
draws["covered"] = draws["truth"].between(draws["ci_lower"], draws["ci_upper"])
draws["squared_error"] = (draws["estimate"] - draws["truth"]) ** 2
table = draws.groupby("method").agg(
    coverage=("covered", "mean"),
    mean_se=("std_err", "mean"),
    actual_error=("squared_error", lambda squares: np.sqrt(squares.mean())),
)
table["monte_carlo_se"] = (
    draws.groupby(["method", "seed"])["covered"].mean().groupby("method").sem()
)
table.round(3)

# %%
sas_error, labels_error = table.loc[["SAS", "Labels only"], "actual_error"]
ratio = sas_error / labels_error
print(f"SAS's errors are {ratio:.0%} as large.")
print(f"That is like having {ratio**-2:.1f} times the labels.")

# %% [markdown]
# ## Why debias?
#
# The lasso's own coefficient is pulled toward zero, so an interval around it
# would miss too often. Debiasing removes that pull, and pays with some spread.
# The coefficients of x2 to x30 share one true value, so we can pool their
# estimates over the draws.

# %% alt="Box plots of the penalised and debiased estimates around the true value"
block = draws.loc[[f"x{j}" for j in range(2, 31)]]
columns = {
    f"{method}, {kind}": block.loc[block["method"] == method, column]
    for method in ("Labels only", "SAS")
    for kind, column in (("penalised", "penalized"), ("debiased", "estimate"))
}
_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.boxplot(
    list(columns.values()),
    orientation="horizontal",
    medianprops={"color": "#0072B2"},
)
ax.axvline(data.beta["x2"], color="#D55E00", label="truth")
ax.set_yticks(range(1, 5), list(columns))
ax.set(xlabel="Estimates for x2 to x30", ylim=(4.5, 0.5))
ax.legend(frameon=False)
plt.show()

# %%
errors = {
    name: {"bias": values.mean() - data.beta["x2"], "SD": values.std()}
    for name, values in columns.items()
}
pd.DataFrame(errors).T.round(3)

# %% [markdown]
# Bias matters for a test or an interval. For a prediction, which adds up the
# errors of all the coefficients, spread matters more. So `predict` uses the
# penalised ones.
