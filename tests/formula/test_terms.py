"""A term sees what pandas would give it, and its columns get a bare column's checks."""

import io

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import preprocessing

import sas_glm as sas

from ..helpers import FIXED, assert_same, cohort, quietly


def assert_term_is(term, frames, by_hand, scope=None):
    """`term` gives the fit and the predictions of a column computed by `by_hand`."""
    res = eval(
        "sas.fit(formula, *frames, **FIXED)",
        globals() | (scope or {}),
        locals() | {"formula": f"y ~ {term} | s"},
    )
    plain = [f.assign(x=by_hand(f)) for f in frames]
    expected = sas.fit("y ~ x | s", *plain, **FIXED)
    assert_same(res, expected, names=False)
    np.testing.assert_allclose(res.predict(frames[1][:20]), expected.predict(plain[1][:20]))
    return res


WHOLE = ["int8", "int64", "uint16", "Int64", "int32[pyarrow]", "Sparse[int]"]
TERMS = {
    "number": [
        "c / 2",
        "c // 2",
        "c % 2",
        "c ** 2",
        "np.maximum(c, 2)",
        "c.clip(1, 3)",
        "c.isin([1, 4])",
        "np.where(c > 1, c, 0.5)",
        "c.map({0: 1, 1: 5, 2: 0, 3: 2, 4: 2})",
    ],
    "whole": ["c.astype(str) == '2'", "(c // 2).astype(str) == '1'", "c.astype(str).str.len() + c"],
    "truth": [
        "a.where(flag, 0)",
        "a.mask(flag, 1)",
        "~flag",
        "flag & (a > 50)",
        "flag * a",
        "flag.astype(str) == 'True'",
        "np.where(flag, a, b)",
    ],
    "text": [
        "site == 'west'",
        "site.isin(['east', 'west'])",
        "site.str.startswith('n')",
        "site.str.len()",
        "site != 'east'",
    ],
}
DTYPES = {
    "number": ("c", [*WHOLE, "float32", "float64", "Float64", "double[pyarrow]"]),
    "whole": ("c", WHOLE),
    "truth": ("flag", ["bool", "boolean", "bool[pyarrow]"]),
    "text": ("site", [object, "str", "string", "string[pyarrow]", "category"]),
}


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(kind=st.sampled_from(list(TERMS)), data=st.data())
def test_terms_are_what_pandas_computes(kind, data):
    (column, dtypes), code = DTYPES[kind], data.draw(st.sampled_from(TERMS[kind]))
    frames = [f.astype({column: data.draw(st.sampled_from(dtypes))}) for f in cohort(total=500)]

    def by_pandas(frame):
        columns = dict(frame.items())
        if kind != "text" and str(frame[column].dtype).endswith("]"):
            # pandas lacks some operators for Arrow and sparse columns.
            columns[column] = pd.Series(frame[column].tolist(), frame.index)
        return np.asarray(eval(code, {"np": np}, columns), dtype=float)

    assert_term_is(f"I({code})", frames, by_pandas)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I((c + 100) ** 12 / 1e24)", lambda f: (f["c"] + 100.0) ** 12 / 1e24),
        ("I(np.power(c + 100, 12) / 1e24)", lambda f: (f["c"] + 100.0) ** 12 / 1e24),
        ("I((c + 100).pow(12) / 1e24)", lambda f: (f["c"] + 100.0) ** 12 / 1e24),
        ("I(flag.add(c > 1))", lambda f: 1.0 * f["flag"] + (f["c"] > 1)),
        ("total(flag, c > 1)", lambda f: 1.0 * f["flag"] + (f["c"] > 1)),
        ("total(flag.values, np.asarray(c > 1))", lambda f: 1.0 * f["flag"] + (f["c"] > 1)),
        ("power(c.values)", lambda f: (f["c"] + 100.0) ** 12 / 1e24),
        ("power(c)", lambda f: (f["c"] + 100.0) ** 12 / 1e24),
        ("halved(c)", lambda f: f["c"] / 2),
        ("is_two(c)", lambda f: f["c"] == 2),
        ("I((c + 1) ** -1)", lambda f: 1 / (f["c"] + 1)),
        ("np.reciprocal(c + 1)", lambda f: 1 / (f["c"] + 1)),
        ("I(flag.map({0: 2, 1: 7}))", lambda f: 2 + 5 * f["flag"]),
        ("capped(c)", lambda f: np.minimum(f["c"], 2.5)),
        ("exp10(b / 4)", lambda f: 10 ** (f["b"] / 4)),
        ("I(c.astype(np.float64) / 2)", lambda f: f["c"] / 2),
    ],
)
def test_integers_neither_wrap_around_nor_stop_code_meant_for_floats(frames, term, by_hand):
    def capped(values):
        values[values > 2] = 2.5
        return values

    def halved(values):
        result = np.zeros_like(values)
        result[:] = values / 2
        return result

    own = {
        "capped": capped,
        "halved": halved,
        "total": lambda first, second: first + second,
        "power": lambda values: (values + 100) ** 12 / 1e24,
        "is_two": lambda values: values.astype(str) == "2",
    }
    assert_term_is(term, [f.astype({"c": "int8", "flag": bool}) for f in frames], by_hand, own)


