"""The options, their levels, and a short list of cases in which every two levels meet."""

from itertools import combinations

from sklearn.linear_model import LinearRegression

FIXED = {"lambda_imputation": 0.01, "lambda_risk": 0.002}

# Each level is the keywords that it passes. `study.py` makes the data that they need.
OPTIONS = {
    "family": {
        "binomial": {"family": "binomial"},
        "probit": {"family": "probit"},
        "cloglog": {"family": "cloglog"},
        "gaussian": {"family": "gaussian"},
        "poisson": {"family": "poisson"},
    },
    "follow-up": {
        "complete": {},
        "censored": {"horizon": 5},
        "by-site": {"horizon": 5, "censoring_strata": "site"},
    },
    "imputer": {
        "lasso": {"imputer": "lasso"},
        "guided": {"imputer": "guided"},
        "relaxed": {"imputer": "relaxed"},
        "learner": {"imputer": LinearRegression(), "lambda_imputation": "cv"},
    },
    "review": {
        "simple": {},
        "stratified": {"label_prob": "chance"},
        "unread": {"label_prob": "chance"},
    },
    "reviewed": {
        "outcome": {},
        "outcome+number": {"reviewed": ["y", "b"]},
        "exposure": {"reviewed": ["flag"]},
    },
    "weights": {"unweighted": {}, "weighted": {"weights": "weight"}},
    "cluster": {
        "rows": {},
        "patients": {"cluster": "patient"},
        "visits": {"cluster": "patient"},
    },
    "offset": {"plain": {}, "offset": {}},
    "folds": {
        "random": {"n_folds": 3, "random_state": 1},
        "given": {"folds": "fold"},
        "repeats": {"n_folds": 3, "n_repeats": 2},
    },
    "penalties": {"fixed": FIXED, "tuned": {}},
    "direction": {"exact": {}, "sparse": {"lambda_direction": 0.03}, "completed": {}},
    "cov_type": {
        "calibrated": {},
        "cautious": {"cov_type": "cautious"},
        "paper": {"cov_type": "paper"},
    },
    "unpenalized": {"shrunk": {}, "spared": {"unpenalized": ["b"]}},
    "frames": {"two": {"missing": "raise", "progress": False}, "one": {}},
    "subgroups": {"overall": {}, "subgroups": {"evaluate_by": ["sex", "site"]}},
    "order": {"shuffled": {}, "sorted": {}, "periodic": {}},
}
CENSORED = {"censored", "by-site"}
REFUSED = {
    frozenset((one, other)) for one in (*CENSORED, "cautious") for other in ("gaussian", "poisson")
}
COMPLETED = {"outcome+number", "exposure"}
REFUSED |= {frozenset((one, other)) for one in COMPLETED for other in ("learner", "sparse")}
REFUSED |= {frozenset(("exposure", "cautious"))}
"""`test_refusals.py` has these."""
IMPOSSIBLE = REFUSED | {frozenset(("unread", "one"))}
IMPOSSIBLE |= {frozenset((one, "completed")) for one in COMPLETED}
"""A single table cannot say which charts were drawn and not read, and reviewed covariates never
have too few rows for the exact direction."""


def pairwise(factors, apart=IMPOSSIBLE):
    """Cases, each a level of every factor, in which all pairs of levels meet but those `apart`.

    Each case starts from a pair that has not met, and takes the levels that add most.
    """
    factor_of = {level: name for name, levels in factors.items() for level in levels}
    unmet = [
        pair
        for pair in map(frozenset, combinations(factor_of, 2))
        if len({factor_of[level] for level in pair}) == 2 and pair not in apart
    ]
    cases = []
    while unmet:
        chosen, waiting = sorted(unmet[0]), set(unmet)
        for name, levels in factors.items():
            if name in map(factor_of.get, chosen):
                continue
            pairs = {level: {frozenset((level, other)) for other in chosen} for level in levels}
            allowed = [level for level in levels if not pairs[level] & apart]
            # Rotating breaks ties differently in each case.
            turn = len(cases) % len(allowed)
            allowed = allowed[turn:] + allowed[:turn]
            chosen.append(max(allowed, key=lambda level, pairs=pairs: len(pairs[level] & waiting)))
        cases.append({name: next(v for v in chosen if factor_of[v] == name) for name in factors})
        unmet = [pair for pair in unmet if not pair <= set(chosen)]
    return cases


def case_id(case):
    return "-".join(case.values())
