"""How the squares that were observed are blended with those that a model expects.

Every estimate is a total of the rows' terms φ + R(ψ − φ)/π. ψ is what the row would give if it
were labeled, φ is its imputation, and R marks a labeled row. The paper's variance is the sum of
the terms' squares. With a good surrogate nearly all the ψ − φ are close to zero, so a few dozen
rows carry it. The model's variance is steadier: the square of the *signal* φ, which every row
shows, and the *noise* Var(ψ)/π, which only a labeled row does.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .._base.clusters import Squares, squares
from .._base.matrix import Matrix
from .._base.rank import square_root
from .._base.rows import Block, Sample
from .sampling import common_columns, design_effects, effective_number

COV_TYPES = PAPER, CALIBRATED, CAUTIOUS = "paper", "calibrated", "cautious"


@dataclass(frozen=True)
class Blend:
    """For a model's score. The default is no blend, which is the paper's variance.

    Attributes:
        share: The model's weight, as if it were worth a label for each column.
        inflation: 1 + 1/ν, which is the variance of a t distribution with 2ν + 2 degrees of
            freedom. ν is the number of labels, or of clusters, that carry the variance.
        design_effects: What multiplies the noise in each pair of columns.
    """

    share: float = 0.0
    inflation: float = 1.0
    design_effects: Array | float = 1.0

    @staticmethod
    def of(sample: Sample, cov_type: str, terms: Array, errors: Array) -> "Blend":
        """From the labeled rows' terms, and the part (ψ − φ)/π of them; both (n, columns)."""
        # Standardised, a rare column is so large on its few rows that they would seem to carry
        # every coefficient's variance, and not just their own column's.
        common = sample.labeled.by_cluster(terms[:, common_columns(sample)])
        effective = float(effective_number(np.einsum("ij,ij->i", common, common)))
        if cov_type == PAPER or not effective:
            return Blend()
        columns = terms.shape[1]
        effects: Array | float = 1.0
        if sample.labeled.cluster is not None:
            roots = np.sqrt(design_effects(sample.labeled, errors))
            effects = np.outer(roots, roots)
        return Blend(columns / (columns + effective), 1 + 1 / effective, effects)

    @property
    def weights(self) -> tuple[float, float]:
        """Of what was observed, and of what the model expects."""
        return self.inflation * (1 - self.share), self.inflation * self.share


def gap_to_floor(meat: Array, floor: Array) -> Array:
    """What raises `meat` to `floor` in the directions where it is less, and in no other."""
    root = square_root(meat + floor)
    inverse = np.linalg.pinv(root)
    # In these coordinates the two add up to the identity, so they share their eigenvectors.
    shares, directions = np.linalg.eigh(inverse.T @ floor @ inverse)
    back = directions.T @ root
    return back.T * np.maximum(2 * shares - 1, 0) @ back


def measure_variance(
    cov_type: str, observed: Array, excess: Array, one_case: Array | float = 0.0
) -> Array:
    """The variance of single measures, such as a prevalence or a sensitivity.

    A measure may rest on rows among which no label happens to be a case, and the labels cannot
    then say how few of them carry it. So it takes the model's variance whole, where that is the
    larger. It is not inflated, because Wilson's and Student's intervals allow for few labels.

    Args:
        observed: The sum of the terms' squares.
        excess: The model's noise less the observed noise, from `LabelErrors.excess`.
        one_case: What one missed case would add, from `LabelErrors.missed_case`.
    """
    if cov_type == PAPER:
        return np.maximum(observed, 0)
    variance = np.maximum(observed + np.maximum(excess, 0), 0)
    return variance + one_case if cov_type == CAUTIOUS else np.maximum(variance, one_case)


@dataclass(frozen=True)
class Terms:
    """Any score's terms, with their sampling weights w.

    Attributes:
        observed, signal: Each row's w{φ + R(ψ − φ)/π} and wφ, as a matrix of rows and a factor
            for each row.
        noise: The sum of w²Var(ψ)/π over the rows; (columns, columns).
    """

    rows: Block
    observed: tuple[Matrix, Array | float]
    signal: tuple[Matrix, Array | float]
    noise: Array

    def meat(self, blend: Blend) -> Squares:
        of_observed, of_model = blend.weights
        meat = _squares(self.rows, *self.observed, of_observed)
        if of_model:
            # Give the signals their own cluster IDs, so that the two sums are squared separately.
            rows, cluster = self.rows, self.rows.cluster
            apart = rows if cluster is None else replace(rows, cluster=~cluster)
            meat += _squares(apart, *self.signal, of_model)
            meat.settled += of_model * blend.design_effects * self.noise
        return meat


def _squares(rows: Block, x: Matrix, factor: Array | float, weight: float) -> Squares:
    return squares(rows, x, np.broadcast_to(np.sqrt(weight) * factor, len(rows)))


def residual_meat(
    blend: Blend, rows: Block, x: Matrix, observed: Array, signal: Array, noise: Array
) -> Squares:
    """`Terms.meat` where each term is x times a residual. The last three are the residuals'."""
    if rows.cluster is not None:
        return Terms(rows, (rows.x, observed), (rows.x, signal), rows.x.gram(noise)).meat(blend)
    # Independent rows can be blended first, which leaves one product in place of three.
    of_observed, of_model = blend.weights
    meat = x.gram(of_observed * observed**2 + of_model * (signal**2 + noise))
    return Squares(meat.astype(float, copy=False), [])
