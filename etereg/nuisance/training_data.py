"""The arrays that workers fit on, and what their covariates say of the design."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.design.design import Design
from etereg.exceptions import EteError
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.sample import Sample
from etereg.nuisance.folds.plan import Layout
from etereg.nuisance.glm.whitening import Matrix, Whitener
from etereg.nuisance.learners.choose import choose_learners
from etereg.nuisance.learners.interface import Learner, TrainingRows
from etereg.nuisance.learners.linear import GLM
from etereg.thresholds import NEGLIGIBLE_SQUARES

_SCREENED_ROWS = 200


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
        if variable.is_completed_indicator:
            return cls(variable.name, values, True)
        if variable.is_completed_time and variable.event is not None:
            # As a share of the horizon. A straight line would overshoot it, and fit badly.
            horizon = variable.event.horizon
            return cls(variable.name, values / horizon, True, 0.0, horizon)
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
    arm_label: str = ""  # where there are several arms

    @property
    def is_glm(self) -> bool:
        return isinstance(self.learner, GLM)

    @property
    def title(self) -> str:
        title = f"the {self.role} model of {self.target.name!r}"
        if self.arm_label:
            return f"{title} in arm {self.arm_label!r}"
        return title + {None: "", 0: " among the controls", 1: " among the treated"}[self.arm]


@dataclass(frozen=True)
class Training:
    """The data, and the regressions to fit, by the name of their column in ``res.nuisances``."""

    x: Array
    arm: Array
    weights: Array | None  # see `Design.regression_weights`
    units: Array  # rows with the same code are never split between training and validation
    regressions: dict[str, Regression]
    slots: tuple[list[str], ...]  # per arm, the key of each PV and then the outcome; may be empty
    propensity_x: Array | None = None  # if more of its levels are pooled than in ``x``
    given: Array | None = None  # (J, n): scores that were measured, and so need no regression
    dealt_folds: bool = False  # whether the folds were dealt at random, rather than given
    absorbed_levels: int = 0  # if not 0, the last column of ``x`` holds a huge factor's codes
    is_balanced: bool = False  # whether the weights include the inverse chance of each row's arm
    may_resample: bool = False  # whether they are nothing else; see `TrainingRows.resampled`
    propensity_weights: Array | None = None  # if a fitted propensity is part of ``weights``

    @property
    def fitted_arms(self) -> list[int]:
        """The control, and the arms that are compared with it."""
        return [arm for arm, keys in enumerate(self.slots) if keys]

    @property
    def propensity_keys(self) -> list[str]:
        """One key for two arms, and otherwise one for each arm; none if it is known."""
        return [key for key, regression in self.regressions.items() if regression.arm is None]

    @property
    def learner_names(self) -> dict[str, str]:
        """The learners of each role, in words."""
        names: dict[str, list[str]] = {}
        for regression in self.regressions.values():
            names.setdefault(regression.role, []).append(regression.learner.name)
        return {role: ", ".join(dict.fromkeys(found)) for role, found in names.items()}

    @property
    def facts(self) -> tuple[tuple[str, str], ...]:
        text = "each arm's models are weighted by the inverse chance of that arm"
        return (("Balancing", text),) if self.is_balanced else ()

    def of_contrast(self, by_key: dict[str, Any], arm: int) -> dict[str, Any]:
        """The entries that concern ``arm`` or the control, under the keys of a two-arm study."""
        names = {key: key for key in ["pi", "pi0", *self.slots[0]]} | {f"pi{arm}": "pi"}
        names |= {key: key.replace(str(arm), "1", 1) for key in self.slots[arm]}
        return {names[key]: value for key, value in by_key.items() if key in names}

    def without(self, columns: Array, design: Design) -> "Training":
        """With a mask of columns zeroed, not removed, so that a pipeline still finds them."""
        other = None if self.propensity_x is None else self.propensity_x * ~columns
        short = replace(self, x=self.x * ~columns, propensity_x=other)
        return short.weighted_for(design) if self.propensity_weights is None else short

    def weighted_for(self, design: Design) -> "Training":
        """With the weights that the design asks for, given what ``x`` says of it."""
        is_balanced = design.needs_balancing(Span(self.x, bool(self.absorbed_levels)))
        weights = design.regression_weights(is_balanced)
        may_resample = is_balanced and not np.ptp(design.weights)
        return replace(self, weights=weights, is_balanced=is_balanced, may_resample=may_resample)

    def balanced_by(self, fitted: Design) -> "Training":
        """With each arm weighted by the chances of ``fitted``, which are themselves estimates."""
        weights = fitted.regression_weights(is_balanced=True)
        return replace(self, weights=weights, is_balanced=True, propensity_weights=fitted.weights)

    def for_propensity(self) -> "Training":
        """With the covariates and the weights that the propensity model sees."""
        if self.propensity_x is None and self.propensity_weights is None:
            return self
        x = self.x if self.propensity_x is None else self.propensity_x
        weights = self.weights if self.propensity_weights is None else self.propensity_weights
        return replace(self, x=x, weights=weights, propensity_x=None, propensity_weights=None)

    def with_pv(self, variable: Coded) -> "Training":
        """With another variable as the only PV, under the PVs' learner or else the outcome's."""
        regressions = {key: self.regressions[key] for key in self.propensity_keys}
        slots: tuple[list[str], ...] = tuple([] for _ in self.slots)
        for arm in self.fitted_arms:
            template, outcome = self.slots[arm][0], self.regressions[self.outcome_key(arm)]
            pv = replace(self.regressions[template], role="pv", target=Target.of(variable))
            _check_learner(pv)
            slots[arm].extend([f"h{arm}", f"mu{arm}"])
            regressions |= {f"h{arm}": pv, f"mu{arm}": replace(outcome, role="outcome")}
        return replace(self, regressions=regressions, slots=slots, given=None)

    def pv_keys(self, arm: int) -> list[str]:
        return self.slots[arm][:-1]

    def outcome_key(self, arm: int) -> str:
        return self.slots[arm][-1]

    def matrix(self, regression: Regression) -> Array:
        """The covariates as this regression sees them."""
        return self._seen_by(regression).x

    def _seen_by(self, regression: Regression) -> "Training":
        return self.for_propensity() if regression.arm is None else self

    def rows(self, regression: Regression, chosen: Array) -> TrainingRows:
        seen = self._seen_by(regression)
        weights = None if seen.weights is None else seen.weights[chosen]
        x, target = seen.x, regression.target
        return TrainingRows(
            x[chosen],
            target.values[chosen],
            weights,
            self.units[chosen],
            target.binary,
            target.low,
            target.span,
            self.may_resample,
        )

    def in_arm(self, regression: Regression) -> Array:
        arm = regression.arm
        return np.ones(len(self.arm), dtype=bool) if arm is None else self.arm == arm


def pv_key(arm: int, name: str, several: bool) -> str:
    return f"h{arm}[{name}]" if several else f"h{arm}"


def build_training(
    sample: Sample, layout: Layout, learner_option: Any, dealt_folds: bool
) -> Training:
    """List the regressions of a complete sample."""
    is_given = bool(sample.given_columns)
    targets = {
        "propensity": [] if sample.design.propensity is not None else _arm_targets(sample),
        "pv": [] if is_given else [Target.of(pv) for pv in sample.pvs],
        "outcome": [Target.of(sample.outcome)],
    }
    binary = {role: [target.binary for target in found] for role, found in targets.items()}
    learners = choose_learners(learner_option, binary, sample.covariates.names, sample.covariates)
    tasks = {role: list(zip(targets[role], learners[role], strict=True)) for role in targets}

    regressions = {}
    for arm, (target, learner) in enumerate(tasks["propensity"]):
        key = "pi" if len(sample.arms) == 2 else f"pi{arm}"
        regressions[key] = Regression("propensity", target, None, learner)
    slots: tuple[list[str], ...] = tuple([] for _ in sample.arms)
    for arm in (*sample.contrasts, 0):
        found = _arm_regressions(sample, arm, tasks["pv"], *tasks["outcome"][0])
        slots[arm].extend(key for key, _ in found)
        for key, regression in found:
            regressions.setdefault(key, regression)

    for regression in regressions.values():
        _check_learner(regression)
        if sample.covariates.is_absorbing and not regression.is_glm:
            raise needs_dummies(sample, f"The learner {regression.learner.name}", "learner='glm'")
    matrix = sample.covariates.matrix
    x, propensity_x = layout.pooling(matrix), None
    if sample.design.propensity is None and layout.propensity_pooling.merges:
        propensity_x = layout.propensity_pooling(matrix)
    return Training(
        x=x,
        arm=sample.design.arm,
        weights=None,
        units=np.arange(sample.nobs) if layout.units is None else layout.units,
        regressions=regressions,
        slots=slots,
        propensity_x=propensity_x,
        given=np.array([pv.values for pv in sample.pvs]) if is_given else None,
        dealt_folds=dealt_folds,
        absorbed_levels=int(matrix[:, -1].max()) + 1 if sample.covariates.is_absorbing else 0,
    ).weighted_for(sample.design)


def needs_dummies(sample: Sample, what: str, instead: str) -> EteError:
    """The error for work that cannot use a factor which was too large to expand."""
    return EteError(
        f"{what} needs a dummy for each level of {sample.covariates.names[-1]!r}, and those would "
        f"exceed the memory limit. Use {instead}, which needs none, or raise max_memory."
    )


def _arm_targets(sample: Sample) -> list[Target]:
    treatment = sample.treatment
    arms = [1] if len(sample.arms) == 2 else range(len(sample.arms))
    return [Target(treatment.name, (treatment.values == arm).astype(float), True) for arm in arms]


def _arm_regressions(
    sample: Sample, arm: int, pvs: list[tuple[Target, Learner]], outcome: Target, learner: Learner
) -> list[tuple[str, Regression]]:
    """Each PV and then the outcome, which shares the key of a PV that is the same regression."""
    label = sample.arms[arm] if len(sample.arms) > 2 else ""
    found, outcome_key = [], f"mu{arm}"
    for pv, (target, pv_learner) in zip(sample.pvs, pvs, strict=False):  # none if they are given
        key = pv_key(arm, pv.name, len(pvs) > 1)
        found.append((key, Regression("pv", target, arm, pv_learner, label)))
        if pv_learner is learner and np.array_equal(pv.values, sample.outcome.values):
            outcome_key = key
    return [*found, (outcome_key, Regression("outcome", outcome, arm, learner, label))]


def _check_learner(regression: Regression) -> None:
    target = regression.target
    problem = regression.learner.check(target.restore(target.values), target.binary)
    if problem:
        raise EteError(
            f"Cannot fit the {regression.role} model of {target.name!r}: {problem} for it, "
            f"as in learner={{{regression.role!r}: ...}}."
        )


@dataclass(frozen=True)
class Span:
    """Whether each row of a (k, n) array is a linear function of the columns of ``x``."""

    x: Array
    is_absorbing: bool  # the last column holds the codes of a factor

    def __call__(self, targets: Array) -> bool:
        if self._screen is not None and not self._screen[1](targets[:, :: self._screen[0]]):
            return False
        centred = self._centred(targets)
        explained = np.sum((centred @ self._whitened) ** 2, axis=1) / len(self.x)
        return bool((np.sum(centred**2, axis=1) - explained < NEGLIGIBLE_SQUARES).all())

    @cached_property
    def _screen(self) -> tuple[int, "Span"] | None:
        """A few rows rule out most functions, at no cost."""
        step = len(self.x) // max(_SCREENED_ROWS, 10 * self.x.shape[1])
        return (step, Span(self.x[::step], self.is_absorbing)) if step > 3 else None

    @cached_property
    def _whitened(self) -> Matrix:
        x = self._centred(self.x.T[:-1]).T if self.is_absorbing else self.x
        return Whitener.of(x).arrange(x, np.arange(len(x)))

    def _centred(self, values: Array) -> Array:
        if not self.is_absorbing:
            return values - values.mean(axis=1, keepdims=True)
        codes = self.x[:, -1].astype(np.intp)
        sizes = np.bincount(codes)[codes]
        centred = [row - np.bincount(codes, row)[codes] / sizes for row in values]
        return np.array(centred).reshape(values.shape)
