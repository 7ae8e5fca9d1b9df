"""Changes to a study whose effect on every output is known."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import dask.dataframe as dd
import numpy as np
import pandas as pd

import sas_glm as sas

from .options import CENSORED, IMPOSSIBLE, OPTIONS

EXACT = 0.01
"""The difference allowed, in standard errors."""


ROUGHLY = {
    "std_err": 0.1,
    # The far end of Wilson's interval moves by more than twice what the standard error does.
    **dict.fromkeys(["ci_lower", "ci_upper"], 0.25),
    **dict.fromkeys(["z", "se", "se_random", "se_ratio"], 1.0),  # In tenths of their values.
    "chance": 1.0,  # As far as a tenth of z would move it.
    "label_prob": np.inf,  # Any chances are valid. It is the standard errors that must agree.
}
"""The limits where a variance holds a rule of thumb, in the units of `test_changes.gaps`.

Some 25 labels carry a variance in these studies, so a standard error is itself uncertain by
1/(2√25), or a tenth. Two ways of writing one study may differ by that much, and by what follows
from it. Estimates may not differ at all.
"""


@dataclass(frozen=True)
class Roughly:
    """The `outputs` that get those limits, or None for all, if a study has any of the `levels`."""

    why: str
    outputs: str | None
    levels: tuple = ()

    def applies(self, study, output):
        named = self.outputs is None or output in self.outputs.split()
        return named and (not self.levels or study.has(*self.levels))


_OF_THE_MODEL = "model_accuracy subgroup_accuracy model_thresholds model_calibration"
BANDS = Roughly(
    "a cluster's pairs of rows are summed over bands of the score, not bin by bin",
    f"{_OF_THE_MODEL} score_accuracy",
    ("patients", "visits"),
)
PLANS = Roughly(
    "a plan takes one correlation for all the pairs of rows in a cluster",
    "plans waves prevalence_plans prevalence_waves",
)

COUNTS_ROWS = {"tuned", "guided", "completed"}
"""These choose a penalty from the number of rows."""


@dataclass(frozen=True)
class Change:
    """`apply` gives two studies that must agree, from one study and a folder for files.

    With the levels `never`, the effect is not known. `differs` says why an output is
    left out, and `roughly` lists those whose limits are wider than `EXACT`.
    """

    apply: Callable
    never: frozenset = frozenset()
    differs: dict = field(default_factory=dict)
    roughly: tuple = ()

    def limit(self, study, output, column):
        is_rough = any(rough.applies(study, output) for rough in self.roughly)
        return ROUGHLY.get(column, EXACT) if is_rough else EXACT


CHANGES = {}


def change(never=(), **details):
    def register(apply):
        CHANGES[apply.__name__] = Change(apply, frozenset(never), **details)
        return apply

    return register


def _edited(study, edit, **fields):
    return replace(study, rows=edit(study.rows), new=edit(study.new), **fields)


def _switched(study, switches):
    return replace(study, switches=study.switches | switches)


def _repeated(study, times):
    """Both studies, the second with each row so many times, in the cluster of the first."""
    clustered = study.with_keywords(cluster=study.keywords.get("cluster", "visit"))
    repeated = replace(clustered, rows=study.rows.iloc[np.arange(len(study.rows)).repeat(times)])
    # Random folds are dealt by row without clusters, and by cluster with them.
    return study if study.has("given") else clustered, repeated


@change(
    never=COUNTS_ROWS,
    roughly=(BANDS, PLANS, Roughly("the allowance for curvature counts rows", "comparison")),
)
def copies(study, folder):
    """A design effect is at least one, which a patient's rows are sure to reach once doubled."""
    if study.has("patients", "visits"):
        study = replace(_repeated(study, 2)[1], copies=2)
    before, after = _repeated(study, 3)
    return before, replace(after, copies=3 * study.copies)


_BY_ROW = "the model's noise gives a row its squared weight, and copies only a shared design effect"


@change(
    never={*COUNTS_ROWS, "unweighted", "simple", "random", "repeats"},
    differs={
        "plans": "a plan counts rows",
        "prevalence_plans": "a plan counts rows",
        "comparison": "it counts labeled rows",
        "model_calibration": "groups are made of bins, which are placed without the weights",
        "validation": "clusters are dealt into splits by their sizes",
    },
    roughly=(
        PLANS,
        Roughly(_BY_ROW, None, ("calibrated", "cautious")),
        Roughly(_BY_ROW, _OF_THE_MODEL),  # These are calibrated whatever the fit is.
        replace(BANDS, levels=()),  # The copies make clusters.
    ),
)
def whole_weights(study, folder):
    before, after = _repeated(study, study.rows["weight"])
    return before, replace(after, rows=after.rows.assign(weight=1))


