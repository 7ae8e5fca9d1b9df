"""The suite's own tables: nothing public may be missing from them."""

import inspect
import sys
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path

import sas_glm as sas

from . import test_agreement, test_any_analysis
from .changes import APART, CHANGES, FACTORS
from .options import OPTIONS
from .outputs import OUTPUTS
from .study import make_study, switched_on
from .test_changes import CASES

NO_NUMBERS = {"datasets", "simulate", "Simulation", "SASError", "SASWarning"}
"""These take no options of a fit."""

ASKED = """self formula labeled_df unlabeled_df new_df results named path r_matrix at by comparison
interval n_labeled n_labels n_splits terms thresholds values variable adjust alpha n_groups n_bins
step cohort_df n_patients functions fits versus source function times"""
"""What is analysed, and what `outputs.py` or `test_agreement.py` asks of it."""

SHOWN = """ax combine_terms exponentiate extra_constraints max_rows scalar skip_single sort
standardize supervised use_f use_t width digits labels"""
"""These choose how a number is shown, and each is tested with its own output."""


def public_functions():
    """The functions, methods and properties of all that the package exports, by name."""
    found = {}
    for name in set(sas.__all__) - NO_NUMBERS:
        if inspect.isclass(exported := getattr(sas, name)):
            members = (item for kind in exported.__mro__[:-1] for item in vars(kind).items())
            found |= {f"{name}.{k}": getattr(v, "fget", v) for k, v in members if k[0] != "_"}
        else:
            found[name] = exported
    return found


@contextmanager
def calls_from_this_folder():
    """Collect the code that the suite calls itself. What the package then calls does not count."""
    called, folder, before = set(), str(Path(__file__).parent), sys.getprofile()

    def note(frame, event, _):
        if event == "call" and frame.f_back.f_code.co_filename.startswith(folder):
            called.add(frame.f_code)

    sys.setprofile(note)
    try:
        yield called
    finally:
        sys.setprofile(before)


def test_the_suite_calls_every_public_method(tmp_path):
    first_levels = {name: next(iter(levels)) for name, levels in OPTIONS.items()}
    nothing_refused = first_levels | {"penalties": "tuned", "subgroups": "subgroups"}
    _, study = CHANGES["loaded"].apply(make_study(nothing_refused), tmp_path)
    with switched_on(study), calls_from_this_folder() as called:
        for output in OUTPUTS.values():
            output.compute(study)
        for name, test in vars(test_agreement).items():
            if name.startswith("test_"):
                test((study, study.fit))
        followed = make_study(first_levels | {"follow-up": "censored"})
        test_any_analysis.curves(followed)
        test_any_analysis.own_analysis(followed)
    assert not [name for name, found in public_functions().items() if found.__code__ not in called]


def test_every_public_keyword_has_an_entry():
    known = {*ASKED.split(), *SHOWN.split()}
    known.add("cache")  # It is among the changes, as it must change nothing.
    known |= {"n_replicates", "n_jobs"}  # They are `estimate`'s own, and are tested with it.
    known.update(*(keywords for levels in OPTIONS.values() for keywords in levels.values()))
    for name, function in public_functions().items():
        assert not inspect.signature(function).parameters.keys() - known, name


def test_every_two_levels_meet():
    met = {frozenset(pair) for case in CASES for pair in combinations(case.values(), 2)}
    for first, second in combinations(FACTORS.values(), 2):
        for pair in (frozenset((one, other)) for one in first for other in second):
            assert (pair in met) != (pair in APART), pair
