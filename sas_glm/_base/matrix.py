"""Rows of a design, and the three products that the estimator takes with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse as sp
from scipy.linalg import blas

from .arrays import Array
from .threads import WIDE, map_in_threads

_PANEL = 360
_MOST_PAIRS = 5_000_000
"""Each takes 12 bytes while a block's Gram matrices are formed."""


@dataclass(frozen=True)
class Matrix:
    """A (rows, columns) matrix whose first column is the intercept.

    Mostly-zero columns may be kept sparse. Centring would fill them in, so it is applied
    to the sums instead: such a column stands for its values less `center` times the first.

    Attributes:
        dense: The other columns, which are at the positions `dense_at`.
        sparse: A CSR array of the full width, empty at `dense_at`; or None.
    """

    dense: Array
    sparse: Any = None
    dense_at: Any = None
    center: Any = None

    def __len__(self) -> int:
        return len(self.dense)

    @property
    def width(self) -> int:
        return int((self.dense if self.sparse is None else self.sparse).shape[1])

    @property
    def nbytes(self) -> int:
        """The memory that it takes, with that of the sparse part's copy in `leading`."""
        if self.sparse is None:
            return self.dense.nbytes
        stored = self.sparse.data, self.sparse.indices, self.sparse.indptr
        return self.dense.nbytes + 2 * sum(part.nbytes for part in stored)

    def __getitem__(self, rows: Any) -> "Matrix":
        sparse = None if self.sparse is None else self.sparse[rows]
        return replace(self, dense=self.dense[rows], sparse=sparse)

    @staticmethod
    def ones(rows: int) -> "Matrix":
        return Matrix(np.ones((rows, 1)))

    @staticmethod
    def stack(parts: Sequence["Matrix"]) -> "Matrix":
        dense = np.concatenate([part.dense.T for part in parts], axis=1).T
        if parts[0].sparse is None:
            return Matrix(dense)
        return replace(parts[0], dense=dense, sparse=sp.vstack([p.sparse for p in parts], "csr"))

    def leading(self, width: int) -> "Matrix":
        if self.sparse is None:
            return Matrix(self.dense[:, :width])
        at = self.dense_at[self.dense_at < width]
        return Matrix(self.dense[:, : len(at)], self.sparse[:, :width], at, self.center[:width])

    def standardize(self, center: Array, scale: Array, keep: Array) -> "Matrix":
        """The kept columns, centred and scaled. This matrix is used up."""
        at = np.arange(self.width) if self.sparse is None else self.dense_at
        dense = self.dense
        dense -= center[at]
        dense *= 1 / scale[at]
        dense = dense if keep[at].all() else dense.T[keep[at]].T
        if self.sparse is None:
            return Matrix(dense)
        self.sparse.data /= scale[self.sparse.indices]
        is_dense = np.isin(np.arange(self.width), at)
        sparse = self.sparse if keep.all() else self.sparse[:, np.flatnonzero(keep)]
        center = np.where(is_dense, 0, center / scale)[keep]
        return Matrix(dense, sparse, np.flatnonzero(is_dense[keep]), center)

    def rounded(self, precision: type) -> "Matrix":
        """A passing copy, for several calls of `gram`. Only a dense one gains by `precision`."""
        if self.sparse is None:
            return Matrix(self.dense.astype(precision, copy=False))
        by_rows = np.ascontiguousarray(self.dense)  # The order that SciPy's products need.
        return _SparseRows(by_rows, self.sparse, self.dense_at, self.center)

    def to_array(self) -> Array:
        if self.sparse is None:
            return self.dense
        out = self.sparse.toarray() - self.dense[:, :1] * self.center
        out[:, self.dense_at] = self.dense
        return out

    def times(self, coefs: Array) -> Array:
        """Xb for each b; from (..., columns) to (..., rows)."""
        if self.sparse is None:
            return coefs @ self.dense.T
        on_dense = coefs[..., self.dense_at]
        on_dense[..., 0] -= coefs @ self.center
        product = on_dense @ self.dense.T
        product += (self.sparse @ coefs.T).T
        return product

    def sums(self, values: Array) -> Array:
        """Σ vᵢxᵢ for each v; from (..., rows) to (..., columns)."""
        on_dense = values @ self.dense
        if self.sparse is None:
            return on_dense
        out = (self.sparse.T @ values.T).T - on_dense[..., :1] * self.center
        out[..., self.dense_at] = on_dense
        return out

    def gram(self, weight: Array) -> Array:
        """Σ weightᵢ xᵢxᵢᵀ."""
        if self.sparse is None:
            return weighted_gram(self.dense, weight)
        return _SparseRows(self.dense, self.sparse, self.dense_at, self.center).gram(weight)

    def sparse_squares(self, weights: Array) -> Array:
        """Nearly the diagonal of `gram` for sparse columns, and zero for the others.

        From (..., rows) to (..., columns).
        """
        if self.sparse is None:
            return np.zeros((*weights.shape[:-1], self.width))
        return (self.sparse.power(2).T @ weights.T).T

    def by_group(self, group: Array, values: Array) -> "Matrix":
        """One row for each of the groups 0, 1…: the sum of vᵢxᵢ over its members."""
        members = sp.csr_array((values, (group, np.arange(len(self)))))
        sparse = None if self.sparse is None else members @ self.sparse
        return replace(self, dense=members @ self.dense, sparse=sparse)


