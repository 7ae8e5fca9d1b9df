"""The call that draws charts at random, from the whole cohort or within strata."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.arguments import column_name, generator
from .._base.errors import SASError
from .._planning.strata import allocate, draw_within, find_strata
from .._planning.waves import Wave, check_is_first, expected_table, first_wave
from .._sources.memory import Memory
from .._sources.reader import Reader
from .._sources.source import require


def draw_labels(
    cohort_df: Any,
    n_labels: int | Mapping[Any, int],
    *,
    by: str | Sequence[str] | None = None,
    cluster: str | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> Wave:
    """Draw the charts to review, at random or within strata, and give every row its chance.

    Args:
        cohort_df: All the patients, in memory.
        n_labels: How many charts to draw in all. With ``by``, they are shared equally among the
            strata, and one that is too small for its share is taken whole. Or else a dict
            from each stratum to its number. With several columns, its keys are tuples.
        by: The column or columns whose values make the strata.
        cluster: A column of patients' IDs. Whole patients are then counted and drawn.
        random_state: The seed. The same rows, in the same order, give the same draw.

    Returns:
        A `Wave`. Analyse it with ``label_prob="label_prob"``.

    Examples:
        >>> import sas_glm as sas
        >>> cohort = sas.datasets.load_nhanes().dropna(subset=["told_diabetes"])
        >>> wave = sas.draw_labels(cohort, 300, by="sex")
        >>> wave.selected["sex"].value_counts().tolist()
        [150, 150]
    """
    columns = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
    names = [name for name in columns if isinstance(name, str)]
    if len(names) < len(columns):
        raise SASError("by must be the name of a column, or a list of names.")
    column_name("cluster", cluster)
    cohort = Memory(cohort_df, "cohort_df")
    if not cohort.size:
        raise SASError("cohort_df has no rows.")
    check_is_first(cohort)
    require(cohort, [*names, *filter(None, [cluster])])

    unit = np.arange(cohort.size)
    if cluster is not None:
        rows = Reader({}, (), cluster).read(cohort.raw([cluster]), cohort.name)
        unit = pd.factorize(np.asarray(rows.cluster))[0]
    strata = find_strata(cohort, list(dict.fromkeys(names)), unit, cluster)
    counts = allocate(strata, n_labels)
    selected = draw_within(strata, counts, generator(random_state))
    chance = (counts / strata.sizes)[strata.of_unit]
    return Wave(
        *first_wave(cohort, selected[unit], chance[unit]),
        expected_table([], np.zeros((2, 0))),
        None if cluster is None else int(counts.sum()),
        strata.table(counts) if names else None,
    )
