"""The result of `agreement`."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._base.arrays import Array
from .._base.errors import SASError, listing
from .._inference.measure import Measure, p_values
from .._measures.agreement import OF_A_CLASS, Agreements
from .._measures.confusion import METRICS, SCALES, possible_counts
from .._plots.curves import confusion_matrix
from .._plots.drawing import level
from .._sources.levels import Level, folded, is_number
from .intervals import crossed, estimate_table
from .text_table import TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEGLIGIBLE_SHARE = 0.01
"""Answers on less than this share of the rows can hardly move an accuracy."""
_WHY_UNDEFINED = {
    "sensitivity": "too few labeled rows are in that class, or none",
    "specificity": "too few labeled rows are in any other class, or none",
    "ppv": "it never gives that answer",
    "f1": "it never gives that answer, and too few labeled rows are in that class, or none",
}


class Agreement:
    """How well each source gives the true class, from `agreement`.

    Its tables have ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``, and it prints them
    all. A measure that has no meaning is NaN. Printing says why, and so does a table's
    ``attrs["notes"]``.
    """

    __module__ = "sas_glm"

    def __init__(
        self,
        found: Agreements,
        outcome: str,
        sources: list[str],
        classes: tuple[Level, ...],
        others: tuple[Level, ...],
        alpha: float,
    ) -> None:
        self._found, self._outcome, self._sources = found, outcome, sources
        self._classes, self._others, self._alpha = classes, others, alpha

    def __repr__(self) -> str:
        title = f"Agreement with {self._outcome}, with {level(self._alpha)} intervals"
        parts = [title, _side_by_side(self.metrics), _side_by_side(self.by_class)]
        if len(self._sources) > 1:
            table = self.differences.drop(columns="std_err")
            shown = table.to_string(float_format="{:.3f}".format, index_names=False)
            parts.append(f"Differences from {self._sources[0]}\n{shown}")
        return "\n\n".join([*parts, *self._notes()])

    @property
    def metrics(self) -> pd.DataFrame:
        """By source: ``accuracy``, Cohen's ``kappa``, and ``macro_f1``, the classes' mean F1."""
        return self._table(self._found.metrics, SCALES, source=self._sources, measure=METRICS)

    @property
    def by_class(self) -> pd.DataFrame:
        """By source and class: ``sensitivity``, ``specificity``, ``ppv`` and ``f1``."""
        levels = {"source": self._sources, "class": self._classes, "measure": OF_A_CLASS}
        return self._table(self._found.by_class, ["proportion"], **levels)

    @property
    def differences(self) -> pd.DataFrame:
        """Each later source's `metrics` less the first's, on the same rows, with a ``p_value``."""
        measures = self._found.differences
        table = self._table(measures, ["plain"], source=self._sources[1:], measure=METRICS)
        table.attrs["versus"] = self._sources[0]
        return table.assign(p_value=p_values(measures))

    def confusion(self, source: str | None = None) -> pd.DataFrame:
        """The estimated numbers of rows in the cohort, with true classes down and answers across.

        With ``weights``, they are sums of weights. Answers that are no class come last. You may
        leave out the ``source`` if there is only one.
        """
        source = self._sources[0] if source is None and len(self._sources) == 1 else source
        if not isinstance(source, str) or source not in self._sources:
            known = listing(map(repr, self._sources), 20)
            raise SASError(f"source must be one of {known}, but it is {source!r}.")
        counts = self._found.counts[self._sources.index(source)]
        index = pd.Index(self._classes, name=self._outcome)
        columns = pd.Index([*self._classes, *self._others], name=source)
        is_shown = (np.arange(len(columns)) < len(index)) | counts.any(axis=0)
        return TextTable(possible_counts(counts), index, columns).loc[:, is_shown]

    def plot_confusion(self, source: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The table of `confusion`, with each cell shaded by its share of the true class."""
        return confusion_matrix(self.confusion(source), ax)

    def _table(
        self, measures: list[Measure], scales: Sequence[str], **levels: Sequence[Level]
    ) -> pd.DataFrame:
        """The `scales` are repeated down the table."""
        index = crossed([pd.Index(values, name=name) for name, values in levels.items()])
        table = estimate_table(measures, index, self._alpha, np.resize(scales, len(index)).tolist())
        table.attrs |= {"notes": self._notes(), "alpha": self._alpha, "quantity": "agreement"}
        return table

    def _notes(self) -> list[str]:
        return [*(note for note, _ in self._no_class()), *self._why_undefined()]

    def _no_class(self) -> Iterator[tuple[str, list[Level]]]:
        """For each source with answers that are no class, a note and those answers."""
        for source, counts in zip(self._sources, self._found.counts, strict=True):
            shares = counts.sum(axis=0)[len(self._classes) :] / counts.sum()
            if given := [v for v, share in zip(self._others, shares, strict=True) if share]:
                note = (
                    f"{source} gives {listing(map(repr, given))} on {100 * shares.sum():.3g}% of "
                    "the rows. No label has such a value, so it counts as wrong."
                )
                yield note, given

    def _why_undefined(self) -> Iterator[str]:
        if np.isnan(self._found.metrics[-1].estimate):
            yield "The labeled rows are all of one class, so kappa and macro_f1 are NaN."
        estimates = [measure.estimate for measure in self._found.by_class]
        undefined = np.isnan(estimates).reshape(len(self._sources), len(self._classes), -1)
        for source, by_class in zip(self._sources, undefined, strict=True):
            for name, marks in zip(OF_A_CLASS, by_class.T, strict=True):
                if classes := list(compress(self._classes, marks)):
                    which = listing(map(repr, classes))
                    yield f"The {name} of {source} is NaN for {which}, as {_WHY_UNDEFINED[name]}."