def test_powers_of_large_integers(frames):
    whole = [f.assign(a=(1000 * f["a"]).astype(int)) for f in frames]
    formula = "y ~ poly(a, 4, raw=True) | s"
    floats = [f.astype({"a": float}) for f in whole]
    assert_same(sas.fit(formula, *whole), sas.fit(formula, *floats))


@pytest.mark.parametrize("term", ["I(lab >= 5.7)", "I(lab == 5.7)", "I(lab < 5.7)"])
def test_a_float32_value_equals_the_constant_that_it_prints_as(frames, term):
    frames = [f.assign(lab=(5.5 + f["c"] / 10).astype("float32")) for f in frames]
    assert_term_is(term, frames, lambda f: eval(term[1:].replace("5.7", "2"), {"lab": f["c"]}))


def test_whole_numbers_stay_whole_where_a_gap_made_floats_of_them(frames):
    labeled, unlabeled = frames[0].astype({"c": int}), frames[1]
    res = assert_term_is("I(c.astype(str) == '2')", (labeled, unlabeled), lambda f: f["c"] == 2)
    with pytest.raises(sas.SASError, match="'c' is whole numbers in labeled_df, but not here"):
        res.predict(unlabeled.assign(c=2.5))


@pytest.mark.parametrize("store", ["int64", "Int64", object, "polars", "parquet"])
def test_long_codes_keep_every_digit(frames, store, tmp_path):
    long = [f.assign(code=10**16 + f["c"].astype(int)).astype({"code": "Int64"}) for f in frames]
    if store != "int64":
        long[1].loc[300, "code"] = frames[1].loc[300, "c"] = np.nan
    if store == "parquet":
        long[1].to_parquet(tmp_path / "rows")
        long[1] = tmp_path / "rows"
    else:
        long = [pl.from_pandas(f) if store == "polars" else f.astype({"code": store}) for f in long]
    res = quietly(sas.fit, "y ~ C(code) | s", *long)
    assert res.params.index[1] == "C(code)[T.10000000000000001]"
    assert_same(res, quietly(sas.fit, "y ~ C(c) | s", *frames), names=False)


def test_long_codes_that_floats_have_rounded_are_refused(frames):
    with pytest.raises(sas.SASError, match="too long for floats"):
        sas.fit("y ~ C(code) | s", *(f.assign(code=1e16 + f["c"]) for f in frames))


def test_the_callers_containers_keep_their_kind(frames, tmp_path):
    halves, starts, chosen = np.array([22.0, 27.0]), ("e", "w"), {1, 4}  # noqa: F841
    formula = "y ~ bs(a, knots={}) + I(site.str.startswith({})) + I(c.isin({})) | s"
    res = sas.fit(formula.format("halves * 2", "starts", "chosen"), *frames)
    assert_same(res, sas.fit(formula.format([44, 54], ("e", "w"), [1, 4]), *frames), names=False)
    res.save(tmp_path / "model")
    assert sas.load(tmp_path / "model").predict(frames[0]).equals(res.predict(frames[0]))


def test_gaps_in_an_ordered_category_can_be_filled(frames):
    order = pd.CategoricalDtype(["west", "east"], ordered=True)
    stata = [f.assign(x=f["site"].where(f["site"] != "north").astype(order)) for f in frames]
    res = sas.fit("y ~ C(x.fillna('unknown')) | s", *stata)
    assert [name.partition("[")[2] for name in res.params.index[1:]] == ["T.east]", "T.unknown]"]
    expected = sas.fit("y ~ C(site, levels=['west', 'east', 'north']) | s", *frames)
    assert_same(res, expected, names=False)


