"""The estimator written out line by line on full arrays. It shares nothing with the package.

Its lassos are solved by L-BFGS on the positive and negative parts of the coefficients.
"""

from collections import defaultdict
from itertools import combinations

import numpy as np
from scipy import optimize, special, stats

# G, g and g′.
LINKS = {
    "binomial": (
        lambda t: np.logaddexp(0, t),
        special.expit,
        lambda t: special.expit(t) * special.expit(-t),
    ),
    "probit": (lambda t: t * stats.norm.cdf(t) + stats.norm.pdf(t), special.ndtr, stats.norm.pdf),
    "cloglog": (
        lambda t: t + special.exp1(np.exp(t)) + np.euler_gamma,
        lambda t: 1 - np.exp(-np.exp(t)),
        lambda t: np.exp(t - np.exp(t)),
    ),
    "gaussian": (lambda t: t**2 / 2, lambda t: t, np.ones_like),
    "poisson": (np.exp, np.exp, np.exp),
}


def l1_minimum(smooth, penalty):
    """Minimise a function that returns its value and gradient, plus Σ penaltyⱼ|bⱼ|."""
    size = len(penalty)

    def split(parts):
        value, gradient = smooth(parts[:size] - parts[size:])
        both = np.r_[penalty, penalty]
        return value + both @ parts, np.r_[gradient, -gradient] + both

    found = optimize.minimize(
        split,
        np.zeros(2 * size),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None)] * (2 * size),
        options={"ftol": 0, "gtol": 1e-11, "maxiter": 20_000},
    )
    return found.x[:size] - found.x[size:]


def lasso(family, x, y, penalty, weight=None, free=(0,), offset=0):
    big_g, g, _ = LINKS[family]
    weight = np.ones(len(y)) if weight is None else weight
    weight = weight / weight.sum()
    penalties = np.ones(x.shape[1]) * penalty
    penalties[list(free)] = 0

    def smooth(b):
        eta = x @ b + offset
        return weight @ (big_g(eta) - y * eta), x.T @ (weight * (g(eta) - y))

    return l1_minimum(smooth, penalties)


class Reference:
    """The first len(y) rows are the labeled ones. `x` and `s` have no intercept."""

    def __init__(
        self,
        family,
        y,
        x,
        s,
        fold,
        lambdas,
        prob=None,
        free=(0,),
        impute=None,
        weight=None,
        offset=None,
        cluster=None,
    ):
        self.y, self.fold, self.prob = y, fold, prob
        self.n, self.total, self.folds = len(y), len(x), sorted(set(fold))
        self.g, self.slope = LINKS[family][1:]
        self.lambda_gamma, self.lambda_beta, self.lambda_u = lambdas
        self.weight = np.ones(self.total) if weight is None else weight / weight.mean()
        self.offset = np.zeros(self.total) if offset is None else offset
        self.cluster = np.arange(self.total) if cluster is None else cluster
        raw = np.c_[x, s]
        self.mean = np.average(raw, axis=0, weights=self.weight)
        self.sd = np.sqrt(np.average((raw - self.mean) ** 2, axis=0, weights=self.weight))
        self.w = np.c_[np.ones(self.total), (raw - self.mean) / self.sd]
        self.x = self.w[:, : x.shape[1] + 1]
        self.gamma, self.m, self.beta = {}, {}, {}
        for out in [(), *combinations(self.folds, 1), *combinations(self.folds, 2)]:
            rows, key = ~np.isin(fold, out), frozenset(out)
            known = np.flatnonzero(rows[: self.n])
            if impute is None:
                inverse = self.weight[known] / (1 if prob is None else prob[known])
                gamma = lasso(
                    family,
                    self.w[known],
                    y[known],
                    self.lambda_gamma,
                    inverse,
                    free,
                    self.offset[known],
                )
                self.gamma[key], self.m[key] = gamma, self.g(self.w @ gamma + self.offset)
            else:
                self.m[key] = impute(self.w[known, 1:], y[known], self.w[:, 1:])
            response = np.r_[y, self.m[key][self.n :]]
            self.beta[key] = lasso(
                family,
                self.x[rows],
                response[rows],
                self.lambda_beta,
                self.weight[rows],
                free,
                self.offset[rows],
            )

    def out_of_fold(self):
        """On every row, m⁽ᵏ⁾, the linear predictor of β̂⁽ᵏ⁾, and m + R(Y − m)/π."""
        m, eta = np.empty((2, self.total))
        for k in self.folds:
            rows, key = self.fold == k, frozenset([k])
            m[rows], eta[rows] = self.m[key][rows], self.x[rows] @ self.beta[key]
        prob = self.n / self.total if self.prob is None else self.prob
        correction = np.r_[(self.y - m[: self.n]) / prob, np.zeros(self.total - self.n)]
        return m, eta + self.offset, m + correction

    def original_scale(self, coef):
        slopes = coef[1:] / self.sd[: len(coef) - 1]
        return np.r_[coef[0] - slopes @ self.mean[: len(slopes)], slopes]

    def hessian(self, k):
        total = 0
        for other in self.folds:
            if other != k:
                rows = self.fold == other
                x, beta = self.x[rows], self.beta[frozenset((k, other))]
                weight = self.weight[rows] * self.slope(x @ beta + self.offset[rows])
                total = total + x.T @ (weight[:, None] * x)
        return total / np.sum(self.weight[self.fold != k])

    def direction(self, k, x):
        hessian = self.hessian(k)
        if self.lambda_u == 0:
            return np.linalg.solve(hessian, x)
        return l1_minimum(
            lambda u: (u @ hessian @ u / 2 - u @ x, hessian @ u - x),
            np.full(len(x), self.lambda_u),
        )

    def fold_share(self, k):
        shares = {j: self.weight[self.fold == j].sum() / self.total for j in self.folds}
        equal = 1 / len(self.folds)
        return equal if max(abs(s / equal - 1) for s in shares.values()) <= 0.25 else shares[k]

    def infer(self, original):
        """The estimate and standard error of xᵀβ₀, for x on the original scale."""
        p = len(original) - 1
        x = np.r_[original[0], (original[1:] - original[0] * self.mean[:p]) / self.sd[:p]]
        length = np.linalg.norm(x)
        x, n, total, rho = x / length, self.n, self.total, self.n / self.total
        estimate, by_cluster = 0, defaultdict(float)
        for k in self.folds:
            beta, m, u = self.beta[frozenset([k])], self.m[frozenset([k])], self.direction(k, x)
            fitted = self.g(self.x @ beta + self.offset)
            estimate += x @ beta * self.fold_share(k)
            for i in np.flatnonzero(self.fold == k):
                if i >= n:
                    term = u @ self.x[i] * (m[i] - fitted[i]) / total
                elif self.prob is None:
                    term = u @ self.x[i] * (self.y[i] - (1 - rho) * m[i] - rho * fitted[i]) / n
                else:
                    term = (
                        u
                        @ self.x[i]
                        * ((self.y[i] - m[i]) / self.prob[i] + m[i] - fitted[i])
                        / total
                    )
                estimate += self.weight[i] * term
                by_cluster[self.cluster[i]] += self.weight[i] * term
        return length * estimate, length * np.linalg.norm(list(by_cluster.values()))
