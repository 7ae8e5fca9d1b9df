import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import sas_glm as sas

from ..helpers import MIXED, assert_same, cohort

seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)


@seeded
@given(
    column=st.sampled_from(["a", "b", "c", "s"]),
    power=st.floats(-8, 8),
    shift=st.floats(-1e4, 1e4),
    direction=st.sampled_from([0, 0.05]),
)
def test_units(column, power, shift, direction):
    frames = cohort()
    changed = [f.assign(**{column: (f[column] + shift) * 10**power}) for f in frames]
    expected, res = (
        sas.fit(MIXED, *pair, lambda_direction=direction) for pair in (frames, changed)
    )
    np.testing.assert_allclose(res.tvalues[1:], expected.tvalues[1:], atol=1e-5)
    np.testing.assert_allclose(
        res.get_prediction(changed[0][:5]).summary_frame(),
        expected.get_prediction(frames[0][:5]).summary_frame(),
        atol=1e-6,
    )


@seeded
@given(terms=st.permutations(["a", "b", "c", "site", "flag"]), order=st.permutations(range(8)))
def test_column_order(clean, terms, order):
    labeled, unlabeled = cohort()
    res = sas.fit(f"y ~ {' + '.join(terms)} | t + s", labeled, unlabeled.iloc[:, order])
    np.testing.assert_allclose(res.tvalues[clean.params.index], clean.tvalues, atol=1e-3)


NUMBERS = st.sampled_from(
    ["int8", "uint64", "float32", "Int64", "Float32", "int16[pyarrow]", "Sparse[int]", object, str]
)
TEXT = st.sampled_from([object, str, "string", "string[pyarrow]", "category"])
TYPES = st.fixed_dictionaries({"c": NUMBERS, "flag": NUMBERS | st.just(bool), "site": TEXT})


@seeded
@given(first=TYPES, second=TYPES)
def test_dtypes(clean, first, second):
    labeled, unlabeled = cohort()
    assert_same(sas.fit(MIXED, labeled.astype(first), unlabeled.astype(second)), clean)


@seeded
@given(endings=st.lists(st.text(max_size=8), min_size=3, max_size=3))
def test_level_names(clean, endings):
    names = {
        old: old[0] + ending for old, ending in zip(["east", "north", "west"], endings, strict=True)
    }
    res = sas.fit(MIXED, *(f.assign(site=f["site"].map(names)) for f in cohort()))
    assert res.params.index[5] == f"site[T.{names['west']}]"
    assert_same(res, clean, names=False)