def test_backticked_names_with_any_letters(frames):
    frames = [f.assign(**{"kg/m²": f["a"]}) for f in frames]
    res = assert_term_is("np.log( `kg/m²` )", frames, lambda f: np.log(f["a"]))
    assert res.params.index[1] == "np.log(`kg/m²`)"


def test_nesting_and_full_coding(frames):
    assert_same(
        sas.fit("y ~ site + a %in% site | s", *frames),
        sas.fit("y ~ site / a | s", *frames),
        names=False,
    )
    with pytest.warns(sas.SASWarning, match=r"left out: C\(site, spans_intercept=False\)\[west\]"):
        res = sas.fit("y ~ C(site, spans_intercept=False) | s", *frames)
    assert len(res.params) == 4


def test_a_sum_of_600_columns(frames, tmp_path):
    rng = np.random.default_rng(0)
    codes = [
        pd.DataFrame(rng.integers(0, 2, (len(f), 600)), f.index).add_prefix("k") for f in frames
    ]
    signs = np.resize([1, 1, -1], 600)
    term = "".join(f" {'+' if sign > 0 else '-'} k{j}" for j, sign in enumerate(signs))
    wide = [pd.concat(pair, axis=1).copy() for pair in zip(frames, codes, strict=True)]
    res = assert_term_is(f"I({term[3:]})", wide, lambda f: f.filter(regex="^k") @ signs)
    res.save(tmp_path / "model")
    assert sas.load(tmp_path / "model").predict(wide[0]).equals(res.predict(wide[0]))


@pytest.mark.parametrize("scale", [patsy.scale, preprocessing.scale])
def test_other_libraries_transforms_do_not_get_in_the_way(frames, scale):
    bs = patsy.bs  # noqa: F841
    res = sas.fit("y ~ bs(a, df=4) + scale(b) | s", *frames)
    assert_same(res, (lambda: sas.fit("y ~ bs(a, df=4) + scale(b) | s", *frames))())


def with_codes(frames, codes):
    return [f.assign(icd=f["c"].map(dict(enumerate(codes)))) for f in frames]


@pytest.mark.parametrize("term", ["I(icd == '250')", "C(icd)", "I(icd.str.startswith('25'))"])
def test_codes_that_a_csv_made_into_numbers_are_read_as_the_codes(frames, term, tmp_path):
    labeled, unlabeled = with_codes(frames, ["250", "401", "428", "250", "585"])
    res = sas.fit(f"y ~ {term} | s", labeled, unlabeled)
    res.save(tmp_path / "model")
    from_csv = pd.read_csv(io.StringIO(unlabeled.to_csv()), index_col=0)
    for model in (res, sas.load(tmp_path / "model")):
        np.testing.assert_array_equal(model.predict(from_csv), res.predict(unlabeled))
    assert_same(sas.fit(f"y ~ {term} | s", labeled, from_csv), res)


@pytest.mark.parametrize("term", ["I(icd.astype(str) == '250.0')", "I(icd.values == '250.0')"])
def test_codes_that_look_like_numbers_stay_text_for_a_term_that_names_one(frames, term):
    frames = with_codes(frames, ["250.0", "250", "401.1", "428", "585"])
    assert_term_is(term, frames, lambda f: f["c"] == 0)


def test_an_own_function_of_such_codes_warns(frames):
    halve = lambda values: values / 2  # noqa: E731, F841
    with pytest.warns(sas.SASWarning, match=r"'icd' is text.*halve\(icd\) is given numbers"):
        sas.fit("y ~ halve(icd) | s", *with_codes(frames, ["1", "2", "3", "4", "5"]))


def test_numbers_for_words_are_refused(frames):
    res = sas.fit("y ~ I(site == 'west') | s", *frames)
    with pytest.raises(sas.SASError, match="'site' is text in labeled_df, but holds numbers"):
        res.predict({"site": 3})


def test_numbers_that_could_be_several_codes_are_refused(frames):
    labeled, unlabeled = with_codes(frames, ["250", "250.0", "008", "428", "585"])
    res = sas.fit("y ~ I(icd == '250') | s", labeled, unlabeled)
    with pytest.raises(
        sas.SASError, match=r"'icd' is text in labeled_df, but holds numbers in new_df.*dtype="
    ):
        res.predict(unlabeled.assign(icd=250))
    with pytest.raises(sas.SASError, match="compares 'c' with text"):
        sas.fit("y ~ I(c == '2') | s", *frames)


