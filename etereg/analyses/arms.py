"""Estimates and tests across the contrasts of a study with several arms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from etereg.analyses.fit import Fit
from etereg.analyses.projection import Projection, average_effect
from etereg.estimation.inference import Estimate, WaldTest, join, wald_test
from etereg.exceptions import EteError, listing

_BLOCKS = ("effect", "treated", "control")


def tagged(name: str, arm: str) -> str:
    """``effect:score`` becomes ``effect[ARM]:score``."""
    block, _, term = name.partition(":")
    return f"{block}[{arm}]:{term}"


def names(projections: Sequence[Projection]) -> list[str]:
    """The coefficients' names, one contrast after the other."""
    return [tagged(name, p.fit.sample.arms[1]) for p in projections for name in p.names]


def joint_params(projections: Sequence[Projection]) -> tuple[list[str], Estimate]:
    """All the coefficients, with every arm's effect block first."""
    blocks = [_BLOCKS.index(name.partition(":")[0]) for p in projections for name in p.names]
    order, found = np.argsort(blocks, kind="stable").tolist(), names(projections)
    estimate = _join([p.params for p in projections], projections)
    return [found[j] for j in order], estimate.take(order)


def average_effects(fits: Sequence[Fit]) -> Estimate:
    return join([average_effect(fit).take([0]) for fit in fits], same_score=True)


def means(fits: Sequence[Fit]) -> Estimate:
    """The control's mean outcome, and then each other arm's."""
    effect_treated_control = [average_effect(fit) for fit in fits]
    control = effect_treated_control[0].take([2])
    return join([control, *(found.take([1]) for found in effect_treated_control)], same_score=True)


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
    size = first.curves[1].size
    effects = _join([p.params.take(slice(size)) for p in projections], projections)
    differences = np.kron(np.diff(np.eye(len(projections)), axis=0), np.eye(size))
    return wald_test(effects.linear(differences), "all arms have the same effect curve")


def test_flat(projections: Sequence[Projection]) -> WaldTest:
    shapes = _join([projection.flatness() for projection in projections], projections)
    return wald_test(shapes, "every arm's effect curve is flat")


def bonferroni(tests: Sequence[WaldTest]) -> WaldTest:
    """The most significant of the arms' tests of a flat curve, allowing for their number."""
    best = min(tests, key=lambda test: test.pvalue)
    null = f"every arm's effect curve is flat (the largest of {len(tests)} tests, by Bonferroni)"
    return replace(best, null=null, pvalue=min(1.0, len(tests) * best.pvalue))


def _check_not_exact(projections: Sequence[Projection]) -> None:
    """Two exact curves differ without error, which the test would blame on too few clusters."""
    if sum(projection.is_tautology for projection in projections) > 1:
        raise EteError("The effect curves are exact by definition, so there is nothing to test.")
    exact = [p.fit.sample.arms[1] for p in projections if not p.estimate.std_err[p.span(1)].any()]
    if len(exact) > 1 and _share_score(projections):  # the control's curve then cancels
        raise EteError(
            f"The curves of the arms {listing(exact)} are exact, as with an outcome that is "
            "constant in them, so their difference has no sampling error and no test."
        )


def _join(estimates: Sequence[Estimate], projections: Sequence[Projection]) -> Estimate:
    return join(estimates, same_score=_share_score(projections))


def _share_score(projections: Sequence[Projection]) -> bool:
    """Whether all contrasts have one score, as they do with ``s0`` or a given one."""
    return all(1 not in score.arms for score in projections[0].fit.scores)
