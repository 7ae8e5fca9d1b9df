"""Notes on data that can be fitted, but whose intervals deserve less trust."""

from collections import Counter
from itertools import compress

import numpy as np

from .._base.arrays import Array
from .._base.errors import listing
from .._base.rows import Labeled
from .._design.blocks.preparing import Prepared
from .._design.columns.scaling import Scaling
from .._design.columns.values import compute_levels
from .._design.completions.fitting import levels_of
from .._design.study.design import Design
from .._design.study.review import has_outcome, review_hint
from .._design.study.subgroups import RECORDED_ALIKE, Subgroups
from .._formula.parsing import Formula, columns_of, variables_of
from .._sources.reader import describe_gaps
from .outcome_coding import unknown_levels

FEW_ROWS = 10
FEW_EVENTS = 20
THIN_ROWS = 20
"""From fewer labeled rows, a ratio of two standard errors is mostly chance."""
FEW_CLUSTERS = 30
_FEW_MISSED = 5
_WILD_SLOPE = 2.0
"""Imputations from one column would have this many times the SD of the labels themselves."""
_PLAINLY = 4.0
"""Standard errors. Chance reaches this about once in 16,000 subgroups."""


def on_columns(design: Design, scaling: Scaling, labeled: Labeled) -> list[str | None]:
    notes = [_set_aside(design, scaling), _extrapolated(design, labeled, scaling.keep)]
    if design.inputs.formula.has_score:  # There are no coefficients.
        return [*notes, _never_wrong(design)]
    groups = _groups(design, scaling.keep)
    return [*notes, _rare_columns(design, groups), _one_sided(design, groups)]


def on_labels(design: Design, has_summary: bool) -> list[str | None]:
    return [_few_events(design), _few_clusters(design), _much_unread(design, has_summary)]


def unread_charts(design: Design) -> list[str]:
    if (unread := design.unread) is None:
        blank = design.tallies[0].gaps.keys() & design.inputs.formula.label_columns
        if not (blank and design.options.supervised and design.options.label_prob):
            return []
        return [
            "The rows with no outcome were not taken as unread charts. They seem never to have "
            "been drawn, or label_prob seems to allow for them, so it is used as it stands."
        ]
    drawn = design.rows.size + unread.size
    dropped = " and not dropped" if drawn < design.inputs.n_drawn else ""
    found = f"{unread.size:,} of the {drawn:,} charts that were drawn{dropped} are"
    if design.roles.reading is None:
        return [f"{found} unread. label_prob adds up to the others, so it is used as it stands."]
    unseen = "what the chart would show" if design.review.covariates else "the outcome"
    return [
        f"{found} unread. Each row's label_prob is multiplied by its estimated chance of being "
        f"read, which is assumed not to depend on {unseen}, given the formula's other columns."
    ]


def unused_outcomes(design: Design) -> list[str]:
    inputs, unlabeled = design.inputs, design.inputs.unlabeled
    if not (inputs.apart and unlabeled and has_outcome(unlabeled, inputs.formula)):
        return []
    remedy = "fit all the rows with fit_supervised, or name in reviewed only the columns it lacks"
    if inputs.formula.has_score:
        remedy = "pass all the rows as one table, without label_prob"
    found = f"The outcome's column in unlabeled_df is not used for {inputs.formula.outcome.label}"
    note = f"{found}. If it holds true outcomes, {remedy}."
    return [] if design.review.outcome_known else [note]


def dropped_rows(design: Design) -> str | None:
    tallies = [tally for tally in design.tallies if tally.gaps]
    if not tallies:
        return None
    or_zero = " or no weight" if design.options.weights else ""
    note = " ".join(
        f"Dropped {t.rows - t.kept:,} of {t.rows:,} rows of {t.source} with missing values"
        f"{or_zero} ({describe_gaps(t.gaps)})."
        for t in tallies
    )
    note += " The results describe only patients with complete data."
    formula = design.inputs.formula
    covariates = _before_the_bar(formula)
    surrogates = set(columns_of(formula.variables)) - set(covariates)
    if any(surrogates.intersection(tally.gaps) for tally in tallies):
        note += " To keep rows that lack a surrogate s, write I(s.fillna(0)) + I(s.isna())."
    mostly = [name for t in tallies for name, gaps in t.gaps.items() if 2 * gaps > t.rows]
    if mostly and not design.options.supervised:
        note += review_hint(mostly, formula, design.options, design.inputs.unlabeled is None)
    return note