@pytest.mark.parametrize(
    "term", ["I(sex == 'm')", "I(sex.isin(['m']))", "I(sex.str.startswith('m'))"]
)
def test_a_term_may_not_tell_spellings_apart(frames, term):
    labeled, unlabeled = (f.assign(sex=np.where(f["flag"] == 1, "m", "f")) for f in frames)
    res = sas.fit(f"y ~ {term} | s", labeled, unlabeled)
    mixed = unlabeled.assign(sex=unlabeled["sex"].mask(unlabeled.index == 700, "M"))
    with pytest.raises(sas.SASError, match="'M', which 'sex' has in unlabeled_df, as unlike 'm'"):
        sas.fit(f"y ~ {term} | s", labeled, mixed)
    with pytest.raises(sas.SASError, match="'M', which 'sex' has in new_df"):
        res.predict(mixed.loc[[700]])


def test_a_roman_numeral_is_no_abbreviation(frames):
    frames = with_codes(frames, ["I", "II", "III", "IV", "IIIa"])
    assert_term_is("I(icd == 'I')", frames, lambda f: f["c"] == 0)


def test_a_term_that_mends_the_spelling_is_accepted(frames):
    frames = [f.assign(sex=f["c"].map(dict(enumerate(["m", "M", "f", "F", "f"])))) for f in frames]
    for term in ("I(sex.str.lower() == 'm')", "I(sex.isin(['m', 'M']))"):
        assert_term_is(term, frames, lambda f: f["c"] < 2)


def test_a_word_for_its_initial_warns_but_a_new_code_does_not(frames):
    labeled, unlabeled = (f.assign(sex=np.where(f["flag"] == 1, "m", "f")) for f in frames)
    res = sas.fit("y ~ I(sex == 'm') | s", labeled, unlabeled)
    with pytest.warns(sas.SASWarning, match=r"treats 'male'.*as unlike 'm'"):
        assert res.predict({"sex": "male"}).equals(res.predict({"sex": "f"}))
    assert res.predict({"sex": "other"}).equals(res.predict({"sex": "f"}))
    unlabeled.loc[700:720, "sex"] = "male"
    for tables in ([labeled, unlabeled], [pd.concat([labeled, unlabeled])]):
        with pytest.warns(sas.SASWarning, match=r"treats 'male'.*as unlike 'm'"):
            sas.fit("y ~ I(sex == 'm') | s", *tables)


def test_a_word_for_missing_is_no_abbreviation(frames):
    frames = [f.assign(sex=np.where(f["flag"] == 1, "M", "F")) for f in frames]
    frames[1].loc[700:705, "sex"] = "Missing"
    res = assert_term_is("I(sex == 'M')", frames, lambda f: f["sex"] == "M")
    assert_same(sas.fit("y ~ I(sex == 'M') | s", pd.concat(frames), **FIXED), res)


def test_common_levels_that_differ_by_case_only_warn(frames):
    frames = with_codes(frames, ["AA", "AA", "Aa", "Aa", "aa"])
    with pytest.warns(sas.SASWarning, match=r"treats '[Aa]a'.*as unlike 'AA'"):
        assert_term_is("I(icd == 'AA')", frames, lambda f: f["c"] < 2)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(site.fillna(0))", lambda f: f["site"]),
        ("I(gappy.fillna(0))", lambda f: f["gappy"].fillna("0")),
        ("I(site.mask(flag == 1, 1))", lambda f: f["site"].mask(f["flag"] == 1, "a")),
        ("I(gappy.str.len().fillna(0))", lambda f: f["gappy"].str.len().fillna(0)),
        ("I(gappy.str.upper().fillna('x'))", lambda f: f["gappy"].str.upper().fillna("x")),
        ("I(c.fillna('none'))", lambda f: f["c"]),
        ("I(c.isin([2, '2']))", lambda f: f["c"] == 2),
        ("I(np.c_[a, b].sum(axis=1))", lambda f: f["a"] + f["b"]),
        ("I(c.apply(lambda v: '%d' % v))", lambda f: f["c"].astype("category")),
    ],
)
def test_terms_that_use_one_row_at_a_time_are_accepted(frames, term, by_hand):
    frames = [f.assign(gappy=f["site"].mask(f.index % 5 == 0)) for f in frames]
    res = assert_term_is(term, frames, by_hand)
    np.testing.assert_allclose(res.predict(frames[1][:1]), res.predict(frames[1])[:1])


