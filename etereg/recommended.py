"""What ``study=`` chooses: the recommended analysis, as values of the ordinary options."""

from collections.abc import Mapping
from typing import Any

from etereg.completion.complete_arm import is_same
from etereg.design.design import RANDOMISED
from etereg.estimation.scores import POOLED
from etereg.exceptions import EteError
from etereg.fit_options import FitOptions
from etereg.inputs.sample import Sample
from etereg.thresholds import FIRST_REPEATS, MOST_REPEATS, PLAIN_ARMS, PLAIN_COLUMNS, SPLIT_ROWS


def with_study(stated: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's options, with those that ``study=`` sets before the data are read."""
    if stated.get("study") is None:
        return dict(stated)
    if str(stated["study"]) == "observational" and stated.get("blocks") is not None:
        raise EteError(
            "blocks= says that treatment was randomised within them, so with "
            "study='observational' no propensity would be fitted. Put them among the covariates, "
            "as in C(site). If treatment is as good as random within them, use study='trial'."
        )
    defaults = {"missing": "adjust"}
    if str(stated["study"]) == "trial" and stated.get("blocks") is None:
        defaults["propensity"] = "randomised"
    chosen = {name: value for name, value in defaults.items() if name not in stated}
    options = {**stated, **chosen, "chosen": tuple(chosen.items())}
    if "propensity" in chosen:  # the word itself may be a column's name
        options["propensity"] = RANDOMISED
    return options | {"unstated": frozenset({"score", "model", "repeats"} - set(stated))}


def for_sample(options: FitOptions, sample: Sample) -> FitOptions:
    """With the score and the model, which depend on whether M is the outcome."""
    if not options.unstated:
        return options
    baseline = POOLED if options.study == "trial" else "s0"
    outcomes, pvs = sample.all_outcomes, () if sample.given_columns else sample.pvs
    scores = {pv.name: baseline if any(is_same(pv, y) for y in outcomes) else "s1" for pv in pvs}
    events = {y.name for y in outcomes if y.is_indicator and any(is_same(pv, y) for pv in pvs)}
    models = {y.name: "odds-ratio" if y.name in events else "linear" for y in outcomes}
    return options.choosing(score=_plain(scores), model=_plain(models))


def _plain(by_name: dict[str, str]) -> Any:
    """As a caller would write it."""
    values = set(by_name.values())
    return values.pop() if len(values) == 1 else by_name


def most_repeats(
    options: FitOptions, rows: int, columns: int, outcomes: int = 1, arms: int = 1
) -> int:
    """The most splits that are worth their time. No clock decides, so that results repeat."""
    if not options.settings.random_folds:
        return 1
    is_quick = isinstance(options.learner, str) and options.learner == "glm"
    work = rows * outcomes * max(columns / PLAIN_COLUMNS, 1) * max(arms / PLAIN_ARMS, 1)
    return max(min(int(SPLIT_ROWS / work), MOST_REPEATS if is_quick else FIRST_REPEATS), 1)
