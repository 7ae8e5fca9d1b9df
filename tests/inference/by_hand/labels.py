"""The rows of a study, and what their labels say of an imputation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize


@dataclass(frozen=True)
class Rows:
    """R, the fold, π, w and the cluster of each of the N rows."""

    read: np.ndarray
    fold: np.ndarray
    chance: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray

    @staticmethod
    def of(read, fold, label_prob=None, weights=None, cluster=None):
        ones = np.ones(len(read))
        return Rows(
            read,
            fold,
            read.mean() * ones if label_prob is None else label_prob,
            ones if weights is None else weights / weights.mean(),
            np.arange(len(read)) if cluster is None else cluster,
        )

    @property
    def size(self):
        return len(self.read)

    @property
    def unequal(self):
        return len(set(self.chance)) > 1

    @property
    def stands_for(self):
        """Rw/π, which is zero on unlabeled rows."""
        return self.read * self.weight / self.chance

    def by_cluster(self, terms):
        sums = np.zeros((self.cluster.max() + 1, *terms.shape[1:]))
        np.add.at(sums, self.cluster, terms)
        return sums

    def design_effect(self, errors):
        ratio = (self.by_cluster(errors) ** 2).sum(axis=0) / (errors**2).sum(axis=0)
        return np.maximum(ratio, 1)


def least_squares(rows, y, columns, bounds=(-np.inf, np.inf)):
    """Each row's m, from a weighted linear regression on the labels outside its fold."""
    w, m = np.column_stack([np.ones(rows.size), columns]).astype(float), np.empty(rows.size)
    for k in set(rows.fold):
        root = np.sqrt(rows.stands_for * (rows.fold != k))
        m[rows.fold == k] = (
            w[rows.fold == k] @ np.linalg.lstsq(w * root[:, None], y * root, None)[0]
        )
    return m.clip(*bounds)


@dataclass(frozen=True)
class Imputed:
    """An outcome, of which only the labeled rows are used, and its out-of-fold imputation."""

    rows: Rows
    y: np.ndarray
    m: np.ndarray
    family: str = "binomial"

    @cached_property
    def error(self):
        """R(Y − m)/π."""
        return self.rows.read * (self.y - self.m) / self.rows.chance

    @property
    def corrected(self):
        """Ỹ."""
        return self.m + self.error

    @property
    def design_effect(self):
        return self.rows.design_effect(self.rows.weight * self.error)

    @property
    def missed_case(self):
        """s."""
        w, chance = self.rows.weight, self.rows.chance
        binary = self.family == "binomial"
        return binary * self.design_effect * w * np.sqrt(1 - chance) / chance

    def noise(self, m):
        """v(m)."""
        read = self.rows.read
        u, own, squares = self.rows.stands_for[read], self.m[read], (self.y - self.m)[read] ** 2
        if self.family == "binomial":
            return m * (1 - m) * (u**2 @ squares) / (u**2 @ (own * (1 - own)))
        if self.family == "gaussian":
            return np.full_like(m, np.average(squares, weights=u**2))
        scale = u / (own + 0.1 * own.mean())
        basis = np.c_[own, own**2] * scale[:, None]
        first, second = optimize.lsq_linear(basis, squares * scale, (0, np.inf), method="bvls").x
        return first * m + second * m**2
