"""Notes on data that can be fitted, but whose intervals deserve less trust."""

import numpy as np

from .._base.arrays import Array
from .._base.errors import listing
from .._base.rows import Labeled
from .._design.columns.scaling import Scaling
from .._design.columns.values import compute_levels
from .._design.study.design import Design
from .._formula.parsing import columns_of, variables_of
from .._sources.reader import describe_gaps
from .chances import chances_do_not_fit

FEW_ROWS = 10
FEW_EVENTS = 20
THIN_ROWS = 20
"""From fewer labeled rows, a ratio of two standard errors is mostly chance."""
FEW_CLUSTERS = 30
PLAINLY = 5.0
"""Standard errors. Chance reaches this about once in two million columns."""


def on_columns(design: Design, scaling: Scaling) -> list[str | None]:
    groups = _groups(design, scaling.keep)
    return [_set_aside(design, scaling), _rare_columns(design, groups), _one_sided(design, groups)]


def on_labels(design: Design, labeled: Labeled, keep: Array) -> list[str | None]:
    unlike = chances_do_not_fit(design) or _unlike_the_rest(design, labeled, keep)
    return [_few_events(design), _few_clusters(design), _mostly_unread(design), unlike]


def remarks_on_unread(design: Design) -> list[str]:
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
    covariates = columns_of([*variables_of(formula.covariates), *filter(None, [formula.grouping])])
    surrogates = set(columns_of(formula.variables)) - set(covariates)
    if any(surrogates.intersection(tally.gaps) for tally in tallies):
        note += " To keep rows that lack a surrogate s, write I(s.fillna(0)) + I(s.isna())."
    return note


def _mostly_unread(design: Design) -> str | None:
    if (
        design.roles.reading is None
        or design.unread is None
        or design.unread.size <= design.rows.size
    ):
        return None
    return (
        f"{design.unread.size:,} rows of labeled_df have no label, and only {design.rows.size:,} "
        "have one. They are taken as charts that were drawn and not read, so the results lean "
        "heavily on a model of which charts are read. If they were never drawn, move them to "
        "unlabeled_df."
    )


def thin_columns(design: Design, keep: Array) -> tuple[str, ...]:
    """The columns and levels of X that only a few labeled rows set apart from the rest."""
    return tuple(name for name, rows in _groups(design, keep).items() if 0 < rows.sum() < THIN_ROWS)


def _few_clusters(design: Design) -> str | None:
    count = design.n_labeled_clusters
    if not 0 < count < FEW_CLUSTERS:
        return None
    return (
        f"The labeled rows are from only {count} clusters. With fewer than {FEW_CLUSTERS}, every "
        "interval may be too narrow."
    )


def _set_aside(design: Design, scaling: Scaling) -> str | None:
    names = np.array(design.predictors.names)[~scaling.keep]
    if not len(names):
        return None
    return (
        "These columns are constant, or collinear with earlier ones, so they are not estimable "
        "and were left out: "
        f"{listing(names, 20)}."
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
    fewer, what = design.outcome.scarcest()
    if fewer >= FEW_EVENTS:
        return None
    return (
        f"Only {fewer} labeled rows are {what}. With fewer than {FEW_EVENTS}, every interval may "
        "be too narrow."
    )


def _unlike_the_rest(design: Design, labeled: Labeled, keep: Array) -> str | None:
    """Compare each column's (weighted) mean on the labeled rows with that on all rows."""
    if design.inputs.unlabeled is None:
        return None
    stands_for, row_error = 1 / labeled.label_prob, labeled.count_error
    # Either variance alone is too small for a rare column: one if the labeled rows
    # missed it, and the other if they caught an extreme value.
    gap = (labeled.weight * stands_for) @ labeled.w
    variance = np.sum(
        labeled.by_cluster(labeled.w * (row_error * labeled.weight[:, None])) ** 2, axis=0
    )
    z = np.abs(gap[1:]) / np.sqrt(np.maximum(variance[1:], variance[0] + 1))
    names = np.array(design.predictors.names)[keep][1:]
    # On the other rows a reviewed column is only imputed, so its mean there may well be off.
    z = z * np.isin(names, design.from_records.names)
    unlike = names[np.argsort(-z)[: (z > PLAINLY).sum()]]
    if not len(unlike):
        return None
    if design.options.label_prob is not None:
        return (
            "Even weighted by label_prob, the labeled rows differ from all rows in "
            f"{listing(unlike)}. Check the probabilities."
        )
    return (
        f"The labeled rows are not a random sample of all rows: they differ in {listing(unlike)}. "
        "The estimates may be biased. If rows were labeled with known unequal chances, name "
        "their column in label_prob."
    )
