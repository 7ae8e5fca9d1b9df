"""The variance of a model's score: the blend with the model's, and the floors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .labels import Rows


def outer(x):
    return x[:, :, None] * x[:, None, :]


@dataclass(frozen=True)
class Score:
    """Each row's X, ψ, φ and Var(ψ), with no weights. X and ψ are used on labeled rows only."""

    rows: Rows
    x: np.ndarray
    psi: np.ndarray
    phi: np.ndarray
    noise: np.ndarray

    @property
    def errors(self):
        return self.rows.stands_for[:, None] * (self.psi - self.phi) / self.rows.size

    @property
    def signals(self):
        return self.rows.weight[:, None] * self.phi / self.rows.size

    @property
    def terms(self):
        return self.signals + self.errors

    @property
    def effective_labels(self):
        """ν."""
        rows, read = self.rows, self.rows.read
        unusual = read[:, None] & (self.x != np.median(self.x[read], axis=0))
        common = np.r_[True, (rows.by_cluster(unusual) > 0).sum(axis=0)[1:] >= 10]
        sizes = np.sum(rows.by_cluster(read[:, None] * self.terms)[:, common] ** 2, axis=1)
        return sizes.sum() ** 2 / np.sum(sizes**2)

    def variance(self, cov_type, among=1.0):
        """Of the sum of the terms `among` some rows, before any floor."""
        rows, among = self.rows, among * np.ones(self.rows.size)

        def squares(terms):
            return outer(rows.by_cluster(among[:, None] * terms)).sum(axis=0)

        if cov_type == "paper":
            return squares(self.terms)
        effects = rows.design_effect(self.errors)
        noise = np.tensordot(among * rows.weight**2 / rows.chance, self.noise, 1) / rows.size**2
        model = squares(self.signals) + np.sqrt(np.outer(effects, effects)) * noise
        nu, d = self.effective_labels, self.x.shape[1]
        return (1 + 1 / nu) * (nu * squares(self.terms) + d * model) / (nu + d)


def with_floors(imputed, cov_type, variances, hessians, products):
    """The folds' variances, which share equally what the floors add. `products` are the XXᵀ."""
    rows, squares = imputed.rows, imputed.missed_case**2
    if rows.unequal and cov_type != "paper":
        floor = np.average(squares, weights=rows.stands_for) / rows.size**2
        lacking = max(floor - sum(variances)[0, 0], 0) / len(variances)
        variances = [
            variance + lacking * np.outer(hessian[0], hessian[0]) / hessian[0, 0] ** 2
            for variance, hessian in zip(variances, hessians, strict=True)
        ]
    if cov_type == "cautious":
        floor = np.average(squares[:, None, None] * products, 0, rows.weight) / rows.size**2
        # In these directions the variance is one, and the floor is `ratios`.
        ratios, directions = linalg.eigh(floor, sum(variances))
        back = np.linalg.inv(directions)
        lacking = back.T @ np.diag(np.maximum(ratios - 1, 0)) @ back / len(variances)
        variances = [variance + lacking for variance in variances]
    return variances
