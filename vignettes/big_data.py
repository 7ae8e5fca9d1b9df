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
# *What if the outcome is a measurement, the rows do not fit in memory, or the model has
# to travel?*
#
# This page needs the `[parquet]` and `[dask]` extras.
#
# ## A continuous outcome
#
# Measuring BMI takes a visit, and asking for it takes a moment. People report less than
# they weigh, so the reported value is a biased but close surrogate.

# %%
import tempfile
from pathlib import Path

import dask.dataframe as dd
from distributed import Client

import sas_glm as sas

columns = ["bmi", "reported_bmi", "age", "sex", "smoking"]
patients = sas.datasets.load_nhanes()[columns].dropna()
labeled = patients.sample(200, random_state=0)
unlabeled = patients.drop(index=labeled.index, columns="bmi")

formula = "bmi ~ bs(age, df=4) + sex + smoking | reported_bmi"
res = sas.fit(formula, labeled, unlabeled, family="gaussian")
print(res.summary())

# %%
alone = sas.fit_supervised(formula, labeled, family="gaussian")
worth = sas.compare(res, alone)["SAS", "extra_labels"].median()
print(f"The reports were worth about {worth:,.0f} more measurements.", end="\n\n")
print(res.wald_test_terms(skip_single=True))

# %% [markdown]
# The closer the surrogate, the nearer SAS comes to having every row labeled. Counts work
# in the same way, with `family="poisson"`.
#
# ## Parquet
#
# Pass a path in place of the unlabeled frame. Only the formula's columns are read, a
# block at a time, so the file may be far larger than memory.

# %%
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
unlabeled.to_parquet(folder / "unlabeled.parquet")

from_file = sas.fit(formula, labeled, folder / "unlabeled.parquet", family="gaussian")
print(f"Largest change in a z-value: {(from_file.tvalues - res.tvalues).abs().max():.0e}")

# %% [markdown]
# ## Dask
#
# With a Dask DataFrame, each worker sums over its own rows, and only those sums come
# back. For a cluster, connect the `Client` to it. The answer does not depend on how the
# rows are partitioned.

# %%
with Client(processes=False, dashboard_address=None):
    from_dask = sas.fit(
        formula, labeled, dd.from_pandas(unlabeled, 4, sort=False), family="gaussian"
    )
print(f"Largest change in a z-value: {(from_dask.tvalues - res.tvalues).abs().max():.0e}")

# %% [markdown]
# ## Saving a model
#
# The file holds no patient's row and no pickle. It keeps the spline's knots and the
# factors' levels, so the loaded model predicts as the first did.

# %%
res.save(folder / "bmi.sasglm")
loaded = sas.load(folder / "bmi.sasglm")
print(f"The file has {(folder / 'bmi.sasglm').stat().st_size / 1000:.0f} kB.", end="\n\n")

new = unlabeled[["age", "sex", "smoking"]].head(3)
frame = loaded.get_prediction(new).summary_frame()
print(new.join(frame[["mean", "mean_ci_lower", "mean_ci_upper"]]).round(1))
scratch.cleanup()

# %% [markdown]
# These intervals are for the *mean* BMI of such patients. One patient's own BMI varies
# far more.
