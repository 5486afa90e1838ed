"""The numbers of the main table: people, M and the outcome, for everyone and in each group."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.estimation.inference import Estimate, critical_value, statistics
from etereg.exceptions import EteError, EteWarning
from etereg.fit.bands import interval_frame
from etereg.fit.fit import Fit, held_out
from etereg.fit.groups import DEFAULT_GROUPS, Groups, group_effects, partition
from etereg.fit.projection import average_effect
from etereg.inputs.coding.outcome import Coded

ARMS = ("treated", "control")  # in the order of each pair of means


@dataclass(frozen=True)
class Means:
    """One variable's adjusted means. Each frame has a row for everyone, and one for each group."""

    overall: Estimate  # the effect, and then the treated and the control mean
    groups: Groups

    def effects(self, alpha: float) -> pd.DataFrame:
        return intervals_of(alpha, self.overall.take([0]), self.groups.effects)

    def of_arm(self, arm: str, alpha: float) -> pd.DataFrame:
        k = ARMS.index(arm)
        return intervals_of(
            alpha, self.overall.take([1 + k]), self.groups.means.take(slice(k, None, 2))
        )

    def ratios(self, alpha: float) -> pd.DataFrame:
        """Treated over control; NaN where that is undefined."""
        frame, means = np.nan * self.effects(alpha), self.overall.values[1:]
        points = self.groups.fit.points
        if means.min() > 0 and all(
            points.head_counts[1, points.design.arm == z].any() for z in (0, 1)
        ):
            log = self.overall.linear(
                np.array([[0, *([1, -1] / means)]]), np.log(means[:1] / means[1])
            )
            frame.iloc[:1] = intervals_of(alpha, log)
        with suppress(EteError):
            found = self.groups.log_ratios()
            frame.iloc[1 + np.flatnonzero(found.is_defined)] = intervals_of(alpha, found.logs)
        return frame[["estimate", "lower", "upper"]].apply(np.exp)


def missing_rows(fit: Fit, variable: Coded) -> Array | None:
    """Those whose value was missing; None if the results no longer say which they were."""
    if not any(key == "Missing" for key, _ in fit.crossfit.facts):
        return np.zeros(1, dtype=bool)
    # An earlier release did not keep them.
    if not fit.has_rows or all(own.was_missing is None for own in fit.sample.responses):
        return None
    return variable.is_missing & ~np.isin(fit.sample.design.arm, variable.unrecorded_arms)


def intervals_of(alpha: float, *estimates: Estimate) -> pd.DataFrame:
    """Each estimate's rows in turn, with their limits and tests."""
    frames = []
    for own in estimates:
        frame = interval_frame(own.values, own.std_err, critical_value(alpha, own.df))
        ratios, pvalues = statistics(own)
        frames.append(frame.assign(statistic=ratios, pvalue=pvalues))
    return pd.concat(frames, ignore_index=True)


@dataclass(frozen=True)
class Breakdown:
    """One arm against the control, on one outcome, by groups of one score."""

    outcome: Means

    @classmethod
    def of(cls, fit: Fit, q: Any, cuts: Any) -> "Breakdown":
        """Out of fold, since a score that was fitted on all rows sorts people by their own M."""
        own = fit if fit.held_out is fit.crossfit and fit.bootstrap is None else held_out(fit)
        groups = group_effects(own, partition(own, q, cuts, DEFAULT_GROUPS))
        return cls(Means(average_effect(fit), groups))

    @property
    def groups(self) -> Groups:
        return self.outcome.groups

    @property
    def fit(self) -> Fit:
        return self.groups.fit

    @property
    def variable(self) -> Coded:
        """M."""
        return self.fit.sample.pvs[self.fit.scores[0].pv]

    @property
    def predicts_outcome(self) -> bool:
        return not self.fit.is_given and self.fit.is_outcome(self.fit.scores[0].pv)

    @cached_property
    def pv(self) -> Means | None:
        """None for a given score, which has no M, and where the rows of M are gone."""
        fit, j = self.fit, self.fit.scores[0].pv
        if self.predicts_outcome:
            return self.outcome
        if fit.is_given or not fit.has_rows:
            return None
        repeats = tuple(replace(own, mu=own.h[:, j]) for own in fit.crossfit.repeats)
        crossfit = replace(fit.crossfit, repeats=repeats)
        sample = replace(fit.sample, outcome=self.variable)
        of_m = replace(fit, sample=sample, crossfit=crossfit, held_out=crossfit)
        return Means(average_effect(of_m), group_effects(of_m, self.groups.partition))

    @property
    def recorded_arms(self) -> list[str]:
        """Those in which M has values."""
        return [arm for k, arm in enumerate(ARMS) if 1 - k not in self.variable.unrecorded_arms]

    @property
    def warnings(self) -> list[EteWarning]:
        found = list(self.groups.warnings)
        with suppress(EteError):
            found += self.groups.log_ratios().warnings if self.fit.has_ratios else ()
        return found

    @cached_property
    def sizes(self) -> pd.DataFrame:
        """`Partition.describe`, below a row for everyone."""
        groups, points = self.groups.partition.describe(self.fit), self.fit.points
        everyone = {
            "score_min": groups["score_min"].min(),
            "score_max": groups["score_max"].max(),
            "score_mean": np.average(points.t[0], weights=points.design.target_weights),
            **groups.filter(regex="^n").sum(),
        }
        return pd.concat([pd.DataFrame(everyone, index=["all"]), groups])

    def events(self) -> tuple[Array, Array] | None:
        """The events, and the people whose outcome was recorded; each of shape (rows, `ARMS`)."""
        fit, outcome = self.fit, self.fit.sample.outcome
        people, events, _ = fit.points.head_counts
        if outcome.event is not None and fit.has_rows:
            events = (outcome.event.status == 1) & (outcome.event.time <= outcome.event.horizon)
        elif not outcome.is_indicator or (outcome.event and outcome.event.measure != "risk"):
            return None
        if (missing := missing_rows(fit, outcome)) is None:
            return None
        people = people * ~missing
        return self._counted(events), self._counted(people)

    def _counted(self, people: Array) -> Array:
        member, arm = self.groups.partition.member, self.fit.points.design.arm
        counts = np.column_stack([np.bincount(member, people * (arm == z)) for z in (1, 0)])
        return np.vstack([counts.sum(axis=0), counts]).round().astype(int)

    def frame(self, alpha: float) -> pd.DataFrame:
        """As `TableResults.tidy` describes it."""
        columns = ["estimate", "std_err", "statistic", "pvalue", "lower", "upper"]
        frame = self.outcome.effects(alpha)[columns].join(self.sizes.reset_index(drop=True))
        frame.insert(0, "term", self.sizes.index)
        for arm in ARMS:
            frame[arm] = self.outcome.of_arm(arm, alpha)["estimate"]
        pv, recorded = self.pv, self.recorded_arms
        for arm in ARMS:
            has_mean = pv is not None and arm in recorded
            frame[f"pv_{arm}"] = pv.of_arm(arm, alpha)["estimate"] if pv and has_mean else np.nan
        limited = {
            "pv_effect": pv.effects(alpha) if pv and len(recorded) == 2 else None,
            "ratio": self.outcome.ratios(alpha) if self.fit.has_ratios else None,
        }
        for name, found in limited.items():
            for column, suffix in (("estimate", ""), ("lower", "_lower"), ("upper", "_upper")):
                frame[name + suffix] = np.nan if found is None else found[column]
        if (counts := self.events()) is not None:
            frame[[f"events_{arm}" for arm in ARMS]] = counts[0]
        return frame
