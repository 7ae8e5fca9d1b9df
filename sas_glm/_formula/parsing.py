"""A formula, checked against the labeled frame's columns."""

import ast
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .._base.errors import SASError, listing, missing_column, quoted, suggestion
from .binding import bind
from .formulaic import Side, VariableText, split_formula
from .syntax import backtick_hint
from .variable import Variable

Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """A formula's parts, and any notes on what it may not have meant.

    A `grouping` is a surrogate whose levels are also the groups of a table. With
    `has_score`, no model is fitted: the one covariate is a score whose accuracy is wanted, or
    there is none, and only means are wanted.
    """

    outcome: Variable
    covariates: list[Term]
    surrogates: list[Term]
    offsets: list[Variable]
    notes: list[str]
    grouping: Variable | None = None
    has_score: bool = False

    @property
    def is_censored(self) -> bool:
        return _is_call(self.outcome, "Surv")

    @property
    def label_columns(self) -> tuple[str, ...]:
        """The columns in which a gap makes a row unlabeled.

        A row whose event is known was reviewed. If it lacks its time, it is merely incomplete.
        """
        required = required_columns([self.outcome])
        if not self.is_censored:
            return required
        of_event = argument_columns(self.outcome, "event")
        return tuple(name for name in required if name in of_event) or required

    @cached_property
    def variables(self) -> list[Variable]:
        """Each variable of a term once, those of the risk model first."""
        return variables_of(self.covariates + self.surrogates)


def variables_of(terms: Iterable[Term]) -> list[Variable]:
    return list(dict.fromkeys(variable for term in terms for variable in term))


