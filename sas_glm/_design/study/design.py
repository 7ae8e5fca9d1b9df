"""Building the design: the checks and the learning that need a look at all rows."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError, warn
from ..._base.progress import Progress
from ..._formula.formulaic import AsFactor
from ..._formula.parsing import match_terms, variables_of
from ..._formula.variable import Variable
from ..._options import ROWS_PER_COLUMN, Options
from ..._sources.reader import CleanRows
from ..columns.encoding import Encoding, LearnedVariable, build_encodings
from ..columns.rowwise import try_variable
from ..columns.values import compute
from ..limits import check_memory, check_rows_suffice, check_terms_fit, working_bytes
from .folds import FoldRule, given_folds
from .gaps import blaming_gaps, check_gaps, check_outcome_has_company
from .inputs import Inputs
from .outcome.labels import noting_no_match, read_everyone, read_labels
from .outcome.reading import KnownOutcome, Outcome
from .passes import sample_rows, tally_rows
from .review import Review
from .roles import Roles
from .tally import Tally, check_compared, settle_levels, spelling_doubts
from .unread import fit_reading


@dataclass(frozen=True)
class Design:
    """The model's columns, the labeled rows, and the way to the unlabeled ones.

    Attributes:
        covariates, predictors: The encodings of X and of W.
        rows, w: The complete labeled rows, as read and as encoded.
        unread: The complete rows whose charts were drawn and not read, if there are any.
        tallies: Of the labeled and unread rows, and of the unlabeled ones.
        is_shrunk: Which columns of W the lassos shrink.
        notes: Warnings that came up as the tables were read.
    """

    inputs: Inputs
    options: Options
    covariates: Encoding
    predictors: Encoding
    rows: CleanRows
    w: Array
    unread: CleanRows | None
    outcome: Outcome
    known_outcome: KnownOutcome | None
    folds: FoldRule
    roles: Roles
    tallies: tuple[Tally, Tally]
    is_shrunk: Array
    notes: list[str]

    @property
    def review(self) -> Review:
        return self.inputs.review

    @cached_property
    def from_records(self) -> Encoding:
        """The columns of W that every row has, as they use no reviewed covariate."""
        return self.predictors.without(self.review.covariates)

    @property
    def is_recorded(self) -> Array:
        """A mask of those columns."""
        return np.isin(self.predictors.names, self.from_records.names)

    @property
    def drawn_records(self) -> Array:
        """Their values on the `drawn` rows."""
        unread = (self.from_records.matrix(rows).dense for rows in self.drawn[1:])
        return np.vstack([self.w[:, self.is_recorded], *unread])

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


def build_design(
    inputs: Inputs,
    options: Options,
    progress: Progress,
    read_left_side: Callable[[Inputs, CleanRows, Options], Outcome] = read_labels,
) -> Design:
    """Check the rows, and learn one encoding from them all."""
    formula, reader = inputs.formula, inputs.labeled_reader
    rows = reader.read(inputs.labeled.raw(reader.columns), inputs.labeled.name)
    check_outcome_has_company(inputs, rows)
    check_gaps(rows.source, rows.size, rows.gaps, options)
    with blaming_gaps(formula.outcome, rows):
        if inputs.review.outcome_known:
            outcome, known_outcome = read_everyone(inputs, rows, options)
        else:
            outcome, known_outcome = read_left_side(inputs, rows, options), None
    outcome = noting_no_match(outcome, formula, rows)

    examples = {v: try_variable(v, rows, reader.types) for v in formula.variables + formula.offsets}
    factors = {v: e for v in formula.variables if isinstance(e := examples[v], AsFactor)}
    check_terms_fit(formula, factors, rows.size)
    roles = Roles(options.label_prob, options.weights, labels_only=inputs.unlabeled is None)
    tallies = tally_rows(inputs, options, rows, roles, list(factors), progress)
    unread = _read_unread(inputs)
    learned, notes = _learn(inputs, [*filter(None, (rows, unread))], factors, tallies, progress)
    examples = {variable: examples[variable] for variable in formula.variables}
    covariates, predictors = build_encodings(formula, reader.types, learned, examples)

    folds = FoldRule(options.n_folds) if options.folds is None else given_folds(rows, options.folds)
    width = predictors.width
    total = rows.size if roles.labels_only else tallies[0].kept + tallies[1].kept
    check_memory(width, working_bytes(width, rows.size, folds.count))
    check_rows_suffice(options, folds.count, rows.size, total - rows.size, covariates.width, width)
    _check_enough_patients(inputs, options, total, covariates.width)
    names = predictors.names  # Only now, as millions of them would take minutes to spell.
    for repeated in (name for name, count in Counter(names).items() if count > 1):
        raise SASError(
            f"Two columns of the design would be named {repeated!r}. Rename the one in the data."
        )
    is_shrunk = np.ones(width, dtype=bool)
    is_shrunk[[0, *match_terms(options.unpenalized, predictors.terms, names)]] = False

    mean_weight = (tallies[0].weight + tallies[1].weight) / total
    design = Design(
        inputs=inputs,
        options=options,
        covariates=covariates,
        predictors=predictors,
        rows=rows,
        w=predictors.matrix(rows).dense,
        unread=unread,
        outcome=outcome,
        known_outcome=known_outcome,
        folds=folds,
        roles=replace(roles, label_share=rows.size / total, mean_weight=mean_weight),
        tallies=tallies,
        is_shrunk=is_shrunk,
        notes=inputs.notes + notes,
    )
    return design if unread is None else _allow_for_unread(design, unread)


def _check_enough_patients(inputs: Inputs, options: Options, patients: int, columns: int) -> None:
    """With too few, the direction is penalised, which only the paper's own estimator allows."""
    coefficients = columns if options.family.offers("intercept") else columns - 1
    if patients >= ROWS_PER_COLUMN * coefficients:
        return
    counts = f"there are {patients:,} for {coefficients:,}"
    shortage = f"labeled or not, for each coefficient, but {counts}"
    options.family.require("few rows", f"{ROWS_PER_COLUMN} patients, {shortage}")
    if inputs.review.covariates:
        raise SASError(
            f"A reviewed covariate needs {ROWS_PER_COLUMN} rows, {shortage}. Use fewer columns."
        )


