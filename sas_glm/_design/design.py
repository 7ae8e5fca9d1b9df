"""Building the design: the checks and the learning that need a look at all rows."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.arrays import Array, Sums, add_up
from .._base.errors import SASError, warn
from .._base.progress import Progress
from .._formula.formulaic import AsFactor
from .._formula.parsing import columns_of, match_terms, variables_of
from .._formula.variable import Variable
from .._options import Options
from .._sources.levels import check_shared
from .._sources.reader import CleanRows, Reader
from .._sources.source import Task, chunk_rows
from .censoring import read_censored
from .encoding import Encoding, LearnedVariable, build_encodings
from .extremes import columns_to_watch
from .folds import FoldRule, given_folds
from .gaps import blaming_gaps, check_gaps, check_outcome_has_company
from .groups import settle_groups
from .inputs import Inputs
from .learning import learning_rows, sample_partition
from .limits import check_memory, check_rows_suffice, check_terms_fit
from .outcome import Outcome, read_guess, read_outcome
from .outcome_coding import describe_coding
from .roles import Roles, read_label_prob, read_weights
from .rowwise import try_variable
from .tally import Tallier, Tally, check_compared, settle_levels, spelling_doubts
from .unread import already_corrected, fit_reading
from .values import compute


@dataclass(frozen=True)
class Design:
    """The model's columns, the labeled rows, and the way to the unlabeled ones.

    Attributes:
        covariates, predictors: The encodings of X and of W.
        rows, w: The complete labeled rows, as read and as encoded.
        unread: The complete rows whose charts were drawn and not read, if there are any.
        tallies: Of the labeled and unread rows, and of the unlabeled ones.
        penalized: Which columns of W the lassos shrink.
        notes, remarks: Both are for the summary, but only the notes are warnings.
    """

    inputs: Inputs
    options: Options
    covariates: Encoding
    predictors: Encoding
    rows: CleanRows
    w: Array
    unread: CleanRows | None
    outcome: Outcome
    folds: FoldRule
    roles: Roles
    tallies: tuple[Tally, Tally]
    penalized: Array
    notes: list[str]
    remarks: list[str]

    @property
    def size(self) -> int:
        """The number of complete rows in the fit, where an unread chart is an unlabeled row."""
        if self.inputs.unlabeled is None:
            return self.rows.size
        return self.tallies[0].kept + self.tallies[1].kept

    @property
    def n_labeled_clusters(self) -> int:
        return 0 if self.rows.cluster is None else len(np.unique(self.rows.cluster))

    @property
    def shares_clusters(self) -> bool:
        """Whether some cluster has both rows that were drawn for review and rows that were not."""
        return bool(np.isin(self.tallies[0].runs, self.tallies[1].runs).any())

    @property
    def drawn(self) -> list[CleanRows]:
        """The fit's rows that are from labeled_df."""
        return [self.rows, self.unread] if self.unread and self.inputs.unlabeled else [self.rows]


