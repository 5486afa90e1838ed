"""A fit in words, with the user's names or labels for its variables."""

from etereg.reporting.words.facts import (
    covariance_words,
    design_facts,
    estimator_name,
    learner_words,
    model_words,
    monotonicity_fact,
)
from etereg.reporting.words.manuscript import methods
from etereg.reporting.words.notes import projection_notes, warning_texts
from etereg.reporting.words.variables import (
    arm_words,
    capital,
    contrast,
    count,
    effect_words,
    label,
    mean_words,
    outcome,
    question,
    score_words,
    scores_words,
    term,
    treatment,
    variable,
    versus,
)

__all__ = [
    "arm_words",
    "capital",
    "contrast",
    "count",
    "covariance_words",
    "design_facts",
    "effect_words",
    "estimator_name",
    "label",
    "learner_words",
    "mean_words",
    "methods",
    "model_words",
    "monotonicity_fact",
    "outcome",
    "projection_notes",
    "question",
    "score_words",
    "scores_words",
    "term",
    "treatment",
    "variable",
    "versus",
    "warning_texts",
]