@pytest.mark.parametrize("term", ["I(s >= 1)", "s"])
def test_a_score_may_be_made_from_a_surrogate(frames, term):
    rows = pd.concat(frames)
    copied = rows.assign(rule=rows["s"] >= 1 if term != "s" else rows["s"])
    expected = sas.evaluate("y ~ rule | s", copied).metrics
    pd.testing.assert_frame_equal(sas.evaluate(f"y ~ {term} | s", rows).metrics, expected)


def winsorized(values):
    return values.clip(upper=values.quantile(0.999))


def filled(values):
    return values.where(values.notna(), values.mean())


@pytest.mark.parametrize(
    "term",
    [
        "I(a.fillna(a.median()))",
        "I(a.fillna(np.nanmean(a)))",
        "C(site.fillna(site.mode()[0]))",
        "I(a.ffill().fillna(0))",
        "I(a.clip(upper=a.max()))",
        "I(flag / flag.max())",
        "I(flag / flag.max(axis=0))",
        "I(a.groupby(site).transform('mean'))",
        "winsorized(a)",
        "I(filled(a) + a.isna())",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused_whatever_the_data(frames, term):
    with pytest.raises(sas.SASError, match=r"depends on which other rows.*fixed numbers"):
        sas.fit(f"y ~ {term} | s", *frames)


def test_a_summary_across_columns_is_a_rows_own(frames):
    assert_term_is("np.max([b, t], axis=0)", frames, lambda f: f[["b", "t"]].max(axis=1))
    assert_term_is("I(site.str.count('e'))", frames, lambda f: f["site"].str.count("e"))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("factor(site)", r"write C\(x\)"),
        ("as.factor(site)", r"write C\(x\)"),
        ("relevel(site, ref='west')", "contr.treatment"),
        ("C(site, ref='west')", "contr.treatment"),
        ("ns(a, df=3)", r"cr\(x, df=4"),
        ("log1p(c)", "np.log1p"),
        ("I(flag == TRUE)", "Write True"),
        ("a + (1|site)", "cluster='site'"),
        ("(a > 50)", r"I\(age > 50\)"),
        ("a + strata(site)", "as a covariate, or the keyword censoring_strata"),
        ("a > 50", r"I\(age > 50\)"),
    ],
)
def test_habits_from_r_get_this_packages_spelling(frames, term, advice):
    with pytest.raises(sas.SASError, match=advice):
        sas.fit(f"y ~ {term} | s", *frames)


@pytest.mark.parametrize("power", ["a**2", "a^2"])
def test_a_power_of_one_column_warns(frames, power):
    with pytest.warns(sas.SASWarning, match=r"a\*\*2 adds nothing.*I\(a\*\*2\)"):
        assert list(sas.fit(f"y ~ a + {power} | s", *frames).params.index) == ["Intercept", "a"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("term", "column", "fill"),
    [("I(site.fillna(0))", "site", 0), ("C(c.fillna(value='unknown'))", "c", "unknown")],
)
def test_a_gap_may_be_filled_with_a_value_of_another_type(frames, term, column, fill):
    gappy = [rows.assign(**{column: rows[column].mask(rows["b"] > 1)}) for rows in frames]
    filled = [
        rows.assign(filled=[str(fill if pd.isna(v) else v) for v in rows[column]]) for rows in gappy
    ]
    res = sas.fit(f"y ~ {term} | s", *gappy, **FIXED)
    assert_same(res, sas.fit("y ~ C(filled) | s", *filled, **FIXED), names=False)


@pytest.mark.parametrize("term", ["bs(a, df=1000000)", "cr(a, 10**6)", "poly(a, int(1e6))"])
def test_a_transform_of_a_million_columns_is_refused(frames, term):
    with pytest.raises(sas.SASError, match="may be at most 10,000, not 1,000,000"):
        sas.fit(f"y ~ {term} | s", *frames)


def test_the_callers_own_table_may_be_of_any_size(frames):
    table = pd.Series(np.arange(2_000_000.0))  # noqa: F841
    res = sas.fit("y ~ I(c.map(table)) | s", *frames, **FIXED)
    expected = sas.fit("y ~ c | s", *frames, **FIXED).predict(frames[0][:1])
    np.testing.assert_allclose(res.predict(frames[0][:1]), expected)
