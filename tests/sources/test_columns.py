"""An ordinary frame gives the numbers of a clean one, and an ambiguous one an error."""

import decimal
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sas_glm as sas
from sas_glm._sources.columns import narrowed

from ..helpers import MIXED, assert_same, notes

STORAGE = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda f: f.astype({"site": "string"}),
    "arrow dictionary": lambda f: f.astype(
        {"site": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "category": lambda f: f.astype({"site": "category"}),
    "unused and unordered levels": lambda f: f.astype(
        {"site": pd.CategoricalDtype(["zero", "west", "north", "east"])}
    ),
    "bool": lambda f: f.astype({"flag": bool}),
    "boolean": lambda f: f.astype({"flag": "boolean"}),
    "small": lambda f: f.astype({"c": "int8", "flag": "float32"}),
    "sparse": lambda f: f.astype({"c": pd.SparseDtype(float, 0), "flag": pd.SparseDtype(int, 0)}),
    "objects": lambda f: f.astype(object),
    "numbers as text": lambda f: f.assign(a=f["a"].map(repr), c=f["c"].map(" {:g} ".format)),
    "decimals": lambda f: f.assign(b=f["b"].map(decimal.Decimal)),
    "reordered": lambda f: f[f.columns[::-1]],
    "spare columns": lambda f: f.assign(
        gaps=np.nan, when=pd.Timestamp("2020"), note=[[1]] * len(f)
    ),
    "repeated index": lambda f: f.set_axis([7] * len(f)),
    "polars": pl.from_pandas,
    "lazy polars": lambda f: (
        pl.from_pandas(f).with_columns(pl.col("site").cast(pl.Categorical)).lazy()
    ),
}


@pytest.mark.parametrize("both", [True, False], ids=["both frames", "one frame"])
@pytest.mark.parametrize("storage", list(STORAGE))
def test_storage_does_not_matter(frames, clean, storage, both):
    store, (labeled, unlabeled) = STORAGE[storage], frames
    res = sas.fit(MIXED, store(labeled) if both else labeled, store(unlabeled))
    assert_same(res, clean)
    np.testing.assert_allclose(res.predict(store(labeled)), clean.predict(labeled))


def test_small_integers_and_booleans_do_arithmetic_as_numbers(frames):
    formula = "y ~ I((c * 60) ** 2) + I(flag + high) + np.log1p(flag):a | s"
    frames = [f.assign(high=(f["b"] > 0).astype(float)) for f in frames]
    narrow = [f.astype({"c": "int8", "flag": bool, "high": bool}) for f in frames]
    assert_same(sas.fit(formula, *narrow), sas.fit(formula, *frames))
    logic = sas.fit("y ~ C(flag) + I(~flag & high) | s", *narrow)
    assert_same(logic, sas.fit("y ~ flag + I((1 - flag) * high) | s", *frames), names=False)
    assert logic.params.index[1] == "C(flag)[T.True]"


def test_numeric_levels_agree_across_types(frames):
    labeled, unlabeled = frames
    expected = sas.fit("y ~ C(c) | s", labeled.astype({"c": int}), unlabeled)
    assert expected.params.index[1] == "C(c)[T.1]"
    assert_same(
        sas.fit("y ~ c | s", labeled, unlabeled.astype({"c": "category"})), expected, names=False
    )


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("term", ["site", "C(site)"])
def test_an_ordered_category_sets_the_reference(frames, which, term):
    frames = list(frames)
    expected = sas.fit("y ~ C(site, levels=['west', 'east', 'north']) | s", *frames)
    order = pd.CategoricalDtype(["unused", "west", "east", "north"], ordered=True)
    frames[which] = frames[which].astype({"site": order})
    res = sas.fit(f"y ~ {term} | s", *frames)
    assert list(res.params.index[1:]) == [f"{term}[T.east]", f"{term}[T.north]"]
    assert_same(res, expected, names=False)
    frames[1 - which] = frames[1 - which].astype(
        {"site": pd.CategoricalDtype(["east", "north", "west"], True)}
    )
    with pytest.raises(sas.SASError, match="ordered in two ways"):
        sas.fit(f"y ~ {term} | s", *frames)


def test_a_polars_enum_is_ordered(frames):
    enum = pl.col("site").cast(pl.Enum(["west", "east", "north"]))
    res = sas.fit("y ~ site | s", *(pl.from_pandas(f).with_columns(enum) for f in frames))
    assert list(res.params.index[1:]) == ["site[T.east]", "site[T.north]"]


@pytest.mark.parametrize(
    "store", [pd.DataFrame.copy, STORAGE["nullable"], STORAGE["arrow"], STORAGE["objects"]]
)
@pytest.mark.parametrize("index", ["repeated", "multi"])
def test_gaps_are_dropped_and_counted_whatever_the_index(frames, store, index):
    labeled, unlabeled = frames
    labeled.loc[[3, 9], "a"], labeled.loc[[9], "site"] = np.nan, None
    unlabeled.loc[300:339, "s"], unlabeled.loc[[400], "site"] = np.nan, " "
    expected = sas.fit(MIXED, labeled.dropna(), unlabeled.dropna().drop(400))
    keys = {"repeated": ["c"], "multi": ["fold", "site"]}[index]
    messy = [store(f).set_axis(f.set_index(keys).index) for f in (labeled, unlabeled)]
    before = [f.copy() for f in messy]
    with pytest.warns(
        sas.SASWarning, match=r"2 of 200 .*'a' on 2, 'site' on 1.* 41 of 1,000 .*'s' on 40.*fillna"
    ):
        res = sas.fit(MIXED, *messy)
    assert_same(res, expected)
    assert "Rows dropped: 43" in notes(res)
    for output in (
        res.predict(messy[0]),
        res.get_prediction(messy[0]).summary_frame()["mean_penalized"],
    ):
        pd.testing.assert_index_equal(output.index, messy[0].index)
        np.testing.assert_allclose(
            output, expected.predict(labeled.dropna()).reindex(labeled.index)
        )
    for frame, copy in zip(messy, before, strict=True):
        pd.testing.assert_frame_equal(frame, copy)
    with pytest.raises(sas.SASError, match="labeled_df has missing values: 'a' on 2"):
        sas.fit(MIXED, *messy, missing="raise")


def test_a_comparison_does_not_hide_a_gap(frames):
    frames[1].loc[300:304, "b"] = np.nan
    with pytest.warns(sas.SASWarning, match="'b' on 5"):
        res = sas.fit("y ~ I(b > 0) | s", *frames)
    assert res.predict(frames[1]).isna().sum() == 5


def test_the_missing_indicator_remedy_keeps_every_row(frames):
    frames = [f.assign(s=f["s"].mask(f["t"] > 1)) for f in frames]
    res = sas.fit("y ~ a | I(s.fillna(0)) + I(s.isna())", *frames)
    by_hand = [f.assign(s=f["s"].fillna(0), gap=f["s"].isna()) for f in frames]
    assert res.nobs == 1200
    assert_same(res, sas.fit("y ~ a | s + gap", *by_hand))


@pytest.mark.parametrize("value", ["1,5", "<5", ".", "1,200"])
@pytest.mark.parametrize(("which", "frame"), [(0, "labeled_df"), (1, "unlabeled_df")])
@pytest.mark.parametrize("term", ["a", "c", "np.exp(c)"])
def test_numbers_read_as_text_are_refused(frames, value, which, frame, term):
    frames, name = [f.astype(object) for f in frames], term.strip(")")[-1]
    frames[which].loc[frames[which].index[5], name] = value
    with pytest.raises(
        sas.SASError, match=f"'{name}' of {frame} looks numeric .* '{value}'.*to_numeric"
    ):
        sas.fit(f"y ~ {term} | s", *frames)


@pytest.mark.parametrize(
    ("values", "term", "message"),
    [
        (lambda f: "P" + f.index.astype(str), "x", "looks like an ID"),
        (lambda f: pd.Categorical(f.index), "x", "looks like an ID"),
        (lambda f: f.index, "C(x)", "looks like an ID"),
        (lambda f: f["a"].map("{:.2f}".format).str.replace(".", ","), "x", "looks numeric"),
        (lambda f: pd.to_datetime(f["c"], unit="D"), "x", "holds dates or times, such as 1970"),
        (lambda f: pd.to_datetime(f["c"], unit="D").dt.date, "x", "holds dates, such as '1970"),
        (lambda f: f["c"].map("{:.0f}1/01/2020".format), "x", "holds dates"),
        (
            lambda f: f["a"].mask(f["b"] > 2, np.inf),
            "x",
            "'x' is infinite or undefined in labeled_df.* x = inf",
        ),
        (lambda f: f["a"] * 1e200, "x", "too large to square"),
        (lambda f: f["site"].mask(f["b"] > 2, "East "), "x", "differ only by case.*'East '"),
        (
            lambda f: f["site"].str.title() if "y" in f else f["site"],
            "x",
            "in labeled_df and '.*' in unlabeled_df",
        ),
        (lambda f: np.where(f["b"] > 0, "caf\u00e9", "cafe\u0301"), "x", "differ only by"),
        (lambda f: f["c"].map("0{:.0f}".format), "x", r"leading zeros.*C\(x\)"),
        (lambda f: np.nan, "x", "labeled_df has no complete rows: 'x' on 200"),
    ],
)
def test_impossible_columns_are_refused(frames, values, term, message):
    with pytest.raises(sas.SASError, match=message):
        sas.fit(f"y ~ {term} | s", *(f.assign(x=values(f)) for f in frames))


def test_bands_that_mention_numbers_are_levels(frames):
    frames = [
        f.assign(band=pd.cut(f["a"], [0, 45, 55, 200], labels=["<45", "45-55", "55+"]).astype(str))
        for f in frames
    ]
    assert list(sas.fit("y ~ band | s", *frames).params.index[1:]) == ["band[T.55+]", "band[T.<45]"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"site": "West"},
            "level 'West' in new_df, which the fit did not see.*Did you mean 'west'",
        ),
        ({"a": "high"}, "'a' of new_df looks numeric"),
        ({"b": -np.inf}, "'b' is infinite or undefined in new_df"),
    ],
)
def test_bad_new_rows_are_refused(frames, clean, change, message):
    with pytest.raises(sas.SASError, match=message):
        clean.predict(frames[1].assign(**change))


