"""Coverage of `evaluate` and of the standardised risks, and what the surrogates add to the AUC.

Each truth is that of the whole table: for a model's accuracy, that of the very β̂ that the
draw gave.
"""

import json
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special
from sklearn.metrics import roc_auc_score

import sas_glm as sas
from sas_glm._estimator.summaries import MeanAndAccuracy

from .. import populations
from ..populations import Population
from ..runner import arguments, cases, own_table_arguments, publish, ratio_with_error, run

PAGE = Path(__file__).with_suffix(".md")
DEFAULTS = {"Bundled diabetes": populations.diabetes}
THRESHOLD = 0.2
MEASURES = ["Prevalence", "AUC", "Sensitivity", "PPV", *(f"Fifth {i}" for i in range(1, 6))]


def truths(y: Any, risk: Any) -> list[float]:
    fifth, flagged = np.argsort(np.argsort(risk)) * 5 // len(y), risk >= THRESHOLD
    rates = np.bincount(fifth, y) / np.bincount(fifth)
    return [y.mean(), roc_auc_score(y, risk), flagged[y == 1].mean(), y[flagged].mean(), *rates]


def estimates(found: sas.Evaluation) -> pd.DataFrame:
    rule = found.at_thresholds(THRESHOLD).loc[THRESHOLD].loc[["sensitivity", "ppv"]]
    return pd.concat([found.metrics[:2], rule, found.calibration().reindex(range(1, 6))])


def covers(table: pd.DataFrame, truth: Any) -> Any:
    return (table["ci_lower"].to_numpy() <= truth) & (truth <= table["ci_upper"].to_numpy())


def draw(
    population: Population, cohort: Any, truth: Any, contrast: Any, seed: int
) -> dict[str, Any]:
    labeled, unlabeled = population.draw(seed)
    y, x = population.rows[population.outcome].to_numpy(), population.x
    with mock.patch.object(MeanAndAccuracy, "of", wraps=MeanAndAccuracy.of) as spy:
        res = population.fit(seed)
    held_out = spy.call_args.args[3].fitted  # Each from the fit without its fold.
    risk = special.expit(x.to_numpy() @ res.params_penalized[x.columns].fillna(0).to_numpy())
    own, table = truths(y, risk), estimates(res.evaluate())
    averages = [res.avg_predictions(cohort), res.avg_comparisons(cohort, contrast[0], contrast[1:])]

    # A given score: the GLM on the whole table, which no draw's labels have any hand in.
    given = pd.Series(special.expit(x.to_numpy() @ population.beta.to_numpy()))
    formula = f"{population.outcome} ~ score | {population.formula.partition('|')[2]}"
    frames = [f.copy().assign(score=given[f.index].to_numpy()) for f in (labeled, unlabeled)]
    return {
        "model": covers(table, own),
        "given": covers(estimates(sas.evaluate(formula, *frames, random_state=seed)), truth[0]),
        "averages": covers(pd.concat(averages), truth[1]),
        "error": table["estimate"].iloc[1] - own[1],
        "labels alone": roc_auc_score(labeled[population.outcome], held_out) - own[1],
    }


def true_values(population: Population, cohort: pd.DataFrame, contrast: Any) -> Any:
    def mean_risk(rows: pd.DataFrame) -> float:
        x = population.design.model_spec.get_model_matrix(rows).to_numpy(dtype=float)
        return float(special.expit(x @ population.beta.to_numpy()).mean())

    before, after = (mean_risk(cohort.assign(**{contrast[0]: value})) for value in contrast[1:])
    risk = special.expit(population.x.to_numpy() @ population.beta.to_numpy())
    y = population.rows[population.outcome].to_numpy()
    return truths(y, risk), [mean_risk(cohort), after - before]


def main() -> None:
    parser = own_table_arguments(arguments(__doc__, draws=200))
    default = '["sex", "female", "male"]'
    parser.add_argument("--contrast", default=default, help="a column and two values, as JSON")
    args = parser.parse_args()
    coverage, others, contrast = [], [], json.loads(args.contrast)
    for name, case in cases(args, DEFAULTS).items():
        population = case()
        cohort = population.patients(4000)[0]
        truth = true_values(population, cohort, contrast)
        draws = run(
            f"accuracy {name}", partial(draw, population, cohort, truth, contrast), args.draws
        )
        for label, key in (("the model", "model"), ("a given score", "given")):
            shares = draws[key].mean(axis=0)
            coverage.append([name, label, *shares[:5], shares[5:].min()])
        errors = draws["error"] ** 2, draws["labels alone"] ** 2
        sizes = [np.sqrt(np.mean(squares)) for squares in errors]
        ratio = ratio_with_error(*errors)
        others.append([name, len(errors[0]), *draws["averages"].mean(axis=0), *sizes, ratio])
    header = ["Population", "Score", *MEASURES[:4], "Lowest fifth", "Worst other fifth"]
    publish(PAGE, "accuracy", header, coverage, keys=2)
    header = ["Population", "Draws", "Mean risk", "Risk difference", "AUC's error"]
    header += ["From labels alone", "Ratio of squares"]
    publish(PAGE, "averages", header, others, keys=1)


if __name__ == "__main__":
    main()
