"""Is the odds ratio, or the risk ratio, the same at every score?"""

import numpy as np

from etereg._typing import Array
from etereg.estimation.inference import Estimate, WaldTest, pvalue_clause, wald_test
from etereg.estimation.quasi_likelihood import QuasiCurve
from etereg.estimation.scores import Score
from etereg.exceptions import EteError, EteWarning, FitWarning, check_between
from etereg.fit.fit import Fit, kept
from etereg.fit.projection import Projection
from etereg.fit.ratio_slopes import fit_bend, slope_differences, slopes_at_null
from etereg.thresholds import BEND_BIAS, BEND_LEVEL, BEND_SHARE


def constant_ratio(projection: Projection, alpha: float = 0.05) -> tuple[WaldTest, str]:
    """The test that the effect block's slopes are zero, and what it found in plain words."""
    check_between("alpha", alpha, 0, 1)
    slopes = tested_slopes(projection)
    test = wald_test(slopes, f"the {ratio_name(projection)} is constant")
    return test, f"{_verdict(projection, test, slopes.values, alpha)} {_meaning(projection)}"


def tested_slopes(projection: Projection) -> Estimate:
    if not projection.is_relative:
        raise EteError(
            "The test of a constant ratio needs refit(model='odds-ratio') or 'risk-ratio'."
        )
    projection.check_testable()
    return null_slopes(projection)


@kept("constant_ratio", "The test of a constant ratio")
def null_slopes(projection: Projection) -> Estimate:
    """Over a true score they give a score test, which keeps its level better than Wald's."""
    curve, fit = projection.curves[1], projection.fit
    assert isinstance(curve, QuasiCurve)
    if (bent := bent_slopes(projection)) is not None:
        return bent
    if fit.holds_score:
        return projection.estimate.linear(slope_differences(curve))
    return slopes_at_null(fit, curve)


def bent_slopes(projection: Projection) -> Estimate | None:
    """The log ratio's slopes beside the link's bend, if it has one."""
    bend = fit_bend(projection.fit, projection.curves[1]) if projection.is_relative else None
    return bend.slopes if bend and bend.pvalue < BEND_LEVEL else None


def bend_warnings(projection: Projection, bent: Estimate | None) -> list[EteWarning]:
    """Where the lines' slopes say more, or less, than the ``bent`` ones."""
    curve = projection.curves[1]
    if bent is None or not isinstance(curve, QuasiCurve):
        return []
    lines = projection.estimate.linear(slope_differences(curve))
    harmless = np.maximum(BEND_BIAS * lines.std_err, BEND_SHARE * np.abs(lines.values))
    if (np.abs(lines.values - bent.values) < harmless).all():
        return []
    return [
        FitWarning(
            f"The {curve.link} of the outcome's mean bends over the score, and the arms' straight "
            "lines miss that differently. So effect:score is no measure of how the "
            f"{ratio_name(projection)} varies. test_constant_ratio() allows for the bend. Read "
            "the ratios in groups(), or transform the score, as by its logarithm.",
            code="bent-link",
        )
    ]


def ratio_name(projection: Projection) -> str:
    if projection.models[1].link == "logit":
        return "odds ratio"
    return "risk ratio" if projection.fit.sample.outcome.is_indicator else "ratio of means"


def entry_notes(projection: Projection) -> list[str]:
    """How each score enters a quasi-likelihood curve, without which its slope cannot be read."""
    notes = [
        _entry(projection.fit, score, curve.link, edge is not None)
        for curve in projection.curves
        if isinstance(curve, QuasiCurve)
        for score, edge in zip(projection.fit.scores, curve.edges, strict=True)
    ]
    return list(dict.fromkeys(notes))


def _entry(fit: Fit, score: Score, link: str, is_linked: bool) -> str:
    if is_linked:
        return f"The term {score.name!r} is the {link} of the score."
    need = "a probability" if link == "logit" else "always positive"
    text = f"The term {score.name!r} is the score as it is, because that is not {need}."
    is_mean = not score.is_given and len(score.arms) == 1
    if link == "log" and is_mean and not fit.sample.pvs[score.pv].is_negative:
        text += " learner=sm.families.Poisson() keeps it positive, so that its log can enter."
    return text


def _verdict(projection: Projection, test: WaldTest, slopes: Array, alpha: float) -> str:
    name, pvalue = ratio_name(projection), pvalue_clause(test.pvalue)
    if test.pvalue >= alpha:
        return (
            f"The data are compatible with one {name} at every score ({pvalue}), which does not "
            "show that it is constant."
        )
    if len(slopes) > 1:
        return f"The {name} varies with the scores ({pvalue})."
    return f"The {name} {'rises' if slopes[0] > 0 else 'falls'} as the score rises ({pvalue})."


def _meaning(projection: Projection) -> str:
    """Only the outcome's own prediction under control is the baseline risk."""
    fit, score = projection.fit, projection.fit.scores[0]
    if fit.is_outcome(score.pv) and len(fit.scores) == 1 and score.kind == "s0":
        level = "risk" if fit.sample.outcome.is_indicator else "mean"
        return (
            f"The score is the {level} without treatment, so under a constant ratio other than 1 "
            "the absolute effect still varies with it."
        )
    text = "This compares people by this score, not by their outcome without treatment"
    if projection.models[1].link == "logit":
        text += (
            "; an odds ratio among people who share a score is nearer 1 than each person's own, "
            "where their risks differ"
        )
    return f"{text}."
