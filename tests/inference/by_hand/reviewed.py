"""A logistic model whose first covariate is a yes or a no that only the review gives."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...reference import lasso
from .fits import Fit, Level, left_out_of_the_step
from .labels import Imputed
from .measures import logistic
from .scores import Score, outer, with_floors


@dataclass(frozen=True)
class Way:
    """The rows' X, with their outcome or its imputation, and the variance around that."""

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray


class Reviewed:
    """`exposure` is the reviewed covariate, whose imputer has no penalty. `others` are the rest.

    With no `lambda_imputation` every row has the outcome.
    """

    def __init__(self, rows, y, exposure, others, stand_ins, lambda_risk, lambda_imputation=None):
        self.rows, self.lambda_risk, self.lambda_imputation = rows, lambda_risk, lambda_imputation
        self.outcome_known, ones = lambda_imputation is None, np.ones(rows.size)
        known, chance = np.c_[ones, others, stand_ins], np.empty(rows.size)
        known = np.c_[known, y] if self.outcome_known else known
        for k in set(rows.fold):
            coef = logistic(known, exposure, rows.stands_for * (rows.fold != k))
            chance[rows.fold == k] = special.expit(known[rows.fold == k] @ coef)
        # β̂ is fitted to the labeled rows as they are, and to the others' completions.
        as_fitted = np.where(rows.read, exposure, chance)
        self.shares, self.as_fitted = (1 - chance, chance), (1 - as_fitted, as_fitted)

        raw = [np.c_[value, others, stand_ins] for value in (exposure, 0 * ones, ones)]
        completed, weight = np.vstack(raw[1:]), np.ravel(rows.weight * self.as_fitted)
        mean = np.average(completed, 0, weight)
        sd = np.sqrt(np.average((completed - mean) ** 2, 0, weight))
        self.w, *self.completed = (np.c_[ones, (columns - mean) / sd] for columns in raw)
        d = 2 + others.shape[1]
        self.mean, self.sd = mean[: d - 1], sd[: d - 1]

        self.true, self.imputed = Way(self.w[:, :d], y, 0 * ones), None
        self.ways = [Way(w[:, :d], y, 0 * ones) for w in self.completed]
        if not self.outcome_known:
            gammas = np.array([self.gamma(k) for k in sorted(set(rows.fold))])[rows.fold]
            own, *means = (special.expit(np.sum(w * gammas, 1)) for w in (self.w, *self.completed))
            self.imputed = Imputed(rows, y, own)
            pairs = zip(self.ways, means, strict=True)
            self.ways = [Way(way.x, m, self.imputed.noise(m)) for way, m in pairs]
        self.beta = self.penalized()

    def gamma(self, without=None):
        used = self.rows.read & (self.rows.fold != without)
        weight = self.rows.stands_for[used]
        return lasso("binomial", self.w[used], self.true.y[used], self.lambda_imputation, weight)

    def penalized(self, without=None):
        rows, response = self.rows, [self.true.y] * 2
        if not self.outcome_known:
            imputed = special.expit(self.completed @ self.gamma(without))
            response = np.where(rows.read, self.true.y, imputed)
        x = np.vstack([way.x for way in self.ways])
        weight = rows.weight * (rows.fold != without) * self.as_fitted
        return lasso("binomial", x, np.ravel(response), self.lambda_risk, np.ravel(weight))

    def shift(self):
        """ℓ of the mean outcome, from the labeled rows alone, with the risk model as their m."""
        rows = self.rows
        if self.outcome_known or not rows.unequal:
            return 0.0
        betas = np.array([self.penalized(k) for k in sorted(set(rows.fold))])[rows.fold]
        m = special.expit(np.sum(self.true.x * betas, axis=1))
        s = Imputed(rows, self.true.y, m).missed_case
        return np.average(s * (1 - 2 * m), weights=rows.stands_for * s) / rows.stands_for.sum()

    def over_ways(self, function, shares):
        """Each row's weighted mean, over its completions, of an array that each of them gives."""
        return sum((function(way).T * q).T for way, q in zip(self.ways, shares, strict=True))

    def linear(self, way, step):
        return way.x @ self.beta + np.clip(way.x @ step, -3, 3)

    def score(self, step):
        """At that step from β̂."""

        def psi(way):
            return way.x * (way.y - special.expit(self.linear(way, step)))[:, None]

        def second_moment(way):
            return outer(psi(way)) + outer(way.x) * way.noise[:, None, None]

        phi = self.over_ways(psi, self.shares)
        noise = self.over_ways(second_moment, self.shares) - outer(phi)
        return Score(self.rows, self.true.x, psi(self.true), phi, noise)

    def means(self, function):
        """Over all rows: as β̂ was fitted to them, and as the labels correct that."""
        rows, expected = self.rows, self.over_ways(function, self.shares)
        corrected = expected + ((function(self.true) - expected).T * rows.read / rows.chance).T
        fitted = self.over_ways(function, self.as_fitted)
        return np.average(fitted, 0, rows.weight), np.average(corrected, 0, rows.weight)

    def hessian(self, step):
        """H, and the share s of the labels' correction that it has."""

        def curvature(way):
            risk = special.expit(self.linear(way, step))
            return outer(way.x) * (risk * (1 - risk))[:, None, None]

        first, corrected = self.means(curvature)

        def keeps_half(share):
            return np.linalg.eigvalsh(first / 2 + share * (corrected - first)).min() >= 0

        share = 1.0
        if not keeps_half(share):
            share = 0.0
            for gain in 0.5 ** np.arange(1, 40):
                share += gain * keeps_half(share + gain)
        return first + share * (corrected - first), share

    def fit(self, cov_type):
        rows, at = self.rows, 0 * self.beta
        at_start, (hessian_at_start, _) = self.score(at), self.hessian(at)
        total = at_start.terms.sum(axis=0)
        step = np.linalg.solve(hessian_at_start, total)
        if cov_type != "paper":
            at = step * at_start.effective_labels / (at_start.effective_labels + len(step))
        hessian, variance = self.hessian(at)[0], self.score(at).variance(cov_type)
        if self.imputed is not None:
            products = self.over_ways(lambda way: outer(way.x), self.as_fitted)
            (variance,) = with_floors(self.imputed, cov_type, [variance], [hessian], products)
        inverse = np.linalg.inv(hessian)
        covariance, debiased = inverse @ variance @ inverse, self.beta + step
        if cov_type != "paper":
            left_out, _ = self.means(
                lambda way: left_out_of_the_step("binomial", rows, way.x, self.beta, debiased)
            )
            covariance += np.outer(inverse @ left_out, inverse @ left_out)
        level = Level(total[0], variance[0, 0], inverse @ variance[0], hessian_at_start[0])
        return Fit("binomial", self.mean, self.sd, self.beta, debiased, covariance, level)
