"""The methods of a fit that lead from the curve to a decision."""

from typing import Any, Literal

import numpy as np

from etereg.analyses.compliers import complier_effects
from etereg.analyses.fit import Fit
from etereg.analyses.targeting import Rival, read_rival, target
from etereg.exceptions import EteError
from etereg.results.common import Results
from etereg.results.compliers import ComplierResults
from etereg.results.targeting import TargetingResults

End = Literal["high", "low"]


class DecisionMethods:
    """Part of `ETEResults`."""

    _fit: Fit

    def targeting(
        self,
        first: End = "high",
        benefit: Literal["higher", "lower"] = "higher",
        cost: Any = 0,
        budget: float = 1,
        compare: Any = None,
        *,
        score: str | None = None,
        compare_first: End | None = None,
    ) -> TargetingResults:
        """Rank people by the score: does that find who benefits, and whom should one treat?

        Parameters
        ----------
        first : {"high", "low"}
            The end of the score that is treated first. It is never inferred from the data.
        benefit : {"higher", "lower"}
            Whether a higher or a lower outcome is better. It is never inferred either.
        cost : float, column name or array
            The cost of treating one person, in the outcome's units. It enters the gain and the
            rule, but not the ranking. A name refers to the table as it was at the fit. Saved
            results keep only the variables of the formula, so pass them ``data["name"]``.
        budget : float
            The largest share of people that can be treated.
        compare : results, column name or array, optional
            Another ranking of the same rows to test against: another fit, its `targeting`,
            another of this fit's scores, or a baseline column. A column is held fixed, so it must
            not have been fitted to these outcomes.
        score : str, optional
            With several scores, the one to rank by.
        compare_first : {"high", "low"}, optional
            The end of the other ranking that goes first; by default the same as ``first``.

        Returns
        -------
        TargetingResults
            ``params`` holds the AUTOC and the QINI; see also its ``rule``, ``curve()``,
            ``plot()`` and ``predict()``.

        Notes
        -----
        The analysis describes the learned score as it is, so it holds however weak the score is,
        and it does not use the working model. Standard errors allow for the estimated ranks and
        for the dependence that cross-fitting creates. A fit without cross-fitting is ranked by
        a separate cross-fit.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> found = res.targeting(first="high", benefit="higher", cost=0.5, budget=0.4)
        >>> found.params.index.tolist()
        ['AUTOC', 'QINI']
        >>> found.rule.share <= 0.4
        True
        """
        fit = self._fit.only(score)
        if compare is None and compare_first is not None:
            raise EteError("compare_first= orders the other ranking, so it needs compare=.")
        rival = None if compare is None else _rival(self._fit, compare, first, compare_first)
        return TargetingResults(target(fit, first, benefit, cost, budget, rival))

    def complier_effect(
        self,
        q: Any = None,
        cuts: Any = None,
        *,
        score: str | None = None,
        takeup: Any = None,
        one_sided: bool = False,
    ) -> ComplierResults:
        """The effect of taking the treatment among compliers, overall and by score group.

        It is the treatment's effect on the outcome over its effect on take-up. By group, it tells
        whether the effect rises with the score because more people comply, or because compliers
        gain more.

        Parameters
        ----------
        q : int or sequence of float, optional
            The number of equal-sized score groups, or the quantiles to cut at. By default there
            are no groups.
        cuts : float or sequence of float, optional
            Score values to cut at instead. Groups are ``[lower, upper)``.
        score : str, optional
            With several scores, the one that forms the groups.
        takeup : column name or array, optional
            Who took the treatment, or how much of it; by default the post-treatment variable.
            Another column is cross-fitted on the same folds. One is needed where the score is
            given, or predicts the outcome itself.
        one_sided : bool
            State that no control could take the treatment. This is needed where take-up was
            recorded only among the treated.

        Returns
        -------
        ComplierResults
            ``params`` holds ``LATE``, and then one effect per group.

        Notes
        -----
        This needs two assumptions that the curve does not: assignment moves take-up in the same
        direction for everyone (monotonicity), and it affects the outcome only through take-up
        (the exclusion restriction). `average_ete` needs no exclusion restriction, and is another
        quantity: the effect of assignment, averaged over everyone by their chance of complying.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(4000))
        >>> res.complier_effect(q=2).params.index.tolist()
        ['LATE', 'group 1', 'group 2']
        """
        if not isinstance(one_sided, bool | np.bool_):
            raise EteError(f"one_sided must be True or False, not {one_sided!r}.")
        return ComplierResults(complier_effects(self._fit, q, cuts, score, takeup, bool(one_sided)))


def _rival(fit: Fit, compare: Any, first: str, compare_first: str | None) -> Rival:
    if isinstance(compare, TargetingResults):
        first = "high" if compare._targeting.priority.highest_first else "low"
        compare = compare._fit
    elif isinstance(compare, DecisionMethods):
        compare = compare._fit
        if len(compare.scores) > 1:
            raise EteError(
                "The fit in compare= has several scores. Say which, as in "
                f"compare=other.targeting(score={compare.score_names[0]!r})."
            )
    elif isinstance(compare, Results):
        raise EteError(
            "compare takes a two-arm fit, its targeting(), or a column. Of a fit with several "
            "arms, pass one, as in compare=other[arm]."
        )
    elif isinstance(compare, str) and len(fit.scores) > 1 and compare in fit.score_names:
        compare = fit.only(compare)
    return read_rival(fit, compare, compare_first or first)