def columns_of(variables: Iterable[Variable]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def required_columns(variables: Iterable[Variable]) -> tuple[str, ...]:
    """The columns in which a gap makes a row incomplete."""
    names = (name for v in variables for name in v.columns if name not in v.usage.optional)
    return tuple(dict.fromkeys(names))


def argument_columns(outcome: Variable, argument: str) -> set[str]:
    """The columns of a call to `Surv` that its "time", "event" or "competing" uses."""
    call = ast.parse(outcome.code or "", mode="eval").body
    assert isinstance(call, ast.Call)
    arguments: dict[str | None, ast.expr] = dict(zip(("time", "event"), call.args, strict=False))
    arguments |= {keyword.arg: keyword.value for keyword in call.keywords}
    nodes = ast.walk(arguments[argument]) if argument in arguments else ()
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    return {column for i, column in enumerate(outcome.columns) if f"_x{i}" in names}


def term_label(term: Term) -> str:
    return ":".join(variable.label for variable in term)


def parse_formula(
    formula: str,
    columns: list[str],
    reserved: Sequence[str],
    scope: Mapping[str, Any],
    surrogates_are: Literal["needed", "optional", "ignored", "everything"],
) -> Formula:
    """Read a formula.

    Args:
        columns: The labeled frame's columns.
        reserved: The columns that keywords name, which `.` leaves out.
        scope: The caller's variables.
        surrogates_are: They are optional beside a given score. Ignored ones are still kept
            out of `.`. If they are everything after the `~`, several columns may be before it.
    """
    hint = backtick_hint(formula, columns) if isinstance(formula, str) else ""
    try:
        parsed = _parse(formula, columns, reserved, scope, surrogates_are)
        # Missing columns are otherwise reported later, when the formula's text is not at hand.
        used = columns_of([parsed.outcome, *parsed.variables, *parsed.offsets]) if hint else []
        for name in (name for name in used if name not in columns):
            raise missing_column(name, "labeled_df", [])
    except SASError as error:
        if not hint:
            raise
        raise SASError(f"{error} {hint}") from None
    return parsed


def _parse(
    formula: str,
    columns: list[str],
    reserved: Sequence[str],
    scope: Mapping[str, Any],
    surrogates_are: str,
) -> Formula:
    left, middle, right = split_formula(formula)
    if right is None and surrogates_are == "needed":
        raise SASError(
            "The formula has no '|', so it names no surrogates. Write \"y ~ x1 + x2 | s1 + s2\", "
            "or use fit_supervised for a fit on the labeled rows alone."
        )
    if right and right.has_dot and middle.has_dot:
        raise SASError("'.' can stand for the covariates or for the surrogates, not for both.")
    available = set(columns)
    bound: dict[VariableText, Variable] = {}

    def variable(text: VariableText) -> Variable:
        if text not in bound:
            bound[text] = bind(text, available, scope)
        return bound[text]

    def terms(side: Side, other: Side | None) -> list[Term]:
        dot: list[str] = []
        if side.has_dot:
            taken = {*columns_of(on_left), *reserved}
            taken.update(columns_of(map(variable, other.variables() if other else ())))
            taken.update(columns_of(filter(_is_offset, map(variable, side.variables()))))
            dot = [name for name in columns if name not in taken]
        # A misspelled removal, as in ". - surogate", would leave the column in.
        for name in columns_of(map(variable, side.variables(dot, added=False))):
            if name not in available:
                raise missing_column(name, "labeled_df", columns)
        return [tuple(map(variable, term)) for term in side.terms(dot)]

    on_left = [variable(text) for term in left.terms() for text in term]
    if not on_left or (len(on_left) > 1 and surrogates_are != "everything"):
        raise SASError("The formula must have one outcome to the left of '~'.")
    outcome, covariates = on_left[0], terms(middle, right)
    surrogates = terms(right, middle) if right and surrogates_are != "ignored" else []
    if surrogates_are == "everything":
        return _of_reviewed_columns(on_left, list(dict.fromkeys(covariates + surrogates)))
    if not surrogates and surrogates_are == "needed":
        raise SASError("The formula names no surrogates after '|'. Add one, or use fit_supervised.")
    notes = _left_out_of_dot(covariates, surrogates) if middle.has_dot else []
    notes += [
        f"{base}**2 adds nothing: in a formula a power makes interactions, and {base} has "
        f"none with itself. For its square write I({base}**2)."
        for base in dict.fromkeys(middle.idle_powers + (right.idle_powers if right else []))
    ]
    offsets = [term for term in covariates if len(term) == 1 and _is_offset(term[0])]
    covariates = [term for term in covariates if term not in offsets]
    if surrogates_are == "optional":
        # A score is not fitted, so it may be made from the surrogates, or be one of them.
        surrogates = [term for term in surrogates if term not in covariates]
    parsed = Formula(outcome, covariates, surrogates, [_inside(v) for (v,) in offsets], notes)
    _check_roles(parsed)
    if surrogates_are == "needed":
        _check_sides_apart(parsed)
    return parsed


def _of_reviewed_columns(reviewed: list[Variable], surrogates: list[Term]) -> Formula:
    """`Surv()` is the outcome, or else a constant is. The other columns are the covariates."""
    covariates = [variable for variable in reviewed if not _is_call(variable, "Surv")]
    follow_up = [variable for variable in reviewed if variable not in covariates]
    others = columns_of(follow_up + variables_of(surrogates))
    for name in set(columns_of(covariates)).intersection(others):
        raise SASError(f"{name!r} is reviewed, so it can be in the formula only once, before '~'.")
    first = reviewed[0].columns[:1]
    constant = Variable(first[0], first).then(lambda values: np.zeros(len(values)))
    outcome, *more = follow_up or [constant]
    terms: list[Term] = [(variable,) for variable in covariates + more]
    parsed = Formula(outcome, terms, surrogates, [], [], has_score=True)
    _check_roles(parsed)
    return parsed


def _is_offset(variable: Variable) -> bool:
    return _is_call(variable, "offset")


def _is_call(variable: Variable, function: str) -> bool:
    """Whether the whole variable is one call to this function of ours."""
    if variable.functions[:1] != (function,) or function in variable.own:
        return False
    call = ast.parse(variable.code or "", mode="eval").body
    return isinstance(call, ast.Call) and getattr(call.func, "id", "") == "_f0"


def _inside(offset: Variable) -> Variable:
    return replace(offset, functions=("I", *offset.functions[1:]))


def _left_out_of_dot(covariates: list[Term], surrogates: list[Term]) -> list[str]:
    """Note columns such as `age` in `. | s + s:age`, which may be meant as covariates."""
    alone = {columns[0] for term in surrogates if len(columns := columns_of(term)) == 1}
    settled = alone.union(columns_of(variables_of(covariates)))
    doubtful = [name for name in columns_of(variables_of(surrogates)) if name not in settled]
    if not doubtful:
        return []
    return [
        f"'.' leaves out {listing(doubtful)}, being used after the '|'. If one is a covariate, "
        f"name it too, as in '. + {quoted(doubtful[-1])}'."
    ]


def _check_roles(formula: Formula) -> None:
    for variable in [*formula.variables, formula.outcome]:
        if "offset" in variable.functions and "offset" not in variable.own:
            raise SASError(
                f"{variable.label} is out of place. An offset must be a term of its own, between "
                "'~' and '|'. It then applies to the imputation too."
            )
        in_place = variable is formula.outcome and formula.is_censored
        if "Surv" in variable.functions and "Surv" not in variable.own and not in_place:
            raise SASError(f"{variable.label} is out of place. Surv() is all of the left side.")


def check_outcome_apart(formula: Formula) -> None:
    """Refuse an outcome that is among its own predictors."""
    outcome = formula.outcome
    leaked = set(outcome.columns) & set(columns_of(formula.variables + formula.offsets))
    if formula.is_censored:
        # A death is often known for everyone, and is then a surrogate as good as any.
        in_risk_model = columns_of(variables_of(formula.covariates) + formula.offsets)
        leaked &= {
            *in_risk_model,
            *argument_columns(outcome, "time"),
            *argument_columns(outcome, "event"),
        }
    if not leaked:
        return
    message = f"The outcome {min(leaked)!r} is also among the predictors. Remove it there."
    truth = [name for name in outcome.columns if name not in leaked]
    if len(truth) == 1 and not formula.is_censored:
        pair = f"{quoted(truth[0])} ~ {quoted(min(leaked))}"
        message += f' For how often two columns agree, use sas.agreement("{pair}", …).'
    raise SASError(message)


def _check_sides_apart(formula: Formula) -> None:
    covariates = set(columns_of(variables_of(formula.covariates)))
    for term in formula.surrogates:
        if covariates.issuperset(columns_of(term)):
            raise SASError(
                f"{listing(map(repr, columns_of(term)))} is on both sides of '|'. A surrogate must "
                "stay out of the risk model, and the imputation already uses every covariate. "
                "To let a surrogate s vary with a covariate x, write s + s:x after '|'."
            )


def match_terms(wanted: Iterable[str], terms: Sequence[str], names: Sequence[str]) -> set[int]:
    """The design columns meant by term labels or column names."""
    exact, loose = defaultdict(set), defaultdict(set)
    for j, labels in enumerate(zip(terms, names, strict=True)):
        for label in labels:
            exact[label].add(j)
            loose[_key(label)].add(j)
    found: set[int] = set()
    for text in wanted:
        matches = exact.get(text) or loose.get(_key(text))
        if not matches:
            hint = suggestion(text, terms) or f" Its terms are {listing(dict.fromkeys(terms), 12)}."
            raise SASError(f"{text!r} is not a term of the model.{hint}")
        found |= matches
    return found


def _key(label: str) -> tuple[str, ...]:
    """A label without what formulaic does not count: spaces, quoting and order."""
    return tuple(sorted(label.replace(" ", "").replace("`", "").replace('"', "'").split(":")))
