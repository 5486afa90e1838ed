"""Estimates and tests as plain sentences. An interval around zero is never read as no effect."""

from dataclasses import dataclass

import numpy as np

from etereg.estimation.inference import Estimate, critical_value, pvalue_clause
from etereg.fit.fit import Fit
from etereg.fit.groups import Groups
from etereg.reporting.drawing import confidence
from etereg.reporting.words import among, outcome, treatment, versus

_PARTS = {2: "half", 3: "third", 4: "quarter", 5: "fifth", 10: "tenth"}


@dataclass(frozen=True)
class Amount:
    """An effect with its interval, in the outcome's units or in percentage points."""

    value: float
    lower: float
    upper: float
    unit: str
    alpha: float

    @classmethod
    def of(cls, fit: Fit, value: float, lower: float, upper: float, alpha: float) -> "Amount":
        coded = fit.sample.outcome
        scale, unit = 1, f" {coded.event.unit}".rstrip() if coded.event else ""
        if coded.is_indicator:
            scale, unit = 100, " percentage points"
        return cls(scale * value, scale * lower, scale * upper, unit, alpha)

    @classmethod
    def each(cls, fit: Fit, estimate: Estimate, alpha: float) -> list["Amount"]:
        margins = critical_value(alpha, estimate.df) * estimate.std_err
        return [
            cls.of(fit, value, value - margin, value + margin, alpha)
            for value, margin in zip(estimate.values, margins, strict=True)
        ]

    @property
    def is_settled(self) -> bool:
        """Whether the interval excludes zero."""
        return self.lower > 0 or self.upper < 0

    def digits(self, value: float) -> str:
        """Three digits of the estimate, or as many as show its uncertainty."""
        margin = (self.upper - self.lower) / 2 or abs(self.value) or 1.0
        finest = min(margin / 20, max(abs(self.value), margin) / 100)
        decimals = max(0, -int(np.floor(np.log10(finest))))
        if decimals > 6 or abs(value) >= 1e12:
            return f"{value:z.3g}"
        return f"{value:z,.{decimals}f}"

    @property
    def interval(self) -> str:
        ends = f"{self._limit(self.lower)} to {self._limit(self.upper)}"
        return f"{confidence(self.alpha)} confidence interval {ends}"

    def beside(self, other: "Amount") -> str:
        """The value, with the digits of ``other`` in the same sentence."""
        return f"{other.digits(self.value)}{self.unit}"

    def __str__(self) -> str:
        return self.beside(self)

    def _limit(self, value: float) -> str:
        """A limit just beside zero must not print as zero."""
        text = self.digits(value)
        return text if text.strip("0.") else f"{value:z.1g}"


def average(fit: Fit, effect: Amount) -> str:
    """It says which way the arms and the outcome are coded, since the sign depends on both."""
    coded, measure, cause = fit.sample.outcome, outcome(fit), treatment(fit)
    if coded.event:
        measure = f"the {measure}"
    elif coded.is_indicator:
        measure = f"the probability of {measure}"
    if "'" in coded.coding and not coded.event:  # its values are words
        measure += f" ({coded.coding})"
    if tuple(fit.sample.arms) != ("control", "treated"):
        cause += f" ({versus(fit)})"
    lead = f"The average effect of {cause} on {measure}{among(fit)} is"
    if effect.is_settled:
        direction = "an increase" if effect.value > 0 else "a decrease"
        return f"{lead} {effect} ({effect.interval}), {direction}."
    return (
        f"{lead} estimated at {effect} ({effect.interval}). The data do not settle its direction: "
        "both an increase and a decrease are compatible with them."
    )


def part_name(groups: Groups) -> str | None:
    """As "quarter", unless tied scores or given cuts have made the groups unequal."""
    shares = np.bincount(groups.partition.member, groups.fit.points.ranking_weights)
    is_even = np.ptp(shares) <= 0.1 * shares.mean() + groups.fit.points.ranking_weights.mean()
    return _PARTS.get(len(shares)) if is_even else None


def between_groups(score: str, part: str, low: Amount, high: Amount, gap: Amount) -> str:
    return (
        f"With people grouped by {score}, the estimated effect is {low.beside(gap)} in the "
        f"lowest {part} and {high.beside(gap)} in the highest. The difference, high minus low, is "
        f"{gap} ({gap.interval})."
    )


def certainty(test: str, pvalue: float, alpha: float, claim: str) -> str:
    """What a test says of a ``claim``, such as that the effect varies with the score."""
    if pvalue < alpha:
        weight = "strong evidence" if pvalue < min(alpha, 0.001) else "evidence"
        return f"{test} gives {weight} that {claim} ({pvalue_words(pvalue, alpha)})."
    return (
        f"{test} leaves open whether {claim} ({pvalue_words(pvalue, alpha)}): it neither shows "
        "that nor rules it out."
    )


def groups_dissent(score: str, pvalue: float, alpha: float) -> str:
    return (
        f"A separate test, of groups formed by {score}, does find that their effects differ "
        f"({pvalue_words(pvalue, alpha)})."
    )


def pvalue_words(pvalue: float, alpha: float) -> str:
    # More digits where rounding would put it on the wrong side of alpha.
    decimals = next((d for d in (3, 4, 5) if (round(pvalue, d) < alpha) == (pvalue < alpha)), 6)
    return pvalue_clause(pvalue, decimals)
