"""Group ETEs: the effect within intervals of the learned score."""

from dataclasses import dataclass

import numpy as np

from etereg._typing import Array
from etereg.analyses.fit import Fit, quantiles
from etereg.analyses.partition import Partition
from etereg.estimation.curves import CONSTANT
from etereg.estimation.estimator import both_arms, stack
from etereg.estimation.expansion import Expansion
from etereg.estimation.inference import Estimate, WaldTest, wald_test
from etereg.estimation.leverage import within_groups
from etereg.estimation.moment import Kernel
from etereg.exceptions import DataWarning, EteError, EteWarning

DEFAULT_GROUPS = 4
SMALL_ARM = 10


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

    def log_risk_ratios(self) -> Estimate:
        outcome, values = self.fit.sample.outcome, self.means.values
        if not outcome.is_indicator:
            raise EteError(f"Risk ratios need an outcome coded 0 and 1; {outcome.name!r} is not.")
        member, z = self.partition.member, self.fit.observed.z
        events = [np.bincount(member, (outcome.values > 0) & (z == arm)) for arm in (1, 0)]
        empty = (np.column_stack(events).ravel() == 0) | (values <= 0)
        if empty.any():
            raise EteError(
                f"One arm of group {empty.argmax() // 2 + 1} has no events, or an estimated risk "
                f"that is not positive, so its risk ratio is undefined. {_remedy(self.partition)}"
            )
        contrast = np.kron(np.eye(self.partition.count), [[1.0, -1.0]])
        return self.means.linear(contrast / values, contrast @ np.log(values))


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
    clusters = fit.sample.clusters
    compared = fit.observed.z <= 1
    cells = (2 * groups.member + fit.observed.z.astype(int))[compared]
    if clusters is not None:
        cells = np.unique(clusters[compared] * 2 * groups.count + cells) % (2 * groups.count)
    sizes = np.bincount(cells, minlength=2 * groups.count)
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
