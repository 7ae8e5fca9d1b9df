"""The document of format version 6.

The keys below are the format. If a field is renamed, keep its key and give the field's
new name beside it. To add or change a key, raise `VERSION` and migrate older documents.
"""

import numpy as np

from .._design.columns.encoding import Coding, ColumnGroup, Encoding, LearnedVariable
from .._design.columns.linear_predictor import LinearPredictor
from .._design.columns.scaling import Scaling
from .._design.completions.completion import Completion, Imputer, Likelihood
from .._design.completions.fitting import ReviewedColumn
from .._design.completions.scales import Scale
from .._design.study.outcome.reading import KnownOutcome
from .._estimator.completed.endings import BaselineHazard
from .._estimator.inference import Exact, MeanOutcome, Penalized
from .._estimator.population import Population
from .._estimator.steps import Estimate
from .._estimator.summaries import PlanningInputs
from .._families.registry import FAMILIES
from .._formula.variable import Variable
from .._inference.variance import CALIBRATED, COV_TYPES
from .._lasso.labeled_rows import Tuning
from .._measures.bins import ScoreSums
from .._model.record import Censoring, Record, StudyDetails
from .._sources.columns import ColumnType
from .._sources.reader import Reader
from .codecs import (
    COUNT,
    FLAG,
    LEVEL,
    NUMBER,
    PLAIN,
    SIZE,
    TEXT,
    Codec,
    array,
    by_name,
    choice,
    either,
    fields,
    optional,
    scalar,
    sequence,
)
from .migrating import LinkPopulation, split

FORMAT, VERSION = "sas_glm", 6

_VECTOR, _MATRIX = array(1), array(2)
_NAMES, _LEVELS = sequence(TEXT, tuple), sequence(LEVEL, tuple)
_OWN = Codec(
    lambda own, _: list(own), lambda names, store: store.functions([*_NAMES.read(names, store)])
)

