"""The steps that every analysis of labeled and unlabeled rows starts with."""

import sys
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .._advice.before_fitting import on_the_study
from .._base.errors import warn
from .._base.progress import Progress
from .._base.threads import own_threads
from .._design.blocks.making import RowFunction
from .._design.blocks.preparing import Prepared, prepare, prepare_again
from .._design.study.design import Design, build_design
from .._design.study.inputs import Inputs, open_inputs
from .._design.study.subgroups import Subgroups, find_subgroups
from .._formula.parsing import Formula
from .._options import Options, Settings
from .._sources.source import ReorderedError

Result = TypeVar("Result")


def caller_scope() -> Mapping[str, Any]:
    """The variables of whoever called the function that calls this."""
    frame = sys._getframe(1).f_back
    if frame is None:  # A call from R has no caller in Python.
        return {}
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class Analysis:
    """A study that has been read. `notes` has the warnings that it has given so far."""

    design: Design
    subgroups: Subgroups
    progress: Progress
    notes: list[str] = field(default_factory=list)

    def warn(self, notes: list[str]) -> None:
        for note in notes:
            warn(note)
        self.notes.extend(notes)

    @contextmanager
    def first_split(
        self, score: RowFunction | None = None, has_summary: bool = False
    ) -> Iterator[Prepared]:
        """The rows in folds, once all that can be seen before fitting has been warned of."""
        seed = self.design.options.seeds[0]
        with prepare(self.design, seed, self.progress, self.subgroups, score) as prepared:
            self.warn(
                on_the_study(self.design, prepared, self.subgroups, self.progress, has_summary)
            )
            yield prepared

    def on_each_split(
        self, work: Callable[[Prepared, Settings], Result], score: RowFunction | None = None
    ) -> list[Result]:
        """Do the `work` once for each of `n_repeats`."""
        first, *others = map(self.design.options.settings, self.design.options.seeds)
        with self.first_split(score) as prepared:
            found = [work(prepared, first)]
            for settings in others:
                with prepare_again(self.design, settings.seed, self.progress, prepared) as again:
                    found.append(work(again, settings))
        return found


def analyse(
    work: Callable[[Analysis], Result],
    formula: str,
    labeled_df: Any,
    unlabeled_df: Any,
    options: Options,
    scope: Mapping[str, Any],
    rewrite: Callable[[Formula], Formula] | None = None,
    build: Callable[[Inputs, Options, Progress], Design] = build_design,
) -> Result:
    """Read the study, and do the `work` on it. `rewrite` is as in `open_inputs`."""

    def run(unlabeled: Any) -> Result:
        with Progress(options.progress) as progress:
            inputs = open_inputs(formula, labeled_df, unlabeled, options, scope, rewrite)
            design = build(inputs, options, progress)
            analysis = Analysis(design, find_subgroups(design, progress), progress)
            with own_threads(design.predictors.width, options.imputer):
                return work(analysis)

    try:
        return run(unlabeled_df)
    except ReorderedError as error:  # The rows turned out to need sorting.
        return run(error.source)
