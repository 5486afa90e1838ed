"""The arrays that workers fit on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.coding import Coded
from etereg.design.sample import Sample
from etereg.exceptions import EteError
from etereg.nuisance.learners.base import Learner, Rows
from etereg.nuisance.learners.choose import choose_learners
from etereg.nuisance.learners.linear import GLM


@dataclass(frozen=True)
class Target:
    """A variable to predict. One with two values is held as 0 and 1, whatever they were."""

    name: str
    values: Array
    binary: bool
    low: float = 0.0
    span: float = 1.0

    @classmethod
    def of(cls, variable: Coded) -> "Target":
        values = variable.values
        low, high = values.min(), values.max()
        if ((values == low) | (values == high)).all():
            return cls(variable.name, (values == high).astype(float), True, low, high - low)
        return cls(variable.name, values, False)

    def restore(self, predictions: Array) -> Array:
        """Predictions on the variable's own scale."""
        if (self.low, self.span) == (0, 1):
            return predictions
        return self.low + self.span * predictions


@dataclass(frozen=True)
class Regression:
    """One nuisance function: a target, the arm whose rows train it, and its learner."""

    role: str  # "propensity", "pv" or "outcome"
    target: Target
    arm: int | None
    learner: Learner

    @property
    def is_glm(self) -> bool:
        return isinstance(self.learner, GLM)

    @property
    def title(self) -> str:
        arm = {None: "", 0: " among the controls", 1: " among the treated"}[self.arm]
        return f"the {self.role} model of {self.target.name!r}{arm}"


@dataclass(frozen=True)
class Training:
    """The data, and the regressions to fit, by the name of their column in ``res.nuisances``."""

    x: Array
    arm: Array
    weights: Array | None  # None if they are all equal
    units: Array  # the cluster of each row, or its position
    regressions: dict[str, Regression]
    slots: tuple[list[str], list[str]]  # per arm, the regression of each PV and then the outcome

    def __sizeof__(self) -> int:
        # joblib's Dask back end sends an argument once, not per task, only if it looks large.
        return 2048 + self.x.nbytes

    def rows(self, regression: Regression, chosen: Array) -> Rows:
        weights = None if self.weights is None else self.weights[chosen]
        target = regression.target
        return Rows(
            self.x[chosen], target.values[chosen], weights, self.units[chosen], target.binary
        )

    def in_arm(self, regression: Regression) -> Array:
        arm = regression.arm
        return np.ones(len(self.arm), dtype=bool) if arm is None else self.arm == arm


def pv_key(arm: int, name: str, several: bool) -> str:
    return f"h{arm}[{name}]" if several else f"h{arm}"


def build_training(sample: Sample, learner_option: Any) -> Training:
    """List the regressions. An outcome that is also a PV, with the same learner, is fitted once."""
    targets = {
        "propensity": [Target.of(sample.treatment)] if sample.propensity is None else [],
        "pv": [Target.of(pv) for pv in sample.pvs],
        "outcome": [Target.of(sample.outcome)],
    }
    binary = {role: [target.binary for target in found] for role, found in targets.items()}
    learners = choose_learners(learner_option, binary, sample.covariates.names)
    regressions = {}
    for target, learner in zip(targets["propensity"], learners["propensity"], strict=True):
        regressions["pi"] = Regression("propensity", target, None, learner)
    slots: tuple[list[str], list[str]] = ([], [])
    for arm in (1, 0):
        outcome = Regression("outcome", targets["outcome"][0], arm, learners["outcome"][0])
        outcome_key = f"mu{arm}"
        for pv, target, learner in zip(sample.pvs, targets["pv"], learners["pv"], strict=True):
            key = pv_key(arm, pv.name, len(sample.pvs) > 1)
            regressions[key] = Regression("pv", target, arm, learner)
            slots[arm].append(key)
            if learner is outcome.learner and np.array_equal(pv.values, sample.outcome.values):
                outcome_key = key
        regressions.setdefault(outcome_key, outcome)
        slots[arm].append(outcome_key)
    weighted = bool(np.ptp(sample.weights))
    for regression in regressions.values():
        target = regression.target
        problem = regression.learner.check(target.values, target.binary, weighted)
        if problem:
            raise EteError(
                f"Cannot fit the {regression.role} model of {target.name!r}: {problem} for it, "
                f"as in learner={{{regression.role!r}: ...}}."
            )
    return Training(
        x=sample.covariates.matrix,
        arm=sample.treatment.values.astype(np.int8),
        weights=sample.weights if weighted else None,
        units=np.arange(sample.nobs) if sample.clusters is None else sample.clusters,
        regressions=regressions,
        slots=slots,
    )
