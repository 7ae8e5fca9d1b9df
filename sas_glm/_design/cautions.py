"""Notes on data that can be fitted, but whose intervals deserve less trust."""

import numpy as np

from .._errors import listing
from .._formula.parsing import columns_of, variables_of
from .._numerics.rows import Array, Sample
from .._sources.reader import describe_gaps
from .design import Design
from .scaling import Scaling

FEW_ROWS = 10
FEW_EVENTS = 20
_PLAINLY = 5.0
"""Standard errors. Chance reaches this about once in two million columns."""


def cautions(design: Design, sample: Sample, scaling: Scaling) -> list[str]:
    """Everything worth a warning that can be seen before fitting."""
    groups = _groups(design, scaling.keep)
    notes = [
        *design.inputs.notes,
        _dropped_rows(design),
        _set_aside(design, scaling),
        _rare_columns(design, groups),
        _one_sided(design, groups),
        _few_events(design),
        _unlike_the_rest(design, sample, scaling.keep),
    ]
    return [note for note in notes if note]


def _dropped_rows(design: Design) -> str | None:
    tallies = [tally for tally in design.tallies if tally.gaps]
    if not tallies:
        return None
    note = " ".join(
        f"Dropped {s.rows - s.kept:,} of {s.rows:,} rows of {s.name} with missing values "
        f"({describe_gaps(s.gaps)})."
        for s in tallies
    )
    note += " The results describe only patients with complete data."
    model = design.inputs.formula
    surrogates = set(columns_of(model.factors)) - set(columns_of(variables_of(model.covariates)))
    if any(surrogates.intersection(tally.gaps) for tally in tallies):
        note += " To keep rows that lack a surrogate s, write I(s.fillna(0)) + I(s.isna())."
    return note


def _set_aside(design: Design, scaling: Scaling) -> str | None:
    names = np.array(design.predictors.names)[~scaling.keep]
    if not len(names):
        return None
    return (
        "Not estimable, being constant or collinear with earlier columns, and so left out: "
        f"{listing(names, 20)}."
    )


def _groups(design: Design, keep: Array) -> dict[str, Array]:
    """For each column and level of X, the labeled rows that set it apart from the rest."""
    encoding, groups = design.covariates, {}
    for j, name in enumerate(encoding.names):
        if j and keep[j]:
            groups[name] = min(design.w[:, j] != 0, design.w[:, j] != 1, key=np.count_nonzero)
    for factor in encoding.factors:
        if factor.levels is None or len(factor.levels) == 1:
            continue
        label = factor.expression.label
        values = np.asarray(encoding.reader.levels(factor.expression, design.table), object)
        for level in factor.levels:
            coded = f"{label}[T.{level}]"
            groups[coded if coded in groups else f"{label}[{level}]"] = values == level
    return groups


def _rare_columns(design: Design, groups: dict[str, Array]) -> str | None:
    rare = {name: count for name, rows in groups.items() if (count := rows.sum()) < FEW_ROWS}
    for factor in design.predictors.factors[len(design.covariates.factors) :]:
        absent = (
            set(factor.levels or ()) - design.tallies[0].levels.get(factor.expression, {}).keys()
        )
        rare |= {f"{factor.expression.label}[{level}]": 0 for level in sorted(absent, key=str)}
    if not rare:
        return None
    return (
        f"Fewer than {FEW_ROWS} labeled rows inform "
        f"{listing((f'{name} ({count})' for name, count in rare.items()), 10)}. Intervals that "
        "involve them may be too narrow. Merge rare levels, or label more such rows."
    )


def _one_sided(design: Design, groups: dict[str, Array]) -> str | None:
    family, events = design.options.family, design.y > 0
    if family.name == "gaussian":
        return None
    names = [
        name
        for name, rows in groups.items()
        if rows.sum() >= FEW_ROWS
        and (not events[rows].any() or (family.binary and events[rows].all()))
    ]
    if not names:
        return None
    return (
        f"The labeled rows have no events, or only events, for {listing(names, 10)}. Such an "
        "estimate can be far too extreme, with too narrow an interval. Merge levels, or label "
        "more such rows."
    )


def _few_events(design: Design) -> str | None:
    family, events = design.options.family, int((design.y > 0).sum())
    fewer = min(events, len(design.y) - events) if family.binary else events
    if family.name == "gaussian" or fewer >= FEW_EVENTS:
        return None
    return (
        f"Only {fewer} labeled rows are {'events' if fewer == events else 'non-events'}. With "
        f"fewer than {FEW_EVENTS}, every interval may be too narrow."
    )


def _unlike_the_rest(design: Design, sample: Sample, keep: Array) -> str | None:
    """Compare each column's (weighted) mean on the labeled rows with that on all rows."""
    if design.options.supervised:
        return None
    w, weight = sample.labeled.w, 1 / sample.label_prob
    excess = weight * (weight - 1)
    gap = weight @ w
    gap[0] -= sample.size
    if abs(gap[0]) > _PLAINLY * np.sqrt(excess.sum()) + 0.01 * sample.size:
        return (
            f"label_prob does not fit these frames: the labeled rows stand for {weight.sum():,.0f} "
            f"rows, but there are {sample.size:,}. It must be each row's actual chance of "
            "being labeled."
        )
    # Either variance alone is too small for a rare column: one if the labeled rows
    # missed it, and the other if they caught an extreme value.
    z = np.abs(gap[1:]) / np.sqrt(np.maximum(excess @ w[:, 1:] ** 2, excess.sum() + 1))
    names = np.array(design.predictors.names)[keep][1:]
    unlike = names[np.argsort(-z)[: (z > _PLAINLY).sum()]]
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
