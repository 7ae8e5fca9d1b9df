"""The families that `family=` accepts, and how a name or a statsmodels object finds one."""

from typing import Any

from .._base.arguments import one_of
from .._base.errors import SASError
from .._base.imports import lazy_import
from .cloglog import CLogLog
from .cox import Cox
from .family import Family
from .gaussian import Gaussian
from .logit import Logit
from .poisson import Poisson
from .probit import Probit

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Logit(), Probit(), CLogLog(), Gaussian(), Poisson(), Cox())
}
MULTINOMIAL = "multinomial"
"""Only `mean` takes it, and treats each class as a binary outcome."""


def no_multinomial(outcome: str = "cause", level: object = "cancer") -> str:
    """What to do with three or more classes, with the `outcome` as a formula spells it."""
    return (
        "There is no multinomial regression. For each class's share, use "
        f'sas.mean("C({outcome}) ~ 1 | …") with no family. For how well a code or a model gives '
        "the class, use sas.agreement. To model one class against the rest, start the formula "
        f"with I({outcome} == {level!r}) ~. sas.estimate can run a multinomial model of your own."
    )


def find_family(given: Any) -> Family:
    """The family that the keyword asks for."""
    if isinstance(given, str):
        if given.casefold() in (MULTINOMIAL, "mnlogit", "multiclass", "categorical"):
            raise SASError(f"family cannot be {given!r}. {no_multinomial()}")
        for meant in (f.name for f in FAMILIES.values() if given.casefold() in f.other_names):
            raise SASError(
                f"family must be one of {list(FAMILIES)}, not {given!r}. Write {meant!r}."
            )
    elif isinstance(given, lazy_import("statsmodels.genmod.families").Family):
        return _from_statsmodels(given)
    return FAMILIES[one_of("family", given, list(FAMILIES), also="a statsmodels family object")]


def name_of_model(model: Any) -> str:
    """The name of the family that a statsmodels model fits: ours if we have it, or else theirs."""
    if hasattr(model, "family"):
        names = _statsmodels_names(model.family)
        return next((f.name for f in FAMILIES.values() if f.statsmodels == names), " ".join(names))
    kind = type(model).__name__
    return next((f.name for f in FAMILIES.values() if kind in f.statsmodels_models), kind)


def _from_statsmodels(given: Any) -> Family:
    names = _statsmodels_names(given)
    for family in FAMILIES.values():
        if family.statsmodels == names:
            return family
    choices = ", ".join(" with ".join(f.statsmodels) for f in FAMILIES.values() if f.statsmodels)
    raise SASError(
        f"family {names[0]} with the {names[1]} link is not supported. The choices are {choices}."
    )


def _statsmodels_names(family: Any) -> tuple[str, str]:
    return type(family).__name__, type(family.link).__name__
