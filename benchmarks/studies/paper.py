"""The paper's eight settings at full size, beside the paper's own figures."""

from collections import defaultdict
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special
from sklearn.metrics import roc_auc_score

import sas_glm as sas

from ..runner import Draws, Z, arguments, mean_with_error, publish, rms, run
from . import paper_figures as printed

Setting = tuple[str, str, str]

PAGE = Path(__file__).with_suffix(".md")
PATIENTS = 10
KINDS = {
    "low": slice(0, PATIENTS),
    "moderate": slice(PATIENTS, 2 * PATIENTS),
    "high": slice(2 * PATIENTS, 3 * PATIENTS),
    "sparse": slice(-3, -2),
    "intermediate": slice(-2, -1),
    "dense": slice(-1, None),
}


@cache
def held_out(setting: Setting) -> tuple[Any, Any, Any, Any]:
    """New patients as a frame and as a matrix, the kinds of x, and β₀."""
    data = sas.simulate(*setting, n_labeled=10_000, n_total=10_000, random_state=10**6)
    beta = data.beta.to_numpy()
    x = np.column_stack([np.ones(10_000), data.labeled[data.beta.index[1:]]])
    risk = special.expit(x @ beta)
    chosen = [x[np.argsort(abs(risk - level))[:PATIENTS]] for level in (0.2, 0.5, 0.7)]
    fixed = np.zeros((3, 501))
    fixed[:, 0], fixed[0, 1], fixed[1, 1:31], fixed[2, 1:] = 1, 1, 0.183, 0.045
    return data.labeled, x, np.vstack([*chosen, fixed]), beta


def measure(res: sas.SASResult, setting: Setting, debiased: Any = slice(None)) -> dict[str, Any]:
    test, x, kinds, beta = held_out(setting)
    found, penalized = res.t_test(kinds[debiased]), res.params_penalized.to_numpy()
    return {
        "auc": roc_auc_score(test["y"], x @ penalized),
        "plug_in": kinds @ (penalized - beta),
        "error": found.effect - kinds[debiased] @ beta,
        "se": found.sd,
    }


def draw_sas(setting: Setting, seed: int) -> dict[str, Any]:
    data = sas.simulate(*setting, random_state=seed)
    res = sas.fit(data.formula, data.labeled, data.unlabeled, random_state=seed)
    beta = held_out(setting)[3]
    covered = (abs(res.params - beta) < Z * res.bse).mean()
    return measure(res, setting) | {"coefficients": covered}


def draw_supervised(setting: Setting, seed: int) -> dict[str, Any]:
    data = sas.simulate(*setting, n_total=500, random_state=seed)
    res = sas.fit_supervised(data.formula, data.labeled, random_state=seed)
    # Each x costs a lasso in every fold, so a draw takes one of each kind.
    patient = seed % PATIENTS
    return measure(res, setting, [patient, PATIENTS + patient, 2 * PATIENTS + patient, -3, -2, -1])


def sas_draws(setting: Setting, count: int, only: str) -> Draws:
    return run(f"paper sas {' '.join(setting)}", partial(draw_sas, setting), count, only)


def supervised_draws(setting: Setting, count: int, only: str) -> Draws:
    # In Scenario I the surrogate's strength does not touch (X, Y).
    setting = (*setting[:2], "strong") if setting[0] == "I" else setting
    return run(f"paper labels {' '.join(setting)}", partial(draw_supervised, setting), count, only)


def beside(ours: float, theirs: float, digits: int = 2) -> str:
    return f"{ours:.{digits}f} ({theirs:.{digits}f})"


def span(values: Any, digits: int = 2) -> str:
    return f"{min(values):z.{digits}f} to {max(values):z.{digits}f}"


def spans(pairs: Any, digits: int = 2) -> str:
    """The range of our figures over the settings, and then that of the paper's."""
    ours, theirs = np.transpose(pairs)
    return f"{span(ours, digits)} ({span(theirs, digits)})"


def spread(errors: Any) -> float:
    return float(errors.std(axis=0, ddof=1).mean())


def labels_only(count: int, only: str) -> None:
    rows = []
    for setting in printed.AUC:
        is_repeat = setting[0] == "I" and setting[2] == "moderate"
        if not is_repeat and (alone := supervised_draws(setting, count, only)):
            covered = np.mean(abs(alone["error"]) < Z * alone["se"], axis=0)
            theirs = (figures[-1] for figures in printed.INFERENCE[setting])
            label = ", ".join(setting[: 2 if setting[0] == "I" else 3])
            rows.append([label, len(alone["se"]), *map(beside, covered, theirs)])
    publish(PAGE, "paper labels", ["Setting", "Draws", *KINDS], rows)


