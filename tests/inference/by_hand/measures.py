"""Means and measures of accuracy, row by row and with no bins."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from . import intervals
from .labels import Imputed


@dataclass(frozen=True)
class Linearised:
    """An estimate whose error is about Σ w(aỸ + b), and another error of variance `beyond`."""

    imputed: Imputed
    estimate: float
    a: np.ndarray
    b: np.ndarray
    beyond: float = 0.0

    @property
    def terms(self):
        return self.imputed.rows.weight * (self.a * self.imputed.corrected + self.b)

    @property
    def parts(self):
        """O, E and F."""
        of, rows, a = self.imputed, self.imputed.rows, self.a
        w, chance = rows.weight, rows.chance
        unseen = of.noise(of.m) - rows.read * (of.y - of.m) ** 2 / chance
        return (
            np.sum(rows.by_cluster(self.terms) ** 2) + self.beyond,
            of.design_effect * np.sum(w**2 * a**2 * (1 / chance - 1) * unseen),
            np.sum(w * a**4 * of.missed_case**2) / np.sum(w * a**2),
        )

    def se(self, cov_type):
        observed, expected, floor = self.parts
        modelled = observed + max(expected, 0)
        by_type = {"calibrated": max(modelled, floor), "cautious": modelled + floor}
        return np.sqrt(by_type.get(cov_type, observed))

    def shift(self, cov_type):
        """ℓ for a missed case."""
        of, a = self.imputed, self.a
        if cov_type == "paper" or not of.rows.unequal:
            return 0.0
        return np.average(
            a * of.missed_case * (1 - 2 * of.m), weights=of.rows.weight * abs(a) * of.missed_case
        )

    def as_proportion(self, cov_type, stretch=True, room=True, **options):
        shift = stretch * self.shift(cov_type)
        if room and not shift:
            options["one_case"] = np.sqrt(self.parts[2])
        return intervals.proportion(self.estimate, self.se(cov_type), shift, **options)

    def as_number(self, cov_type, stretch=False, **options):
        shift = stretch * self.shift(cov_type)
        return intervals.number(self.estimate, self.se(cov_type), shift, **options)

    def as_mean(self, cov_type, alpha=0.05):
        """Of a measurement or a count."""
        rows, se = self.imputed.rows, self.se(cov_type)
        scale = intervals.on_log_scale if self.imputed.family == "poisson" else intervals.plain
        if cov_type == "paper":
            return intervals.number(self.estimate, se, alpha=alpha, scale=scale)
        u = rows.by_cluster(rows.stands_for)
        shift = np.sum(rows.by_cluster(rows.read * self.terms) ** 3) / se**2
        labels = np.sum(u**2) ** 2 / np.sum(u**4)
        return intervals.number(self.estimate, se, shift, alpha, labels, scale)


def ratio(imputed, above, below):
    """Of two totals. Each is given as what a case adds to it, and what a non-case does."""
    w, y = imputed.rows.weight, imputed.corrected
    top, bottom = (w @ (case * y + other * (1 - y)) for case, other in (above, below))
    case, other = ((above[i] - top / bottom * below[i]) / bottom + 0 * w for i in range(2))
    return Linearised(imputed, top / bottom, case - other, other)


def mean(imputed, among=1.0):
    return ratio(imputed, (among, 0), (among, among))


def auc(imputed, score):
    w, y = imputed.rows.weight, imputed.corrected
    wins = (1 + np.sign(score[:, None] - score)) / 2
    cases, others = w * y, w * (1 - y)
    pairs = cases.sum() * others.sum()
    estimate = cases @ wins @ others / pairs
    case, other = (wins - estimate) @ others / pairs, cases @ (wins - estimate) / pairs
    return Linearised(imputed, estimate, case - other, other)


def logistic(x, y, weight, offset=0.0):
    """By Newton's method, which takes any y and any weights."""
    coef = np.zeros(x.shape[1])
    for _ in range(50):
        risk = special.expit(x @ coef + offset)
        hessian = x.T * (weight * risk * (1 - risk)) @ x
        step = np.linalg.solve(hessian, x.T @ (weight * (y - risk)))
        coef += step / max(1, abs(x @ step).max() / 3)
        if abs(step).max() < 1e-11:
            return coef
    raise AssertionError("The logistic regression did not converge.")


def last_coefficient(imputed, x, offset=0.0, beyond=0.0, among=1.0):
    """Of the logistic regression of Ỹ on x."""
    w = among * imputed.rows.weight
    coef = logistic(x, imputed.corrected, w, offset)
    risk = special.expit(x @ coef + offset)
    a = among * np.linalg.solve(x.T * (w * risk * (1 - risk)) @ x, x.T)[-1]
    return Linearised(imputed, coef[-1], a, -a * risk, beyond)


def calibration_slope(imputed, score, instability=0.0, among=1.0):
    x = np.c_[np.ones(len(score)), special.logit(score)]
    return last_coefficient(imputed, x, beyond=instability**2, among=among)


def metrics(imputed, score, cov_type, instability=0.0, **options):
    """The rows of `Evaluation.metrics`."""
    intercept = last_coefficient(imputed, np.ones((len(score), 1)), special.logit(score))
    brier = ratio(imputed, ((1 - score) ** 2, score**2), (1, 1))
    return [
        mean(imputed).as_proportion(cov_type, **options),
        auc(imputed, score).as_proportion(cov_type, stretch=False, room=False, **options),
        brier.as_proportion(cov_type, **options),
        intercept.as_number(cov_type),
        calibration_slope(imputed, score, instability).as_number(cov_type),
    ]


def at_threshold(imputed, score, threshold, cov_type, alpha=0.05):
    """The rows of `Evaluation.at_thresholds`."""
    high, low = 1.0 * (score >= threshold), 1.0 * (score < threshold)
    harm, options = threshold / (1 - threshold), {"alpha": alpha}
    return [
        ratio(imputed, (high, 0), (1, 0)).as_proportion(cov_type, stretch=False, **options),
        ratio(imputed, (0, low), (0, 1)).as_proportion(cov_type, stretch=False, **options),
        ratio(imputed, (high, 0), (high, high)).as_proportion(cov_type, **options),
        ratio(imputed, (0, low), (low, low)).as_proportion(cov_type, **options),
        ratio(imputed, (high, -harm * high), (1, 1)).as_number(cov_type, True, alpha=alpha),
    ]


def reaching_the_model(table, imputed, score, threshold, by_model, bins):
    """`at_threshold`'s rows, stretched to the rule that flags as many rows as the model does.

    Rows in one of the `bins` count as tied.
    """
    w, place = imputed.rows.weight, np.digitize(score, bins)
    higher, tied = (
        np.array([w @ test(place, k) for k in place]) for test in (np.greater, np.equal)
    )
    high = np.clip((w @ (by_model >= threshold) - higher) / tied, 0, 1)
    low, table = 1 - high, np.array(table)
    fractions = [(high, 0), (1, 0)], [(0, low), (0, 1)], [(high, 0), (high, high)]
    for row, fraction in zip(table, [*fractions, [(0, low), (low, low)]], strict=False):
        gap = ratio(imputed, *fraction).estimate - row[0]
        row[2:] = np.clip(intervals.widest(row[2:], row[2:] + gap), 0, 1)
    return table
