"""Estimates and tests across contrasts: each arm against the control, on each outcome."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from etereg._typing import Array
from etereg.estimation.inference import (
    Estimate,
    WaldTest,
    independent,
    join,
    split,
    tail_probability,
    wald_test,
    with_df,
)
from etereg.estimation.step_down import step_down
from etereg.exceptions import EteError, listing
from etereg.fit.constant_ratio import entry_notes, ratio_name, tested_slopes
from etereg.fit.fit import Fit
from etereg.fit.projection import PREDICTED_EFFECT, Projection, average_effect
from etereg.fit.trend_test import TrendTest, direction, trend_slopes

_BLOCKS = ("effect", "treated", "control")


def tagged(name: str, tag: str) -> str:
    """``effect:score`` becomes ``effect[ARM]:score``, for the tag ``[ARM]``."""
    block, _, term = name.partition(":")
    return f"{block}{tag}:{term}"


def coefficient_order(projections: Sequence[Projection]) -> list[tuple[int, int]]:
    """The contrast and the place there of each joint coefficient. The effect blocks come first."""
    places = [(k, j) for k, own in enumerate(projections) for j in range(len(own.names))]
    blocks = [_BLOCKS.index(name.partition(":")[0]) for own in projections for name in own.names]
    return [places[j] for j in np.argsort(blocks, kind="stable")]


def joint_params(projections: Sequence[Projection]) -> Estimate:
    """All the coefficients, in `coefficient_order`."""
    starts = np.cumsum([0, *(len(own.names) for own in projections)])
    estimate = _join([own.params for own in projections], projections)
    return estimate.take([starts[k] + j for k, j in coefficient_order(projections)])


def joinable(results: Sequence[Any], fits: Sequence[Fit]) -> list[Any]:
    """The same estimates without their rows, though `join` still takes them.

    A result that is no estimate, such as an error, stays as it is.
    """
    places = [k for k, result in enumerate(results) if isinstance(result, Estimate)]
    if not places:
        return list(results)
    estimates, scores = [results[k] for k in places], score_numbers([fits[k] for k in places])
    # A lone one may come from a release that kept no errors.
    joint = join(estimates, scores) if len(estimates) > 1 else estimates[0]
    parts = split(joint, [len(own.values) for own in estimates], [own.df for own in estimates])
    by_place = dict(zip(places, parts, strict=True))
    return [by_place.get(k, result) for k, result in enumerate(results)]


def average_effects(fits: Sequence[Fit]) -> Estimate:
    return join([average_effect(fit).take([0]) for fit in fits])


def means(fits: Sequence[Fit]) -> Estimate:
    """The control's mean outcome, and then each other arm's."""
    effect_treated_control = [average_effect(fit) for fit in fits]
    control = effect_treated_control[0].take([2])
    return join([control, *(found.take([1]) for found in effect_treated_control)])


@dataclass(frozen=True)
class Trends:
    """Each contrast's trend in each score, on its own and joined."""

    fits: Sequence[Fit]
    each: Sequence[Estimate]
    joint: Estimate

    @classmethod
    def of(cls, fits: Sequence[Fit]) -> "Trends":
        each = [trend_slopes(fit) for fit in fits]
        # One rare outcome's few degrees of freedom must not weaken the test of all the others.
        alike = [with_df(own, fits[0].df) for own in each]
        return cls(fits, each, join(alike, score_numbers(fits)))

    def pvalues(self) -> tuple[Array, Array]:
        """Plain, and adjusted over the contrasts within each score; shape (contrasts, scores)."""
        plain = np.array([tail_probability(own.values / own.std_err, own.df) for own in self.each])
        step = plain.shape[1]
        columns = [step_down(plain[:, j], self.joint.cov[j::step, j::step]) for j in range(step)]
        return plain, np.column_stack(columns)

    def test(self, whose: str) -> WaldTest:
        return wald_test(independent(self.joint), f"no {whose} effect has a trend in the score")

    def described(self, whose: str, effects: Sequence[str]) -> TrendTest:
        """The test with its directions. ``effects`` names each contrast's."""
        parts = zip(effects, self.fits, self.each, strict=True)
        words = "; ".join(f"{name} is {direction(fit, own)}" for name, fit, own in parts)
        return TrendTest(**asdict(self.test(whose)), direction=words)


