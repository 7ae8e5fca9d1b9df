"""Opening the files of earlier releases: a document is brought up one version at a time.

Versions 4 and 6 only added keys that may be left out, so they need no step.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._estimator.direction import solve_direction, unit_rows
from .._estimator.inference import Split
from .._estimator.population import Population
from .._families.family import Family
from .._families.registry import FAMILIES
from .._formula.usage import read_usage
from .._sources.columns import what_levels_hold
from .codecs import COUNT, SIZE, Store

_COUNTS = ("events", "labeled", "unlabeled", "dropped", "folds", "repeats")
_LOWER_PENALTIES, _TOLERANCE = 0.8 ** np.arange(1, 16), 1e-3


def current_model(document: dict[str, Any], version: int, store: Store) -> Any:
    model = _to_version_2(document, store) if version == 1 else document["model"]
    model = _to_version_3(model) if version <= 2 else model
    return _to_version_5(model, store) if version <= 4 else model


def _to_version_2(document: dict[str, Any], store: Store) -> dict[str, Any]:
    """Version 1 wrapped each object in a key that named its class.

    Its models keep the meaning that they were fitted with: floats inside terms, formulaic's exp10,
    and their own rule for the population interval.
    """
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


def _to_version_3(model: dict[str, Any]) -> dict[str, Any]:
    """`lacks` names each new key that would have changed an answer, which then gets a warning."""
    study, estimate = model["facts"], model["estimate"]
    has_offset, is_rate = model["covariates"]["offsets"], FAMILIES[study["family"]].multiplicative
    matters = {
        "as_reviewed": study["label_prob"] is not None and study["unlabeled"],
        "usual_offset": has_offset and is_rate and estimate["population"] is not None,
        "beyond_offset": has_offset and estimate["scores"] is not None,
    }
    return model | {
        # Right for a plain column. For an expression, select_labels will ask for two frames.
        "facts": study | {"outcome_columns": [study["outcome"]]},
        "lacks": [name for name, wanted in matters.items() if wanted],
    }


def _to_version_5(model: dict[str, Any], store: Store) -> dict[str, Any]:
    """It keeps the floor for a missed case in one form, and names a population interval's rule."""
    estimate, binary = model["estimate"], FAMILIES[model["facts"]["family"]].binary
    for sums in filter(None, [estimate["scores"], *estimate.get("subgroups", [])]):
        on_every_row = SIZE.read(sums.pop("one_error", 0), store)
        if binary and sums.get("unseen") is None:
            weight = store.get(COUNT.read(sums["weight"], store))
            sums["unseen"] = store.put(np.outer([on_every_row, 0, 0], weight))
    if "version_1_curvature" in ((population := estimate["population"]) or ()):
        if (curvature := population.pop("version_1_curvature")) is None:
            estimate["population"] = {"stabilised": population}
        else:
            estimate["population"] = {"version_1": population | {"curvature": curvature}}
    return model


# The two rules by which a model of version 1 answers differently from a later one.


@dataclass(frozen=True, kw_only=True)
class LinkPopulation(Population):
    """Its `error` and `typical` are on the link's scale. `curvature` is |g″/g′|."""

    curvature: float

    def interval(
        self, family: Family, linear: Array, offset: Array, debiased: Array, critical: float
    ) -> tuple[Array, Array, Array]:
        squared = self.squared_error * (1 + (2.5 * self.curvature) ** 2 * self.squared_error)
        se = np.sqrt(squared * (1 + debiased / self.typical) / 2)
        return se, family.mean(linear - critical * se), family.mean(linear + critical * se)


class _LoweredSplit(Split):
    def penalties(self, x: Array) -> Array:
        """The tuned penalty, lowered for each row of `x` for as long as its direction stays short.

        Short is Σ Hⱼⱼuⱼ² ≤ Σ xⱼ²/Hⱼⱼ, the length of the exact direction if the columns were
        uncorrelated.
        """
        root, penalties = self.roots[0], super().penalties(x)
        curvature = np.einsum("ij,ij->j", root, root)
        for i, unit, _ in unit_rows(x):
            longest = np.sum(unit**2 / np.maximum(curvature, 1e-12 * curvature[0]))
            penalties[i], u = min(self.penalty, np.abs(unit).max() / 2), np.zeros_like(unit)
            for value in penalties[i] * _LOWER_PENALTIES:
                u, bounded = solve_direction(root, unit, value, u, _TOLERANCE)
                if not bounded or curvature @ u**2 > longest:
                    break
                penalties[i] = value
        return penalties


def split(**fields: Any) -> Split:
    """Only version 1 tuned a penalty and then had no ridge to complete the direction with."""
    return (_LoweredSplit if fields["adapt"] and fields["ridge"] is None else Split)(**fields)