def test_new_rows_may_be_few_or_none(frames, clean):
    assert clean.get_prediction(frames[1][:0]).summary_frame().shape == (0, 7)
    assert clean.predict(frames[1].head(1).assign(site=np.nan)).isna().all()
    with pytest.raises(sas.SASError, match="new_df has no column 'a'"):
        clean.predict(frames[1].drop(columns="a"))


def test_a_csv_read_with_the_wrong_separator_is_explained(frames):
    labeled = pd.read_csv(io.StringIO(frames[0].to_csv(sep=";", index=False)))
    with pytest.raises(sas.SASError, match="wrong sep="):
        sas.fit(MIXED, labeled)


@pytest.mark.parametrize("dtype", [int, bool, "boolean"])
def test_logic_and_sums_work_as_in_r(frames, dtype):
    frames = [f.assign(high=f["b"] > 0).astype({"flag": dtype, "high": dtype}) for f in frames]
    res = sas.fit(
        "y ~ I((a > 50) + (t > 0)) + C(flag + high) + I((flag + high >= 2) | (c > 3)) | s", *frames
    )
    counts = [f["flag"].astype(int) + f["high"].astype(int) for f in frames]
    by_hand = [
        f.assign(
            score=1 * (f["a"] > 50) + 1 * (f["t"] > 0),
            count=count,
            either=(count == 2) | (f["c"] > 3),
        )
        for f, count in zip(frames, counts, strict=True)
    ]
    assert_same(res, sas.fit("y ~ score + C(count) + either | s", *by_hand), names=False)