def test_equal(projections: Sequence[Projection]) -> WaldTest:
    """Test that the effect blocks of all arms are equal."""
    first = projections[0]
    model = first.models[1]
    _check_not_exact(projections)
    if first.is_shared and not _share_score(projections) and isinstance(model.knots, int):
        raise EteError(
            "Each arm's spline has knots of its own, so their coefficients cannot be compared. "
            "Give the knots' positions, as in model=WorkingModel(knots=[0.2, 0.5, 0.8])."
        )
    if not first.is_shared:
        raise EteError("The curves can be compared only with one working model for both arms.")
    if any(entry_notes(projection) != entry_notes(first) for projection in projections):
        raise EteError(
            "Some arms' scores enter on the link's scale and others as they are, so their "
            "coefficients cannot be compared. Use score='s0', which all arms share."
        )
    size = first.curves[1].size
    effects = _join([p.params.take(slice(size)) for p in projections], projections)
    differences = np.kron(np.diff(np.eye(len(projections)), axis=0), np.eye(size))
    return wald_test(effects.linear(differences), "all arms have the same effect curve")


def test_flat(projections: Sequence[Projection], whose: str) -> WaldTest:
    """Outcomes whose model is a constant are left out, unless all are."""
    projections = [own for own in projections if not own.is_flat] or projections
    shapes = _join([projection.flatness() for projection in projections], projections)
    return wald_test(independent(shapes), f"every {whose} effect curve is flat")


def test_constant_ratios(projections: Sequence[Projection], whose: str) -> WaldTest:
    """Outcomes whose model has no ratio are left out, unless all are."""
    projections = [own for own in projections if own.is_relative] or projections
    slopes = _join([tested_slopes(projection) for projection in projections], projections)
    ratios = " or ".join(dict.fromkeys(map(ratio_name, projections)))
    return wald_test(independent(slopes), f"every {whose} {ratios} is constant")


def bonferroni(tests: Sequence[WaldTest], whose: str) -> WaldTest:
    """The most significant of the contrasts' tests of a flat curve, allowing for their number."""
    best = min(tests, key=lambda test: test.pvalue)
    null = f"every {whose} effect curve is flat (the largest of {len(tests)} tests, by Bonferroni)"
    return replace(best, null=null, pvalue=min(1.0, len(tests) * best.pvalue))


def _check_not_exact(projections: Sequence[Projection]) -> None:
    """Two exact curves differ without error, which the test would blame on too few clusters."""
    if sum(projection.is_tautology for projection in projections) > 1:
        raise EteError(
            "The effect curves are exact by definition, so there is nothing to test. "
            f"{PREDICTED_EFFECT}"
        )
    exact = [p.fit.sample.arms[1] for p in projections if not p.estimate.std_err[p.span(1)].any()]
    if len(exact) > 1 and _share_score(projections):  # the control's curve then cancels
        raise EteError(
            f"The curves of the arms {listing(exact)} are exact, as with an outcome that is "
            "constant in them, so their difference has no sampling error and no test."
        )


def _join(estimates: Sequence[Estimate], projections: Sequence[Projection]) -> Estimate:
    return join(estimates, score_numbers([projection.fit for projection in projections]))


def _share_score(projections: Sequence[Projection]) -> bool:
    return len(set(score_numbers([projection.fit for projection in projections]))) == 1


def score_numbers(fits: Sequence[Fit]) -> list[int]:
    """Outcomes share their score. So do arms, if it is ``s0`` or a given one."""
    is_per_arm = any(1 in score.arms for score in fits[0].scores)
    return [fit.arm if is_per_arm else 0 for fit in fits]
