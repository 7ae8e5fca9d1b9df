"""Checking that the parts of a loaded model fit together, before any is used."""

from typing import Any

import numpy as np

from .._base.errors import SASError
from .._design.columns.encoding import Encoding, LearnedVariable
from .._design.completions.completion import Completion
from .._estimator.inference import Exact
from .._estimator.steps import Estimate
from .._families.registry import FAMILIES
from .._formula.vetting import is_safe
from .._measures.bins import BANDS, ScoreSums
from .._model.record import Record
from .codecs import expect

_MOST_KNOTS = 2000
_MOST_NAME_CHARACTERS = 100_000_000


def check_record(record: Record) -> None:
    scaling, study = record.scaling, record.study
    width = record.encoding.width
    total = width + len(record.surrogate_names)
    _shapes((total,), scaling.center, scaling.scale, scaling.keep)
    expect(scaling.keep[0] and (scaling.scale > 0).all(), "an intercept, and positive scales")
    _shapes((width, width - scaling.keep[:width].sum()), scaling.aliases)
    _check_encoding(record.encoding)
    if record.predictors is None:
        expect(record.no_imputer, "an imputer, or the reason for none")
    else:
        expect(record.predictors.width == total, "as many predictors as scales")
        expect(record.estimate.imputation is not None, "the imputer's coefficients")
        _check_encoding(record.predictors)
    if record.completion is not None:
        _check_completion(record.completion)
    expect(study.n_labeled and study.n_folds and study.n_repeats, "labeled rows and folds")
    family, horizon = FAMILIES[study.family], study.censoring and study.censoring.horizon
    expect(not horizon or family.binary, "a binary family with a horizon")
    expect(family.models_hazard == bool(study.censoring and not horizon), "a horizon, or a hazard")
    expect(family.models_hazard == bool(record.estimate.baseline_hazard), "a baseline hazard")
    levels = [len(own) for own in record.subgroups.values()]
    expect(all(levels) and sum(levels) == len(record.estimate.subgroups), "sums for each subgroup")
    _check_estimate(record.estimate, int(scaling.keep[:width].sum()), int(scaling.keep.sum()))


def _check_completion(completion: Completion) -> None:
    expect(completion.count, "completions")
    for encoding in completion.encodings:
        _check_encoding(encoding)
    for part in completion.likelihoods:
        expect((part.sign is None) != (completion.outcome is None), "an outcome, or a sign of it")
        for predictor in filter(None, [part.predictor, part.sign]):
            _shapes((1, predictor.encoding.width), predictor.coefs)
    hazard = completion.outcome.hazard if completion.outcome else None
    _check_hazard(hazard)
    for imputer in completion.imputers:
        _shapes((imputer.n_steps, imputer.predictor.encoding.width), imputer.predictor.coefs)
        _shapes((imputer.n_steps, 1 if hazard is None else 2), imputer.on_outcome)
        _shapes((2,), imputer.bounds)
        ways = (imputer.scale is not None) + (imputer.bounds is not None)
        expect(ways == (imputer.offsets is not None), "a scale or bounds for each number")
        if (scale := imputer.scale) is not None:
            _shapes(scale.values.shape, scale.scores)
            expect(len(scale.values) and not imputer.levels, "values, and no levels, for a number")
        if imputer.bounds is not None:
            expect(not any(isinstance(v, str) for v in imputer.levels), "numbers for a number")
    if (outcome := completion.outcome) is not None:
        _check_encoding(Encoding(outcome.types, [LearnedVariable(outcome.variable, {})], [], []))


def _check_hazard(hazard: Any) -> None:
    expect(hazard is None or (len(hazard) == 2 and hazard.size), "times, and the hazard at each")


def _shapes(shape: tuple[int, ...], *arrays: Any) -> None:
    expect(all(a is None or a.shape == shape for a in arrays), f"arrays of the shape {shape}")


