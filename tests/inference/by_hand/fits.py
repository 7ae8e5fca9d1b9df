"""A fit's covariance, and its standardised risks."""

from dataclasses import dataclass

import numpy as np

from ...reference import LINKS
from . import measures
from .labels import Imputed
from .scores import Score, outer, with_floors


@dataclass(frozen=True)
class Level:
    """The mean of Ỹ less that of g(β̂ᵀX), its variance and its covariance with β̃.

    `gradient` is the mean of g′(β̂ᵀX)X.
    """

    gap: float
    variance: float
    with_debiased: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True)
class Fit:
    """β̂, β̃ and its covariance, for covariates that had this `mean` and `sd`."""

    family: str
    mean: np.ndarray
    sd: np.ndarray
    penalized: np.ndarray
    debiased: np.ndarray
    covariance: np.ndarray
    level: Level

    def standardised(self, covariates):
        return np.c_[np.ones(len(covariates)), (np.asarray(covariates) - self.mean) / self.sd]

    def on_own_scale(self):
        back = np.diag(np.r_[1, 1 / self.sd])
        back[0, 1:] = -self.mean / self.sd
        return back @ self.debiased, back @ self.covariance @ back.T

    def averages(self, settings, weight):
        """The standardised risk over each table of covariates, and their covariance.

        The last thing returned is each one's share of the level.
        """
        (_, g, slope), level = LINKS[self.family], self.level
        xs, weight = [self.standardised(setting) for setting in settings], weight / weight.sum()
        means = np.array([weight @ g(x @ self.penalized) for x in xs])
        gradients = np.array([weight * slope(x @ self.penalized) @ x for x in xs])
        shares = gradients[:, 0] / level.gradient[0]
        pulls = np.c_[shares, gradients - np.outer(shares, level.gradient)]
        joint = np.block(
            [[level.variance, level.with_debiased], [level.with_debiased[:, None], self.covariance]]
        )
        steps = np.r_[level.gap, self.debiased - self.penalized]
        return means + pulls @ steps, pulls @ joint @ pulls.T, shares


def left_out_of_the_step(family, rows, x, start, end):
    """Each row's X times the part of g that one Newton step leaves out."""
    (_, g, slope), eta = LINKS[family], x @ start
    delta = (1 - x.shape[1] / rows.read.sum()) * x @ (end - start)
    delta = delta.clip(-3, 3) if family == "poisson" else delta
    return x * (g(eta + delta) - g(eta) - slope(eta) * delta)[:, None]


def imputation_of(reference, rows, y, family):
    return Imputed(rows, y, reference.out_of_fold()[0], family)


def ordinary_fit(reference, imputed, cov_type):
    """From the lassos and Hessians of a `Reference`."""
    rows, m, x, family = imputed.rows, imputed.m, reference.x, imputed.family
    fitted, beta = reference.g(reference.out_of_fold()[1]), reference.beta[frozenset()]
    noise = outer(x) * imputed.noise(m)[:, None, None]
    score = Score(rows, x, x * (imputed.y - fitted)[:, None], x * (m - fitted)[:, None], noise)
    hessians = [reference.hessian(k) for k in reference.folds]
    variances = [score.variance(cov_type, rows.fold == k) for k in reference.folds]
    variances = with_floors(imputed, cov_type, variances, hessians, outer(x))

    inverses = np.linalg.inv(hessians)
    debiased = sum(
        reference.fold_share(k) * reference.beta[frozenset([k])]
        + inverses[k] @ score.terms[rows.fold == k].sum(axis=0)
        for k in reference.folds
    )
    covariance = np.sum(inverses @ variances @ inverses, axis=0)
    if cov_type != "paper":
        left_out = left_out_of_the_step(family, rows, x, beta, debiased)
        bias = inverses.mean(axis=0) @ np.average(left_out, 0, rows.weight)
        covariance += np.outer(bias, bias)

    variance = in_score = sum(variances)[0, 0]
    if family == "binomial":
        a = np.full(rows.size, 1 / rows.size)
        variance = measures.Linearised(imputed, np.nan, a, -a * fitted).se(cov_type) ** 2
    level = Level(
        np.average(imputed.corrected - reference.g(x @ beta), weights=rows.weight),
        variance,
        np.sum(inverses @ variances, axis=0)[:, 0] * np.sqrt(variance / in_score),
        np.average(x * reference.slope(x @ beta)[:, None], 0, rows.weight),
    )
    mean, sd = (moment[: len(beta) - 1] for moment in (reference.mean, reference.sd))
    return Fit(family, mean, sd, beta, debiased, covariance, level)


def instability(reference, rows, among=1.0):
    """Of the calibration slope, in the labeled rows `among` some."""
    x, beta, count = reference.x, reference.beta[frozenset()], len(reference.folds)
    weight = among * rows.stands_for * reference.slope(x @ beta)
    without_each = np.array([reference.beta[frozenset([k])] for k in reference.folds])
    f, jackknife = count - 1, np.cov(without_each.T, ddof=0) * (count - 1)
    product = np.average(outer(x), 0, weight) @ jackknife
    trace = (np.trace(product @ product) - np.trace(product) ** 2 / f) * f**2 / (f - 1) / (f + 2)
    covariance = np.cov(x.T, aweights=weight, ddof=0)
    variance = beta @ covariance @ beta
    gradient = covariance @ beta / variance  # Of the log of the score's standard deviation.
    return np.sqrt(
        2 * trace / variance**2 + 6 * (gradient @ jackknife @ gradient) ** 2 * f / (f + 2)
    )
