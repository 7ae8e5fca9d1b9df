"""Turning a document of format version 1 into one of version 2.

Version 1 wrapped each object in a key that named its class. Its models keep the meaning
that they were fitted with: floats inside terms, formulaic's exp10, and their own rule for
the population interval.
"""

from typing import Any

import numpy as np

from .._formula.usage import read_usage
from .._sources.columns import what_levels_hold
from .codecs import Store

_COUNTS = ("events", "labeled", "unlabeled", "dropped", "folds", "repeats")


def migrate(document: dict[str, Any], store: Store) -> dict[str, Any]:
    old = _unwrap(document["record"])
    facts, estimate = old["facts"], old["estimate"]
    facts |= {name: facts.pop(f"n_{name}") for name in _COUNTS}
    facts |= {"weights": None, "cluster": None, "labeled_clusters": 0, "partly_labeled": False}
    facts["imputation_accuracy"] = facts.pop("accuracy")
    inference = estimate.pop("inference")
    if "splits" in inference:
        splits = [split | {"ridge": None} for split in inference["splits"]]
        estimate["debiased"] = {"penalized": {"splits": splits}}
    else:
        inference["with_baseline"] = store.put(np.zeros_like(store.get(inference["coef"])))
        estimate["debiased"] = {"exact": inference}
    if (population := estimate["population"]) is not None:
        population["version_1_curvature"] = float(population.pop("curvature"))
    estimate |= {"noise": None, "baseline": None, "scores": None}
    return {
        "facts": facts,
        "covariates": _encoding(old["encoding"]),
        "predictors": None,
        "no_imputer": "it was saved in format version 1, which left out the surrogates' terms",
        "surrogate_names": old["surrogate_names"],
        "scaling": old["scaling"],
        "estimate": estimate,
    }


def _encoding(old: dict[str, Any]) -> dict[str, Any]:
    variables = []
    seen: dict[str, list[Any]] = {name: [] for name in old["reader"]["types"]}
    for factor in old["factors"]:
        definition = factor["expression"]
        code, columns, own = definition["code"], definition["columns"], definition["own"]
        functions = [
            "version 1 exp10" if name == "exp10" and name not in own else name
            for name in definition["functions"]
        ]
        if code is None or (code.startswith("_f0(_x0") and functions[0] == "C" and code[7] != "."):
            seen[columns[0]] += factor["levels"] or ()
        else:
            usage = read_usage(code, tuple(columns), tuple(functions), frozenset(own))
            for name in usage.matched_to_text:
                seen[name] += [value for value in usage.constants if isinstance(value, str)]
        definition |= {"functions": functions, "floats": True}
        variables.append(
            {"definition": definition, "state": factor["state"], "levels": factor["levels"]}
        )
    types = {
        name: kind | {"holds": what_levels_hold(seen[name]), "common": seen[name]}
        for name, kind in old["reader"]["types"].items()
    }
    groups = [
        {
            "term": product["term"],
            "codings": [
                {"variable": part["factor"], "names": part["names"], "contrasts": part["coding"]}
                for part in product["parts"]
            ],
        }
        for product in old["products"]
    ]
    return {"columns": types, "variables": variables, "groups": groups, "offsets": []}


def _unwrap(value: Any) -> Any:
    """Plain JSON, in which an array is its number. A transform's state keeps its tags."""
    if isinstance(value, list):
        return list(map(_unwrap, value))
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in ("array", "tuple"):
        return _unwrap(content)
    if tag == "dict":
        return dict(_unwrap(content))
    return {key: item if key == "state" else _unwrap(item) for key, item in content.items()}
