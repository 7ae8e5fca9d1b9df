"""From a design to the estimator's `Sample`: split into folds, and standardised."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._base.arrays import Array, Sums
from ..._base.matrix import weighted_gram
from ..._base.progress import Progress
from ..._base.rank import choose_precision
from ..._base.rows import Block, HeldRows, Labeled, Sample
from ..._base.scrambling import one_in
from ..._options import is_exact
from ..columns.scaling import Scaling, fit_scaling, standardize_gram, without_collinear_findings
from ..completions.completion import Completion
from ..completions.fitting import ReviewedColumn, count_completions, fit_completion
from ..study.design import Design
from ..study.folds import FoldRule, check_events
from ..study.gaps import blaming_gaps
from ..study.subgroups import Subgroups
from .caching import UnlabeledRows, cache_budget, open_rows, scattered_clusters
from .making import BlockMaker, RowFunction
from .twins import Twins

_MOSTLY_ZERO, _ENOUGH_SPARSE = 0.1, 40
"""A column is kept sparse if at most this share of the labeled rows have it, and if
there are this many such columns."""
_THINNED_ROWS, _THINNED_BYTES = 50_000, 250_000_000


@dataclass(frozen=True)
class Prepared:
    """The sample, and what was seen as it was made.

    Attributes:
        copies: Each drawn row's number of exact copies among the unlabeled rows.
        unlabeled: The sample's unlabeled rows, which `prepare_again` reuses.
        mean_outcome: The mean over all rows, if they all have the outcome.
        completion, reviewed: The imputers of any reviewed covariates, and how well they do.
    """

    sample: Sample
    scaling: Scaling
    copies: Array
    unlabeled: UnlabeledRows
    mean_outcome: float | None
    completion: Completion | None
    reviewed: tuple[ReviewedColumn, ...] = ()


@contextmanager
def prepare(
    design: Design,
    seed: int,
    progress: Progress,
    subgroups: Subgroups | None = None,
    score: RowFunction | None = None,
    training: Array | slice = slice(None),
    scaling: Scaling | None = None,
) -> Iterator[Prepared]:
    """Split the rows into folds, and standardise them.

    The rows can be passed over until the context ends, which frees those that were kept.
    Reviewed covariates are imputed from the labeled rows in `training`. A `scaling` is used in
    place of the rows' own.
    """
    fold, rule = _split_labeled(design, seed)
    sparse, row_bytes = _storage(design)
    completions = count_completions(design)
    row_bytes *= completions
    budget = cache_budget(design, row_bytes, completions)
    completion: Completion | None = None
    reviewed: tuple[ReviewedColumn, ...] = ()
    if design.review.covariates:
        completion, reviewed = fit_completion(design, fold, training)
    extras = {name: f for name, f in (("subgroups", subgroups), ("score", score)) if f}
    maker = replace(
        _block_maker(design, rule, sparse, budget), extras=extras, completion=completion
    )
    with open_rows(design, maker, budget, row_bytes, progress) as unlabeled:
        step = _thinning(design, row_bytes)
        prepared = _standardized(design, maker, unlabeled, fold, step, scaling)
        sample = replace(prepared.sample, n_subgroups=len(subgroups or ()))
        yield replace(prepared, sample=sample, reviewed=reviewed)


@contextmanager
def prepare_again(
    design: Design, seed: int, progress: Progress, first: Prepared
) -> Iterator[Prepared]:
    """The rows in the folds of another seed. It takes over those of the `first` split."""
    if first.completion is None:
        yield replace(first, sample=_dealt(design, seed, first.sample, first.unlabeled))
        return
    # Completions depend on the folds, so these rows must be made afresh. Their means and SDs
    # then differ a little, but splits can be pooled only on one scale.
    first.unlabeled.release()
    with prepare(design, seed, progress, scaling=first.scaling) as afresh:
        yield afresh


def _dealt(design: Design, seed: int, sample: Sample, unlabeled: UnlabeledRows) -> Sample:
    """Any thinned rows keep their old folds, which play no part in a starting point."""
    fold, rule = _split_labeled(design, seed)
    unlabeled.deal(rule)
    sums = unlabeled.total(_gram_by_fold, "Dealing new folds")
    grams = [sums.get(k, np.zeros_like(sample.gram)) for k in range(sample.n_folds)]
    return replace(
        sample,
        labeled=replace(sample.labeled, fold=fold),
        unlabeled_sizes=np.array([gram[0, 0] for gram in grams]),
        precision=choose_precision(grams, design.size),
    )


def _split_labeled(design: Design, seed: int) -> tuple[Array, FoldRule]:
    with blaming_gaps(design.inputs.formula.outcome, design.rows):
        fold, rule = design.folds.split_labeled(design.rows, design.outcome, seed)
        if not design.inputs.formula.has_score:
            check_events(
                design.outcome, design.rows, fold, rule.count, None if rule.column else "n_folds"
            )
    return fold, rule


def _gram_by_fold(block: Block) -> Sums:
    return {block.fold: block.x.gram(block.weight)}


def _standardized(
    design: Design,
    maker: BlockMaker,
    unlabeled: UnlabeledRows,
    fold: Array,
    step: int,
    scaling: Scaling | None,
) -> Prepared:
    """`fold` is the labeled rows', and `step` is from `_thinning`."""
    # One pass gives each fold's Gram matrix, the copies of labeled rows, and the thinned rows.
    twins = Twins.of(design.drawn_records - maker.origin[design.is_recorded])
    twins = twins.within(design.is_recorded)
    sums = unlabeled.total(partial(_first_sums, twins, step), "Standardising")
    grams = [sums.pop(k, np.zeros((len(maker.origin),) * 2)) for k in range(design.folds.count)]

    scaling = scaling or _scaling(design, maker.origin, grams)
    unlabeled.standardize(scaling)
    width = design.covariates.width
    for k, gram in enumerate(grams):  # In place, as a wide design's are large.
        grams[k] = standardize_gram(gram[:width, :width], maker.origin, scaling)
    sample = Sample(
        labeled=Labeled(
            w=scaling.select(scaling.standardize(design.w.copy())),
            y=design.outcome.y - scaling.shift,
            time=design.outcome.time,
            fold=fold,
            **maker.per_row(design.rows),
        ),
        unlabeled=unlabeled,
        n_covariates=len(grams[0]),
        is_shrunk=design.is_shrunk[scaling.keep],
        gram=sum(grams[1:], grams[0]),
        unlabeled_sizes=np.array([gram[0, 0] for gram in grams]),
        precision=choose_precision(grams, design.size),
    )
    finish, mean_outcome = replace(maker, scaling=scaling).finish, None
    if (completion := maker.completion) is not None:
        completed = list(map(finish, maker.split(design.rows, fold)))
        sample = replace(sample, n_completions=completion.count, completed=completed)
    if "outcome" in sums:
        total = sums["outcome"] + sample.labeled.weight @ design.outcome.y
        mean_outcome = total / sample.size - scaling.shift
    if sums.get("thinned"):
        blocks = list(map(finish, sums["thinned"]))
        sample = replace(sample, thinned=_thinned(sample, blocks, step))
    copies = sums.get("twins", 0 * twins.keys)[twins.of_row]
    copies //= completion.count if completion else 1
    copies[design.rows.size :] -= 1  # An unread chart is among the unlabeled rows, and met itself.
    return Prepared(sample, scaling, copies, unlabeled, mean_outcome, completion)


