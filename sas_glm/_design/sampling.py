"""From a design to the estimator's `Sample`: split into folds, and standardised."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums
from .._base.errors import SASError
from .._base.matrix import weighted_gram
from .._base.progress import Progress
from .._base.rank import choose_precision
from .._base.rows import Block, HeldRows, Labeled, Sample
from .._base.scrambling import one_in
from .._options import is_exact
from .._sources.memory import Memory
from .._sources.parquet import Parquet
from .._sources.reader import CleanRows
from .._sources.source import chunk_rows
from .blocks import BlockMaker, UnlabeledRows
from .design import Design
from .folds import FoldRule
from .gaps import blaming_gaps
from .limits import check_memory, keeping_budget
from .overlap import Twins, share_keys
from .scaling import Scaling, fit_scaling, standardize_gram

_MOSTLY_ZERO, _ENOUGH_SPARSE = 0.1, 40
"""A column is kept sparse if at most this share of the labeled rows have it, and if
there are this many such columns."""
_THINNED_ROWS, _THINNED_BYTES = 50_000, 250_000_000


@dataclass(frozen=True)
class Prepared:
    """`overlaps` says whether the labeled rows seem to be among the unlabeled ones too."""

    sample: Sample
    scaling: Scaling
    overlaps: bool


@contextmanager
def prepare(
    design: Design,
    seed: int,
    progress: Progress,
    carry: Callable[[CleanRows], Array] | None = None,
) -> Iterator[Prepared]:
    """Split the rows into folds, and standardise them. `carry` is as in `BlockMaker`.

    The rows can be passed over until the context ends.
    """
    with blaming_gaps(design.inputs.formula.outcome, design.rows):
        fold, rule = design.folds.split_labeled(design.rows, design.outcome, seed)
    sparse, row_bytes = _storage(design.w)
    keep = _can_keep(design, row_bytes)
    maker = _block_maker(design, rule, sparse, keep, carry)
    unlabeled = UnlabeledRows(design.inputs.unlabeled, maker, keep, progress)

    # One pass gives each fold's Gram matrix, the copies of labeled rows, and the thinned rows.
    twins, step = Twins.of(design.w - maker.origin), _thinning(design, row_bytes)
    sums = unlabeled.total(partial(_first_sums, twins, step), "Standardising")
    grams = [sums.pop(k, np.zeros((len(sparse),) * 2)) for k in range(rule.count)]

    scaling = _scaling(design, maker.origin, grams)
    unlabeled.standardize(scaling)
    width = design.covariates.width
    for k, gram in enumerate(grams):  # In place, as a wide design's are large.
        grams[k] = standardize_gram(gram[:width, :width], maker.origin, scaling)
    sample = Sample(
        labeled=_labeled(design, scaling, fold, carry),
        unlabeled=unlabeled,
        n_covariates=len(grams[0]),
        penalized=design.penalized[scaling.keep],
        gram=sum(grams[1:], grams[0]),
        unlabeled_sizes=np.array([gram[0, 0] for gram in grams]),
        precision=choose_precision(grams, design.size),
    )
    if sums.get("thinned"):
        blocks = list(map(replace(maker, scaling=scaling).finish, sums["thinned"]))
        sample = replace(sample, thinned=_thinned(sample, blocks, step))
    overlaps = design.inputs.apart and _overlaps(design, twins, sums["twins"], progress)
    yield Prepared(sample, scaling, overlaps)


def _block_maker(
    design: Design,
    rule: FoldRule,
    sparse: Array,
    keep: bool,
    carry: Callable[[CleanRows], Array] | None,
) -> BlockMaker:
    # Sums are taken around a value of each column, so a constant gives exact zeros.
    middle = design.rows.size // 2
    origin = np.partition(design.w, middle, axis=0)[middle].copy()
    origin[0] = 0
    return BlockMaker(
        reader=design.inputs.reader,
        source=design.tallies[1].source,
        encoding=design.predictors,
        n_covariates=design.covariates.width,
        folds=rule,
        roles=design.roles,
        starts=design.tallies[1].starts,
        sparse=sparse,
        origin=origin,
        scattered=np.empty(0, np.uint64) if keep else _scattered_clusters(design),
        carry=carry,
    )


def _scaling(design: Design, origin: Array, unlabeled_grams: list[Array]) -> Scaling:
    options, width, rows = design.options, design.covariates.width, design.rows
    with np.errstate(over="ignore", invalid="ignore"):  # fit_scaling names a column too large.
        labeled_gram = weighted_gram(design.w - origin, design.roles.read(rows)["weight"])
        total = sum(unlabeled_grams, labeled_gram)
    shift = 0.0
    if options.family.linear:
        shift = float(np.mean(design.outcome.y - design.predictors.offset(rows)))
    exact = is_exact(options.lambda_direction, design.size, width)
    return fit_scaling(total, origin, design.predictors.names, width, exact, shift)


def _labeled(
    design: Design, scaling: Scaling, fold: Array, carry: Callable[[CleanRows], Array] | None
) -> Labeled:
    return Labeled(
        w=scaling.select(scaling.standardize(design.w.copy())),
        y=design.outcome.y - scaling.shift,
        fold=fold,
        offset=design.predictors.offset(design.rows),
        carried=carry(design.rows) if carry else None,
        **design.roles.read(design.rows),
    )


def _overlaps(design: Design, twins: Twins, copies: Array, progress: Progress) -> bool:
    if twins.too_many(copies, clustered=design.rows.cluster is not None):
        return True
    # Looking for shared IDs costs a pass, and can find some only if every row has a copy.
    return bool(copies.all()) and share_keys(design.inputs, design.rows, progress)


def _first_sums(twins: Twins, step: int, block: Block) -> Sums:
    with np.errstate(over="ignore", invalid="ignore"):
        sums: Sums = {block.fold: block.w.gram(block.weight), "twins": twins.count(block.w)}
    if step > 1:
        sums["thinned"] = [block[np.flatnonzero(one_in(step, np.asarray(block.position)))]]
    return sums


def _storage(labeled: Array) -> tuple[Array, float]:
    """Which columns to keep sparse, and the bytes that a row then takes."""
    share = np.count_nonzero(labeled, axis=0) / len(labeled)
    sparse = share <= _MOSTLY_ZERO
    sparse &= sparse.sum() >= _ENOUGH_SPARSE
    # A sparse entry has an index too, and is held once in W and once in X.
    return sparse, 8 * (np.count_nonzero(~sparse) + 4) + 24 * share[sparse].sum()


def _can_keep(design: Design, row_bytes: float) -> bool:
    """Whether to keep the unlabeled rows' blocks in memory."""
    source, width, total = design.inputs.unlabeled, design.w.shape[1], design.tallies[1].kept
    fits = isinstance(source, Parquet) and total * row_bytes <= keeping_budget()
    keep = fits or isinstance(source, Memory)
    held = total if keep else min(total, chunk_rows(width))
    check_memory(width, design.rows.size, held * row_bytes, design.folds.count)
    return keep