def build_design(inputs: Inputs, options: Options, progress: Progress) -> Design:
    """Check the rows, and learn one encoding from them all."""
    formula, reader = inputs.formula, inputs.labeled_reader
    types, variables = reader.types, formula.variables + formula.offsets
    rows = reader.read(inputs.labeled.raw(reader.columns), inputs.labeled.name)
    check_outcome_has_company(inputs, rows)
    check_gaps(rows.source, rows.size, rows.gaps, options)
    with blaming_gaps(formula.outcome, rows):
        outcome = _read_left_side(inputs, rows, options)
    examples = {variable: try_variable(variable, rows, types) for variable in variables}
    factors = {v: e for v in formula.variables if isinstance(e := examples[v], AsFactor)}
    check_terms_fit(formula, factors, rows.size)
    roles = Roles(options.label_prob, options.weights, labels_only=inputs.unlabeled is None)
    tallies = _tally(inputs, options, rows, roles, list(factors), progress)
    unread = _read_unread(inputs)

    learned = {variable: LearnedVariable(variable, {}) for variable in variables}
    if stateful := [variable for variable in variables if variable.is_stateful]:
        learning = sample_rows(
            inputs, [*filter(None, (rows, unread))], tallies[1], stateful, progress
        )
        for variable in stateful:
            compute(variable, learning, types, learned[variable].state)
    remarks, doubts = (
        ([], []) if options.guessed else describe_coding(formula.outcome, rows, types, outcome)
    )
    notes = [*inputs.notes, *doubts]
    for factor, example in factors.items():
        if factor == formula.grouping:
            (name,), found = factor.columns, tallies[0].levels[factor] + tallies[1].levels[factor]
            levels, note = settle_groups(name, found, types[name].order), None
            check_shared(factor.label, {tally.source: tally.levels[factor] for tally in tallies})
        else:
            levels, note = settle_levels(factor, example, types, tallies)
        learned[factor] = replace(learned[factor], levels=levels)
        notes += [note] if note and factor in variables_of(formula.covariates) else []
    for variable in variables:
        check_compared(variable, tallies)
        # These are kept out of the notes, which are saved, as they quote rare values.
        for doubt in spelling_doubts(variable, rows, types, tallies):
            warn(doubt)
    examples = {variable: examples[variable] for variable in formula.variables}
    covariates, predictors = build_encodings(formula, types, learned, examples)

    folds = FoldRule(options.n_folds) if options.folds is None else given_folds(rows, options.folds)
    width = predictors.width
    total = rows.size if roles.labels_only else tallies[0].kept + tallies[1].kept
    check_memory(width, rows.size, 0, folds.count)
    check_rows_suffice(options, folds.count, rows.size, total - rows.size, covariates.width, width)
    names = predictors.names
    for repeated in (name for name, count in Counter(names).items() if count > 1):
        raise SASError(
            f"Two columns of the design would be named {repeated!r}. Rename the one in the data."
        )
    penalized = np.ones(width, dtype=bool)
    penalized[[0, *match_terms(options.unpenalized, predictors.terms, names)]] = False
    if unread is not None:
        roles, remark = _allow_for_unread(inputs, roles, predictors, rows, unread, tallies)
        remarks.append(remark)
        outcome = outcome.reweighted(replace(roles, labels_only=True).read(rows)["weight"])
    weight = tallies[0].weight + tallies[1].weight
    mean_weight = roles.read(rows)["weight"].mean() if roles.labels_only else weight / total
    return Design(
        inputs=inputs,
        options=options,
        covariates=covariates,
        predictors=predictors,
        rows=rows,
        w=predictors.matrix(rows).dense,
        unread=unread,
        outcome=outcome,
        folds=folds,
        roles=replace(roles, label_share=rows.size / total, mean_weight=mean_weight),
        tallies=tallies,
        penalized=penalized,
        notes=notes,
        remarks=remarks,
    )


def _read_unread(inputs: Inputs) -> CleanRows | None:
    if inputs.unread is None:
        return None
    rows = inputs.reader.read(inputs.unread.raw(inputs.reader.columns), inputs.unread.name)
    return rows if rows.size else None


def _allow_for_unread(
    inputs: Inputs,
    roles: Roles,
    predictors: Encoding,
    read: CleanRows,
    unread: CleanRows,
    tallies: tuple[Tally, Tally],
) -> tuple[Roles, str]:
    """The roles with a model of being read, if they need one, and a remark for the summary."""
    assert inputs.unread is not None
    assert roles.label_prob is not None
    found = f"{unread.size:,} of the {read.size + unread.size:,} charts that were drawn are unread."
    expected = (tallies[0].chances + tallies[1].chances).of_every_row
    counts = inputs.labeled.size, inputs.labeled.size + inputs.unread.size
    if inputs.unlabeled and already_corrected(expected, *counts):
        return roles, f"{found} label_prob adds up to the others, so it is used as it stands."
    drawn = np.concatenate([read_label_prob(rows, roles.label_prob) for rows in (read, unread)])
    weight = np.concatenate([read_weights(rows, roles.weights) for rows in (read, unread)])
    return replace(roles, reading=fit_reading(predictors, read, unread, drawn, weight)), (
        f"{found} Each row's label_prob is multiplied by its estimated chance of being read. That "
        "chance is assumed not to depend on the outcome, given the formula's other columns."
    )


def _read_left_side(inputs: Inputs, rows: CleanRows, options: Options) -> Outcome:
    variable, types = inputs.formula.outcome, inputs.labeled_reader.types
    if options.guessed:
        return read_guess(variable, rows, types)
    if inputs.formula.is_censored:
        return read_censored(variable, rows, types, inputs.labeled, options)
    return read_outcome(variable, rows, types, options.family)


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


def _tally(
    inputs: Inputs,
    options: Options,
    rows: CleanRows,
    roles: Roles,
    factors: list[Variable],
    progress: Progress,
) -> tuple[Tally, Tally]:
    variables = inputs.formula.variables + inputs.formula.offsets
    matched = {name for variable in variables for name in variable.usage.matched_to_text}
    compared = sorted(name for name in matched if not inputs.reader.types[name].numeric)
    watched = columns_to_watch(inputs.formula, rows, inputs.reader.types)
    first = Tallier(
        inputs.labeled_reader, inputs.labeled.name, factors, compared, roles, options.folds, watched
    )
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
        check_gaps(name, unlabeled.kept, unlabeled.gaps, options)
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