class _SparseRows(Matrix):
    """A matrix with sparse columns, which keeps what its Gram matrices have in common.

    That takes several times the memory of its entries, so it is not held for long. Arrays are
    reused where they can be, as on Dask's workers each new one is slow to touch.
    """

    def __init__(self, dense: Array, sparse: Any, dense_at: Any, center: Any) -> None:
        super().__init__(dense, sparse, dense_at, center)
        self._pairs, self._scratch = _pair_products(sparse), np.empty(dense.shape)

    def gram(self, weight: Array) -> Array:
        out, root = self._among_sparse(weight), np.sqrt(weight)[:, None]
        scaled = np.multiply(self.dense, root, out=self._scratch)
        among_dense = scaled.T @ scaled
        scaled *= root
        cross = self.sparse.T @ scaled
        cross[self.dense_at] = among_dense
        out[:, self.dense_at], out[self.dense_at] = cross, cross.T
        if not self.center.any():
            return out
        pair = np.array([self.center, cross[:, 0] - cross[0, 0] * self.center / 2])
        # This is out − pairᵀ·pair[::-1], in place.
        return blas.dgemm(-1, pair.T, pair[::-1], 1, out.T, overwrite_c=True).T

    def _among_sparse(self, weight: Array) -> Array:
        if self._pairs is None:
            weighted = self.sparse.copy()
            weighted.data *= np.repeat(weight, np.diff(weighted.indptr))
            return _symmetric_product(self.sparse.T.tocsr(), weighted)
        half = (self._pairs @ weight).reshape(self.width, self.width)
        out = half + half.T
        np.fill_diagonal(out, half.diagonal())
        return out


def _pair_products(rows: Any) -> Any:
    """The product of each pair of a row's entries, or None if there are too many pairs.

    It is a sparse (columns², rows) array, which has each pair in one order only. Its product
    with any weights is then a triangle of their Gram matrix, at a fraction of the usual cost.
    """
    size, width = rows.shape
    entry = np.arange(rows.nnz, dtype=np.int32)
    # An entry is paired with itself and with those after it in its row.
    partners = np.repeat(rows.indptr[1:], np.diff(rows.indptr)) - entry
    if width >= WIDE or partners.sum(dtype=np.int64) > _MOST_PAIRS:
        return None
    starts = np.r_[0, partners.cumsum()].astype(np.int32)
    second = np.arange(starts[-1], dtype=np.int32)
    second -= np.repeat(starts[:-1] - entry, partners)
    cells = np.repeat(rows.indices * width, partners)
    cells += rows.indices.take(second)
    products = np.repeat(rows.data, partners)
    products *= rows.data.take(second)
    return sp.csc_array((products, cells, starts[rows.indptr]), shape=(width**2, size))


def _symmetric_product(left: Any, right: Any) -> Array:
    """The product of two sparse matrices, of which only one triangle is worked out."""
    size = left.shape[0]
    out = np.empty((size, size))

    def fill(start: int) -> None:
        panel = (left[start : start + _PANEL] @ (right[:, start:] if start else right)).toarray()
        out[start : start + _PANEL, start:] = panel
        out[start + _PANEL :, start : start + _PANEL] = panel[:, _PANEL:].T

    list(map_in_threads(fill, range(0, size, _PANEL), light=True))
    return out


def weighted_gram(x: Array, weight: Array) -> Array:
    """Σ weightᵢ xᵢxᵢᵀ, in the form that BLAS computes as a symmetric product."""
    scaled = x if (weight == 1).all() else x * np.sqrt(weight).astype(x.dtype)[:, None]
    return scaled.T @ scaled
