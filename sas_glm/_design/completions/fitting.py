"""Fitting the reviewed covariates' imputers to the labeled rows."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._base.rows import Labeled
from ..._families.family import Family
from ..._families.gaussian import Gaussian
from ..._families.logit import Logit
from ..._formula.parsing import columns_of
from ..._inference.sampling import slice_means
from ..._lasso.labeled_rows import fit_bounded_lasso, null_coef, tune_lasso
from ..._measures.from_rows import concordance
from ..._sources.columns import as_floats
from ..._sources.levels import Level, as_level, sort_levels
from ..._sources.reader import Reader
from ..columns.encoding import Encoding
from ..columns.linear_predictor import LinearPredictor, standardize
from ..study.design import Design
from ..study.outcome.reading import outcome_columns
from .completion import Completion, Imputer, Likelihood, n_completions
from .scales import ReviewedNumber, Scale

SLICES = 5
"""A number is completed in this many ways. A column with no more values is completed with each."""
_FINE_SLICES = 15
"""With an interaction, the outcome can say so exactly what a number was that five are too few."""
_FEWEST_ON_A_SIDE = 5
"""With fewer labeled rows at a level, or at the later ones, its chance is taken to be constant."""


@dataclass(frozen=True)
class ReviewedColumn:
    """What the summary says of a reviewed covariate.

    Attributes:
        levels: Its values, or none for a number.
        accuracy: The out-of-fold R² of a number, on the scale on which it is imputed. For
            levels it is their average AUC.
    """

    name: str
    levels: tuple[Level, ...]
    accuracy: float


def levels_of(design: Design, column: str) -> dict[Level, Array]:
    """The labeled rows at each level of a reviewed column, or nothing if it is a number."""
    formula, values = design.inputs.formula, design.rows.columns[column]
    if design.inputs.labeled_reader.types[column].numeric:
        values = as_floats(values)
        as_factor = any(column in variable.usage.as_factor for variable in formula.variables)
        if len(distinct := np.unique(values)) > SLICES and not as_factor:
            return {}
        # A level is rounded, and a completion must not be.
        return {v if v % 1 else as_level(v): values == v for v in distinct.tolist()}
    return {level: np.asarray(values == level) for level in sort_levels(set(values))}


def _n_slices(design: Design) -> int:
    return _FINE_SLICES if any(_interacting(design)) else SLICES


def count_completions(design: Design) -> int:
    slices = _n_slices(design)
    counts = {name: len(levels_of(design, name)) or slices for name in design.review.covariates}
    for name in (name for name, count in counts.items() if count == 1):
        raise SASError(f"The reviewed column {name!r} has one value only on the labeled rows.")
    return n_completions(counts.values())


@dataclass(frozen=True)
class _Charts:
    """The labeled rows and their folds. Only those `among` them are learned from."""

    design: Design
    fold: Array
    among: Array | slice

    @property
    def penalty(self) -> float | None:
        """lambda_imputation is the outcome's, if that is imputed."""
        return self.design.options.lambda_imputation if self.design.known_outcome else None

    def with_columns(self, columns: Array) -> tuple[Labeled, Callable[[Array], Array]]:
        """All the rows, standardised, and the way back for their coefficients."""
        roles, zeros = self.design.roles.read(self.design.rows), np.zeros(len(self.fold))
        stands_for = zeros.copy()
        stands_for[self.among] = (roles["weight"] / roles["label_prob"])[self.among]
        w, restore = standardize(columns, stands_for)
        return Labeled(w=w, y=zeros, fold=self.fold, offset=zeros, **roles), restore


def fit_completion(
    design: Design, fold: Array, among: Array | slice
) -> tuple[Completion, tuple[ReviewedColumn, ...]]:
    """Cross-fit a lasso of each reviewed column on all that comes before it in the chain."""
    pending, known = design.review.covariates, design.known_outcome
    charts, size = _Charts(design, fold, among), design.rows.size
    likelihoods, penalty = _fit_likelihoods(charts), charts.penalty
    # The outcome must not count twice, so with a likelihood it is no predictor.
    outcome = outcome_columns(known, design.rows) * (not likelihoods)
    imputers, described = [], []
    for place, column in enumerate(pending):
        encoding = design.predictors.without(pending[place:])
        columns = np.column_stack([encoding.matrix(design.rows).dense, outcome])
        rows, restore = charts.with_columns(columns)
        training, n_folds = rows[among], design.folds.count
        levels, offsets, scale = tuple[Level, ...](), None, None
        if members := {k: at[among] for k, at in levels_of(design, column).items()}:
            coefs, levels = _fit_levels(training, members, n_folds, penalty)
        else:
            read = design.rows.take(np.arange(size)[among])
            number = ReviewedNumber(design, column, read, training.share)
            coefs, offsets, scale = _fit_number(number, training, n_folds, penalty)
        coefs, kind = restore(coefs), design.inputs.labeled_reader.types[column]
        on_columns, on_outcome = np.hsplit(coefs, [encoding.width])
        predictor = LinearPredictor.of(encoding, on_columns)
        imputers.append(Imputer(column, kind, predictor, on_outcome, levels, offsets, scale))
        described.append(_describe(design, imputers[-1], rows, outcome))
    reader = design.inputs.reader.without(
        set(design.options.columns) - set(design.predictors.types)
    )
    reader = Reader(reader.types, reader.required)
    return Completion(imputers, reader, known, likelihoods), tuple(described)


