"""Building the design, and splitting it into folds for the estimator."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import SASError
from .._formula.formulaic import AsFactor
from .._formula.parsing import columns_of, match_terms
from .._formula.variable import Variable
from .._numerics.debias import is_exact
from .._numerics.rows import Array, Block, Labeled, Sample, Sums
from .._options import Options
from .._progress import Progress
from .._sources.reader import CleanRows, describe_gaps, try_variable
from .._sources.source import Task
from .blocks import BlockMaker, UnlabeledRows, chunk_rows
from .encoding import Encoding, LearnedVariable, build_encodings
from .folds import Folds, check_folds, given_folds, read_label_prob
from .inputs import Inputs, open_inputs
from .limits import check_memory, check_rows_suffice
from .outcome import read_outcome
from .scaling import Scaling, fit_scaling, standardize_gram
from .tally import Tally, learning_table, sample_partition, settle_levels, tally_partition


@dataclass(frozen=True)
class Design:
    """The model's columns, the labeled rows, and the way to the unlabeled ones.

    Attributes:
        covariates, predictors: The encodings of X and of W.
        table, w, y: The complete labeled rows: as read, encoded, and their outcome.
        tallies: Of the labeled rows and of the unlabeled ones.
        penalized: Which columns of W the lassos shrink.
    """

    inputs: Inputs
    options: Options
    covariates: Encoding
    predictors: Encoding
    table: CleanRows
    w: Array
    y: Array
    event: str | None
    folds: Folds
    tallies: tuple[Tally, Tally]
    penalized: Array

    def sample(self, seed: int, progress: Progress) -> tuple[Sample, Scaling]:
        """Split the rows into folds, and standardise them."""
        options, width = self.options, self.covariates.width
        folds = replace(self.folds, seed=seed)
        fold = folds.of_labeled(self.table, self.y, options.family)
        check_folds(self.y, fold, folds.count, options.family)
        # Sums are taken around a value of each column, so a constant gives exact zeros.
        origin = np.partition(self.w, len(self.y) // 2, axis=0)[len(self.y) // 2].copy()
        origin[0] = 0
        maker = BlockMaker(
            self.predictors, width, folds, options.label_prob, self.tallies[1], origin
        )
        rows = UnlabeledRows(self.inputs.unlabeled, maker, progress)
        grams = rows.total(_gram, "Standardising")
        total = _gram(Block(self.w - origin, width, 0))[0]
        for k in sorted(grams):
            total += grams[k]
        exact = is_exact(options.lambda_direction, int(total[0, 0]), width)
        shift = float(self.y.mean()) if options.family.name == "gaussian" else 0.0
        scaling = fit_scaling(total, origin, self.predictors.names, width, exact, shift)
        rows.standardize(scaling)
        kept = int(scaling.keep[:width].sum())
        gram = np.zeros((folds.count, kept, kept))
        for k in list(grams):
            gram[k] = standardize_gram(grams.pop(k)[:width, :width], origin, scaling)
        w = scaling.select(scaling.standardize(self.w.copy()))
        labeled = Labeled(w, self.y - shift, fold, read_label_prob(self.table, options.label_prob))
        return Sample(labeled, rows, kept, self.penalized[scaling.keep], gram), scaling


def _gram(block: Block) -> Sums:
    with np.errstate(over="ignore", invalid="ignore"):
        return {block.fold: block.w.T @ block.w}


def build_design(
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any,
    options: Options,
    scope: Mapping[str, Any],
    progress: Progress,
) -> Design:
    """Check the frames, and learn one encoding from all their rows."""
    inputs = open_inputs(formula, labeled_df, unlabeled_df, options, scope)
    model, reader = inputs.formula, inputs.labeled_reader
    chunk = inputs.labeled.chunk(list(reader.types))
    table, _, gaps = reader.read(chunk, inputs.labeled.name)
    _check_gaps(table.name, table.size, gaps, options)
    y, event = read_outcome(reader, model.outcome, table, options.family)
    examples = {factor: try_variable(reader, factor, table) for factor in model.factors}
    marked = {factor: value for factor, value in examples.items() if isinstance(value, AsFactor)}

    def over_unlabeled(task: Task, stage: str) -> Sums:
        if inputs.unlabeled is None:
            return task(0, iter(()))
        columns = list(inputs.reader.types)
        progress.start(stage)
        return inputs.unlabeled.total(task, columns, chunk_rows(len(columns)), progress)

    name = inputs.unlabeled.name if inputs.unlabeled else "unlabeled_df"
    tally = partial(tally_partition, inputs.reader, list(marked), name)
    tallies = (
        Tally.from_sums(
            table.name,
            tally_partition(reader, list(marked), table.name, 0, iter([chunk])),
            list(marked),
        ),
        Tally.from_sums(name, over_unlabeled(tally, "Reading"), list(marked)),
    )
    progress.rows = tallies[1].rows
    if inputs.unlabeled:
        _check_gaps(name, tallies[1].kept, tallies[1].gaps, options)

    states: dict[Variable, dict[int, Any]] = {factor: {} for factor in model.factors}
    if stateful := [factor for factor in model.factors if factor.is_stateful(model.own)]:
        columns = columns_of(stateful)
        sums = over_unlabeled(
            partial(sample_partition, inputs.reader, columns, tallies[1]), "Learning transforms"
        )
        learning = learning_table(reader, table, columns, sums, tallies[1].kept)
        for factor in stateful:
            reader.evaluate(factor, learning, states[factor])
    levels = {f: settle_levels(reader, f, value, list(tallies)) for f, value in marked.items()}
    factors = [LearnedVariable(f, states[f], levels.get(f)) for f in model.factors]
    covariates, predictors = build_encodings(
        inputs.reader, model.covariates, model.surrogates, factors, list(examples.values())
    )

    folds = (
        Folds(options.n_folds, 0) if options.folds is None else given_folds(table, options.folds)
    )
    width = predictors.width
    held = chunk_rows(width) if inputs.streamed else tallies[1].kept
    check_memory(width, 4 * table.size + min(held, tallies[1].kept), folds.count)
    check_rows_suffice(options, folds.count, table.size, tallies[1].kept, covariates.width, width)
    names = predictors.names
    for repeated, count in Counter(names).items():
        if count > 1:
            raise SASError(
                f"Two columns of the design would be named {repeated!r}. Rename the one in "
                "the data."
            )
    penalized = np.ones(width, dtype=bool)
    penalized[[0, *match_terms(options.unpenalized, predictors.terms, names)]] = False
    w = predictors.matrix(table)
    return Design(
        inputs, options, covariates, predictors, table, w, y, event, folds, tallies, penalized
    )


def _check_gaps(frame: str, kept: int, gaps: Counter[str], options: Options) -> None:
    if gaps and (options.missing == "raise" or not kept):
        problem = "has missing values" if kept else "has no complete rows"
        remedy = 'Fill them in, or pass missing="drop"' if kept else "Leave out the empty columns"
        raise SASError(f"{frame} {problem}: {describe_gaps(gaps)}. {remedy}.")
    if not kept:
        raise SASError(f"{frame} has no rows. For labeled rows alone, use fit_supervised.")
