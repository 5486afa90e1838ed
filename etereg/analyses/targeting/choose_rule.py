"""The share to treat, ``argmax Gain(q)`` within the budget, with intervals that allow for choice.

A uniform band covers the gain at every share, and so at the chosen one. The rule is etereg's own.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.targeting.estimate import Targeting
from etereg.estimation.inference import critical_value
from etereg.fit.bands import interval_frame
from etereg.thresholds import SPENT_BUDGET_SHARE


@dataclass(frozen=True)
class Choice:
    """The best rule within the budget, beside the ways to treat without a ranking.

    ``gains`` has each policy's net gain over treating no one. ``advantages`` has the rule's gain
    minus each other policy's. The policy "budget" spends the whole budget at random.
    """

    targeting: Targeting
    alpha: float
    levels: int  # how many levels of the ranking are treated
    gains: pd.DataFrame
    advantages: pd.DataFrame

    @property
    def share(self) -> float:
        return float(self.targeting.priority.ranking.edges[self.levels])

    @property
    def threshold(self) -> float:
        return self.targeting.priority.threshold(self.levels)

    @property
    def is_blocked_by_ties(self) -> bool:
        """Whether the next people in rank are many, share a score, and exceed the budget."""
        ranking, budget = self.targeting.priority.ranking, self.targeting.budget
        is_last_that_fits = ranking.levels_within(np.array(budget)) == self.levels
        return bool(
            is_last_that_fits
            and self.targeting.fit.has_rows  # a bin's people do not share their score
            and self.share < SPENT_BUDGET_SHARE * budget
            and ranking.sizes[self.levels] > 1
        )

    def beats(self, policy: str) -> bool:
        return bool(self.advantages["lower"][policy] > 0)

    @property
    def helps(self) -> bool:
        """The best policy without a ranking treats no one, or as many as the budget allows."""
        return all(map(self.beats, self.advantages.index))

    def treats(self, scores: Array) -> Array:
        if self.targeting.priority.highest_first:
            return scores >= self.threshold
        return scores <= self.threshold


def choose(targeting: Targeting, alpha: float) -> Choice:
    """Whatever concerns the chosen share takes its interval from a band over all the shares."""
    pointwise = critical_value(alpha, targeting.fit.estimator.df)
    levels, budget = _best_levels(targeting), targeting.budget
    share = round(float(targeting.priority.ranking.edges[levels]), 10)
    shares = np.union1d(targeting.grid, [share])
    joint, chosen = targeting.net.at(shares), int(np.searchsorted(shares, share))
    each = np.eye(len(shares))
    everyone = each[shares == 1]

    def from_band(kind: str, at_random: Array, least_error: float = 0.0) -> pd.DataFrame:
        """The gain, minus that of treating a share ``at_random``."""
        family = joint.linear(each - at_random[:, None] * everyone)
        errors = np.maximum(family.std_err[[chosen]], least_error)
        critical = targeting.uniform(kind, shares, family, alpha) if errors.any() else 0.0
        return interval_frame(family.values[[chosen]], errors, critical)

    # The rule is applied by its threshold, which lets the share of new people vary.
    gain = from_band("gain", np.zeros(len(shares)), targeting.net.threshold_error(levels))
    over_random = from_band("over random", shares)
    over_budget = from_band("over budget", np.full(len(shares), budget))
    advantages = pd.concat([gain, over_random, over_budget])

    untargeted = {"random": share, "everyone": 1.0, "no one": 0.0}
    plain = joint.linear(np.array(list(untargeted.values()))[:, None] * everyone)
    plain = replace(plain, values=plain.values + 0.0)  # no negative zero
    gains = pd.concat([gain, interval_frame(plain.values, plain.std_err, pointwise)])
    gains.insert(0, "share", [share, *untargeted.values()])
    return Choice(
        targeting,
        alpha,
        levels,
        gains.set_axis(["rule", *untargeted]),
        advantages.set_axis(["no one", "random", "budget"]),
    )


def _best_levels(targeting: Targeting) -> int:
    """People with one score are all treated, or none is: a threshold cannot part them."""
    grid, ranking = targeting.grid, targeting.priority.ranking
    shares = np.array([0.0, *grid[grid < targeting.budget], targeting.budget])
    candidates = np.unique(ranking.levels_within(shares))
    return int(candidates[targeting.net.tally.upto(ranking.edges[candidates]).argmax()])
