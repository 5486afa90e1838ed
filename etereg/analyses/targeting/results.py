"""The results of ``targeting()``."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.analyses.targeting import display
from etereg.analyses.targeting.choose_rule import choose
from etereg.analyses.targeting.display import gain_figure, toc_figure
from etereg.analyses.targeting.estimate import Targeting
from etereg.analyses.targeting.rule_results import Rule
from etereg.base.coefficients import Coefficients
from etereg.design.table.vectors import is_dask, lazily
from etereg.exceptions import EteError, EteWarning, check_choice, emit
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import coefficient_table
from etereg.reporting.summary import EteSummary, Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Kind = Literal["toc", "gain"]
Band = Literal["pointwise", "uniform"]

_AREAS = ["AUTOC", "QINI"]


class TargetingResults(Coefficients):
    """How well a score ranks people by their benefit, and whom to treat.

    ``params`` holds ``AUTOC`` and ``QINI``. Both are zero for a random order, and positive if
    those treated first benefit more; their p-values are two-sided. With ``compare=``, they are
    followed by ``other:AUTOC``, ``other:QINI``, ``difference:AUTOC`` and ``difference:QINI``.

    For the AIPW contrast ``Gamma``, and a rank ``p`` that runs from 0 for the first person treated
    to 1 for the last, the AUTOC is ``E[Gamma (-log p - 1)]`` and the QINI ``E[Gamma (1/2 - p)]``.
    The allowance in their standard errors for a cross-fitted score is etereg's own.

    References
    ----------
    Yadlowsky, Fleming, Shah, Brunskill and Wager (2021). Evaluating treatment prioritization rules
    via rank-weighted average treatment effects.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)).targeting().params.index.tolist()
    ['AUTOC', 'QINI']
    """

    def __init__(self, targeting: Targeting) -> None:
        blocks = [""] if targeting.rival is None else ["", "other:", "difference:"]
        names = [block + area for block in blocks for area in _AREAS]
        super().__init__(targeting.fit, names, targeting.areas())
        self._targeting = targeting
        emit(targeting.warnings)

    @cached_property
    def rule(self) -> Rule:
        """The share and the threshold with the largest estimated gain, with 95% intervals."""
        return Rule(choose(self._targeting, 0.05))

    @property
    def warnings(self) -> list[EteWarning]:
        """The warnings that this analysis raised."""
        return self._targeting.warnings

    @property
    def methods(self) -> str:
        """A paragraph for a manuscript, true to the options used."""
        return display.methods(self._targeting)

    def curve(
        self, at: Any = None, alpha: float = 0.05, band: Band = "pointwise", *, kind: Kind = "toc"
    ) -> pd.DataFrame:
        """The TOC or the gain, over the share that is treated.

        Parameters
        ----------
        at : float or array_like, optional
            Shares between 0 and 1. By default each whole percent, but for those so near an end
            that an arm has fewer than 10 rows or clusters there.
        alpha : float
            One minus the confidence level.
        band : {"pointwise", "uniform"}
            A uniform band covers the whole curve at once, over the default shares and ``at``.
        kind : {"toc", "gain"}
            The TOC is the mean benefit in the first share, minus the mean benefit of everyone.
            The gain is what treating that share yields per person in the population, net of cost.

        Returns
        -------
        DataFrame
            ``share``, ``estimate``, ``std_err``, ``lower``, ``upper``, and the ``score`` of the
            last person treated. A share that ends among tied scores takes them by lot.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> found = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)).targeting()
        >>> found.curve([0.25, 0.5], kind="gain").columns.tolist()
        ['share', 'estimate', 'std_err', 'lower', 'upper', 'score']
        """
        check_choice("kind", kind, ("toc", "gain"))
        check_choice("band", band, ("pointwise", "uniform"))
        targeting, priority = self._targeting, self._targeting.priority
        shares = targeting.grid if at is None else _read_shares(at, kind)
        if at is not None:
            emit(targeting.thin_warnings(shares))
        frame = targeting.curve(kind, shares, alpha, band)
        frame.insert(0, "share", shares.copy())
        keys = priority.ranking.keys[priority.ranking.level_at(shares)]
        return frame.assign(score=-keys if priority.highest_first else keys)

    def predict(self, newdata: Any = None) -> pd.DataFrame:
        """Apply the rule to new people, from their baseline covariates alone.

        Parameters
        ----------
        newdata : table, optional
            By default the rows of the fit, at the scores by which they were ranked.

        Returns
        -------
        DataFrame
            Each person's ``score``, and whether to ``treat`` them. The threshold is fixed, so the
            share of new people who pass it can differ from ``rule.share``.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
        >>> res.targeting(budget=0.3).predict(datasets.simulate(50, seed=1)).columns.tolist()
        ['score', 'treat']
        """
        fit = self._fit
        if not fit.has_rows and is_dask(newdata):
            return lazily(self.predict, newdata)
        if newdata is None:
            fit.need_rows("predict() without newdata")
            scores, index = self._targeting.priority.score, fit.sample.rows.index
        elif fit.training is None and not fit.estimator.is_given:
            raise EteError(
                "A fit from nuisances= has no models to predict with. Compute the new scores "
                "yourself, and compare them with rule.threshold."
            )
        else:
            (scores,), index = fit.new_scores(newdata)
        treat = self.rule._choice.treats(scores)
        return pd.DataFrame({"score": scores, "treat": treat}, index=index, copy=True)

    def summary(self, alpha: float = 0.05) -> EteSummary:
        """The design, the AUTOC and the QINI, and the rule beside its alternatives.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> found = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)).targeting()
        >>> "AUTOC" in found.summary().as_text()
        True
        """
        targeting = self._targeting
        tables = [
            Facts(words.design_facts(self._fit)),
            Facts(display.facts(targeting)),
            coefficient_table(self._names, self._estimate, alpha),
            *self.rule.with_alpha(alpha)._tables(),
        ]
        is_reversed = self.params["AUTOC"] < 0 and self.pvalues["AUTOC"] < alpha
        notes = display.notes(targeting, is_reversed)
        raised = words.analysis_warnings(self._fit, self.warnings)
        return EteSummary("Targeting by empirical score", tables, notes, raised)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: Kind | None = None,
        alpha: float = 0.05,
        band: Band = "uniform",
    ) -> "Figure":
        """Plot the TOC, from a share of 5% on, and the gain with the rule.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Draw one curve here: the TOC, unless ``kind`` says otherwise.
        kind : {"toc", "gain"}, optional
            By default each gets a panel.
        alpha : float
            One minus the confidence level.
        band : {"uniform", "pointwise"}

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> found = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)).targeting()
        >>> len(found.plot().axes)
        2
        """
        label = f"{drawing.confidence(alpha)} {band} band"

        def draw(panel: "Axes", which: Kind) -> "Figure":
            frame = self.curve(None, alpha, band, kind=which)
            if which == "toc":
                return toc_figure(panel, self._targeting, frame, label)
            return gain_figure(panel, self.rule.with_alpha(alpha)._choice, frame, label)

        if ax is None and kind is None:
            with drawing.panels(1, 2, (10.4, 4.4)) as (left, right):
                draw(left, "toc")
                return draw(right, "gain")
        with drawing.canvas(ax) as panel:
            return draw(panel, kind or "toc")


def _read_shares(at: Any, kind: str) -> Array:
    try:
        shares = np.array(at, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        shares = np.empty(0)
    if shares.ndim > 1 or not shares.size or not ((shares >= 0) & (shares <= 1)).all():
        raise EteError(f"at must hold shares between 0 and 1, such as 0.25 for 25%, not {at!r}.")
    if kind == "toc" and not shares.all():
        raise EteError("The TOC is a mean among those treated, so it has no value at a share of 0.")
    return shares
