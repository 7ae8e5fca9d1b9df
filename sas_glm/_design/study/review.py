"""What `reviewed=` says of a study: which columns only the labeled rows have."""

from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from ..._base.errors import SASError, listing, suggestion
from ..._formula.parsing import Formula, columns_of, variables_of
from ..._options import Options
from ..._sources.memory import Memory
from ..._sources.source import Source


@dataclass(frozen=True)
class Review:
    """The covariates that only the review gives, and whether every row has the outcome."""

    covariates: tuple[str, ...] = ()
    outcome_known: bool = False

    def label_columns(self, formula: Formula) -> tuple[str, ...]:
        """The columns in which a gap makes a row unlabeled."""
        return self.covariates if self.outcome_known else self.covariates + formula.label_columns


def read_review(formula: Formula, options: Options) -> Review:
    outcome, covariates = formula.outcome.columns, _covariates(formula)
    for name in covariates if options.reviews_left_side else options.reviewed or ():
        if name in options.columns:
            raise SASError(f"{name!r} is reviewed, but a keyword needs it on every row.")
        if name in (*outcome, *covariates):
            continue
        if name in columns_of(formula.variables):
            raise SASError(
                f"reviewed names {name!r}, which is a surrogate, and every row must have those. "
                "Name the covariate that it stands in for. If only the review gives it, take it "
                "out from after the '|', and out of reviewed."
            )
        hint = suggestion(name, [*outcome, *covariates])
        hint = hint or " Name only the reviewed columns that this formula uses."
        raise SASError(f"reviewed names {name!r}, which is not a column of the formula.{hint}")
    if options.reviewed is None:
        return Review(tuple(covariates) * options.reviews_left_side)
    # The formula's order is that of the chain, so the order of the list changes nothing.
    named = tuple(name for name in covariates if name in options.reviewed)
    review = Review(named, outcome_known=set(outcome).isdisjoint(options.reviewed))
    if named and options.lambda_direction:
        raise SASError(
            "A reviewed covariate needs the exact direction. Leave out lambda_direction."
        )
    if named and not isinstance(options.imputer, str):
        raise SASError(
            "Reviewed covariates are imputed by lassos, and take no scikit-learn imputer."
        )
    if review.outcome_known and options.censoring_strata in named:
        raise SASError("Every row has the follow-up, so every row needs its censoring_strata too.")
    if review.outcome_known and options.cov_type == "cautious":
        raise SASError(
            'cov_type="cautious" allows for a missed case, but every row has the outcome.'
        )
    return review


def has_outcome(unlabeled: Source, formula: Formula) -> bool:
    """Whether the unlabeled rows seem to have the outcome. Of a file, only the names are read."""
    names = list(formula.label_columns)
    if not set(names) <= set(unlabeled.columns):
        return False
    if not isinstance(unlabeled, Memory):
        return True
    return not any(pd.isna(values).all() for values in unlabeled.raw(names).columns.values())


def review_hint(
    lacking: Collection[str], formula: Formula, options: Options, outcome_there: bool
) -> str:
    """A sentence for an error about columns that the unlabeled rows lack, or nothing."""
    if formula.grouping and not set(formula.grouping.columns).isdisjoint(lacking):
        return (
            " If only the review gives the groups, use sas.estimate. For their means, you can also "
            "pass this formula to fit, with reviewed=, and call avg_predictions with at=."
        )
    outcome = list(formula.label_columns)
    names = [name for name in [*outcome, *_covariates(formula)] if name in lacking]
    if not names or formula.has_score:
        return ""
    already = options.reviewed or ([] if outcome_there else outcome)
    return (
        f" If only the review gives {listing(map(repr, names))}, pass "
        f"reviewed={list(dict.fromkeys([*already, *names]))}."
    )


def _covariates(formula: Formula) -> list[str]:
    return columns_of(variables_of(formula.covariates) + formula.offsets)
