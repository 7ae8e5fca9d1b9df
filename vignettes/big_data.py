# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Other outcomes and big data
#
# *What if the outcome is a measurement, the rows do not fit in memory, or
# the model is to be used somewhere else?*
#
# This page fits one model from a frame, from a Parquet file and on Dask's
# workers, and then saves it. It needs the `[parquet]` and `[dask]` extras.
#
# ## A continuous outcome
#
# To model a measurement, pass `family="gaussian"`. Here the outcome is BMI,
# which we pretend was measured on only 200 people. Everyone reported their
# own height and weight. People tend to report less than they weigh, so the
# reported BMI is a biased but close surrogate.

# %%
import tempfile
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
from distributed import Client

import sas_glm as sas

columns = ["bmi", "reported_bmi", "age", "sex", "smoking"]
patients = sas.datasets.load_nhanes()[columns].dropna()
labeled = patients.sample(200, random_state=0)
unlabeled = patients.drop(index=labeled.index, columns="bmi")

formula = "bmi ~ bs(age, df=4) + sex + smoking | reported_bmi"
res = sas.fit(formula, labeled, unlabeled, family="gaussian")
res.tidy()[["estimate", "ci_lower", "ci_upper", "pvalue"]].round(3)

# %% [markdown]
# The estimates are differences in mean BMI, as in a linear regression. For
# a count, you would pass `family="poisson"` instead.
#
# To see what the surrogate was worth, compare this fit with one that uses
# only the labeled rows.

# %%
alone = sas.fit_supervised(formula, labeled, family="gaussian")
worth = sas.compare(res, alone)["SAS", "extra_labels"].median()
print(f"The reports were worth about {worth:,.0f} more measurements.")

# %% [markdown]
# ## Rows in Parquet files
#
# If the unlabeled rows are too many to load, pass the path of a Parquet
# file or folder in place of the frame. Only the formula's columns are read,
# a piece at a time, so the files may be far larger than your memory.

# %%
scratch = tempfile.TemporaryDirectory()
path = Path(scratch.name, "unlabeled.parquet")
unlabeled.to_parquet(path)

from_file = sas.fit(formula, labeled, path, family="gaussian")

# %% [markdown]
# The fit goes over the rows several times. To save time, it keeps as many
# of them as fit in half of the free memory. Pass `cache=False` to keep
# none, which is slower but needs the least memory.

# %%
streamed = sas.fit(formula, labeled, path, family="gaussian", cache=False)

# %% [markdown]
# ## Rows on a Dask cluster
#
# To use several machines, connect a `Client` to your cluster and pass a
# Dask frame. The client below runs its workers in this process. With
# `cache=True`, the workers keep their rows until the fit ends. Dask may
# then spill rows to the workers' disks, so leave it out if that is not
# allowed for your data.

# %%
with Client(processes=False, dashboard_address=None):
    frame = dd.from_pandas(unlabeled, npartitions=4, sort=False)
    on_dask = sas.fit(formula, labeled, frame, family="gaussian", cache=True)

# %% [markdown]
# All four fits give the same coefficients. The page on
# [large data](../docs/performance.md) says how long each way takes with millions
# of patients.

# %%
estimates = {
    "In memory": res.params,
    "Parquet": from_file.params,
    "Parquet, none kept": streamed.params,
    "Dask": on_dask.params,
}
pd.DataFrame(estimates).round(4)

# %% [markdown]
# ## Saving a model
#
# To use the model later, or at another site, save it to a file. The file
# holds no patient's row. It does hold the spline's knots and the factors'
# levels, so the loaded model predicts just as the first one did.

# %%
model_file = Path(scratch.name, "bmi.sasglm")
res.save(model_file)
loaded = sas.load(model_file)
scratch.cleanup()

new = unlabeled[["age", "sex", "smoking"]].head(3)
predicted = loaded.get_prediction(new).summary_frame()
new.join(predicted[["mean", "mean_ci_lower", "mean_ci_upper"]]).round(1)

# %% [markdown]
# These intervals are for the *mean* BMI of people like these. One person's
# own BMI varies far more.
