"""Tables from `mean`, in a manuscript's table and plot, and beside a `groupby`."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import sas_glm as sas

from .test_forest_plot import assert_legible, intervals
from .test_regression_table import ROWS, ours

TABLE = ROWS.assign(
    cause=pd.cut(ROWS["t"], [-9, -0.5, 0.5, 9], labels=["p", "q", "r"]),
    band=pd.cut(ROWS["a"], [0, 50, np.inf]),
)


def mean(formula, **keywords):
    return sas.mean(formula, TABLE, **keywords)


def cells(table):
    rows = table[["estimate", "ci_lower", "ci_upper"]].to_numpy()
    return [f"{estimate:z.2f} ({lower:z.2f} to {upper:z.2f})" for estimate, lower, upper in rows]


def differences(table, versus):
    """A table shaped as one of differences from the group `versus`."""
    found = table.drop(["All", versus], level=0 if table.index.nlevels > 1 else None)
    found = found.assign(ci_lower=found["ci_lower"] - 0.5, p_value=0.5)
    found.attrs = table.attrs | {"versus": versus}
    return found


@pytest.mark.parametrize(
    ("formula", "caption", "rows"),
    [
        ("y ~ 1", "Prevalence", [("All", "")]),
        ("a ~ sex", "Mean", [("All", ""), ("sex", "f"), ("sex", "m")]),
        ("y ~ I(a > 50)", "Prevalence", [("All", ""), ("a > 50", "False"), ("a > 50", "True")]),
        ("cause ~ 1", "Share", [("cause", level) for level in "pqr"]),
        (
            "cause ~ sex",
            "Share",
            [(f"cause{g}", level) for g in ("", ", sex: f", ", sex: m") for level in "pqr"],
        ),
    ],
)
def test_each_row_keeps_its_numbers_and_its_level(formula, caption, rows):
    found = mean(formula, alpha=0.1)
    expected = dict(zip(rows, cells(found), strict=True))
    table = sas.regression_table(found)
    assert table.to_dict() == {f"{caption} (90% CI)": expected}
    assert list(table.index) == rows
    ax = sas.forest_plot(found)
    assert_legible(ax)
    drawn = [ends for _, ends in sorted(intervals(ax).items())]
    np.testing.assert_allclose(drawn, found[["ci_lower", "ci_upper"]])
    assert ax.get_xlim()[0] > 0  # Zero means nothing here, so it takes no room.


def test_a_risk_by_a_horizon_is_named():
    table = sas.regression_table(mean("Surv(time, y) ~ 1", horizon=1))
    assert list(table) == ["Risk by time 1 (95% CI)"]


def test_tables_share_rows_and_columns_as_fits_do():
    by_sex, by_site = mean("y ~ sex"), mean("y ~ site")
    tables = {"Charts": [by_sex, by_site], "Flag": mean("flag ~ sex")}
    labels = {"All": "Everyone", "sex": "Sex", ("sex", "f"): "Women"}
    table = sas.regression_table(tables, labels=labels)
    assert list(table["Charts"]) == cells(by_sex) + cells(by_site)[1:]
    assert list(table.index[:2]) == [("Everyone", ""), ("Sex", "Women")]
    chosen = sas.regression_table(tables, terms=["site[west]", "All"])
    assert list(chosen.index) == [("site", "west"), ("All", "")]
    with pytest.warns(sas.SASWarning, match="different outcomes in one column: flag, y"):
        assert len(sas.regression_table([by_sex, mean("flag ~ site")], terms="site")) == 3


def test_differences_show_their_reference_and_line_up_with_a_fit():
    found = differences(mean("y ~ site"), "east")
    table = sas.regression_table(found)["Difference in prevalence (95% CI)"]
    assert list(table.items()) == list(
        zip(
            [("site", s) for s in ("east", "north", "west")],
            ["Reference", *cells(found)],
            strict=True,
        )
    )
    assert any(list(line.get_xdata()) == [0, 0] for line in sas.forest_plot(found).lines)
    with pytest.warns(sas.SASWarning, match="different measures"):
        both = sas.regression_table({"Crude": found, "Adjusted": ours("site + b")}, terms="site")
    assert both.index.names[0] == "Estimate (95% CI)"
    assert (both != "").all(axis=None)
    shares = differences(mean("cause ~ sex"), "f")
    table = sas.regression_table(shares)["Difference in share (95% CI)"]
    assert list(table.loc["cause, sex: m vs f"]) == cells(shares) == list(table)


def test_a_prevalence_of_zero_shows_how_far_its_interval_reaches():
    found = mean("y ~ 1").assign(estimate=0.0, ci_lower=0.0, ci_upper=0.003)
    assert sas.regression_table(found).iloc[0, 0] == "0.000 (0.000 to 0.003)"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table, {"exponentiate": True}, "no meaning for a table from sas.mean"),
        (lambda table: table, {"alpha": 0.1}, "both 95% and 90% intervals"),
        (lambda table: table.reset_index(), {}, "lost its index"),
        (lambda table: table[["estimate"]], {}, "one of the columns"),
        (lambda table: pd.concat([table, table]), {}, "pass a list"),
        (lambda table: pd.DataFrame(table.to_dict()), {}, "as sas.mean returned them"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(sas.SASError, match=message):
        sas.regression_table(change(mean("y ~ sex")), **options)


@pytest.mark.parametrize("groups", ["band", "pd.cut(a, [0, 50, np.inf])"])
def test_bands_line_up_with_a_groupby(groups):
    table, raw = mean(f"y ~ {groups}"), TABLE.groupby("band", observed=True)["y"].mean()[::-1]
    expected = [np.nan, *raw[::-1]]
    for joined in (
        table.assign(y=raw),
        table.join(raw),
        pd.concat([table, raw], axis=1),
        table.assign(y=raw.rename(str)),
        pickle.loads(pickle.dumps(table)).assign(y=raw),
    ):
        np.testing.assert_array_equal(joined["y"], expected)
    assert (table["estimate"] - raw).notna().sum() == 2
    assert table.loc[raw.index[0]].equals(table.iloc[2])


def test_the_shares_of_bands_line_up_too():
    raw = TABLE.groupby("band", observed=True)["cause"].value_counts(normalize=True)
    table = mean("cause ~ band").assign(raw=raw).drop("All")
    np.testing.assert_allclose(table["raw"], table["estimate"], atol=0.01)
    assert len(table.loc["(0.0, 50.0]"]) == 3


def test_the_bands_of_other_tables_line_up_too():
    fit, sizes = ours("b", TABLE, evaluate_by="band"), TABLE.groupby("band", observed=True).size()
    accuracy = fit.evaluate(by="band").metrics.xs("auc", level="metric")
    for table in (fit.avg_predictions(TABLE, by="band"), accuracy):
        assert list(table.assign(n=sizes)["n"]) == list(table.join(sizes.rename("n"))["n"])
        assert list(table.assign(n=sizes)["n"]) == list(sizes)


def test_bands_are_still_text():
    table, names = mean("y ~ band"), ["All", "(0.0, 50.0]", "(50.0, inf]"]
    assert list(table.index) == names
    assert table.loc[names[1]].equals(table.iloc[1])
    assert list(table.rename({names[1]: "young"}).sort_index().index) == [names[2], "All", "young"]
    assert all(name in repr(table) and name in table.to_csv() for name in names)
    assert list(pd.read_parquet(io.BytesIO(table.to_parquet())).index) == names
    assert list(sas.regression_table(table).loc["band"].index) == names[1:]