def _block_maker(design: Design, rule: FoldRule, sparse: Array, budget: float) -> BlockMaker:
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
        scattered=scattered_clusters(design, budget),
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
    scaling = fit_scaling(total, origin, design.predictors.names, width, exact, shift)
    return without_collinear_findings(scaling, design.w[:, :width], design.is_recorded[:width])


def _first_sums(twins: Twins, step: int, block: Block) -> Sums:
    with np.errstate(over="ignore", invalid="ignore"):
        sums: Sums = {block.fold: block.w.gram(block.weight), "twins": twins.count(block.w)}
    if block.y is not None:
        sums["outcome"] = block.weight @ block.y
    if step > 1:
        sums["thinned"] = [block[np.flatnonzero(one_in(step, np.asarray(block.position)))]]
    return sums


def _storage(design: Design) -> tuple[Array, float]:
    """Which columns to keep sparse, and the bytes that a row then takes."""
    share = np.count_nonzero(design.w, axis=0) / len(design.w)
    sparse = share <= _MOSTLY_ZERO
    # A Cox score takes each risk set's mean off the row, which leaves no zeros.
    sparse &= sparse.sum() >= _ENOUGH_SPARSE and not design.options.family.models_hazard
    # A sparse entry has an index too, and is held once in W and once in X.
    return sparse, 8 * (np.count_nonzero(~sparse) + 4) + 24 * share[sparse].sum()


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