def doubts(result: Agreement, on_charts: Array) -> list[str]:
    """The notes that are worth a warning. `on_charts` numbers the labeled rows' answers."""
    numbers = [  # A word that is no class was most likely meant.
        f"{note} If the source is a count or a score, cut it, as in I(count >= 1). If its numbers "
        "are codes, recode them, or name the one that means yes, as in I(code == 1)."
        for note, given in result._no_class()
        if any(map(is_number, given))
    ]
    words = set(map(_bare, result._classes))
    marked = [
        f"{note} If {answer!r} means a class, strip its marks."
        for note, given in result._no_class()
        for answer in [v for v in given if isinstance(v, str) and _bare(v) in words][:1]
    ]
    undefined = filter(None, [" ".join(result._why_undefined())])
    return [*numbers, *marked, *_unchecked(result, on_charts), *undefined]


def _bare(answer: Level) -> str:
    """Without the full stop, the quotes or the stars that a language model may add."""
    return folded(answer).strip(".\"'`*")


def _unchecked(result: Agreement, on_charts: Array) -> Iterator[str]:
    """Of sources whose answers the table or the charts do not span."""
    answers = np.array([*result._classes, *result._others], object)
    for source, counts, seen in zip(
        result._sources, result._found.counts, on_charts.T, strict=True
    ):
        shares = counts.sum(axis=0) / counts.sum()
        if np.count_nonzero(shares) == 1:
            yield (
                f"{source} gives {answers[shares.argmax()]!r} on every row. If the patients were "
                "chosen for that, only its ppv has a meaning, and the sensitivity needs the others."
            )
        unread = np.setdiff1d(np.flatnonzero(shares), [*range(len(result._classes)), *seen])
        if shares[unread].sum() > _NEGLIGIBLE_SHARE:
            yield (
                f"{source} gives {listing(map(repr, answers[unread]))} on "
                f"{100 * shares[unread].sum():.3g}% of the rows, and no such chart was read. Those "
                "answers count as wrong, so if they are true classes, its measures are too low. "
                "To read some, pass the source to draw_labels as by."
            )


def _side_by_side(table: pd.DataFrame) -> str:
    """A column for each measure, in which each cell has an estimate and its interval."""
    cells = [
        "NaN" if np.isnan(estimate) else f"{estimate:.3f} ({lower:.3f}, {upper:.3f})"
        for estimate, _, lower, upper in table.to_numpy()
    ]
    measures = list(table.index.unique("measure"))
    index = table.droplevel("measure").index[:: len(measures)]
    wide = pd.DataFrame(np.reshape(cells, (-1, len(measures))), index, measures)
    return wide.to_string(index_names=False)
