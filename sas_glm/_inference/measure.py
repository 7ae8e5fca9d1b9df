"""Any estimate other than a coefficient, and its interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._base.arguments import between
from .._base.arrays import Array

_SLIGHT_SHIFT, _LARGE_SHIFT = 0.25, 0.5
"""In standard errors. Below the first, the charts showed some sixteen such cases, and the estimate
is about normal. From there the allowance for skew is phased in, and at the second it is whole."""


class Measure(NamedTuple):
    """An estimate and its standard error.

    Attributes:
        rows: For a proportion, the number of rows behind it.
        case_shift: How far one more case that the surrogates missed would move it, where the
            charts were chosen so that a few stand for most of the rows. For the mean of a skewed
            measurement, it is how far one more value from the long tail would.
        one_case: The size of one missed case, in either direction, where the charts are random.
            For the mean of a count, it is the size of one more event.
        freedom: The degrees of freedom of a standard error that rests on the labels' spread.
        gap: How far off lies another estimate that may be right. The interval reaches as far.
        least, most: The range of the quantity, to which its estimate and interval are cut.
    """

    estimate: float
    se: float
    rows: float = np.nan
    case_shift: float = 0.0
    one_case: float = 0.0
    freedom: float = np.inf
    gap: float = 0.0
    least: float = -np.inf
    most: float = np.inf

    def within(self, least: float = -np.inf, most: float = np.inf) -> "Measure":
        return self._replace(least=least, most=most)


UNDEFINED = Measure(np.nan, np.nan)


def pool_measures(splits: Sequence[Measure]) -> Measure:
    """One measure from its values on repeated splits."""
    if len(splits) == 1:
        return splits[0]
    estimates, errors, *others = np.transpose(splits)
    estimate, variance = pool(estimates, errors**2)
    return Measure(float(estimate), float(np.sqrt(variance)), *np.mean(others, axis=1))


def critical_value(alpha: float) -> float:
    return float(-special.ndtri(between("alpha", alpha, 0, 1) / 2))


def intervals(measures: Sequence[Measure], scales: Sequence[str], alpha: float) -> Array:
    """The lower ends and the upper ones. Every call gets its intervals here.

    Each measure's scale is "plain", "log", "proportion" or "kappa". Kappa's interval is that of
    the proportion (1 + κ)/2, so it is skewed as it nears 1.
    """
    fields = np.reshape(measures, (-1, len(UNDEFINED))).T
    estimate, se, rows, shift, one_case, freedom, gap, least, most = fields
    scale = np.array(scales, str)
    # The squares were taken around their own mean, and divided by n where Student has n − 1.
    student = -special.stdtrit(freedom, alpha / 2) * np.sqrt(1 + 1 / freedom)
    critical = np.where(np.isfinite(freedom), student, critical_value(alpha))
    margin = critical * np.array([-se, se])
    # The rule of three: charts that show no mistake leave room for −log α of them.
    unseen = -np.log(alpha) * one_case

    ends = estimate + margin
    share, kappa = scale == "proportion", scale == "kappa"
    ends[:, share] = _of_a_proportion(estimate, se, rows, unseen, alpha)[:, share]
    halved = _of_a_proportion((1 + estimate) / 2, se / 2, rows, unseen / 2, alpha)
    ends[:, kappa] = 2 * halved[:, kappa] - 1
    positive, counted = (scale == "log") & (estimate > 0), (scale == "log") & (one_case > 0)
    with np.errstate(over="ignore"):
        ends[:, positive] = estimate[positive] * np.exp(margin[:, positive] / estimate[positive])
    ends[:, counted] = _of_a_count(estimate, se, margin, unseen)[:, counted]
    ends = _allow_for_skew(ends, estimate, se, shift, critical)
    return _outermost(ends, ends + gap).clip(least, most)


def p_values(measures: Sequence[Measure]) -> Array:
    """Of measures on the plain scale, against zero: the alpha at which the interval reaches it."""
    estimate, se, gap = np.reshape([(m.estimate, m.se, m.gap) for m in measures], (-1, 3)).T
    nearest_to_zero = np.clip(0, estimate + np.minimum(gap, 0), estimate + np.maximum(gap, 0))
    return 2 * special.ndtr(-np.abs(nearest_to_zero) / np.maximum(se, 1e-12))


def _of_a_proportion(estimate: Array, se: Array, rows: Array, unseen: Array, alpha: float) -> Array:
    """Wilson's, taken out to the exact bounds and to the cases that may have been missed."""
    share = np.clip(estimate, 0, 1)
    rows = _effective_rows(share, se, rows)
    ends = _outermost(_wilson(share, rows, critical_value(alpha)), _exact(share, rows, alpha))
    return _outermost(ends, share + np.array([-unseen, unseen])).clip(0, 1)


