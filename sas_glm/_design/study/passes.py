"""The passes over some columns of the unlabeled rows that come before any encoding."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.arrays import Sums, add_up
from ..._base.errors import SASError
from ..._base.progress import Progress
from ..._formula.parsing import argument_columns, columns_of, variables_of
from ..._formula.variable import Variable
from ..._options import Options
from ..._sources.columns import as_floats
from ..._sources.reader import CleanRows, Reader
from ..._sources.source import Task, chunk_rows
from .extremes import Ends, columns_to_watch
from .gaps import check_gaps
from .inputs import Inputs
from .review import has_outcome, review_hint
from .roles import Roles
from .sampling import learning_rows, sample_partition
from .tally import Tallier, Tally


def over_columns(
    inputs: Inputs, columns: list[str], task: Callable[..., Sums], progress: Progress
) -> Sums:
    """A pass over some columns of the unlabeled rows.

    `task` is a `Task` with two more arguments in front: a reader, and the source's name.
    """
    reader = _lean_reader(inputs, columns)
    name = inputs.unlabeled.name if inputs.unlabeled else "unlabeled_df"
    return _over_unlabeled(inputs, reader, partial(task, reader, name), "Grouping", progress)


def sample_rows(
    inputs: Inputs,
    drawn: list[CleanRows],
    tally: Tally,
    variables: list[Variable],
    progress: Progress,
) -> CleanRows:
    """The columns of these variables, on the `drawn` rows and a sample of the others."""
    columns = columns_of(variables)
    reader = _lean_reader(inputs, columns)
    task = partial(sample_partition, reader, tally.source, columns, tally.starts)
    sums = _over_unlabeled(inputs, reader, task, "Sampling", progress)
    return learning_rows(drawn, columns, inputs.reader.types, sums, tally.kept)


def tally_rows(
    inputs: Inputs,
    options: Options,
    rows: CleanRows,
    roles: Roles,
    factors: list[Variable],
    progress: Progress,
) -> tuple[Tally, Tally]:
    formula, types = inputs.formula, inputs.labeled_reader.types
    matched = {n for v in formula.variables + formula.offsets for n in v.usage.matched_to_text}
    outcome = formula.outcome.columns if inputs.review.outcome_known else ()
    compared = sorted(name for name in matched.union(outcome) if not types[name].numeric)
    # A far-off surrogate cannot take an imputed chance beyond 0 or 1, so it does little harm there.
    imputes_chances = options.family.binary and not inputs.review.covariates
    at_risk = variables_of(formula.covariates) if imputes_chances else formula.variables
    watched = columns_to_watch(at_risk + formula.offsets, rows, types)
    watched |= {n: Ends.of(as_floats(rows.columns[n])) for n in outcome if types[n].numeric}
    times = argument_columns(formula.outcome, "time") if outcome and formula.is_censored else set()
    tallied = factors, compared, roles, options.folds, watched, sorted(times & watched.keys())
    first = Tallier(inputs.labeled_reader, inputs.labeled.name, *tallied)
    sums = first(0, iter([inputs.labeled.raw(first.reader.columns)]))
    if inputs.unread is not None:
        raw = inputs.unread.raw(inputs.reader.columns)
        add_up([replace(first, reader=inputs.reader)(1, iter([raw]))], into=sums)
    labeled = first.finish(sums)
    reader = _lean_reader(inputs, [*columns_of(factors), *compared, *watched, *options.columns])
    name = inputs.unlabeled.name if inputs.unlabeled else "unlabeled_df"
    second = replace(first, reader=reader, source=name)
    unlabeled = second.finish(_over_unlabeled(inputs, reader, second, "Reading", progress))
    progress.rows = unlabeled.rows
    if inputs.unlabeled:
        empty = [column for column, gaps in unlabeled.gaps.items() if gaps == unlabeled.rows]
        hint = review_hint(empty, formula, options, has_outcome(inputs.unlabeled, formula))
        check_gaps(name, unlabeled.kept, unlabeled.gaps, options, hint)
    if options.folds:
        _check_clusters_whole(labeled, unlabeled, options)
    return labeled, unlabeled


def _check_clusters_whole(labeled: Tally, unlabeled: Tally, options: Options) -> None:
    clusters = np.union1d(labeled.runs, unlabeled.runs)
    pairs_of_cluster_and_fold = np.union1d(labeled.placements, unlabeled.placements)
    if len(pairs_of_cluster_and_fold) > len(clusters):
        raise SASError(
            f"The fold column {options.folds!r} splits some clusters of {options.cluster!r}. "
            "Give all of a cluster's rows one fold, or leave out folds."
        )


def _lean_reader(inputs: Inputs, needed: Iterable[str]) -> Reader:
    """A reader of the same complete rows, without columns that can have no gaps."""
    reader, source = inputs.reader, inputs.unlabeled
    others = {name for name, kind in reader.types.items() if kind.numeric}
    others -= {*needed, reader.weights}
    return reader.without({name for name in others if source and source.is_whole(name)})


def _over_unlabeled(
    inputs: Inputs, reader: Reader, task: Task, stage: str, progress: Progress
) -> Sums:
    if inputs.unlabeled is None:
        return task(0, iter(()))
    progress.start(stage, reads=True)
    return inputs.unlabeled.total(task, reader.columns, chunk_rows(len(reader.columns)), progress)
