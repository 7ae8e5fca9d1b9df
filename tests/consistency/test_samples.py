"""With very many rows, transforms and bins come from a sample, which no row order may bias."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from .options import OPTIONS
from .study import make_study, switched_on

SAMPLED = {"sas_glm._design.study.sampling.LEARNING_ROWS": 140}


@pytest.mark.parametrize("order", ["periodic", "sorted"])
def test_scale_learns_the_spread_of_all_rows(order, monkeypatch):
    monkeypatch.setattr("sas_glm._design.study.sampling.LEARNING_ROWS", 4000)
    rng, visit = np.random.default_rng(0), np.tile(np.arange(5.0), 4020)
    rows = pd.DataFrame({"visit": visit, "y": rng.binomial(1, 0.1 + 0.15 * visit)})
    rows["s"] = rng.normal(3 * rows["y"])
    frames = rows[:100], rows[100:] if order == "periodic" else rows[100:].sort_values("visit")
    plain, scaled = (sas.fit(f"y ~ {term} | s", *frames) for term in ("visit", "scale(visit)"))
    # The SD of 4,000 such rows errs by about 0.7%.
    assert scaled.params.iloc[1] / plain.params.iloc[1] == pytest.approx(visit.std(), rel=0.03)


@pytest.mark.parametrize("order", OPTIONS["order"])
@pytest.mark.parametrize("family", OPTIONS["family"])
def test_sampled_bins_give_the_accuracy_of_exact_ones(family, order):
    case = {name: next(iter(levels)) for name, levels in OPTIONS.items()}
    study, tables = make_study(case | {"family": family, "order": order}), []
    for changed in (study, replace(study, switches=SAMPLED)):
        with switched_on(changed):
            tables.append(changed.call(sas.evaluate, study.formula("score")).metrics)
    gaps = (tables[1] - tables[0]).abs().div(tables[0]["std_err"], axis=0)
    assert gaps.to_numpy().max() < 0.05
