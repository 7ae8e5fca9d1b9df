"""A score's measures of accuracy from its `ScoreSums`, with standard errors.

To first order each measure's error is Σ wᵢ(a·Ỹᵢ + b), with a and b set by the row's bin.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .._families.family import Family
from .._inference.measure import UNDEFINED, Measure
from .._inference.variance import PAPER, measure_variance
from .bins import BANDS, BY_BIN, ScoreSums
from .small_glm import fit_small_glm

_MOST_INSTABILITY = 0.35
"""Beyond this, the slope of the folds' fits says little of the model's own. Chosen by trial."""
RANGES = {"auc": (0, 1), "brier": (0, 1), "deviance": (0, np.inf), "r2": (-np.inf, 1)}


@dataclass(frozen=True)
class Accuracy:
    """The bins that hold any rows. `shift` was taken off a Gaussian outcome and its score."""

    family: Family
    sums: ScoreSums
    shift: float
    all_edges: Array

    @staticmethod
    def of(family: Family, sums: ScoreSums, shift: float) -> "Accuracy":
        used = sums.weight > 0
        names = *BY_BIN, "edges", "band", "missed"
        kept = {k: v[..., used] for k in names if (v := getattr(sums, k)) is not None}
        return Accuracy(family, replace(sums, **kept), shift, sums.edges)

    @property
    def scores(self) -> Array:
        """Each bin's mean score, which rounding in a long sum must not move off its lower end."""
        mean, edges = self.sums.score / self.sums.weight, self.sums.edges
        mean[1:] = np.maximum(mean[1:], edges[1:])  # The first bin may be open below.
        return np.where(np.isclose(mean, edges, rtol=1e-9, atol=0), edges, mean)

    @property
    def is_mean(self) -> bool:
        """Whether the score could be the outcome's mean, and is not, say, a number of points."""
        low, high = self.family.bounds
        return bool(low <= self.scores[0] and self.scores[-1] <= high)

    @property
    def lacks(self) -> list[str]:
        """Which of "non-case" and "case" no label is, or no patient is estimated to be."""
        if self.sums.labels is None:
            return []
        cases = self.sums.outcome.sum()
        least = np.minimum(self.sums.labels, [self.sums.weight.sum() - cases, cases])
        return [kind for kind, count in zip(("non-case", "case"), least, strict=True) if count <= 0]

    def mean(self, among: Array | float = 1.0) -> Measure:
        """The mean outcome over the bins marked."""
        found = self.ratio(among, 0, 0, among)
        return found._replace(estimate=found.estimate + self.shift).within(*self.family.bounds)

    def prevalence(self) -> Measure:
        return self.mean()

    def ratio(
        self, a: Array | float, b: Array | float, c: Array | float, d: Array | float
    ) -> Measure:
        """Σ w(aỸ + b) over Σ w(cỸ + d). Its range is that of a proportion."""
        sums = self.sums
        above = np.sum(a * sums.outcome + b * sums.weight)
        below = np.sum(c * sums.outcome + d * sums.weight)
        if not below > 1e-12 * sums.weight.sum():
            return UNDEFINED
        estimate = above / below
        se = self._standard_error((a - estimate * c) / below, (b - estimate * d) / below)
        # Where the outcome is in the denominator too, Wilson's interval allows for the skew.
        shift = 0.0 if np.any(c) else self._case_shift(a / below)
        rows = below * sums.weight.sum() / sums.squares[0].sum()
        # Missed cases go mostly one way where there is a `shift`, and otherwise either way.
        either_way = 1 - sums.unequal if shift else 1.0
        one_case = either_way * np.sqrt(self._one_case((a - estimate * c) / below))
        return Measure(estimate, se, rows, shift, one_case).within(0, 1)

    def at_threshold(self, threshold: float) -> dict[str, Measure]:
        """For the rule that a score at or above the threshold is positive."""
        with np.errstate(over="ignore"):
            stored = float(np.float32(threshold))  # A float32 column holds 0.35 as 0.34999999.
        flagged = 1.0 * ((self.scores >= threshold) | (self.scores == stored))
        benefit = UNDEFINED
        if self.is_mean and 0 <= threshold < 1:
            odds = threshold / (1 - threshold)
            benefit = self.ratio(flagged * (1 + odds), -flagged * odds, 0, 1)
        found = self.of_flag(flagged)
        if self.sums.by_model is not None:
            # Rows are scored by the fits without their folds, which may flag more of them than
            # the model does, or fewer. So the intervals reach to the rule that flags as many.
            upper_ends, weight = np.r_[self.all_edges[1:], 1], self.sums.weight
            wanted = self.sums.by_model @ (upper_ends > threshold)
            in_higher_bins = weight.sum() - np.cumsum(weight)
            as_many = np.clip((wanted - in_higher_bins) / weight, 0, 1)
            for name, other in self.of_flag(as_many).items():
                gap = np.nan_to_num(other.estimate - found[name].estimate)
                found[name] = found[name]._replace(gap=gap)
        return found | {"net_benefit": benefit.within(most=1)}

    def of_flag(self, flagged: Array) -> dict[str, Measure]:
        """For the rule that the bins marked are positive."""
        passed, lacks = 1 - flagged, self.lacks
        return {
            "sensitivity": UNDEFINED if "case" in lacks else self.ratio(flagged, 0, 1, 0),
            "specificity": UNDEFINED if "non-case" in lacks else self.ratio(-passed, passed, -1, 1),
            "ppv": self.ratio(flagged, 0, 0, flagged),
            "npv": self.ratio(-passed, passed, 0, passed),
        }

    def auc(self) -> Measure:
        """Ties count half."""
        events, others = self.sums.outcome, self.sums.weight - self.sums.outcome
        if self.lacks or not (events.sum() > 0 and others.sum() > 0):
            return UNDEFINED
        below = (np.cumsum(others) - others / 2) / others.sum()
        above = 1 - (np.cumsum(events) - events / 2) / events.sum()
        estimate = events @ below / events.sum()
        as_event, as_other = (below - estimate) / events.sum(), (above - estimate) / others.sum()
        se = self._standard_error(as_event - as_other, as_other)
        return Measure(estimate, se, min(events.sum(), others.sum())).within(*RANGES["auc"])

    def brier(self) -> Measure:
        return self.ratio(1 - 2 * self.scores, self.scores**2, 0, 1) if self.is_mean else UNDEFINED

    def deviance(self) -> Measure:
        return self._deviances()["deviance"].within(*RANGES["deviance"])

    def r2(self) -> Measure:
        """The share of the deviance of a constant, with any offset, that the score explains."""
        if self.sums.beyond_offset is not None:
            _, (r2, se) = self.sums.beyond_offset
            return Measure(r2, se).within(*RANGES["r2"])
        return self._deviances()["r2"].within(*RANGES["r2"])

    def _deviances(self) -> dict[str, Measure]:
        """The mean deviance, and the share of a constant's deviance that the score explains."""
        family, losses = self.family, self.sums.losses
        if losses is None or not self.is_mean or not np.isfinite(self.sums.linear).all():
            return {"deviance": UNDEFINED, "r2": UNDEFINED}
        size, (_, mean, loss, from_constant) = losses[0, 0], losses[0] / losses[0, 0]
        # The sums were taken around a constant chosen beforehand. The null model is the mean.
        constant = np.asarray(self.sums.constant)
        null = from_constant - float(family.deviance(mean, constant))
        null_by_mean = -2 * (family.link(mean) - family.link(constant))
        # Each measure's gradient in the four sums of `losses`.
        of_loss = np.array([-loss, 0, 1, 0]) / size
        of_null = np.array([-from_constant - null_by_mean * mean, null_by_mean, 0, 1]) / size
        of_r2 = (loss / null * of_null - of_loss) / null
        return {
            name: Measure(value, float(np.sqrt(max(gradient @ losses[1:] @ gradient, 0))))
            for name, value, gradient in (
                ("deviance", loss, of_loss),
                ("r2", 1 - loss / null, of_r2),
            )
        }

    def calibration_intercept(self) -> Measure:
        """Of a GLM with the score's link as an offset."""
        return self._recalibrate(with_slope=False)

    def calibration_slope(self) -> Measure:
        """Of a GLM on the score's link, with an intercept and any offset."""
        if self.sums.beyond_offset is None:
            slope = self._recalibrate(with_slope=True)
        else:
            (estimate, se), _ = self.sums.beyond_offset
            slope = Measure(estimate, np.hypot(se, self.sums.instability))
        return slope._replace(se=np.nan) if self.is_unstable else slope

    @property
    def is_unstable(self) -> bool:
        return self.sums.instability > _MOST_INSTABILITY

    def groups(self, count: int) -> Array:
        """Each bin's group, of about equal weight. Tied scores stay together."""
        weight = self.sums.weight
        return np.floor(count * (np.cumsum(weight) - weight / 2) / weight.sum()).astype(int)

    def _recalibrate(self, with_slope: bool) -> Measure:
        family, sums = self.family, self.sums
        eta = sums.linear / sums.weight
        if not (self.is_mean and np.isfinite(eta).all()) or (with_slope and np.ptp(eta) < 1e-12):
            return UNDEFINED
        x = np.array([np.ones_like(eta), eta - np.average(eta, weights=sums.weight)])
        x, known = (x, 0 * eta) if with_slope else (x[:1], eta)
        (coef,) = fit_small_glm(family, sums.outcome / sums.weight, x.T, sums.weight[None], known)
        if self.lacks or np.isnan(coef).any():
            return UNDEFINED
        linear = known + coef @ x
        influence = np.linalg.pinv((x * sums.weight * family.slope(linear)) @ x.T)[-1] @ x
        beyond = with_slope * sums.instability**2
        se = self._standard_error(influence, -influence * family.mean(linear), beyond)
        return Measure(coef[-1], se)

    def _standard_error(self, a: Array | float, b: Array | float, beyond: float = 0.0) -> float:
        """Of Σ w(aỸ + b), and of another error whose variance is `beyond`."""
        sums = self.sums
        a, b, _ = np.broadcast_arrays(a, b, sums.weight)
        observed = beyond + np.sum(np.array([b**2, 2 * a * b, a**2]) * sums.squares)
        if sums.band is not None and sums.dependence is not None:
            sizes = np.maximum(np.bincount(sums.band, sums.weight, BANDS), 1e-300)
            means = np.ravel(
                [np.bincount(sums.band, sums.weight * v, BANDS) / sizes for v in (b, a)]
            )
            observed += means @ sums.dependence @ means
        variance = measure_variance(sums.cov_type, observed, a**2 @ sums.excess, self._one_case(a))
        return float(np.sqrt(variance))

    def _one_case(self, a: Array | float) -> float:
        """The variance from one missed case, which falls where Σ w·aỸ weighs the rows most."""
        sums, a = self.sums, np.broadcast_to(a, self.sums.weight.shape)
        if sums.missed is None or not a.any():
            return 0.0
        return float(a**4 @ sums.missed[0] / (a**2 @ sums.weight))

    def _case_shift(self, a: Array | float) -> float:
        """The change in Σ w·aỸ from one missed case, on the rows where it would matter most."""
        if self.sums.missed is None or self.sums.cov_type == PAPER:
            return 0.0
        _, signed_squares, roots = self.sums.missed
        total = np.sum(np.abs(a) * roots)
        return float(np.sum(a * np.abs(a) * signed_squares) / total) if total > 0 else 0.0