def _before_the_bar(formula: Formula) -> list[str]:
    return columns_of([*variables_of(formula.covariates), *filter(None, [formula.grouping])])


def _much_unread(design: Design, has_summary: bool) -> str | None:
    """A summary counts the unread charts, so a call that has one can warn later."""
    unread, read = design.unread.size if design.unread else 0, design.rows.size
    if design.roles.reading is None or unread <= (read if has_summary else read / 3):
        return None
    return (
        f"{unread:,} rows of labeled_df have no label, and only {read:,} have one. They are taken "
        "as unread charts, so the results lean on a model of which charts are read. If they were "
        'never drawn, move them to unlabeled_df. If an answer such as "None" became missing as '
        "the file was read, pass keep_default_na=False to read_csv."
    )


def on_unseen_mistakes(design: Design, prepared: Prepared) -> list[str]:
    """A fit leaves room for a mistake that no chart showed, but a user's own analysis cannot."""
    notes = [
        f"{column.name!r} was imputed with no mistake on the charts, so the intervals take that to "
        "hold on every row. They may be too narrow, as its stand-in may err on a few."
        for column in prepared.reviewed
        if column.accuracy > 1 - 1e-6
    ]
    columns, chance = design.review.covariates, prepared.sample.labeled.label_prob
    levels = {f"{c} = {k}": rows for c in columns for k, rows in levels_of(design, c).items()}
    if follow_up := design.outcome.follow_up:
        levels["the event"] = follow_up.event
    is_heavy = chance <= chance.mean() * (1 + 1e-6)
    if rare := [name for name, rows in levels.items() if rows[is_heavy].sum() < _FEW_MISSED]:
        notes.append(
            f"Fewer than {_FEW_MISSED} of the charts that stand for most patients have "
            f"{listing(rare)}, so the intervals may be too narrow. Read more charts like those."
        )
    return notes


def thin_columns(design: Design, keep: Array) -> tuple[str, ...]:
    """The columns and levels of X that only a few labeled rows set apart from the rest."""
    return tuple(name for name, rows in _groups(design, keep).items() if 0 < rows.sum() < THIN_ROWS)


def _few_clusters(design: Design) -> str | None:
    if not 0 < (count := design.n_labeled_clusters) < FEW_CLUSTERS:
        return None
    return f"The labeled rows are from only {count} clusters, so every interval may be too narrow."


def _set_aside(design: Design, scaling: Scaling) -> str | None:
    formula, lost = design.inputs.formula, ~scaling.keep
    if formula.has_score:  # The score and the groups join the surrogates, and may repeat them.
        own = _before_the_bar(formula)
        lost &= np.isin(design.predictors.names, design.predictors.without(own).names)
        if formula.covariates:
            lost &= (design.w != design.w[:, 1:2]).any(axis=0)
    if not len(names := np.array(design.predictors.names)[lost]):
        return None
    return (
        "These columns are constant, or collinear with earlier ones, so they are not estimable "
        f"and were left out: {listing(names, 20)}."
    )


def _extrapolated(design: Design, labeled: Labeled, keep: Array) -> str | None:
    """An imputed mean varies less than what it imputes, unless it extrapolates."""
    if design.inputs.unlabeled is None or not isinstance(design.options.imputer, str):
        return None
    recorded = design.is_recorded[keep]
    outcome = [] if design.options.family.binary or design.review.outcome_known else [labeled.y]
    numbers = [v for v in (*outcome, *labeled.w.T[~recorded]) if len(np.unique(v)) > 2]
    if not numbers:
        return None
    share = labeled.weight / labeled.label_prob / np.sum(labeled.weight / labeled.label_prob)
    w, y = labeled.w - share @ labeled.w, np.array(numbers) - (numbers @ share)[:, None]
    # In SDs of the number for each SD of the column over all rows, which is its unit here.
    slopes = (y * share) @ w / np.outer(np.sqrt(y**2 @ share), share @ w**2 + 1e-12)
    wild = recorded & (np.abs(slopes).max(axis=0) > _WILD_SLOPE)
    if not wild.any():
        return None
    return (
        f"Some unlabeled rows are far beyond all the labeled ones in "
        f"{listing(np.array(design.predictors.names)[keep][wild])}, so their imputed values are "
        'wild, and the results are not reliable. Check for other units, or codes for "missing". '
        "If the values are true, enter the column's log, or cap it."
    )