def _effective_rows(estimate: Array, se: Array, rows: Array) -> Array:
    """The number of random rows that would give a proportion this standard error.

    Near 0 or 1 it allows for one event more or fewer. `rows` stands in where `se` is zero.
    """
    margin = np.minimum(se, 0.5)
    inside = np.clip(estimate, margin, 1 - margin)
    return np.where(se <= 1e-12, rows, inside * (1 - inside) / np.maximum(se, 1e-12) ** 2)


def _wilson(estimate: Array, rows: Array, critical: float) -> Array:
    """Its centre is as if z² more rows had been seen, of which half were events."""
    added = critical**2 / rows
    half = np.sqrt(added * estimate * (1 - estimate) + added**2 / 4)
    return (estimate + added / 2 + np.array([-half, half])) / (1 + added)


def _exact(estimate: Array, rows: Array, alpha: float) -> Array:
    """Clopper and Pearson's bounds, each of which may be wrong with the whole chance `alpha`.

    They reach further than Wilson's only with under ten events or so. There one end of Wilson's
    interval can be wrong on one draw in six.
    """
    events, others = estimate * rows, (1 - estimate) * rows
    lower = special.betaincinv(np.maximum(events, 1e-9), others + 1, alpha)
    upper = 1 - special.betaincinv(np.maximum(others, 1e-9), events + 1, alpha)
    # SciPy can fail at the tiny alphas that are tried in the search for a p-value.
    return np.array([np.nan_to_num(lower, nan=0), np.nan_to_num(upper, nan=1)])


def _of_a_count(estimate: Array, se: Array, margin: Array, unseen: Array) -> Array:
    """On the log scale, which is taken no nearer to zero than one standard error."""
    base = np.maximum(np.maximum(estimate, se), 1e-300)
    with np.errstate(over="ignore"):
        below, above = base * np.expm1(margin / base)
    return np.maximum(estimate + np.array([below, np.maximum(above, unseen)]), 0)


def _outermost(ends: Array, others: Array) -> Array:
    return np.array([np.minimum(ends[0], others[0]), np.maximum(ends[1], others[1])])


def _allow_for_skew(
    ends: Array, estimate: Array, se: Array, shift: Array, critical: Array
) -> Array:
    """Stretch each interval on the side to which missed cases would move the estimate.

    They come one at a time, as a Poisson count does, so a truth at a distance d has the variance
    se² + d·shift. The end is the distance that is `critical` of its own standard errors.
    """
    size = np.abs(shift) / np.where(se > 0, se, np.inf)
    half = critical**2 / 2 * np.abs(shift) * np.interp(size, [_SLIGHT_SHIFT, _LARGE_SHIFT], [0, 1])
    far = estimate + np.sign(shift) * (half + np.hypot(half, critical * se))
    return np.where(half > 0, _outermost(ends, np.array([far, far])), ends)


def pool(estimates: ArrayLike, variances: ArrayLike) -> tuple[Array, Array]:
    """The mean estimate, and the mean variance plus the variance between the splits.

    A split's variance has the shape of its estimate, or is the covariance matrix of a vector.
    """
    mean, within = np.asarray(estimates).mean(axis=0), np.asarray(variances).mean(axis=0)
    gaps = np.array(estimates) - mean
    scatter = gaps.T @ gaps if within.ndim > mean.ndim else np.sum(gaps**2, axis=0)
    return mean, within + scatter / len(gaps)
