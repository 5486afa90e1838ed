"""The options of a fit, checked before any work starts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from etereg.design.population import POPULATIONS
from etereg.estimation.estimator import METHODS
from etereg.estimation.working_model import Models, choose_models, each_model
from etereg.exceptions import EteError, check_between, check_choice, check_count
from etereg.fit.fit import Settings
from etereg.inputs.sample import Sample
from etereg.nuisance.folds.random_split import MOST_FOLDS

# Far above any real use. They turn a slip of the keyboard into an error, not days of work.
_MOST_REPEATS = 10_000
_MOST_DRAWS = 1_000_000
_MOST_JOBS = 1_024


@dataclass(frozen=True)
class FitOptions:
    """The options of `ete` that apply once the sample is fixed."""

    score: Any = "s1"
    model: Any = "linear"
    estimator: str = "eif-bc"
    learner: Any = "glm"
    clip: float = 0.01
    folds: Any = 10
    repeats: int | str = 1
    seed: Any = 0
    n_boot: int = 1000
    nuisances: Any = None
    n_jobs: int | None = None
    progress: bool | None = None
    population: str = "all"
    study: str | None = None
    unstated: frozenset[str] = frozenset()  # the options that the caller has left to it
    chosen: tuple[tuple[str, Any], ...] = ()  # those of them that it has set, with their values

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, METHODS)
        check_choice("population", self.population, POPULATIONS)
        if self.study is not None:
            check_choice("study", self.study, ("trial", "observational"))
        for model in self.model.values() if isinstance(self.model, Mapping) else [self.model]:
            choose_models(model)
        check_between("clip", self.clip, 0, 0.5, "[)")
        if isinstance(self.repeats, str):
            check_choice("repeats", self.repeats, ["auto"], " or a whole number")
        else:
            advice = "repeats='auto' takes as many as the standard errors need."
            check_count("repeats", self.repeats, 1, _MOST_REPEATS, advice)
        check_count("n_boot", self.n_boot, 2, _MOST_DRAWS, "A few thousand draws are enough.")
        if self.seed is None:  # drawn here, so that the summary can report it
            object.__setattr__(self, "seed", int(np.random.default_rng().integers(2**31)))
        check_count("seed", self.seed, 0)
        if self.counts_folds:
            advice = (
                "More than 10 or 20 gain little; use repeats= to lessen the effect of the split."
            )
            check_count("folds", self.folds, 1, MOST_FOLDS, advice)
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise EteError(f"n_jobs must be None or a non-zero whole number, not {self.n_jobs!r}.")
        if self.n_jobs is not None and self.n_jobs > 0:
            check_count("n_jobs", self.n_jobs, 1, _MOST_JOBS, "n_jobs=-1 uses every core.")
        if self.progress not in (None, True, False):
            raise EteError(f"progress must be True, False or None, not {self.progress!r}.")
        if self.estimator == "moment" and self.nuisances is not None:
            raise EteError(
                "estimator='moment' refits the nuisances in each bootstrap draw, so it cannot use "
                "nuisances=. Choose another estimator."
            )
        if self.repeats != 1 and not self.splits_at_random and self.nuisances is None:
            raise EteError(
                "repeats needs random splits, and there are none with folds=1, with fold labels "
                "or with estimator='moment'. Leave repeats at 1."
            )

    def choosing(self, **values: Any) -> "FitOptions":
        """With those of these options that were left to ``study``."""
        values = {name: value for name, value in values.items() if name in self.unstated}
        if not values:
            return self
        return replace(self, **values, chosen=tuple((dict(self.chosen) | values).items()))

    def models(self, sample: Sample) -> list[Models]:
        """The (control, treated) working models of each outcome."""
        names = [outcome.name for outcome in sample.all_outcomes]
        return [choose_models(model) for model in each_model(self.model, names)]

    @property
    def counts_folds(self) -> bool:
        """Whether ``folds`` is a count rather than labels."""
        return not hasattr(self.folds, "__len__")

    @property
    def is_given(self) -> bool:
        """Whether the formula's middle part is itself the score."""
        choices = self.score.values() if isinstance(self.score, Mapping) else [self.score]
        lists = (choice if isinstance(choice, list | tuple) else [choice] for choice in choices)
        return any(isinstance(kind, str) and kind == "given" for kinds in lists for kind in kinds)

    @property
    def splits_at_random(self) -> bool:
        return self.counts_folds and self.folds > 1 and self.estimator != "moment"

    @property
    def settings(self) -> Settings:
        clip = max(self.clip, 1e-12)  # so that no weight is infinite
        return Settings(
            estimator=self.estimator,
            clip=clip,
            seed=self.seed,
            n_boot=self.n_boot,
            n_jobs=self.n_jobs,
            progress=self.progress,
            random_folds=self.splits_at_random and self.nuisances is None,
            study=self.study,
            chosen=self.chosen,
        )
