"""The intervals of single estimates, out to the corners that a small cohort does not reach."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from sas_glm._inference.measure import Measure, intervals

from .by_hand import intervals as by_hand

every_level = pytest.mark.parametrize("alpha", [0.01, 0.05, 0.3])
SHIFTS = 0, 0.2, 0.3, 0.45, 0.5, 2, -0.3, -2
"""In standard errors: too slight to count, phased in and whole, on either side."""


def ends(measure, scale, alpha, plain_wilson=False):
    return intervals([measure], [scale], alpha, plain_wilson)[:, 0]


@every_level
@pytest.mark.parametrize("events", [1, 2, 5, 20, 39])
def test_a_count_of_labels_has_the_textbooks_intervals(events, alpha):
    share, test = events / 40, stats.binomtest(events, 40)
    measure = Measure(share, np.sqrt(share * (1 - share) / 40))
    wilson, exact = test.proportion_ci(1 - alpha, "wilson"), test.proportion_ci(1 - 2 * alpha)
    np.testing.assert_allclose(ends(measure, "proportion", alpha, plain_wilson=True), wilson)
    np.testing.assert_allclose(ends(measure, "proportion", alpha), by_hand.widest(wilson, exact))


@every_level
@pytest.mark.parametrize("events", [0, 40])
def test_with_no_variance_it_rests_on_the_number_of_rows(events, alpha):
    wilson = stats.binomtest(events, 40).proportion_ci(1 - alpha, "wilson")
    found = ends(Measure(events / 40, 0.0, rows=40), "proportion", alpha, plain_wilson=True)
    np.testing.assert_allclose(found, wilson, atol=1e-12)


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
