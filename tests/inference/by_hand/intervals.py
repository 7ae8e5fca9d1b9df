"""The intervals, each found by solving the equation that defines it."""

import numpy as np
from scipy import optimize, stats


def plain(estimate, se, critical):
    return estimate - critical * se, estimate + critical * se


def on_log_scale(estimate, se, critical):
    return tuple(np.exp(plain(np.log(estimate), se / estimate, critical)))


def wilson(share, rows, z):
    """The truths p at which (share − p)² is z²p(1 − p)/rows."""
    return tuple(np.sort(np.roots([rows + z**2, -2 * rows * share - z**2, rows * share**2]).real))


def exact(share, rows, alpha):
    """The binomial bounds, each with a one-sided error of alpha."""
    events, others = share * rows, (1 - share) * rows
    return (
        stats.beta.ppf(alpha, events, others + 1) if events else 0.0,
        stats.beta.isf(alpha, events + 1, others) if others else 1.0,
    )


def widest(*intervals):
    return np.min(intervals), np.max(intervals)


def of_a_count_of_labels(events, rows, alpha=0.05):
    """From SciPy's Wilson interval, and its exact one at twice the error."""
    test = stats.binomtest(int(events), rows)
    return widest(test.proportion_ci(1 - alpha, "wilson"), test.proportion_ci(1 - 2 * alpha))


def stretched(ends, estimate, se, shift, critical):
    """With one end moved out to the distance t that is `critical` times √(se² + tℓ)."""
    length = abs(shift) * np.clip((abs(shift) / se - 0.25) / 0.25, 0, 1)
    if not length:
        return ends
    beyond = 2 * critical * (se + critical * length)
    t = optimize.brentq(lambda t: t - critical * np.sqrt(se**2 + t * length), 0, beyond, xtol=1e-14)
    far = estimate + np.sign(shift) * t
    return widest(ends, (far, far))


def proportion(estimate, se, shift=0.0, alpha=0.05, one_case=0.0):
    """The four columns of a table."""
    z, share = stats.norm.isf(alpha / 2), np.clip(estimate, 0, 1)
    inside = np.clip(share, se, 1 - se) if se < 0.5 else 0.5
    rows = inside * (1 - inside) / se**2
    room = plain(share, one_case, -np.log(alpha))
    ends = widest(wilson(share, rows, z), exact(share, rows, alpha), room)
    return share, se, *np.clip(stretched(ends, estimate, se, shift, z), 0, 1)


def number(estimate, se, shift=0.0, alpha=0.05, labels=None, scale=plain):
    """The four columns of a table. The interval is Student's, given the number of `labels`."""
    critical = stats.norm.isf(alpha / 2)
    if labels is not None:
        critical = stats.t.isf(alpha / 2, labels - 1) * np.sqrt(labels / (labels - 1))
    return estimate, se, *stretched(scale(estimate, se, critical), estimate, se, shift, critical)