def auc_row(setting: Setting, ours: Draws, alone: Draws) -> list[Any]:
    test, x, _, beta = held_out(setting)
    oracle, lasso, paper = printed.AUC[setting]
    return [
        ", ".join(setting),
        len(ours["auc"]),
        beside(roc_auc_score(test["y"], x @ beta), oracle, 3),
        f"{mean_with_error(alone['auc'])} ({lasso:.3f})",
        f"{mean_with_error(ours['auc'])} ({paper:.3f})",
        mean_with_error(ours["coefficients"]),
    ]


def first_cells(setting: Setting, kind: str) -> list[str]:
    """The cells that name a row of a long table, which names each setting only once."""
    return [", ".join(setting) if kind == next(iter(KINDS)) else "", kind]


def estimation(draws: dict[Setting, tuple[Draws, Draws]]) -> None:
    """The penalised estimate's errors in each setting, and their ranges over the settings."""
    rows, by_kind = [], defaultdict(list)
    for setting, (ours, alone) in draws.items():
        for (kind, columns), theirs in zip(KINDS.items(), printed.ESTIMATION[setting], strict=True):
            errors, others = ours["plug_in"][:, columns], alone["plug_in"][:, columns]
            found = (errors.mean(), spread(errors), rms(errors), rms(others))
            pairs = list(zip(found, theirs, strict=True))
            rows.append([*first_cells(setting, kind), *(beside(*pair) for pair in pairs)])
            by_kind[kind].append(pairs)
    header = ["Setting", "x", "Bias", "ESE", "rMSE", "Labels-only rMSE"]
    publish(PAGE, "paper estimation by setting", header, rows)

    ranges = []
    for kind, settings in by_kind.items():
        bias, _, rmse, lasso_rmse = zip(*settings, strict=True)
        ranges.append([kind, spans(bias), spans(rmse), spans(lasso_rmse)])
    publish(PAGE, "paper estimation", ["x", "Bias", "rMSE", "Labels-only rMSE"], ranges)


def inference(draws: dict[Setting, tuple[Draws, Draws]]) -> None:
    """The debiased estimate's errors and coverage in each setting, and their ranges."""
    rows, by_kind = [], defaultdict(list)
    for setting, (ours, _) in draws.items():
        for (kind, columns), theirs in zip(KINDS.items(), printed.INFERENCE[setting], strict=True):
            errors, se = ours["error"][:, columns], ours["se"][:, columns]
            covered = abs(errors) < Z * se
            found = (errors.mean(), spread(errors), se.mean(), covered.mean())
            bias, ese, ase, coverage = zip(found, theirs[:4], strict=True)
            ratio = ase[0] / ase[1]
            cells = [beside(*bias), beside(*ese), beside(*ase), f"{ratio:.2f}"]
            cells.append(f"{mean_with_error(covered)} ({coverage[1]:.3f})")
            rows.append([*first_cells(setting, kind), *cells])
            by_kind[kind].append((bias, ese, ratio, coverage))
    header = ["Setting", "x", "Bias", "ESE", "ASE", "ASE ratio", "Coverage"]
    publish(PAGE, "paper inference by setting", header, rows)

    ranges = []
    for kind, settings in by_kind.items():
        biases, spreads, ratios, coverages = zip(*settings, strict=True)
        ranges.append([kind, spans(biases), spans(spreads), span(ratios), spans(coverages, 3)])
    publish(PAGE, "paper inference", ["x", "Bias", "ESE", "ASE ratio", "Coverage"], ranges)


def main() -> None:
    args = arguments(__doc__, draws=200).parse_args()
    labels_only(args.draws, args.only)
    draws = {}
    for setting in printed.AUC:
        ours = sas_draws(setting, args.draws, args.only)
        alone = supervised_draws(setting, args.draws, args.only)
        if ours and alone:
            draws[setting] = ours, alone
    models = ["Oracle AUC", "Labels-only AUC", "SAS AUC"]
    auc = [auc_row(setting, *both) for setting, both in draws.items()]
    publish(PAGE, "paper auc", ["Setting", "Draws", *models, "Coverage of coefficients"], auc)
    estimation(draws)
    inference(draws)


if __name__ == "__main__":
    main()