def _learn(
    inputs: Inputs,
    drawn: list[CleanRows],
    factors: dict[Variable, AsFactor],
    tallies: tuple[Tally, Tally],
    progress: Progress,
) -> tuple[dict[Variable, LearnedVariable], list[str]]:
    """Each transform's state and each factor's levels, with any notes on reference levels."""
    formula, types, notes = inputs.formula, inputs.labeled_reader.types, []
    learned = {v: LearnedVariable(v, {}) for v in formula.variables + formula.offsets}
    stateful = [variable for variable in learned if variable.is_stateful]
    # A transform of a reviewed column can learn only from the labeled rows.
    shared = [v for v in stateful if set(v.columns).isdisjoint(inputs.review.covariates)]
    sample = sample_rows(inputs, drawn, tallies[1], shared, progress) if shared else drawn[0]
    for variable in stateful:
        compute(
            variable, sample if variable in shared else drawn[0], types, learned[variable].state
        )
    for factor, example in factors.items():
        levels, note = settle_levels(factor, example, types, tallies, factor == formula.grouping)
        learned[factor] = replace(learned[factor], levels=levels)
        notes += [note] if note and factor in variables_of(formula.covariates) else []
    for variable in learned:
        check_compared(variable, tallies)
        # These are kept out of the notes, which are saved, as they quote rare values.
        for doubt in spelling_doubts(variable, drawn[0], types, tallies):
            warn(doubt)
    return learned, notes


def _read_unread(inputs: Inputs) -> CleanRows | None:
    if inputs.unread is None:
        return None
    rows = inputs.reader.read(inputs.unread.raw(inputs.reader.columns), inputs.unread.name)
    return rows if rows.size else None


def _allow_for_unread(design: Design, unread: CleanRows) -> Design:
    """The design with a model of being read, unless the chances already allow for it."""
    inputs, roles, read = design.inputs, design.roles, design.rows
    expected = design.tallies[0].charts + design.tallies[1].charts
    if inputs.unlabeled and 3 * abs(expected - inputs.labeled.size) < abs(
        expected - inputs.n_drawn
    ):
        return design  # They plainly add up to the charts that were read.
    fields = [replace(roles, labels_only=False).read(rows) for rows in (read, unread)]
    drawn, weight = (np.concatenate([f[name] for f in fields]) for name in ("label_prob", "weight"))
    reading = fit_reading(design.from_records, design.known_outcome, read, unread, drawn, weight)
    roles = replace(roles, reading=reading)
    stands_for = replace(roles, labels_only=True, mean_weight=1).read(read)["weight"]
    if roles.labels_only:
        roles = replace(roles, mean_weight=stands_for.mean())
    return replace(design, roles=roles, outcome=design.outcome.reweighted(stands_for))