def _never_wrong(design: Design) -> str | None:
    """A proportion allows for a mistake that no chart showed, but a number's could be any size."""
    y, imputes = design.outcome.y, design.inputs.unlabeled and not design.options.family.binary
    same = np.array(design.predictors.names)[np.isclose(design.w, y[:, None], atol=0).all(axis=0)]
    if not (imputes and np.ptp(y) and len(same)):
        return None
    return (
        f"{same[0]} equals the outcome on all {len(y):,} labeled rows, so the intervals take it to "
        f"be right on every row. They are too narrow if it errs even on one in {len(y):,}."
    )


def _groups(design: Design, keep: Array) -> dict[str, Array]:
    """For each column and level of X, the labeled rows that set it apart from the rest."""
    encoding, groups = design.covariates, {}
    # Where every row has the outcome, it also informs the columns that every row has.
    shared = encoding.without(design.review.covariates)
    informed = set(shared.names) if design.review.outcome_known else set()
    for j, name in enumerate(encoding.names):
        if j and keep[j] and name not in informed:
            groups[name] = min(design.w[:, j] != 0, design.w[:, j] != 1, key=np.count_nonzero)
    for factor in encoding.variables:
        if factor.levels is None or len(factor.levels) == 1:
            continue
        if informed and any(factor is learned for learned in shared.variables):
            continue
        label = factor.variable.label
        values = np.asarray(compute_levels(factor.variable, design.rows, encoding.types), object)
        for level in factor.levels:
            coded = f"{label}[T.{level}]"
            groups[coded if coded in groups else f"{label}[{level}]"] = values == level
    return groups


def _rare_columns(design: Design, groups: dict[str, Array]) -> str | None:
    rare = {name: count for name, rows in groups.items() if (count := rows.sum()) < FEW_ROWS}
    for factor in design.predictors.variables[len(design.covariates.variables) :]:
        absent = set(factor.levels or ()) - design.tallies[0].levels.get(factor.variable, {}).keys()
        rare |= {f"{factor.variable.label}[{level}]": 0 for level in sorted(absent, key=str)}
    if not rare:
        return None
    return (
        f"Fewer than {FEW_ROWS} labeled rows inform "
        f"{listing((f'{name} ({count})' for name, count in rare.items()), 10)}. Intervals that "
        "involve them may be too narrow. Merge rare levels, or label more such rows."
    )


def _one_sided(design: Design, groups: dict[str, Array]) -> str | None:
    names = [
        name
        for name, rows in groups.items()
        if rows.sum() >= FEW_ROWS and design.outcome.scarcest(among=rows)[0] == 0
    ]
    if not names:
        return None
    return (
        f"The labeled rows have no events, or only events, for {listing(names, 10)}. Such an "
        "estimate can be far too extreme, with too narrow an interval. Merge levels, or label "
        "more such rows."
    )


def _rare_classes(design: Design) -> str | None:
    counts = np.bincount(design.outcome.y.astype(int))
    pairs = zip(design.outcome.classes, counts, strict=True)
    if not (rare := [f"{level!r} ({count})" for level, count in pairs if count < FEW_ROWS]):
        return None
    return (
        f"Fewer than {FEW_ROWS} labeled rows are in the classes {listing(rare, 10)}. Their shares "
        "are rough, and their intervals may be too narrow. Merge rare classes, or label more rows."
    )


def _few_events(design: Design) -> str | None:
    if design.outcome.classes:
        return _rare_classes(design)
    (fewer, what), formula = design.outcome.scarcest(), design.inputs.formula
    # A proportion's own interval allows for few events, and a mean gives nothing else.
    if fewer >= FEW_EVENTS or (formula.has_score and not formula.covariates):
        return None
    which = "any interval but a proportion's" if formula.has_score else "every interval"
    return f"Only {fewer} labeled rows are {what}, so {which} may be too narrow."


