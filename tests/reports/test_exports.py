"""Every way out of the manuscript's table keeps text as text, and says what the numbers are."""

import csv
import io
import re
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import sas_glm as sas

from .test_regression_table import ROWS, cell, ours, ratios

SIGNS = "≥65 ≤5 β-blocker Δ Α ε4 μg µg m² CO₂ 10⁻³ Ⅳ ½ −1 ± 2°C e\u0301 a\u2009b *x [y] 5% a_b"


@pytest.fixture(scope="module")
def fit():
    return ours("site + b")


def named(fit, *levels, name="Crude"):
    labels = {("site", k): text for k, text in zip(["east", "north", "west"], levels, strict=False)}
    return ratios({name: fit}, labels=labels)


def test_names_stay_text_in_every_format():
    levels = {"east": "1-2", "north": "<5% $a_b$", "west": "=1+1"}
    fit = ours("site + b", ROWS.assign(site=ROWS["site"].map(levels)))
    table = sas.regression_table({"@A&B": fit}, labels={"b": "+b"}).rename(str)
    before = table.copy()
    for page in (table.to_html(), table._repr_html_()):
        assert "&lt;5% $a_b$" in page
    assert "mathjax_ignore" in table._repr_html_()
    for text in (r"\textless{}5\% \$a\_b\$", r"@A\&B", r"(95\% CI)"):
        assert text in table.to_latex(columns=["@A&B"])
    assert "<5% $a_b$" in table.to_latex(escape=False)
    header, *rows = csv.reader(io.StringIO(table.to_csv()))
    assert header[2] == "'@A&B"
    assert [row[1] for row in rows] == ["'1-2", "<5% $a_b$", "'=1+1", ""]
    assert rows[-1] == ["'+b", "", "'" + cell(fit, "b", scale=np.asarray)]
    assert table.equals(before)


def test_a_workbook_gets_no_formula(monkeypatch):
    written = []
    monkeypatch.setattr(pd.DataFrame, "to_excel", lambda frame, path: written.append(frame))
    ratios({"-A": ours("b")}, labels={"b": "=1+1"}).to_excel("table.xlsx")
    assert (list(written[0].index), list(written[0].columns)) == ([("'=1+1", "")], ["-A"])


@pytest.mark.parametrize("styled", [False, True])
def test_a_workbook_has_only_text(fit, styled, tmp_path):
    table = named(fit, "#N/A", "=1+1", "a\x0bb", name="#REF!")
    source = table.style.set_properties(["#REF!"], color="red") if styled else table
    source.to_excel(tmp_path / "table.xlsx", columns=["#REF!"])
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    cells = {c.value: c for row in sheet.iter_rows() for c in row if c.value}
    assert {c.data_type for c in cells.values()} == {"s"}
    assert {"'#N/A", "'=1+1", "a b", "'#REF!", "Odds ratio (95% CI)"} <= cells.keys()
    assert (cells["Reference"].font.color.value == "00FF0000") == styled


@pytest.mark.parametrize("text", ["#N/A", "SEPT2", "3-Mar", "250.00", "(1)", "123456789012", "008"])
def test_what_a_spreadsheet_would_convert_is_guarded_in_csv(fit, text):
    rows = list(csv.reader(io.StringIO(named(fit, text, "#1", "2.5").to_csv())))
    assert [row[1] for row in rows[1:4]] == [f"'{text}", "#1", "2.5"]


def test_latex_spells_out_signs_and_greek(fit):
    text = named(fit, "≥65", "β Δ Ρ λ", "*m² CO₂ Ⅳ é").to_latex()
    assert r"\ensuremath{\geq}65" in text
    greek = [r"\beta", r"\Delta", r"\mathrm{P}", r"\lambda"]
    assert " ".join(rf"\ensuremath{{{letter}}}" for letter in greek) in text
    assert r"{*}m\textsuperscript{2} CO\textsubscript{2} IV é" in text
    assert r"1\textsuperscript{1}/\textsubscript{2}" in named(fit, "1½").to_latex()
    assert r"(95\% CI)" in named(fit).to_latex(escape=False)


@pytest.mark.parametrize(
    ("caption", "expected"),
    [
        ("95% CI of a_b, $5 to $10", r"95\% CI of a\_b, \$5 to \$10"),
        (r"95\% CI, see \ref{a_b}", r"95\% CI, see \ref{a_b}"),
        ("$b_1$ with 95% CI, ≥65", r"$b_1$ with 95\% CI, \ensuremath{\geq}65"),
    ],
)
def test_a_caption_may_be_text_or_latex(fit, caption, expected):
    for table in (named(fit), named(fit).style):
        assert rf"\caption{{{expected}}}" in table.to_latex(caption=caption)
        assert rf"\caption[5\%]{{{expected}}}" in table.to_latex(caption=(caption, "5%"))


def test_a_styler_escapes_once_for_each_format(fit):
    table = named(fit, "<b>", "5%", name="A&B")
    style = table.style.set_properties(["A&B"], color="red")
    for page in (style.to_html(), style._repr_html_()):
        assert all(text in page for text in ("&lt;b&gt;", "A&amp;B", ">5%<", "color: red"))
        assert "&amp;nbsp" not in page
    for text in (style.to_latex(), table.style.format_index(escape="latex").to_latex()):
        assert all(part in text for part in (r"& 5\% &", r"A\&B", r"(95\% CI)"))
        assert "multirow" not in text
    assert "<i>Reference</i>" in style.format("<i>{}</i>").to_html()
    assert "<b>" in style.to_string()


def test_markdown_reads_back_as_the_same_text(fit, tmp_path):
    levels = ["a|b", "*x* <i> `y` [z](w)", r"\_ &amp; ~~$1~~"]
    table = named(fit, *levels)
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(table.to_markdown())
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for children in cells for child in children} == {"text"}
    texts = ["".join(child.content for child in children) for children in cells]
    assert texts[0::3] == ["Odds ratio (95% CI)", "site", "", "", "b"]
    assert texts[1::3] == ["", *levels, ""]
    assert texts[2::3] == ["Crude", *table["Crude"]]
    assert "Odds ratio" in table.T.to_markdown()
    table.to_markdown(tmp_path / "table.md")
    assert (tmp_path / "table.md").read_text("utf-8") == table.to_markdown()


def test_options_of_markdown_go_to_tabulate(fit):
    pytest.importorskip("tabulate")
    text = named(fit, "a_b").to_markdown(tablefmt="grid")
    assert re.search(r"Odds ratio.*\n\+=+.*\n\| site +\| a_b ", text)


@pytest.mark.parametrize("engine", ["pdflatex", "xelatex"])
def test_a_table_and_a_summary_compile_with_booktabs_alone(fit, engine, tmp_path):
    if not shutil.which(engine):
        pytest.skip(f"{engine} is not installed")
    table = named(fit, SIGNS, "*a", "[b]")
    summary = ours("site", ROWS.assign(site=ROWS["site"].replace("west", SIGNS))).summary()
    parts = table.to_latex(caption=SIGNS), table.style.to_latex(), summary.as_latex()
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text("\n".join([start, *parts, r"\end{document}"]), "utf-8")
    subprocess.run([engine, "-halt-on-error", "paper"], cwd=tmp_path, check=True, input=b"")
    assert "Missing character" not in (tmp_path / "paper.log").read_text(errors="replace")
