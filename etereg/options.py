"""The options of a fit, checked before any work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from etereg.analyses.fit import Settings
from etereg.estimation.estimator import METHODS
from etereg.estimation.models import choose_models
from etereg.exceptions import EteError, check_between, check_choice, check_count
from etereg.nuisance.folds import MOST_FOLDS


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

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, METHODS)
        choose_models(self.model)
        check_between("clip", self.clip, 0, 0.5, "[)")
        if isinstance(self.repeats, str):
            check_choice("repeats", self.repeats, ["auto"], " or a whole number")
        else:
            check_count("repeats", self.repeats, 1)
        check_count("n_boot", self.n_boot, 2)
        if self.seed is None:  # drawn here, so that the summary can report it
            object.__setattr__(self, "seed", int(np.random.default_rng().integers(2**31)))
        check_count("seed", self.seed, 0)
        if self.counts_folds:
            check_count("folds", self.folds, 1)
            if self.folds > MOST_FOLDS:
                raise EteError(
                    f"folds={self.folds} is above the limit of {MOST_FOLDS:,}. More than 10 or 20 "
                    "gain little; use repeats= to lessen the effect of the split."
                )
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise EteError(f"n_jobs must be None or a non-zero whole number, not {self.n_jobs!r}.")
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
        is_random = self.splits_at_random and self.nuisances is None
        return Settings(
            self.estimator, clip, self.seed, self.n_boot, self.n_jobs, self.progress, is_random
        )