def _fit_likelihoods(charts: _Charts) -> tuple[Likelihood, ...]:
    """Those that make the completions agree with the model.

    An imputer that is linear in the outcome already agrees with an additive GLM. Otherwise Bayes'
    rule is used: the imputer leaves the outcome out, and its weights are multiplied by the
    outcome's likelihood. That has the stand-ins too, in case their errors depend on the outcome.
    """
    design, known = charts.design, charts.design.known_outcome
    family, predictors, interacting = design.options.family, design.predictors, _interacting(design)
    if not (any(interacting) or (known and known.hazard is not None)):
        return ()
    if known and not known.pseudo_values:
        return (_fit_likelihood(charts, family, predictors),)
    if known:  # A pseudo-value has no range, so it is taken for a measurement.
        return (_fit_likelihood(charts, Gaussian(), replace(predictors, offsets=[])),)
    # With no outcome, what the surrogates add to its prediction takes its place. The imputers are
    # linear in those surrogates already, so only what the interactions change is left to weigh.
    rows, restore = charts.with_columns(design.w)
    rows = replace(rows, y=design.outcome.y)[charts.among]
    coef = restore(_cross_fit(family.imputation, rows, design.folds.count, None)).mean(axis=0)
    coef[: design.covariates.width] = 0
    if not coef.any():
        return ()
    sign, whole = LinearPredictor.of(predictors, coef[None]), replace(design.covariates, offsets=[])
    with_them = _fit_likelihood(charts, Gaussian(), whole, sign)
    without = _fit_likelihood(charts, Gaussian(), whole.only(np.logical_not(interacting)), sign)
    return with_them, replace(without, power=-without.power)


def _interacting(design: Design) -> list[bool]:
    """Whether each group of X's columns is an interaction of a reviewed covariate.

    I(x * z) is one if x or z has another term too, and otherwise it is just a derived column.
    """
    variables, groups = design.covariates.variables, design.covariates.groups
    columns = [columns_of(variables[part.variable].variable for part in g.codings) for g in groups]
    uses = Counter(name for names in columns for name in names)
    return [
        len(names) > 1
        and not set(names).isdisjoint(design.review.covariates)
        and (len(group.codings) > 1 or any(uses[name] > 1 for name in names))
        for group, names in zip(groups, columns, strict=True)
    ]


def _fit_likelihood(
    charts: _Charts, family: Family, encoding: Encoding, sign: LinearPredictor | None = None
) -> Likelihood:
    design = charts.design
    unfitted = Likelihood(family, LinearPredictor(encoding, np.empty(0)), 1.0, sign)
    y, offset = unfitted.response(design.known_outcome, design.rows)
    rows, restore = charts.with_columns(encoding.matrix(design.rows).dense)
    rows = replace(rows, y=y, offset=offset)[charts.among]
    # This is not cross-fitted. Without its own fold, a chart with extreme covariates is predicted
    # so badly that its completions can swamp the Hessian.
    coef = _cross_fit(family, rows, design.folds.count, charts.penalty).mean(axis=0)
    mean = family.mean(rows.w @ coef + rows.offset)
    dispersion = rows.share @ (rows.y - mean) ** 2 / (rows.share @ family.variance(mean))
    used = LinearPredictor.of(encoding, restore(coef[None]))
    with_offsets = replace(used.encoding, types=encoding.types, offsets=encoding.offsets)
    predictor = replace(used, encoding=with_offsets)
    return Likelihood(family, predictor, 1 / dispersion if dispersion else 0.0, sign)