def on_the_review(design: Design) -> list[str | None]:
    unclear = (_unclear_answers(design, column) for column in design.review.covariates)
    return [*unclear, _too_little_said(design)]


def _unclear_answers(design: Design, column: str) -> str | None:
    counts = Counter({level: int(rows.sum()) for level, rows in levels_of(design, column).items()})
    users = [variable for variable in design.inputs.formula.variables if column in variable.columns]
    if len(counts) <= 2 or not users:
        return None
    if not (unknown := min((unknown_levels(v, counts, binary=False) for v in users), key=len)):
        return None
    found = listing(f"{level!r} on {counts[level]:,} rows" for level in unknown)
    return (
        f"The reviewed column {column!r} has {found}, which is fitted as a true value. If it means "
        "that the chart gave no answer, make it missing in the frame."
    )


def _too_little_said(design: Design) -> str | None:
    thin = []
    for column in design.review.covariates:
        for level, rows in levels_of(design, column).items():
            count, what = design.outcome.scarcest(among=rows)
            thin += [f"{column} = {level} ({count} {what})"] * (count < FEW_ROWS)
    if not thin:
        return None
    return (
        f"Fewer than {FEW_ROWS} labeled rows are events, or non-events, where {listing(thin)}. The "
        "labels say too little about that reviewed covariate, and its interval may be too narrow. "
        "Merge rare levels, or review more charts of the scarce kind and give label_prob."
    )


def unevenly_recorded(design: Design, subgroups: Subgroups, labeled: Labeled) -> list[str]:
    """A warning of subgroups whose labeled rows stand for plainly too many rows, or too few.

    Each label corrects the imputations of the rows that it stands for. If those rows are not in
    its subgroup, as when the charts filled in the column's gaps, it corrects far too much.
    """
    if design.inputs.unlabeled is None or not subgroups.sizes:
        return []
    groups = subgroups.members(design.rows)
    names = [*groups, *(f"{column} missing" for column in subgroups.gaps)]
    members = np.column_stack([*groups.values(), subgroups(design.rows) < 0])
    size = np.array([*subgroups.sizes, *subgroups.gaps.values()])
    stands_for, row_error = 1 / labeled.label_prob, labeled.count_error
    observed = np.sum(labeled.by_cluster(members * row_error) ** 2, axis=0)
    # A group that the labels missed shows no variance, so it gets its share of the whole.
    expected = np.sum(labeled.by_cluster(row_error) ** 2) * size / design.size
    plain = abs(stands_for @ members - size) > _PLAINLY * np.sqrt(np.maximum(observed, expected))
    if not plain.any():
        return []
    return [
        f"The labeled rows have far more or far fewer than their share of "
        f"{listing(compress(names, plain))}, so the subgroups' measures may be badly biased. "
        f"If charts were chosen by group, give label_prob. {RECORDED_ALIKE}"
    ]


def thin_groups(design: Design, groups: dict[str, Array]) -> list[str]:
    """Warnings of groups, each a mask of the labeled rows, that have too few of them."""
    formula = design.inputs.formula
    if formula.has_score:  # There is only one column, which need not be named.
        groups = {name.partition(" = ")[2]: rows for name, rows in groups.items()}
    counts: dict[str, float] = {name: rows.sum() for name, rows in groups.items()}
    unit = "rows"
    # A proportion's own interval allows for few events, but that of an AUC does not.
    only_means = formula.has_score and not formula.covariates
    if design.options.family.binary and not only_means:
        counts = {name: design.outcome.scarcest(rows)[0] for name, rows in groups.items()}
        unit = "events, or non-events,"
    checks = [(counts, FEW_ROWS, unit, "lean on the imputation, and their intervals may be")]
    if (cluster := design.rows.cluster) is not None:
        counts = {name: len(np.unique(cluster[rows])) for name, rows in groups.items()}
        checks.append((counts, FEW_CLUSTERS, "clusters", "have intervals that may be far"))
    return [
        f"Fewer than {enough} labeled {unit} inform the groups {listing(thin)}. Their measures "
        f"{effect} too narrow."
        for found, enough, unit, effect in checks
        if (thin := [f"{name} ({count})" for name, count in found.items() if count < enough])
    ]