_FAMILY_NAME = scalar("a known family", str, holds=FAMILIES.__contains__)
_FAMILY = Codec(lambda family, _: family.name, lambda *name: FAMILIES[_FAMILY_NAME.read(*name)])
_REVIEWED = fields(ReviewedColumn, {"name": TEXT, "levels": _LEVELS, "accuracy": NUMBER})
_CENSORING = fields(
    Censoring,
    {
        "horizon": optional(SIZE),
        "strata": optional(TEXT),
        "competing": ("n_competing", COUNT),
        "censored": ("n_censored", COUNT),
    },
)
_STUDY = fields(
    StudyDetails,
    {
        "formula": TEXT,
        "outcome": TEXT,
        "outcome_columns": _NAMES,
        "reviewed": sequence(_REVIEWED, tuple),
        "outcome_known": FLAG,
        "family": _FAMILY_NAME,
        "event": optional(TEXT),
        "events": ("n_events", optional(COUNT)),
        "censoring": optional(_CENSORING),
        "labeled": ("n_labeled", COUNT),
        "unlabeled": ("n_unlabeled", COUNT),
        "unread": ("n_unread", COUNT),
        "dropped": ("n_dropped", COUNT),
        "folds": ("n_folds", COUNT),
        "repeats": ("n_repeats", COUNT),
        "cov_type": choice(*COV_TYPES),
        "imputer": optional(TEXT),
        "label_prob": optional(TEXT),
        "weights": optional(TEXT),
        "cluster": optional(TEXT),
        "labeled_clusters": ("n_labeled_clusters", COUNT),
        "partly_labeled": FLAG,
        "thin_columns": _NAMES,
        "imputation_accuracy": ("accuracy", scalar("a number", int, float)),
        "passes": COUNT,
        "solver": choice("glmnet", "numpy"),
        "notes": sequence(TEXT),
    },
    censoring=None,
    reviewed=[],
    outcome_known=False,
    unread=0,
    thin_columns=[],
    solver="glmnet",
)
_COLUMN = fields(
    ColumnType,
    {
        "kind": choice("number", "integer", "boolean", "text", "category"),
        "order": optional(_LEVELS),
        "holds": optional(choice("text", "digits", "numbers", "booleans")),
        "common": _LEVELS,
    },
)
_CODE = fields(
    Variable,
    {
        "label": TEXT,
        "columns": _NAMES,
        "code": optional(TEXT),
        "functions": _NAMES,
        "own": _OWN,
        "floats": FLAG,
    },
)
_VARIABLE = fields(
    LearnedVariable,
    {"definition": ("variable", _CODE), "state": PLAIN, "levels": optional(_LEVELS)},
)
_CODING = fields(
    Coding, {"variable": COUNT, "names": sequence(TEXT), "contrasts": optional(_MATRIX)}
)
ENCODING = fields(
    Encoding,
    {
        "columns": ("types", by_name(_COLUMN)),
        "variables": sequence(_VARIABLE),
        "groups": sequence(fields(ColumnGroup, {"term": TEXT, "codings": sequence(_CODING)})),
        "offsets": sequence(_VARIABLE),
    },
)
_SCALING = fields(
    Scaling,
    {
        "center": _VECTOR,
        "scale": _VECTOR,
        "keep": array(1, "b"),
        "aliases": _MATRIX,
        "shift": NUMBER,
    },
)
_EXACT = fields(
    Exact,
    {
        "coef": _VECTOR,
        "covariance": _MATRIX,
        "labeled_only": _MATRIX,
        "null": _MATRIX,
        "with_baseline": ("with_mean", _VECTOR),
        "as_reviewed": optional(_MATRIX),
    },
    as_reviewed=None,
)
_SPLIT = fields(
    split,
    {
        "base": _VECTOR,
        "roots": sequence(_MATRIX),
        "scores": sequence(_VECTOR),
        "meats": sequence(_MATRIX),
        "labeled_only": sequence(_MATRIX),
        "penalty": SIZE,
        "adapt": FLAG,
        "ridge": optional(SIZE),
        "as_reviewed": optional(sequence(_MATRIX)),
    },
    as_reviewed=None,
)
_PENALIZED = fields(Penalized, {"splits": sequence(_SPLIT)})
_TUNING = fields(
    Tuning, {"penalty": SIZE, "grid": optional(_VECTOR), "loss": optional(array(1, finite=False))}
)
_ERRORS = {"error": NUMBER, "error_se": SIZE, "typical": SIZE, "largest": SIZE}
_POPULATION = either(
    {
        "version_1": (LinkPopulation, fields(LinkPopulation, _ERRORS | {"curvature": SIZE})),
        "stabilised": (
            Population,
            fields(Population, _ERRORS | {"usual_offset": optional(NUMBER)}, usual_offset=None),
        ),
    }
)
_MEAN_OUTCOME = fields(
    MeanOutcome,
    {"outcome": NUMBER, "variance": SIZE, "fitted": NUMBER, "gradient": _VECTOR, "rescale": SIZE},
    rescale=1.0,
)
_SCORES = fields(
    ScoreSums,
    {
        **dict.fromkeys(("edges", "weight", "outcome", "score", "linear"), _VECTOR),
        "shortfall": ("excess", _VECTOR),
        "squares": _MATRIX,
        "constant": NUMBER,
        "losses": optional(array(2, finite=False)),
        "band": optional(array(1, "i")),
        "dependence": optional(_MATRIX),
        "beyond_offset": optional(array(2, finite=False)),
        "unseen": ("missed", optional(_MATRIX)),
        "cov_type": choice(*COV_TYPES),
        "labels": optional(_VECTOR),
        "instability": SIZE,
        "unequal": SIZE,
        "by_model": optional(_VECTOR),
    },
    unequal=1.0,
    by_model=None,
    labels=None,
    instability=0.0,
    unseen=None,
    cov_type=CALIBRATED,
    beyond_offset=None,
)
_PLANNING = Codec(
    lambda value, store: store.put(np.array([value.correlation, value.effective])),
    lambda number, store: PlanningInputs(*_VECTOR.read(number, store).tolist()),
)
_BASELINE_HAZARD = fields(
    BaselineHazard,
    {
        "center": _VECTOR,
        "hazard": _MATRIX,
        "times": optional(_MATRIX),
        "time_noise": optional(_VECTOR),
    },
)
_ESTIMATE = fields(
    Estimate,
    {
        "debiased": (
            "inference",
            either({"exact": (Exact, _EXACT), "penalized": (Penalized, _PENALIZED)}),
        ),
        "risk": _VECTOR,
        "imputation": optional(_VECTOR),
        "noise": optional(sequence(SIZE, tuple)),
        "tunings": by_name(_TUNING),
        "population": optional(_POPULATION),
        "baseline": ("mean_outcome", optional(_MEAN_OUTCOME)),
        "scores": optional(_SCORES),
        "subgroups": sequence(_SCORES),
        "labeling": ("planning", optional(_PLANNING)),
        "unconverged": sequence(TEXT),
        "runaway": COUNT,
        "outlook": ("baseline_hazard", optional(_BASELINE_HAZARD)),
        "bread": optional(_MATRIX),
    },
    bread=None,
    outlook=None,
    subgroups=[],
    labeling=None,
)
# Before version 5 an outcome had one column, and its coefficients were a vector.
_ON_OUTCOME = Codec(_MATRIX.write, lambda *saved: np.c_[array(None).read(*saved)])
_PREDICTOR = fields(LinearPredictor, {"encoding": ENCODING, "coefs": _MATRIX})
_LIKELIHOOD = fields(
    Likelihood,
    {"family": _FAMILY, "predictor": _PREDICTOR, "power": NUMBER, "sign": optional(_PREDICTOR)},
)
_IMPUTER = fields(
    Imputer,
    {
        "column": TEXT,
        "kind": _COLUMN,
        "predictor": _PREDICTOR,
        "on_outcome": _ON_OUTCOME,
        "levels": _LEVELS,
        "offsets": optional(_VECTOR),
        "scale": optional(fields(Scale, {"values": _VECTOR, "scores": _VECTOR})),
        "bounds": optional(array(1, finite=False)),
    },
    scale=None,
    bounds=None,
)
_KNOWN_OUTCOME = fields(
    KnownOutcome,
    {
        "variable": _CODE,
        "types": by_name(_COLUMN),
        "family": _FAMILY,
        "quantiles": optional(_VECTOR),
        "hazard": optional(_MATRIX),
    },
    hazard=None,
)
COMPLETION = fields(
    Completion,
    {
        "imputers": sequence(_IMPUTER),
        "reader": fields(Reader, {"types": by_name(_COLUMN), "required": _NAMES}),
        "outcome": optional(_KNOWN_OUTCOME),
        "likelihoods": sequence(_LIKELIHOOD, tuple),
    },
    likelihoods=[],
)
MODEL = fields(
    Record,
    {
        "facts": ("study", _STUDY),
        "covariates": ("encoding", ENCODING),
        "predictors": optional(ENCODING),
        "no_imputer": optional(TEXT),
        "surrogate_names": sequence(TEXT),
        "scaling": _SCALING,
        "estimate": _ESTIMATE,
        "subgroups": by_name(_LEVELS),
        "lacks": _NAMES,
        "completion": optional(COMPLETION),
    },
    completion=None,
    subgroups={},
    lacks=[],
)
