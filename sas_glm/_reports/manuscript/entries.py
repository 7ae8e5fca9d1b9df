"""One fit's rows: a heading for each term, and under it each level, the reference included."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..._base.errors import SASError, listing, suggestion, warn
from .regression import Part, Product
from .wording import contrast_name, plain_name


@dataclass(frozen=True)
class Entry:
    """A coefficient, or a reference level.

    Attributes:
        row: Its heading and its level. The level is empty where the heading says it all.
        coefficient: Its name in the fit, or None for a reference level.
        term, plain_term: Its term as the formula spells it, and without that notation.
    """

    row: tuple[str, str]
    coefficient: str | None
    term: str
    plain_term: str


class Namer:
    """Names the rows of all the fits in a table, so that the same thing is named alike."""

    def __init__(self, labels: Mapping[str, str] | None) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(
            isinstance(text, str) for pair in labels.items() for text in pair
        ):
            raise SASError(
                "labels must be a dict from a variable's name to its text, such as "
                "{'age': 'Age, years'}."
            )
        self._labels = {_bare(name): (name, label) for name, label in labels.items()}
        self._met: dict[str, str] = {}
        self._orders: dict[frozenset[str], list[str]] = {}

    def entries(self, product: Product) -> Iterator[Entry]:
        parts, term = product.parts, product.term
        plain = ":".join(map(plain_name, parts)) or term
        variables = [self._variable(part) for part in parts]
        # a:b in one fit and b:a in another are one term, in the order that came first.
        first = self._orders.setdefault(frozenset(variables), variables)
        order = sorted(range(len(parts)), key=lambda i: first.index(variables[i]))
        heading = " × ".join(variables[i] for i in order) or term
        if len(parts) != 1:
            heading = self._label(term, plain) or heading

        if len(parts) == 1 and (marked := _marked_levels(parts[0])) and not _is_flag(parts[0]):
            _warn_if_no_reference(parts[0], marked)
            coefficients = dict(zip(marked, product.names, strict=True))
            for i, level in enumerate(_level_names(parts[0])):
                yield Entry((heading, level), coefficients.get(i), term, plain)
            return
        choices = itertools.product(*map(_column_names, reversed(parts)))
        for name, backwards in zip(product.names, choices, strict=True):
            words = [backwards[::-1][i] for i in order]
            yield Entry((heading, " × ".join(filter(None, words))), name, term, plain)

    def warn_of_unused_labels(self) -> None:
        unused = [name for bare, (name, _) in self._labels.items() if bare not in self._met]
        if unused:
            warn(
                f"labels has {listing(map(repr, unused))}, which no fit has as a variable or a "
                f"term.{suggestion(unused[0], self._met.values())}"
            )

    def _variable(self, part: Part) -> str:
        # A column's label goes inside the transform, so that log(crp) cannot pass for crp.
        composed = plain_name(part, lambda column: self._label(column) or column)
        name = self._label(part.label, plain_name(part)) or composed
        is_contrast = part.contrasts is not None and not _marked_levels(part)
        return f"{name} ({contrast_name(part)})" if is_contrast else name

    def _label(self, *names: str) -> str | None:
        """The user's label for the first of these names that has one."""
        self._met |= {_bare(name): name for name in names}
        found = (self._labels[bare][1] for bare in map(_bare, names) if bare in self._labels)
        return next(found, None)


def _bare(name: str) -> str:
    """A name without the spaces and quotes that formula libraries rewrite."""
    return name.replace(" ", "").replace("`", "").replace('"', "'")


def _marked_levels(part: Part) -> list[int]:
    """The level that each column indicates. It is empty for numbers, and for other contrasts."""
    if part.contrasts is None:
        return []
    marked = part.contrasts.argmax(axis=1)
    indicators = np.array_equal(part.contrasts, np.eye(len(part.levels))[marked])
    return marked.tolist() if indicators and len(set(marked)) >= len(part.levels) - 1 else []


def _is_flag(part: Part) -> bool:
    """Whether it is True against False, which patsy takes for a factor and we for a number."""
    marked = [part.levels[i] for i in _marked_levels(part)]
    return len(part.levels) == 2 and len(marked) == 1 and marked[0] is True


def _level_names(part: Part) -> list[str]:
    return [str(level) or "(blank)" for level in part.levels]


def _column_names(part: Part) -> list[str]:
    """What tells a part's columns apart, where there is no row to show a reference level."""
    count = len(part.suffixes)
    if part.contrasts is None or _is_flag(part):
        return [f"basis {j + 1}" for j in range(count)] if count > 1 else [""]
    marked, levels = _marked_levels(part), _level_names(part)
    if not marked:  # The heading names the contrasts, so "[S.east]" needs only its level.
        return [re.sub(r"^\[([A-Z]?\.)?|\]$", "", suffix) for suffix in part.suffixes]
    against = "".join(f" vs {level}" for i, level in enumerate(levels) if i not in marked)
    return [levels[i] + against for i in marked]


def _warn_if_no_reference(part: Part, marked: list[int]) -> None:
    if len(marked) == len(part.levels) > 1:
        warn(
            f"{part.label} has no reference level, as happens in a model with no intercept. Its "
            "rows are each level's own intercept, and are not ratios or differences."
        )
