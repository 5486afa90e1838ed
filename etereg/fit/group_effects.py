"""Group ETEs: the effect within intervals of the learned score."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from etereg._typing import Array
from etereg.estimation.curve_forms import CONSTANT
from etereg.estimation.estimator import both_arms, stack
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate, WaldTest, critical_value, wald_test
from etereg.estimation.leverage import within_groups
from etereg.estimation.moment import Kernel
from etereg.exceptions import DataWarning, EteError, EteWarning
from etereg.fit.fitted_sample import Fit, quantiles
from etereg.fit.group_cuts import Partition
from etereg.thresholds import SMALL_ARM

DEFAULT_GROUPS = 4


@dataclass(frozen=True)
class Groups:
    """``means`` holds the treated and the control mean of each group in turn."""

    fit: Fit
    partition: Partition
    means: Estimate
    warnings: tuple[EteWarning, ...]

    @property
    def effects(self) -> Estimate:
        return self.means.linear(np.kron(np.eye(self.partition.count), [[1.0, -1.0]]))

    def top_minus_bottom(self) -> Estimate:
        identity = np.eye(self.partition.count)
        return self.effects.linear(identity[-1:] - identity[:1])

    def with_contrast(self) -> Estimate:
        """The effects, and then the top one minus the bottom one."""
        identity = np.eye(self.partition.count)
        return self.effects.linear(np.vstack([identity, identity[-1] - identity[0]]))

    def test_equal(self) -> WaldTest:
        differences = self.effects.linear(np.diff(np.eye(self.partition.count), axis=0))
        return wald_test(differences, "all groups have the same effect")

    def log_ratios(self, odds: bool = False) -> "LogRatios":
        """``g(treated mean) - g(control mean)``, for ``g`` the log or the logit (delta method)."""
        _check_has_ratios(self.fit, odds)
        is_defined = self._has_ratio(odds)
        means = np.where(np.repeat(is_defined, 2), self.means.values, 0.5)
        link = special.logit(means) if odds else np.log(means)
        slope = 1 / (means * (1 - means)) if odds else 1 / means
        contrast = np.kron(np.eye(self.partition.count), [[1.0, -1.0]])[is_defined]
        name = ratio_name(self.fit, odds)
        notes: tuple[EteWarning, ...] = ()
        if not is_defined.all():
            notes = (DataWarning(self._undefined_words(~is_defined, odds)),)
        if not is_defined.any():
            raise EteError(str(notes[0]))
        logs = self.means.linear(contrast * slope, contrast @ link)
        return LogRatios(name, logs, is_defined, notes)

    def numbers_needed(self, alpha: float) -> pd.DataFrame:
        """``1 / |effect|``, with the reciprocals of the effect's limits (Altman, 1998).

        If those limits enclose zero, the set runs through infinity to the opposite effect.
        """
        outcome, effects = self.fit.sample.outcome, self.effects
        if not outcome.is_indicator:
            raise EteError(
                "The number needed to treat is for a risk or an outcome coded 0 and 1, and "
                f"{outcome.name!r} is neither. Use the effects themselves, or risk_ratios()."
            )
        size, margin = np.abs(effects.values), critical_value(alpha, effects.df) * effects.std_err
        with np.errstate(divide="ignore"):
            columns = {
                "nnt": 1 / size,
                "direction": np.where(effects.values < 0, "fewer", "more"),
                "lower": 1 / (size + margin),
                "upper": 1 / np.maximum(size - margin, 0),
                "opposite_lower": np.where(margin > size, 1 / (margin - size), np.nan),
            }
        return pd.DataFrame(columns, index=self.partition.names)

    def _has_ratio(self, odds: bool) -> Array:
        """Without an event, an arm's adjusted mean is only the outcome model's error."""
        member, z, means = self.partition.member, self.fit.observed.z, self.means.values

        def occurs(people: Array) -> Array:
            counts = [np.bincount(member, people * (z == arm)) for arm in (1, 0)]
            return np.column_stack(counts).ravel() > 0

        _, positive, zeros = self.fit.head_counts
        is_usable = occurs(positive) & (means > 0)
        if odds:
            is_usable &= occurs(zeros) & (means < 1)
        return is_usable[::2] & is_usable[1::2]

    def _undefined_words(self, is_undefined: Array, odds: bool) -> str:
        names = " and ".join(np.array(self.partition.names)[is_undefined])
        cause = "no events, or an estimated risk that is not positive"
        if odds:
            cause = "no events, only events, or an estimated risk that is not between 0 and 1"
        elif not self.fit.sample.outcome.is_indicator:
            cause = "only zeros, or an estimated mean that is not positive"
        return (
            f"The {ratio_name(self.fit, odds)} is undefined in {names}, where one arm has {cause}. "
            f"{_remedy(self.partition)}"
        )


@dataclass(frozen=True)
class LogRatios:
    """``logs`` holds only the groups in which the ratio ``is_defined``."""

    name: str
    logs: Estimate
    is_defined: Array
    warnings: tuple[EteWarning, ...]

    def test_equal(self) -> WaldTest:
        count = len(self.logs.values)
        if count < 2:
            raise EteError(f"There are no two ratios to compare. {self.warnings[0]}")
        numbers = ", ".join(map(str, 1 + np.flatnonzero(self.is_defined)))
        groups = "all groups" if self.is_defined.all() else f"groups {numbers}"
        differences = self.logs.linear(np.diff(np.eye(count), axis=0))
        return wald_test(differences, f"{groups} have the same {self.name}")


def ratio_name(fit: Fit, odds: bool = False) -> str:
    if odds:
        return "odds ratio"
    return "risk ratio" if fit.sample.outcome.is_indicator else "ratio of means"


def has_ratios(fit: Fit) -> bool:
    """Whether the outcome is never negative, as risks, rates, times and costs are."""
    return bool(fit.recorded_outcome.min() >= 0)


def _check_has_ratios(fit: Fit, odds: bool) -> None:
    outcome = fit.sample.outcome
    if odds and not outcome.is_indicator:
        raise EteError(
            f"Odds ratios need a risk or an outcome coded 0 and 1, and {outcome.name!r} is "
            "neither. For a rate or a cost, use risk_ratios()."
        )
    if not has_ratios(fit):
        raise EteError(
            "Ratios need an outcome coded 0 and 1, or one that is never negative, such as a rate "
            f"or a cost. {outcome.name!r} has negative values: use the effects themselves."
        )


def group_effects(fit: Fit, groups: Partition) -> Groups:
    notes = [*groups.warnings, *check_arms(fit, groups)]
    scale = fit.estimator.scale

    def statistic(expansion: Expansion) -> tuple[Array, Array]:
        member = groups.member
        is_draw = fit.bootstrap is not None and not expansion.with_influence
        if is_draw and not (groups.discrete or fit.estimator.is_given):  # it has its own score
            t, cuts = scale.restore(expansion.points[0].u)[0], groups.cuts
            if groups.levels is not None and len(groups.levels) == len(cuts):
                cuts = quantiles(t, expansion.weights, groups.levels)
            member = np.searchsorted(cuts, t, side="right")
        curves = (CONSTANT, CONSTANT)
        values, influence = stack(
            both_arms(expansion, curves, indicator(member, k)) for k in range(groups.count)
        )
        if expansion.with_influence:
            influence *= within_groups(member, fit.observed)
        return values, influence

    feedback = feedback_multiple(fit, groups)
    means = fit.estimator.estimate(statistic, hold_score=True, feedback=feedback)
    return Groups(fit, groups, means, tuple(notes))


def feedback_multiple(fit: Fit, groups: Partition) -> float:
    """A pattern's mean score holds its own rows. The bias from that counts as further feedback."""
    if not groups.discrete:
        return 1.0
    return float(np.sqrt(1 + fit.estimator.score_noise.coefficients.max()))


