"""The intervals of single estimates, out to the corners that a small cohort does not reach."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from sas_glm._inference.measure import Measure, intervals, p_values

from .by_hand import intervals as by_hand

every_level = pytest.mark.parametrize("alpha", [0.01, 0.05, 0.3])
SHIFTS = 0, 0.2, 0.3, 0.45, 0.5, 2, -0.3, -2
"""In standard errors: too slight to count, phased in and whole, on either side."""


def ends(measure, scale, alpha):
    return intervals([measure.within(0, 1) if scale == "proportion" else measure], [scale], alpha)[
        :, 0
    ]


@every_level
@pytest.mark.parametrize("events", [1, 2, 5, 20, 39])
def test_a_count_of_labels_has_the_textbooks_intervals(events, alpha):
    share, test = events / 40, stats.binomtest(events, 40)
    measure = Measure(share, np.sqrt(share * (1 - share) / 40))
    wilson, exact = test.proportion_ci(1 - alpha, "wilson"), test.proportion_ci(1 - 2 * alpha)
    np.testing.assert_allclose(ends(measure, "proportion", alpha), by_hand.widest(wilson, exact))


@every_level
@pytest.mark.parametrize("events", [0, 40])
def test_with_no_variance_it_rests_on_the_number_of_rows(events, alpha):
    found = ends(Measure(events / 40, 0.0, rows=40), "proportion", alpha)
    np.testing.assert_allclose(found, by_hand.of_a_count_of_labels(events, 40, alpha), atol=1e-12)


@every_level
@pytest.mark.parametrize("one_case", [0, 0.04])
def test_kappa_has_the_interval_of_its_half_way_to_one(one_case, alpha):
    found = ends(Measure(0.7, 0.04, one_case=one_case), "kappa", alpha)
    halved = by_hand.proportion(0.85, 0.02, alpha=alpha, one_case=one_case / 2)[2:]
    np.testing.assert_allclose(found, 2 * np.array(halved) - 1)


@pytest.mark.parametrize(("gap", "nearest"), [(0.2, 0.3), (-0.1, 0.2), (-0.5, 0)])
def test_a_p_value_is_the_alpha_at_which_the_stretched_interval_reaches_zero(gap, nearest):
    measure = Measure(0.3, 0.1, gap=gap)
    assert p_values([measure]) == pytest.approx(2 * stats.norm.sf(nearest / 0.1))
    expected = 0.3 + np.array([min(gap, 0) - 0.1959964, max(gap, 0) + 0.1959964])
    np.testing.assert_allclose(ends(measure, "plain", 0.05), expected, atol=1e-6)


@every_level
def test_a_proportion(alpha):
    for estimate, se, shift in product(
        [-0.01, 0, 0.004, 0.03, 0.5, 0.98, 1.02], [0.01, 0.08], SHIFTS
    ):
        found = ends(Measure(estimate, se, case_shift=shift * se), "proportion", alpha)
        expected = by_hand.proportion(estimate, se, shift * se, alpha)[2:]
        np.testing.assert_allclose(found, expected, atol=1e-9, err_msg=f"{estimate, se, shift}")


@every_level
def test_a_mean_of_equal_labels_has_students_interval(alpha):
    values = np.array([3.0, 4.0, 4.5, 6.0, 9.0])
    measure = Measure(values.mean(), values.std() / np.sqrt(5), freedom=4)
    expected = stats.ttest_1samp(values, 0).confidence_interval(1 - alpha)
    np.testing.assert_allclose(ends(measure, "plain", alpha), expected)


@every_level
@pytest.mark.parametrize(
    ("name", "scale"), [("plain", by_hand.plain), ("log", by_hand.on_log_scale)]
)
def test_a_skewed_mean(name, scale, alpha):
    for labels, shift in product([None, 3.5, 60], SHIFTS):
        measure = Measure(3, 0.4, case_shift=0.4 * shift, freedom=(labels or np.inf) - 1)
        expected = by_hand.number(3, 0.4, 0.4 * shift, alpha, labels, scale)[2:]
        np.testing.assert_allclose(ends(measure, name, alpha), expected, err_msg=f"{labels, shift}")
