"""Turning the unlabeled rows into blocks for the estimator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..._base.arrays import Array, Sums, add_up
from ..._base.errors import SASError
from ..._base.rows import Block
from ..._base.threads import WIDE, map_in_threads
from ..._sources.reader import CleanRows, Reader
from ..._sources.source import RawRows, chunk_rows
from ..columns.encoding import Encoding
from ..columns.scaling import Scaling
from ..completions.completion import Completion
from ..study.folds import FoldRule
from ..study.roles import Roles

_JOINED_ROWS, _JOINED_BYTES = 250_000, 100_000_000
"""A batch ends with the chunk that brings it to either."""
_WORTH_A_THREAD = 2_000_000
"""Cells in all the rows, below which starting threads costs more than they save."""


@dataclass(frozen=True)
class Place:
    """A place in a partition: the stored rows before it, and the complete ones among them."""

    stored: int = 0
    complete: int = 0


START = Place()
RowFunction = Callable[[CleanRows], Array]


@dataclass(frozen=True)
class BlockMaker:
    """Turns a partition's rows into blocks. It is all that a worker needs.

    Attributes:
        starts: As in `Tally`.
        sparse: Which columns to keep sparse.
        origin: Until there is a `scaling`, blocks hold W − `origin`.
        scattered: The clusters that are labeled, or have rows in several places.
        completion: If some covariates are reviewed, completes each row in several ways.
        extras: Gives some more fields of `PerRow`, by name.
    """

    reader: Reader
    source: str
    encoding: Encoding
    n_covariates: int
    folds: FoldRule
    roles: Roles
    starts: list[int]
    sparse: Array
    origin: Array
    scattered: Array
    completion: Completion | None = None
    extras: dict[str, RowFunction] = field(default_factory=dict)
    scaling: Scaling | None = None

    @property
    def chunk_rows(self) -> int:
        stored, dense = len(self.reader.columns), int(np.sum(~self.sparse))
        usual = chunk_rows(max(stored, 2 * dense))
        # Each column of a chunk has a fixed cost. Where most will shrink to almost nothing,
        # there is room for twice the rows.
        return max(usual, chunk_rows(max(stored // 2, 2 * dense))) // self.completions or 1

    @property
    def completions(self) -> int:
        """How many rows of a block each row makes."""
        return self.completion.count if self.completion else 1

    @property
    def large(self) -> bool:
        return self.starts[-1] * self.completions * len(self.origin) > _WORTH_A_THREAD

    def batches(
        self, number: int, chunks: Iterator[RawRows], place: Place = START
    ) -> Iterator[tuple[list[Block], Place]]:
        """The blocks of a partition's chunks from `place` on, with where each batch ends."""
        start, end = self.starts[number : number + 2]
        blocks: list[Block] = []
        for raw in chunks:
            rows = self.reader.read(raw.narrowed(), self.source)
            if rows.size:
                first = start + place.complete
                blocks += self.split(rows, self.folds.of_unlabeled(rows, first), first)
            place = Place(place.stored + raw.size, place.complete + rows.size)
            if blocks and self._is_full(blocks):
                blocks, batch = [], list(map(self.finish, join_by_fold(blocks)))
                yield batch, place
        if start + place.complete != end:
            raise SASError(
                "unlabeled_df changed between passes over it. It must give the same rows each time."
            )
        if blocks:
            yield list(map(self.finish, join_by_fold(blocks))), place

    def per_row(self, rows: CleanRows) -> dict[str, Any]:
        """The fields of `PerRow`."""
        extras = {name: function(rows) for name, function in self.extras.items()}
        return self.roles.read(rows) | extras | {"offset": self.encoding.offset(rows)}

    def finish(self, block: Block) -> Block:
        """Standardise a block of W − `origin`, in place where possible."""
        if (scaling := self.scaling) is None:
            return block
        w = block.w.standardize(scaling.center - self.origin, scaling.scale, scaling.keep)
        y = None if block.y is None else block.y - scaling.shift
        return replace(block, w=w, y=y, n_covariates=int(scaling.keep[: self.n_covariates].sum()))

    def total(
        self,
        function: Callable[[Block], Sums],
        number: int,
        chunks: Iterator[RawRows],
        place: Place = START,
    ) -> Sums:
        blocks = (block for batch, _ in self.batches(number, chunks, place) for block in batch)
        return add_up(map_in_threads(function, blocks, self.large))

    def _is_full(self, blocks: list[Block]) -> bool:
        """Only sparse blocks are joined, as they must be long to outweigh their p × p sums."""
        if not self.sparse.any():
            return True
        # Two batches share out more evenly among threads than one does.
        pieces = 1 if len(self.origin) >= WIDE else 2
        enough = min(_JOINED_ROWS, self.starts[-1] / pieces)
        return sum(map(len, blocks)) >= enough or bytes_of(blocks) >= _JOINED_BYTES

    def split(self, rows: CleanRows, fold: Array, start: int = 0) -> Iterator[Block]:
        """A block for each fold, of W − `origin`. `start` is the first row's position."""
        fields: dict[str, Any] = {"position": np.arange(start, start + rows.size)}
        if self.completion is None:
            fields |= self.per_row(rows)
        else:
            known = self.completion.outcome
            fields |= self.roles.read(rows) | (known.fields(rows) if known else {})
            fields = {k: v.repeat(self.completions) for k, v in fields.items() if v is not None}
            rows, share = self.completion(rows, fold)
            fields |= {"weight": fields["weight"] * share, "offset": self.encoding.offset(rows)}
            fold = fold.repeat(self.completions)
        order = np.argsort(fold, kind="stable")
        w = self.encoding.matrix(rows, order, self.sparse)
        w.dense[...] -= self.origin[~self.sparse]
        if rows.cluster is not None:
            fields["straddles"] = np.isin(
                rows.cluster, np.r_[self.scattered, rows.cluster[[0, -1]]]
            )
        ordered = {name: values[order] for name, values in fields.items() if values is not None}
        whole = Block(w=w, n_covariates=self.n_covariates, fold=0, **ordered)
        ends = np.cumsum(np.bincount(fold, minlength=self.folds.count))
        for k, (low, high) in enumerate(pairwise([0, *ends])):
            if low < high:
                yield replace(whole[low:high], fold=k)


def join_by_fold(blocks: list[Block]) -> list[Block]:
    """One block for each fold. The list is emptied on the way, to free the pieces."""
    joined = []
    for k in sorted({block.fold for block in blocks}):
        fold = [block for block in blocks if block.fold == k]
        blocks[:] = [block for block in blocks if block.fold != k]
        joined.append(Block.join(fold) if len(fold) > 1 else fold[0])
    return joined


def deal(batch: list[Block], folds: FoldRule) -> list[Block]:
    """The same rows in new folds. The list is emptied on the way, as in `join_by_fold`.

    A batch's rows stay together, so a cluster that lay within one block still does.
    """
    pieces = []
    while batch:
        block = batch.pop(0)
        fold = folds.at_random(np.asarray(block.position), block.cluster)
        for k in np.unique(fold).tolist():
            pieces.append(replace(block[np.flatnonzero(fold == k)], fold=k))
    return join_by_fold(pieces)


def bytes_of(blocks: list[Block]) -> int:
    return sum(values.nbytes for block in blocks for values in block.arrays().values())