def indicator(member: Array, group: int) -> Kernel:
    inside = (member == group).astype(float)
    return lambda u: inside


def check_arms(fit: Fit, groups: Partition) -> list[EteWarning]:
    """Refuse, or warn of, a group with few rows or clusters in one arm."""
    clusters = fit.sample.design.clusters
    compared = fit.observed.z <= 1
    cells = (2 * groups.member + fit.observed.z.astype(int))[compared]
    people = fit.head_counts[0, compared]
    if clusters is not None:
        cells = np.unique(clusters[compared] * 2 * groups.count + cells) % (2 * groups.count)
        people = np.ones(len(cells))
    sizes = np.bincount(cells, people, 2 * groups.count).astype(int)
    k, arm = divmod(int(sizes.argmin()), 2)
    text = (
        f"Group {k + 1} has {sizes.min()} {('control', 'treated')[arm]} "
        f"{'row' if clusters is None else 'cluster'}{'' if sizes.min() == 1 else 's'}"
    )
    if sizes.min() < 2:
        raise EteError(f"{text}, so its effect cannot be estimated. {_remedy(groups)}")
    if sizes.min() < SMALL_ARM:
        return [DataWarning(f"{text}, so its interval is unreliable. {_remedy(groups)}")]
    return []


def _remedy(groups: Partition) -> str:
    if groups.count > 2:
        return "Use fewer or wider groups."
    return "Cut elsewhere with cuts=, or use the average effect."
