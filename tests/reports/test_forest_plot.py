"""The manuscript's forest plot: what is drawn where, and that its text can be read."""

from itertools import combinations

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import sas_glm as sas

from ..helpers import coded, quietly
from .test_regression_table import ROWS, cell, ours, theirs

LONG = {"b": "Systolic blood pressure at the first visit to the clinic, $mm_$ \\Hg"}


def plot(fits, **options):
    return sas.forest_plot(fits, exponentiate=True, **options)


def intervals(ax):
    """The ends of each interval, by its height."""
    segments = (segment for lines in ax.collections for segment in lines.get_segments())
    return {start[1]: (start[0], end[0]) for start, end in segments}


def numbers(ax):
    return {text.get_position()[1]: text.get_text() for text in ax.texts}


def assert_legible(*axes):
    """No text leaves the figure, or overlaps another."""
    figure, texts = axes[0].get_figure(root=True), []
    figure.draw_without_rendering()
    for ax in axes:
        texts += [*ax.texts, *ax.get_yticklabels(), *ax.get_xticklabels(), ax.xaxis.label]
        texts += [ax.title] if ax.get_title() else []
        texts += ax.get_legend().get_texts() if ax.get_legend() else []
    boxes = [text.get_window_extent().padded(-0.5) for text in texts]
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.fixture(scope="module")
def fits():
    return {"Crude": [ours("b"), ours("site")], "_$Naive_$": theirs("b + site")}


def test_each_interval_is_beside_its_numbers_and_its_name(fits):
    ax = plot(fits)
    by_b, by_site, naive = *fits["Crude"], fits["_$Naive_$"]
    names = ["b", "site[T.north]", "site[T.west]"]
    drawn = [(fit, name) for name in names for fit in (by_b if name == "b" else by_site, naive)]
    heights = sorted(intervals(ax))
    points = {y: x for line in ax.lines if line.get_zorder() == 3 for x, y in line.get_xydata()}
    for y, (fit, name) in zip(heights, drawn, strict=True):
        np.testing.assert_allclose(intervals(ax)[y], np.exp(fit.conf_int().loc[name]))
        assert points[y] == pytest.approx(np.exp(fit.params[name]))
        assert numbers(ax)[y] == cell(fit, name)
    labels = {text.get_text().strip(): text.get_position()[1] for text in ax.get_yticklabels()}
    assert list(labels) == ["b", "site", "east", "north", "west"]
    assert labels["west"] == np.mean(heights[-2:])
    assert numbers(ax)[labels["east"]] == "Reference"
    assert ax.yaxis_inverted()


def test_fits_differ_in_shape_and_keep_their_names(fits):
    legend = plot(fits).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == list(fits)
    assert len({handle.get_marker() for handle in legend.legend_handles}) == 2
    assert plot(fits["Crude"]).get_legend() is None


@pytest.mark.parametrize("term", ["I(100 * a)", "a", "b", "I(b / 4)", "I(-b / 20)"])
@pytest.mark.parametrize("exponentiate", [True, False])
def test_the_axis_shows_no_effect_among_readable_ticks(term, exponentiate):
    ax = sas.forest_plot(theirs(term), exponentiate=exponentiate)
    assert_legible(ax)
    assert ax.get_xscale() == ("log" if exponentiate else "linear")
    ticks = [float(text.get_text().replace("−", "-")) for text in ax.get_xticklabels()]
    assert float(exponentiate) in ticks
    assert len(ticks) > 1
    np.testing.assert_allclose(ticks, ax.get_xticks(), atol=1e-12)


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_long_labels_fit_in_one_column_of_a_journal(fits, layout):
    _, ax = pyplot.subplots(figsize=(3.5, 3.5), layout=layout)
    assert plot(fits, labels=LONG, ax=ax) is ax
    assert_legible(ax)
    assert ax.get_yticklabels()[0].get_text().split() == LONG["b"].split()
    assert ax.texts[0].get_fontsize() >= 6


def test_two_plots_share_a_figure(fits):
    _, axes = pyplot.subplots(1, 2, figsize=(8, 3))
    assert_legible(*(plot(fits, ax=ax) for ax in axes))


def test_thirty_variables_get_a_tall_figure_or_a_warning():
    labeled = coded(30, n=3000)[0]
    fit = quietly(sas.fit_supervised, "y ~ .", labeled)
    assert_legible(plot(fit))
    with pytest.warns(sas.SASWarning, match="ax is too small.*inches wide"):
        plot(fit, ax=pyplot.subplots(figsize=(3, 2))[1])


def test_what_is_not_estimable_or_far_too_wide_leaves_the_rest_readable():
    rows = ROWS.assign(twin=2, tiny=ROWS["t"] / 500)
    ax = plot(quietly(ours, "b + twin + tiny", rows))
    assert_legible(ax)
    _, twin, tiny = sorted(numbers(ax))
    assert numbers(ax)[twin] == "Not estimable"
    assert twin not in intervals(ax)
    assert 0.2 < ax.get_xlim()[0] < ax.get_xlim()[1] < 2
    assert intervals(ax)[tiny] == ax.get_xlim()


def test_no_global_state_changes(fits):
    _, ax = pyplot.subplots()
    current, settings = pyplot.figure(), dict(matplotlib.rcParams)
    plot(fits, ax=ax)
    assert pyplot.gcf() is current
    assert not current.axes
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("shared", ["sharex", "sharey"])
def test_panels_that_share_an_axis_are_refused(shared):
    figure, panels = pyplot.subplots(1, 2, **{shared: True})
    with pytest.raises(sas.SASError, match="Leave out sharex and sharey"):
        plot(theirs("b"), ax=panels[0])
    pyplot.close(figure)


def test_a_reference_that_not_all_fits_share_has_its_fits_marker():
    ax = plot({"All": ours("site"), "Fewer": ours("site", ROWS[ROWS["site"] != "east"])})
    keyed = {y for line in ax.lines if not line.get_clip_on() for y in line.get_ydata()}
    references = {y for y, text in numbers(ax).items() if text == "Reference"}
    assert len(references) == 2
    assert references <= keyed


@pytest.mark.parametrize("style", ["seaborn-v0_8-paper", "dark_background"])
def test_markers_and_numbers_show_in_other_styles(fits, clean, style):
    with pyplot.style.context(style):
        ax = plot(fits)
        lines = [*ax.lines, *clean.plot_coefficients().lines]
    hollow = [line for line in lines if line.get_markerfacecolor() in ("white", "none")]
    assert min(line.get_markeredgewidth() for line in hollow) > 0
    text, stripe = matplotlib.colors.to_rgb(ax.texts[0].get_color()), ax.patches[0].get_facecolor()
    assert abs(text[0] - stripe[0]) > 0.7


@pytest.mark.parametrize("own_axes", [False, True])
def test_a_title_has_room(own_axes):
    ax = pyplot.subplots(figsize=(5, 2.5))[1] if own_axes else None
    ax = plot({"A": ours("b"), "B": theirs("b")}, ax=ax)
    ax.set_title("Risk factors for diabetes")
    assert_legible(ax)


@pytest.mark.parametrize("tightened", ["before", "after"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_neighbouring_panel_stays_clear_of_the_text(fits, tightened, side):
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 3))
    if tightened == "before":
        figure.tight_layout()
    ax = plot(fits, ax=panels[side])
    if tightened == "after":
        figure.tight_layout()
    assert_legible(ax)
    assert not ax.get_tightbbox().padded(-1).overlaps(panels[1 - side].get_tightbbox())