def _scattered_clusters(design: Design) -> Array:
    """The clusters whose sums must be held to the end of a pass over streamed rows."""
    labeled, unlabeled = design.tallies
    clusters, runs = np.unique(unlabeled.runs, return_counts=True)
    # Each run leaves three sums, which are then copied once.
    if 6 * 8 * design.covariates.width * runs[runs > 1].sum() > keeping_budget():
        name = design.options.cluster
        raise SASError(
            f"The rows of each cluster of {name!r} must be adjacent in {unlabeled.source}, which "
            f"is too large to gather them in memory. Sort it first: .sort_values({name!r}) in "
            f"Dask, or ORDER BY {name} when writing the Parquet."
        )
    return np.union1d(clusters[runs > 1], labeled.runs)


def _thinning(design: Design, row_bytes: float) -> int:
    """Starting points are found on one row in this many. It is 1 if there are too few to thin."""
    wanted = max(_THINNED_ROWS, 100 * design.covariates.width)
    step = design.tallies[1].kept // wanted
    return step if step >= 4 and wanted * row_bytes <= _THINNED_BYTES else 1


def _thinned(sample: Sample, parts: list[Block], step: int) -> Sample:
    """The thinned rows, each standing for `step`, with all the labeled ones."""
    by_fold = ([part for part in parts if part.fold == k] for k in range(sample.n_folds))
    blocks = [Block.join(fold) for fold in by_fold if sum(map(len, fold))]
    blocks = [replace(block, weight=step * block.weight) for block in blocks]
    sizes = np.bincount([b.fold for b in blocks], [b.weight.sum() for b in blocks], sample.n_folds)
    gram = sum((block.x.gram(block.weight) for block in blocks), 0 * sample.gram)
    return replace(sample, unlabeled=HeldRows(blocks), gram=gram, unlabeled_sizes=sizes)