@change(never={"unweighted"})
def unit_of_weights(study, folder):
    return study, _edited(study, lambda rows: rows.assign(weight=250 * rows["weight"]))


@change(differs={"score_accuracy": "a given score has no intercept to take up the constant"})
def constant_offset(study, folder):
    """With a varying offset too, this is a change in the exposure's unit."""
    constants = 2.5 * np.eye(len(study.constants))[0]
    offsets = (*study.offsets, "unit")
    return study, _edited(study, lambda r: r.assign(unit=2.5), offsets=offsets, constants=constants)


@change()
def rescaled_columns(study, folder):
    contrasts = study.contrasts.copy()
    contrasts[:2, 1] = -300, 12

    def rescale(rows):
        return rows.assign(a=12 * rows["a"] - 300, s=rows["s"] / 1000 + 7)

    return study, _edited(study, rescale, contrasts=contrasts)


@change(
    never={*CENSORED, "cloglog", "poisson", "random", "repeats"},
    differs={"validation": "rows are dealt into splits by their outcomes"},
    roughly=(BANDS,),
)
def flipped_outcome(study, folder):
    def flip(rows):
        flipped = {name: 1 - rows[name] for name in ("y", "score", "guess") if name in rows}
        return rows.assign(**flipped, exposure=-rows["exposure"])

    constants = np.eye(len(study.constants))[0] * study.has("gaussian")
    return study, _edited(
        study, flip, flipped=True, contrasts=-study.contrasts, constants=constants
    )


@change()
def sparse_storage(study, folder):
    stored = _edited(study, lambda rows: rows.astype({"flag": pd.SparseDtype(float, 0)}))
    return study, _switched(stored, {"sas_glm._design.blocks.preparing._ENOUGH_SPARSE": 1})


def _as_parquet(folder):
    def store(frame):
        path = folder / f"{len(frame)}.parquet"
        frame.to_parquet(path, row_group_size=150)
        return path

    return store


@change(never={"one"})
def parquet(study, folder):
    return study, replace(study, store=_as_parquet(folder))


@change(never={"one"})
def streamed(study, folder):
    streaming = replace(study.with_keywords(cache=False), store=_as_parquet(folder))
    return study, _switched(streaming, {"sas_glm._sources.source._CHUNK_ROWS": 400})


def _as_dask(frame):
    return dd.from_pandas(frame, npartitions=2, sort=False)


@change(never={"one"})
def dask(study, folder):
    return study, replace(study, store=_as_dask)


@change(never={"one"})
def cached_dask(study, folder):
    return study, replace(study.with_keywords(cache=True), store=_as_dask)


@change(never={"one"})
def dask_on_parquet(study, folder):
    def store(frame):
        return dd.read_parquet(_as_parquet(folder)(frame), split_row_groups=4)

    return study, replace(study.with_keywords(cache=True), store=store)


@change(never={"learner"})
def loaded(study, folder):
    def reopen(fit):
        fit.save(folder / "model")
        return sas.load(folder / "model")

    return study, replace(study, reopen=reopen)


@change()
def large_data_shortcuts(study, folder):
    """Thinning, single precision, short chunks and threads, forced on at a small size."""
    switches = {
        "sas_glm._design.blocks.preparing._thinning": lambda *_: 5,
        "sas_glm._base.rank._WIDE": 1,
        "sas_glm._sources.source._CHUNK_ROWS": 97,
        "sas_glm._design.blocks.making._WORTH_A_THREAD": 0,
    }
    # Tuning is solved roughly, so where penalties nearly tie, its choice depends on its start.
    study = _switched(study, {"sas_glm._estimator.risk._TUNING_TOLERANCE": 1e-5})
    return study, _switched(study, switches)


FACTORS = {"change": CHANGES, **OPTIONS}
# Follow-up that every row has must be in memory, which many changes undo.
APART = IMPOSSIBLE | {frozenset(("exposure", level)) for level in CENSORED}
APART |= {frozenset((name, level)) for name, found in CHANGES.items() for level in found.never}
