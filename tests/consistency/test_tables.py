"""The suite's own tables: nothing public may be missing from them."""

import inspect
from itertools import combinations

import sas_glm as sas

from . import test_agreement
from .changes import APART, FACTORS
from .options import OPTIONS
from .outputs import OUTPUTS
from .study import make_study
from .test_changes import CASES

NO_NUMBERS = {"datasets", "simulate", "load", "SASError", "SASWarning"}
"""`load` is a change, and the others take no options of a fit."""

ASKED = """self formula labeled_df unlabeled_df new_df results named path r_matrix at by comparison
interval n_labeled n_labels n_splits terms thresholds values variable adjust alpha n_groups n_bins
step cohort_df n_patients"""
"""What is analysed, and what `outputs.py` or `test_agreement.py` asks of it."""

SHOWN = """ax combine_terms exponentiate extra_constraints max_rows scalar skip_single sort
standardize supervised use_f use_t width"""
"""These choose how a number is shown, and each is tested with its own output."""


def public_members():
    study = make_study({name: next(iter(levels)) for name, levels in OPTIONS.items()})
    validation = study.call(sas.cross_validate, study.formula(), n_splits=3, n_repeats=1)
    returned = [
        study.fit.get_prediction(study.new),
        validation,
        sas.plan_study("guess ~ a", study.rows),
    ]
    members = {name: getattr(sas, name) for name in set(sas.__all__) - NO_NUMBERS}
    for kind in [*filter(inspect.isclass, members.values()), *map(type, returned)]:
        members.pop(kind.__name__, None)
        members |= {f"{kind.__name__}.{k}": v for k, v in vars(kind).items() if k[0] != "_"}
    return members


def test_every_public_method_has_an_entry():
    covered = {name for output in OUTPUTS.values() for name in output.covers}
    for kind, names in test_agreement.COVERS.items():
        covered |= {f"{kind}.{name}" for name in names.split()}
    assert covered == public_members().keys()


def test_every_public_keyword_has_an_entry():
    known = {*ASKED.split(), *SHOWN.split()}
    known.add("cache")  # It is among the changes, as it must change nothing.
    known.update(*(keywords for levels in OPTIONS.values() for keywords in levels.values()))
    for name, member in public_members().items():
        if inspect.isfunction(member):
            assert not inspect.signature(member).parameters.keys() - known, name


def test_every_two_levels_meet():
    met = {frozenset(pair) for case in CASES for pair in combinations(case.values(), 2)}
    for first, second in combinations(FACTORS.values(), 2):
        for pair in (frozenset((one, other)) for one in first for other in second):
            assert (pair in met) != (pair in APART), pair
