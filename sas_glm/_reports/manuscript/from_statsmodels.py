"""Reading a statsmodels fit: its terms, from whichever library built them, and its numbers."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import SASError
from ..._families.scales import scale_of_model
from ..._sources.levels import as_level
from .regression import INVOLVED, Part, Product, Regression, without_collinear

_SINGULAR = 1e-11
"""A singular value this far below the largest is rounding error."""


def from_statsmodels(fit: Any) -> Regression:
    model = fit.model
    if np.ndim(fit.params) != 1:
        raise SASError(
            f"A {type(model).__name__} fit has several coefficients for each term, which one "
            "column cannot show. Fit each outcome on its own."
        )
    if model.exog_names is None:
        raise SASError("remove_data() took the names of a statsmodels fit's columns. Fit it again.")
    # Some models add parameters that are not coefficients, such as a dispersion.
    parameters = list(model.exog_names)

    def intervals(names: list[str], alpha: float) -> Array:
        rows = [parameters.index(name) for name in names]
        numbers = np.column_stack([fit.params, fit.conf_int(alpha=alpha)])[rows]
        collinear = np.isin(names, [parameters[j] for j in _collinear(model.exog)])
        return without_collinear(numbers, names, collinear)

    return Regression(list(_products(model, parameters)), intervals, *scale_of_model(model))


def _products(model: Any, parameters: list[str]) -> Iterator[Product]:
    # statsmodels 0.15 renamed design_info, and can have formulaic build it in patsy's place.
    design = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if design is None or not set(design.column_names[1:]) <= set(parameters):  # As by drop_cols.
        yield from _plain_columns(model, parameters)
        return
    names = iter(design.column_names)
    read = _from_patsy if hasattr(design, "term_codings") else _from_formulaic
    for term, parts in read(design):
        width = math.prod(len(part.suffixes) for part in parts)
        own = list(itertools.islice(names, width))
        # A model with no use for an intercept, such as Cox's, drops the formula's.
        if parts or own[0] in parameters:
            yield Product(term if parts else "Intercept", parts, own)


def _plain_columns(model: Any, parameters: list[str]) -> Iterator[Product]:
    """A fit to arrays has no terms, so each column stands for itself."""
    own = parameters[getattr(model, "k_inflate", 0) :]  # A model of extra zeros comes first.
    count = len(own) if model.exog is None else model.exog.shape[1]
    for j, name in enumerate(getattr(model.data.orig_exog, "columns", own[:count])):
        if j == model.data.const_idx:
            yield Product("Intercept", [], [name])
        else:
            yield Product(str(name), [Part(str(name), False, [""])], [name])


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
