"""``solve_power`` and ``expected_strength``."""

from typing import Any

from etereg.estimation.scores import GIVEN
from etereg.exceptions import DataWarning, EteError, emit
from etereg.planning.assumed import Assumed
from etereg.planning.power import check_two_given, for_each, solve

_TURNS = (
    "Under a constant odds ratio, the risk difference grows up to a risk near one half and then "
    "shrinks, and many of these people are on each side. The trend then depends on how their risks "
    "are spread, which the c-statistic does not say, so the power may be off by 0.2 or so. Check "
    "it by simulating trials on real covariates."
)


def solve_power(
    effect_size: Any = None,
    nobs: Any = None,
    power: Any = None,
    *,
    r2: float | None = None,
    covariates: int,
    treated_share: float = 0.5,
    score: str = "s1",
    alpha: float = 0.05,
    risk: float | None = None,
    c_statistic: float | None = None,
    odds_ratio: Any = None,
    correlation: float | None = None,
    attrition: float = 0.0,
    cluster_size: float = 1,
    icc: float | None = None,
    covariate_icc: float | None = None,
) -> Any:
    """The power of a trial's trend test, the size that it needs, or the least trend that it finds.

    As in statsmodels, give two of the first three arguments, and the third is returned. Each may
    be an array, so an array of sizes gives a power curve.

    Parameters
    ----------
    effect_size : float or array_like, optional
        The change in the treatment's effect for one standard deviation (SD) of the true score, in
        SDs of the outcome among people with the same covariates and arm. Its sign is ignored.
    nobs : float or array_like, optional
        The people enrolled in both arms together. statsmodels' ``nobs1`` is of one arm.
    power : float or array_like, optional
        The chance that the two-sided trend test rejects.
    r2 : float, optional
        The share of a continuous M's variance that the covariates explain within an arm, in the
        population and not as fitted. For an event, it can misjudge the strength twofold.
        For ``"s1-s0"`` it is ``v / (v + e)``, where ``v`` is the variance of that
        difference and ``e`` is M's unexplained variance. A given score needs none.
    covariates : int
        The number of covariate columns, in which a factor counts for its levels less one.
    treated_share : float
        The share of people who are assigned to treatment.
    score : {"s1", "s0", "pooled", "s1-s0", "given"}
        As in `ete`. Where M is the outcome, ``study="trial"`` uses ``"pooled"``.
    alpha : float
        The level of the test.
    risk, c_statistic : float, optional
        In place of ``r2``, where M is an event: its chance, and the c-statistic of its true risk.
        They are those of the treated for ``"s1"`` without ``odds_ratio``, and else of the controls.
    odds_ratio : float or array_like, optional
        In place of ``effect_size``, where that event is also the outcome. It is the treatment's
        odds ratio, the same at every risk, which makes the risk difference vary. It is never the
        value that is returned.
    correlation : float, optional
        Between M and the outcome, among people with the same covariates and arm. By default it is
        1 for ``"s0"``, ``"pooled"`` and ``"given"``, where M is usually the outcome, and else 0.
        So give 1 if another score predicts the outcome itself. It matters for a weak score.
    attrition : float
        The share of people who lack M and the outcome, at random.
    cluster_size : float
        The people enrolled in each cluster, if whole clusters are assigned. If their sizes differ,
        give the mean over people, ``sum(sizes**2) / sum(sizes)``.
    icc : float, optional
        The intraclass correlation of M and of the outcome, given the covariates.
    covariate_icc : float, optional
        That of the covariates; by default ``icc``. Use 1 if they describe the clusters, which can
        cost most of the power.

    Returns
    -------
    float or ndarray
        Whichever of ``effect_size``, ``nobs`` and ``power`` was left out. Round a size up.

    See Also
    --------
    expected_strength, ETEResults.solve_power

    Notes
    -----
    It assumes a randomised trial of two arms, ten folds, GLMs that are right, and a score or a log
    odds that is about normal. A score with a long tail can have 0.2 less power than planned. The
    approximation is etereg's own, and allows for the score being learned.

    Examples
    --------
    >>> from etereg import solve_power
    >>> round(solve_power(0.2, 1000, r2=0.2, covariates=10), 2)
    0.81
    """
    name = "effect_size" if odds_ratio is None else "odds_ratio"
    if odds_ratio is not None and effect_size is not None:
        raise EteError("odds_ratio takes the place of effect_size. Give only one of them.")
    study = (r2, covariates, treated_share, score, risk, c_statistic)
    design = (attrition, cluster_size, icc, covariate_icc, correlation)
    if odds_ratio is None:
        assumed = Assumed(*study, None, *design)
        if risk is not None and assumed.residual_correlation == 1:
            raise EteError(
                f"With score={score!r} the event is taken to be the outcome too, so state the "
                "trend by odds_ratio=. To see which odds ratios the study can find, pass an array "
                "of them with nobs. If the outcome is another variable, give its correlation=."
            )
        check_two_given(effect_size, nobs, power, name)
        return solve(assumed.plan, effect_size, nobs, power, alpha)

    turning = []

    def one(odds_ratio: float, nobs: Any = None, power: Any = None) -> Any:
        assumed = Assumed(*study, odds_ratio, *design)
        turning.append(assumed.turns)
        return solve(assumed.plan, 1.0, nobs, power, alpha)

    check_two_given(odds_ratio, nobs, power, name)
    found = for_each(one, odds_ratio=odds_ratio, nobs=nobs, power=power)
    if any(turning):
        emit([DataWarning(_TURNS, code="trend-turns")])
    return found


def expected_strength(
    nobs: Any,
    *,
    r2: float | None = None,
    covariates: int,
    treated_share: float = 0.5,
    score: str = "s1",
    risk: float | None = None,
    c_statistic: float | None = None,
    odds_ratio: float | None = None,
    attrition: float = 0.0,
    cluster_size: float = 1,
    icc: float | None = None,
    covariate_icc: float | None = None,
) -> Any:
    """The score's strength that a trial can expect. Below 3, its curve cannot be reported.

    A study's own strength falls on either side of this, with a standard deviation of about 0.6.
    So plan for 4 if you need the curve, and for more with few clusters or a small arm, where that
    can be 1 to 2. A strong score does not mean a powerful trend test.

    Parameters
    ----------
    nobs : float or array_like
        The people enrolled in both arms together.
    r2, covariates, treated_share, score, risk, c_statistic, odds_ratio
        As in `solve_power`. A given score has no strength, and is refused.
    attrition, cluster_size, icc, covariate_icc
        As in `solve_power`.

    Returns
    -------
    float or ndarray
        What ``res.diagnostics.strength`` will be in a typical study.

    Examples
    --------
    >>> from etereg import expected_strength
    >>> expected_strength([400, 1000], r2=0.1, covariates=10).round(1)
    array([1.7, 3.2])
    """
    if isinstance(score, str) and score == GIVEN:
        raise EteError("A given score is not learned, so it has no strength and is never weak.")
    if nobs is None:
        raise EteError("nobs must be a number of people, or an array of them.")
    study = (r2, covariates, treated_share, score, risk, c_statistic, odds_ratio)
    assumed = Assumed(*study, attrition, cluster_size, icc, covariate_icc)
    return for_each(assumed.strength, nobs=nobs)
