"""Expanding a formula gives formulaic's terms, and stops if there are too many."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import sas_glm as sas
from sas_glm._design import limits
from sas_glm._formula.formulaic import split_formula

NAMES = [f"x{i}" for i in range(40)]


def terms_of(text):
    return [[v.label for v in term] for term in split_formula(f"y ~ {text}")[1].terms()]


def combined(parts):
    operators = st.sampled_from(["+", "+", "-", "*", ":", "/", "%in%"])
    return st.one_of(
        st.builds("({} {} {})".format, parts, operators, parts),
        st.builds("{} {} {}".format, parts, operators, parts),
        st.builds("({})**{}".format, parts, st.integers(1, 3)),
    )


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.recursive(st.sampled_from("abcde"), combined, max_leaves=8))
def test_the_terms_and_their_order_are_formulaics(text):
    try:
        theirs = formulaic.Formula(f"({text}) - 1")
    except TypeError:  # It nests in an empty sum, such as (a - a).
        assume(False)
    assert terms_of(f"({text})") == [[factor.expr for factor in term.factors] for term in theirs]


def test_a_high_power_of_few_columns_is_all_their_interactions():
    assert len(terms_of(f"({' + '.join(NAMES[:10])})**1000000000")) == 2**10 - 1


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (" * ".join(NAMES[:25]), "over 100,000 terms"),
        (f"({' + '.join(NAMES)})**8", "over 100,000 terms"),
        (".**8", "over 100,000 terms"),
        (f"{' * '.join(NAMES[:16])} + {' * '.join(NAMES[16:32])}", "over 100,000 terms"),
        (":".join(f"C({name})" for name in NAMES[:25]), "at least 33,554,432 columns"),
        (" * ".join(f"C({name})" for name in NAMES[:15]), "at least 32,768 columns"),
        (f"({' + '.join(NAMES[:16])})**16", "or repeats as many"),
        (":".join(f"C({name})" for name in NAMES[:9]), "crosses 9 factors"),
        *(
            (term, "over 10,000 numbers or characters for each row")
            for term in ("bs(x1, df=9000)", "bs(x1, degree=900)", "cc(x1, 3000)", "poly(x1, 9000)")
        ),
    ],
    ids=lambda text: text[:24],
)
def test_a_formula_that_no_fit_could_hold_is_refused(monkeypatch, covariates, message):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2e10)
    values = np.random.default_rng(0).integers(2, size=(400, 42))
    rows = pd.DataFrame(values, columns=["y", "s", *NAMES])
    with pytest.raises(sas.SASError, match=message):
        sas.fit(f"y ~ {covariates} | s", rows[:100], rows[100:].drop(columns="y"))
