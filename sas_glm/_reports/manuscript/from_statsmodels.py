"""Reading a statsmodels fit: its terms, from whichever library built them, and its numbers."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError, listing, warn
from ..._families.scales import KINDS, kind_of_model, scale_of_model
from ..._sources.levels import as_level
from .regression import INVOLVED, Part, Product, Regression, with_indicators, without_collinear

_SINGULAR = 1e-11
"""A singular value this far below the largest is rounding error."""
_NO_WIDTH = 1e-14
"""Solving for a constraint leaves rounding error in a standard error that should be zero."""


def analysis_of(fit: Any) -> Any:
    """The fit that has the model: for one pooled by MICE, that of the last imputed table."""
    return fit.model.results_list[-1] if kind_of_model(fit.model) == "MICE" else fit


def from_statsmodels(fit: Any) -> Regression:
    model = analysis_of(fit).model
    if (kind := kind_of_model(model)) not in KINDS:
        several = np.ndim(fit.params) > 1 or kind in ("HurdleCountModel", "NominalGEE")
        why = "it has several coefficients for each term" if several else "they are not checked"
        raise SASError(
            f"A table cannot show the results of statsmodels' {kind}, as {why}. It reads those of "
            f"{', '.join(KINDS)}, alone or pooled by multiple imputation."
        )
    if np.ndim(fit.params) != 1:
        raise SASError(
            f"This {kind} fit has several coefficients for each term, which one column cannot "
            "show. Fit each outcome on its own."
        )
    _check_not_emptied(fit, model)
    # Some parameters are not coefficients, such as a dispersion, so each is found by its name.
    parameters, columns = list(map(str, model.data.param_names)), _column_names(model)
    if len(parameters) != len(fit.params) or len(set(columns)) < len(columns):
        raise SASError(
            f"This {kind} fit has {len(fit.params)} parameters, which its names do not tell apart: "
            f"{listing(parameters, 12)}. Give each column a name of its own."
        )

    def intervals(names: list[str], alpha: float) -> Array:
        rows = [parameters.index(name) for name in names]
        numbers = np.column_stack([fit.params, fit.conf_int(alpha=alpha)])[rows]
        collinear = np.isin(names, [columns[j] for j in _collinear(model.exog)])
        return _without_fixed(without_collinear(numbers, names, collinear), names)

    products = with_indicators(list(_products(model, columns)), _indicators(model.exog, columns))
    return Regression(products, intervals, *scale_of_model(model))


def _check_not_emptied(fit: Any, model: Any) -> None:
    """After remove_data(), a fit has only what it had been asked for before."""
    if model.exog is not None:
        return
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        if model.exog_names is not None and len(fit.conf_int()):
            return
    raise SASError(
        "remove_data() took what a statsmodels fit needs for its names or its intervals. Fit it "
        "again, and call its summary() before remove_data()."
    )


def _column_names(model: Any) -> list[str]:
    """The names of the design's columns, without those of the model's other parameters."""
    names = list(map(str, model.exog_names))
    first = getattr(model, "k_inflate", 0)  # A model of extra zeros comes first.
    if model.exog is not None:
        return names[first : first + model.exog.shape[1]]
    return names[first : len(names) - _count_after_columns(model)]


def _count_after_columns(model: Any) -> int:
    """The dispersions, thresholds and the like, which are all that a fit with no data can count."""
    if kind_of_model(model) == "OrderedModel":
        return int(model.k_levels) - 1
    if kind_of_model(model) == "BetaModel":
        return sum(str(name).startswith("precision") for name in model.exog_names)
    # A model of extra zeros counts its own parameters among these, though they come first.
    return int(getattr(model, "k_extra", 0) - getattr(model, "k_inflate", 0))


def _indicators(exog: Array | None, columns: list[str]) -> list[str]:
    if exog is None:
        return []
    return list(itertools.compress(columns, ((exog == 0) | (exog == 1)).all(axis=0)))


def _without_fixed(numbers: Array, names: list[str]) -> Array:
    """A constraint or a refitted lasso leaves an interval of no width, as if all were known."""
    fixed = numbers[:, 2] - numbers[:, 1] <= _NO_WIDTH
    if fixed.any():
        warn(
            "These coefficients of a fit were fixed or dropped, and not estimated, so they are not "
            f"shown: {listing(itertools.compress(names, fixed))}."
        )
    return np.where(fixed[:, None], np.nan, numbers)


def _products(model: Any, columns: list[str]) -> Iterator[Product]:
    # statsmodels 0.15 renamed design_info, and can have formulaic build it in patsy's place.
    design = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if design is None or not set(design.column_names[1:]) <= set(columns):  # As by drop_cols.
        yield from _plain_columns(columns, model.data.const_idx)
        return
    names = iter(design.column_names)
    read = _from_patsy if hasattr(design, "term_codings") else _from_formulaic
    for term, parts in read(design):
        width = math.prod(len(part.suffixes) for part in parts)
        own = list(itertools.islice(names, width))
        # A model with no use for an intercept, such as Cox's, drops the formula's.
        if parts or own[0] in columns:
            yield Product(term if parts else "Intercept", parts, own)


def _plain_columns(columns: list[str], constant: int | None) -> Iterator[Product]:
    """A fit to arrays has no terms, so each column stands for itself."""
    for j, name in enumerate(columns):
        if j == constant:
            yield Product("Intercept", [], [name])
        else:
            yield Product(name, [Part(name, False, [""])], [name])


def _from_patsy(design: Any) -> Iterator[tuple[str, list[Part]]]:
    def part(factor: Any, coding: Any) -> Part:
        found = design.factor_infos[factor]
        if coding is None:
            return Part(factor.name(), True, [f"[{j}]" for j in range(found.num_columns)])
        levels = tuple(map(as_level, found.categories))
        return Part(factor.name(), True, coding.column_suffixes, levels, coding.matrix.T)

    for term, products in design.term_codings.items():
        for product in products:
            yield term.name(), [part(f, product.contrast_matrices.get(f)) for f in product.factors]


def _from_formulaic(design: Any) -> Iterator[tuple[str, list[Part]]]:
    codings = {factor.expr: state for factor, state in design.factor_contrasts.items()}

    def part(scoped: Any, names: list[str]) -> Part:
        label, is_code = scoped.factor.expr, scoped.factor.factor.eval_method.value == "python"
        if label not in codings:
            # formulaic keeps no count of a spline's columns, other than in their names.
            found = re.findall(rf"(?:^|:){re.escape(label)}(\[.*?\])", ":".join(names))
            return Part(label, is_code, list(dict.fromkeys(found)) or [""])
        matrix = codings[label].get_coding_matrix(reduced_rank=scoped.reduced)
        levels = tuple(map(as_level, codings[label].levels))
        suffixes = [f"[{column}]" for column in matrix.columns]
        return Part(label, is_code, suffixes, levels, matrix.to_numpy().T)

    for term in design.structure:
        for product in term.scoped_terms:
            yield str(term.term), [part(scoped, term.columns) for scoped in product.factors]


def _collinear(exog: Array | None) -> list[int]:
    """The columns that the data cannot tell apart, for which statsmodels still gives numbers."""
    if exog is None:  # The fit's remove_data() was called.
        return []
    triangle = np.linalg.qr(exog, mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    _, values, directions = np.linalg.svd(triangle / np.where(lengths > 0, lengths, 1))
    unseen = directions[np.sum(values > _SINGULAR * values[0]) :]
    return np.flatnonzero(np.linalg.norm(unseen, axis=0) > INVOLVED).tolist()