def _check_encoding(encoding: Encoding) -> None:
    for learned in encoding.variables + encoding.offsets:
        variable, state = learned.variable, learned.state
        expect(variable.columns and encoding.types.keys() >= {*variable.columns}, "typed columns")
        expect(variable.code is not None or variable.columns == (variable.label,), "code")
        if not is_safe(variable):
            raise SASError(
                f"The file is refused: its term {variable.label[:200]!r} has code that is not a "
                "known transform, or asks for too much work."
            )
        expect(
            isinstance(state, dict) and all(isinstance(s, dict) for s in state.values()), "states"
        )
        expect(state or not variable.is_stateful, "what each transform learned")
        expect(all(np.size(s.get("knots")) <= _MOST_KNOTS for s in state.values()), "fewer knots")
    characters = 0
    for group in encoding.groups:
        expect(group.codings and group.width, "columns in each group")
        characters += group.width * sum(1 + max(map(len, part.names)) for part in group.codings)
        for part in group.codings:
            levels = encoding.variables[part.variable].levels
            expect((levels is None) == (part.contrasts is None), "contrasts for factors alone")
            _shapes((len(part.names), len(levels or ())), part.contrasts)
    expect(characters <= _MOST_NAME_CHARACTERS, "shorter names")
    expect(len(set(encoding.names)) == encoding.width, "distinct names")


def _check_estimate(estimate: Estimate, p: int, predictors: int) -> None:
    _shapes((p,), estimate.risk, estimate.mean_outcome and estimate.mean_outcome.gradient)
    _shapes((predictors,), estimate.imputation)
    _shapes((p, p), estimate.bread)
    if (baseline_hazard := estimate.baseline_hazard) is not None:
        _check_hazard(baseline_hazard.hazard)
        _shapes((p,), baseline_hazard.center)
        _shapes((2, predictors), baseline_hazard.times)
        _shapes((2,), baseline_hazard.time_noise)
        imputers = baseline_hazard.times, baseline_hazard.time_noise, estimate.imputation
        expect(len({part is None for part in imputers}) == 1, "imputers of the event and its time")
    expect(estimate.noise is None or len(estimate.noise) == 2, "two measures of noise")
    expect({"risk", "direction"} <= estimate.tunings.keys(), "the penalties")
    for tuning in estimate.tunings.values():
        expect(np.shape(tuning.grid) == np.shape(tuning.loss) != (0,), "a loss for each penalty")  # type: ignore[arg-type]
    if isinstance(found := estimate.inference, Exact):
        _shapes((p,), found.coef, found.with_mean)
        _shapes((p, p), found.covariance, found.labeled_only, found.as_reviewed)
        expect(len(found.null) == p, "null vectors as long as the coefficients")
    else:
        expect(found.splits, "a split")
        for split in found.splits:
            reviewed = split.as_reviewed or split.labeled_only
            lists = split.roots, split.scores, split.meats, split.labeled_only, reviewed
            expect(split.roots and len(set(map(len, lists))) == 1, "the same folds in each list")
            expect(split.penalty > 0 and split.ridge != 0, "positive penalties")
            expect(
                all(len(r) and r.shape[1] == p for r in split.roots), "roots as wide as the model"
            )
            _shapes((p,), split.base, *split.scores)
            _shapes((p, p), *split.meats, *split.labeled_only, *reviewed)
    for sums in filter(None, [estimate.scores, *estimate.subgroups]):
        _check_scores(sums)
    expect(estimate.planning is None or 0 <= estimate.planning.correlation <= 1, "a correlation")


def _check_scores(sums: ScoreSums) -> None:
    bins = sums.edges.shape
    _shapes(bins, sums.weight, sums.outcome, sums.score, sums.linear, sums.excess, sums.band)
    _shapes((3, *bins), sums.squares)
    _shapes((3, *bins), sums.missed)
    _shapes((2,), sums.labels)
    _shapes(bins, sums.by_model)
    _shapes((5, 4), sums.losses)
    _shapes((2, 2), sums.beyond_offset)
    _shapes((2 * BANDS, 2 * BANDS), sums.dependence)
    expect((sums.weight > 0).any(), "rows in some bin")
    expect((sums.band is None) == (sums.dependence is None), "bands with their dependence")
    expect(sums.band is None or ((sums.band >= 0) & (sums.band < BANDS)).all(), "known bands")