def _fit_levels(
    rows: Labeled, members: dict[Level, Array], n_folds: int, penalty: float | None
) -> tuple[Array, tuple[Level, ...]]:
    """The lassos of each step, and the order of the levels."""
    order: list[Level] = []
    coefs, remaining = [], np.ones(len(rows), bool)
    while len(later := [level for level in members if level not in order]) > 1:
        # A linear model can set an outer class against the rest, but not a middle one.
        apart = [_separation(rows[remaining], members[level][remaining]) for level in later]
        order.append(later[int(np.argmax(apart)) if len(later) > 2 else 0])
        step = replace(rows, y=1.0 * members[order[-1]])[remaining]
        coefs.append(_fit_chance(step if len(step) else rows, n_folds, penalty))
        remaining = remaining & ~members[order[-1]]
    return np.vstack(coefs), (*order, *later)


def _fit_chance(rows: Labeled, n_folds: int, penalty: float | None) -> Array:
    if min(rows.y.sum(), (1 - rows.y).sum()) < _FEWEST_ON_A_SIDE:
        return np.tile(null_coef(Logit(), rows), (n_folds, 1))
    return _cross_fit(Logit(), rows, n_folds, penalty)


def _separation(rows: Labeled, members: Array) -> float:
    """The largest squared correlation, up to a factor, of being a member with any column."""
    if members.all() or not members.any():
        return 0.0
    share = rows.share @ members
    return float(np.max((rows.share * (members - share) @ rows.w) ** 2) / (share * (1 - share)))


def _fit_number(
    number: ReviewedNumber, rows: Labeled, n_folds: int, penalty: float | None
) -> tuple[Array, Array, Scale]:
    """The lassos, offsets and scale whose out-of-fold completions best match the model's terms."""

    def fit(scale: Scale) -> tuple[Array, Array, Scale]:
        scored = replace(rows, y=scale.score(number.labeled))
        return *_fit_slices(scored, n_folds, penalty, _n_slices(number.design)), scale

    def error(fitted: tuple[Array, Array, Scale]) -> float:
        coefs, offsets, scale = fitted
        return number.error(scale.nearest(_out_of_fold(rows, coefs)[:, None] + offsets))

    return min(map(fit, number.scales()), key=error)


def _out_of_fold(rows: Labeled, coefs: Array) -> Array:
    return np.einsum("ij,ij->i", rows.w, coefs[rows.fold])


def _fit_slices(
    rows: Labeled, n_folds: int, penalty: float | None, count: int
) -> tuple[Array, Array]:
    """The lassos, and the means of equal slices of their residuals, rescaled to their variance."""
    mean = rows.share @ rows.y
    spread = np.sqrt(rows.share @ (rows.y - mean) ** 2) or 1.0
    standard = replace(rows, y=(rows.y - mean) / spread)
    coefs = spread * _cross_fit(Gaussian(), standard, n_folds, penalty)
    coefs[:, 0] += mean
    residuals = rows.y - _out_of_fold(rows, coefs)
    residuals -= rows.share @ residuals
    means = slice_means(residuals, rows.share, count)
    return coefs, means * np.sqrt(rows.share @ residuals**2) / (means.std() or 1)


def _cross_fit(family: Family, rows: Labeled, n_folds: int, penalty: float | None) -> Array:
    """The lasso without each fold; (folds, columns). The outcome is shrunk like any column."""
    factors = np.r_[0, np.ones(rows.w.shape[1] - 1)]
    if len(np.unique(rows.fold)) == 1:  # A few clusters can put a whole step in one fold.
        return np.tile(null_coef(family, rows), (n_folds, 1))
    if penalty is None:
        penalty = tune_lasso(family, lambda _: rows, factors, lambda fit, *_: [fit])[0].penalty
    start = fit_bounded_lasso(family, rows, penalty * factors, null_coef(family, rows)).coef
    parts = (rows.without((k,)) for k in range(n_folds))
    return np.array([fit_bounded_lasso(family, p, penalty * factors, start).coef for p in parts])


def _describe(design: Design, imputer: Imputer, rows: Labeled, outcome: Array) -> ReviewedColumn:
    values, weights = imputer(design.rows, rows.fold, outcome)
    if members := levels_of(design, imputer.column):
        by_level = zip(imputer.levels, weights.T, strict=True)
        ordered, pairs = np.sum([concordance(members[k], q, rows.share) for k, q in by_level], 0)
        return ReviewedColumn(imputer.column, tuple(members), float(ordered / pairs))
    assert imputer.scale is not None
    true = imputer.scale.score(as_floats(design.rows.columns[imputer.column]))
    imputed = imputer.scale.score(values).reshape(weights.shape).mean(axis=1)
    error = rows.share @ (true - imputed) ** 2
    total = rows.share @ (true - rows.share @ true) ** 2
    return ReviewedColumn(imputer.column, (), float(1 - error / total))
