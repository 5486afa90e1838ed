"""What the summary, the figure and the report are made from: a study's contrasts.

A fit of one outcome in two arms is a study with one contrast, which needs no name.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.checks.monotonicity import Monotonicity, check_monotonicity
from etereg.checks.overlap_balance import overlap
from etereg.checks.score_strength import Strength, score_strength, shape_strength, unpredicted
from etereg.estimation.inference import Estimate, WaldTest
from etereg.exceptions import EteError, EteWarning
from etereg.fit import across_contrasts
from etereg.fit.fit import Fit
from etereg.fit.projection import Projection, average_effect
from etereg.fit.trend_test import trend_test
from etereg.fit.weak_score_sets import robust_test
from etereg.reporting import words
from etereg.thresholds import WEAK_SHAPE_STRENGTH


@dataclass(frozen=True)
class ArmContrast:
    """One arm against the control, on one outcome: its curve, and what the checks found."""

    projection: Projection
    strength: Strength | None
    shape: float | None
    overlap: dict[str, float]
    monotonicity: list[Monotonicity]
    warnings: tuple[EteWarning, ...] = ()  # of the fit, and not of reading its data
    names_arm: bool = False  # whether the study has other arms to tell it from
    names_outcome: bool = False

    @classmethod
    def of(cls, projection: Projection) -> "ArmContrast":
        fit, monotonicity = projection.fit, []
        strength = score_strength(fit)
        shape = shape_strength(projection) if strength else None
        principal = dict.fromkeys(score.pv for score in fit.scores if score.is_principal)
        with suppress(EteError):  # shards only warn of it
            monotonicity = [check_monotonicity(fit, pv) for pv in principal]
        return cls(projection, strength, shape, overlap(fit), monotonicity)

    @property
    def fit(self) -> Fit:
        return self.projection.fit

    @property
    def average(self) -> Estimate:
        return average_effect(self.fit).take([0])

    @property
    def is_weak(self) -> bool:
        return self.strength is not None and self.strength.is_weak

    @property
    def unpredicted(self) -> list[str]:
        """The names of the scores that show no signal at all."""
        return unpredicted(self.fit, self.strength)

    @property
    def has_signal(self) -> bool:
        return len(self.unpredicted) < len(self.fit.scores)

    @property
    def no_findings(self) -> list[str]:
        """A sentence for each of those scores."""
        return [words.no_signal(self.fit.only(name)) for name in self.unpredicted]

    @property
    def is_unreliable(self) -> bool:
        """Whether the score is too weak for this model's Wald intervals and test."""
        if self.projection.is_flat or self.projection.is_tautology or self.fit.holds_score:
            return False
        return self.is_weak or (self.shape is not None and self.shape < WEAK_SHAPE_STRENGTH)

    @property
    def is_biased(self) -> bool:
        """Whether a miscalibrated score distorts the curve."""
        is_over_true_score = not (self.projection.is_flat or self.fit.holds_score)
        return bool(is_over_true_score and self.strength and self.strength.miscalibrated)

    @property
    def tag(self) -> str:
        """In ``params``, as "[Y][low]"."""
        sample = self.fit.sample
        outcome, arm = f"[{sample.outcome.name}]", f"[{sample.arms[1]}]"
        return outcome * self.names_outcome + arm * self.names_arm

    @property
    def brief(self) -> str:
        """Within a line, as "Earnings, low"."""
        outcome, arm = words.outcome(self.fit), words.arm_words(self.fit.sample.arms[1])
        return ", ".join([outcome] * self.names_outcome + [arm] * self.names_arm)

    @property
    def lead(self) -> str:
        """To start a caption or a note, as "Arm low: "."""
        if self.names_outcome:
            return f"{self.brief}: "
        return f"Arm {self.fit.sample.arms[1]}: " * self.names_arm

    @property
    def effect(self) -> str:
        of, on = f" of arm {self.fit.sample.arms[1]}", f" on {words.outcome(self.fit)}"
        return "the effect" + of * self.names_arm + on * self.names_outcome


@dataclass(frozen=True)
class FittedStudy:
    """The contrasts, with the results' own joint estimates."""

    fit: Fit  # describes the whole study, with all its arms and outcomes
    contrasts: Sequence[ArmContrast]
    names: Sequence[str]
    params: Estimate
    averages: Estimate
    warnings: Sequence[EteWarning]

    @property
    def is_joint(self) -> bool:
        return len(self.contrasts) > 1

    @property
    def projections(self) -> list[Projection]:
        return [own.projection for own in self.contrasts]

    def marked(self, is_faulty: Callable[[ArmContrast], bool]) -> Array:
        """Which of ``params`` belong to such a contrast. An exact one is beyond doubt."""
        order = across_contrasts.coefficient_order(self.projections)
        return np.array([is_faulty(self.contrasts[k]) for k, _ in order]) & (
            self.params.std_err > 0
        )


def by_outcome(contrasts: Sequence[ArmContrast]) -> dict[str, list[ArmContrast]]:
    found: dict[str, list[ArmContrast]] = {}
    for own in contrasts:
        found.setdefault(own.fit.sample.outcome.name, []).append(own)
    return found


def studies_of_arms(contrasts: Sequence[ArmContrast]) -> list[tuple[str, list[ArmContrast]]]:
    """Each outcome's contrasts, if it has several, with the words that name it."""
    each = (arms for arms in by_outcome(contrasts).values() if len(arms) > 1)
    return [(f"{words.outcome(arms[0].fit)}: " * arms[0].names_outcome, arms) for arms in each]


def whose(contrasts: Sequence[ArmContrast]) -> str:
    """As in "no arm's effect has a trend"."""
    if contrasts[0].names_arm:
        return "contrast's" if contrasts[0].names_outcome else "arm's"
    return "outcome's"


def sloped(contrasts: Sequence[ArmContrast]) -> Sequence[ArmContrast]:
    """Those whose model is not a constant; or all, so that they can say why they refuse."""
    return [own for own in contrasts if not own.projection.is_flat] or contrasts


def heterogeneity_test(contrasts: Sequence[ArmContrast], method: str) -> WaldTest:
    first, projections = contrasts[0], [own.projection for own in contrasts]
    if method == "trend":
        if len(contrasts) == 1:
            return trend_test(first.fit)
        trends = across_contrasts.Trends.of([own.fit for own in contrasts])
        return trends.described(whose(contrasts), [own.effect for own in contrasts])
    if method == "wald":
        if len(contrasts) == 1:
            return first.projection.test_flat()
        return across_contrasts.test_flat(projections, whose(contrasts))
    tests = [robust_test(own.projection) for own in sloped(contrasts)]
    return tests[0] if len(contrasts) == 1 else across_contrasts.bonferroni(tests, whose(contrasts))