def test_filling_one_column_does_not_excuse_another(frames):
    frames[1].loc[300:304, "b"], frames[1].loc[400:409, "t"] = np.nan, np.nan
    with pytest.warns(sas.SASWarning, match=r"Dropped 5 of 1,000 .*\('b' on 5\)"):
        sas.fit("y ~ I((t.fillna(0) > 0) & (b > 0)) | s", *frames)


def test_codes_that_look_like_numbers_stay_codes_where_the_formula_says_so(frames):
    codes = dict(enumerate(["250.1", "250.10", "401", "428", "428.0"]))
    frames = [f.assign(code=f["c"].map(codes)) for f in frames]
    for ours, plain in [
        ("C(code)", "C(c)"),
        ("I(code == '428')", "I(c == 3)"),
        ("I(code.str.startswith('250'))", "I(c < 2)"),
    ]:
        assert_same(
            sas.fit(f"y ~ {ours} | s", *frames), sas.fit(f"y ~ {plain} | s", *frames), names=False
        )


def test_listed_levels_may_differ_only_by_case(frames):
    genotypes = [
        f.assign(site=f["site"].map({"east": "AA", "north": "Aa", "west": "aa"})) for f in frames
    ]
    res = sas.fit("y ~ C(site, levels=['AA', 'Aa', 'aa']) | s", *genotypes)
    assert_same(res, sas.fit("y ~ site | s", *frames), names=False)


def test_float32_levels_are_the_same_levels(frames):
    labeled, unlabeled = (f.assign(dose=f["c"] / 10) for f in frames)
    res = sas.fit("y ~ C(dose) | s", labeled, unlabeled.astype({"dose": "float32"}))
    assert_same(res, sas.fit("y ~ C(dose) | s", labeled, unlabeled))


@pytest.mark.parametrize("dtype", ["int16", "int64", "uint8", "uint64"])
@pytest.mark.parametrize("last", [0, 127, 128, 256, -1, -256])
def test_narrowing_changes_no_integer(dtype, last):
    values = np.array([0, 1, last]).astype(dtype)
    assert narrowed(values).tolist() == values.tolist()
    assert (narrowed(values).itemsize == 1) == (dtype == "uint8" or 0 <= last <= 127)
