"""The results of ``targeting()``, and the rule that it arrives at."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from etereg._typing import Array, Axes, Figure
from etereg.analyses.targeting import display
from etereg.analyses.targeting.display import gain_figure, toc_figure
from etereg.analyses.targeting.estimate import Choice, Targeting, choose
from etereg.base.coefficients import Coefficients
from etereg.base.results import Results
from etereg.exceptions import EteError, EteWarning, check_between, check_choice, emit
from etereg.inputs.table.vectors import is_dask, lazily
from etereg.reporting import drawing, words
from etereg.reporting.number_tables import coefficient_table, limits_header, number, number_format
from etereg.reporting.summary import EteSummary, Facts, TextTable

Kind = Literal["toc", "gain"]
Band = Literal["pointwise", "uniform"]

_AREAS = ["AUTOC", "QINI"]


class Rule(Results):
    """Whom to treat, and what that gains beside the ways to treat without a ranking.

    Gains are per person in the whole population, net of cost, and in the outcome's units. The
    share maximises the estimated gain within the budget, so `gain` itself is a little too high.
    Its intervals come from uniform bands over all shares, and allow for that choice.
    """

    def __init__(self, choice: Choice) -> None:
        self._choice = choice

    @property
    def share(self) -> float:
        """The share of people to treat. Those with one score are never parted."""
        return self._choice.share

    @property
    def threshold(self) -> float:
        """The score from which people are treated; infinite if all or none of them are."""
        return self._choice.threshold

    @property
    def gain(self) -> float:
        """The estimated gain over treating no one."""
        return float(self._choice.gains["estimate"]["rule"])

    @property
    def lower(self) -> float:
        """The lower confidence limit of the gain."""
        return float(self._choice.gains["lower"]["rule"])

    @property
    def upper(self) -> float:
        """The upper confidence limit of the gain."""
        return float(self._choice.gains["upper"]["rule"])

    @property
    def helps(self) -> bool:
        """Whether the rule has been shown to beat every unranked policy within the budget."""
        return self._choice.helps

    @property
    def verdict(self) -> str:
        """The rule, its gain and whether targeting helps, in plain sentences."""
        return display.verdict(self._choice)

    def with_alpha(self, alpha: float) -> "Rule":
        """The same rule, with intervals and a verdict at another level.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        """
        check_between("alpha", alpha, 0, 1)
        return self if alpha == self._choice.alpha else Rule(choose(self._choice.targeting, alpha))

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """The rule beside the same share at random, everyone and no one.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level; by default the rule's own.

        Returns
        -------
        DataFrame
            One row per policy (``term``), with its ``share`` and its gain over treating no one
            (``estimate``, ``std_err``, ``lower``, ``upper``). Then come the rows ``rule - random``
            and ``rule - budget``; the latter spends the whole budget at random, and is named
            ``rule - everyone`` where there is no limit.
        """
        choice = self._choice if alpha is None else self.with_alpha(alpha)._choice
        whole = "everyone" if choice.targeting.budget == 1 else "budget"
        advantages = choice.advantages.loc[["random", "budget"]]
        advantages = advantages.set_axis(["rule - random", f"rule - {whole}"])
        return pd.concat([choice.gains, advantages]).rename_axis("term").reset_index()

    def summary(self, alpha: float | None = None) -> EteSummary:
        """The options, the table of `tidy` and the verdict.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level; by default the rule's own.
        """
        rule, targeting = self if alpha is None else self.with_alpha(alpha), self._choice.targeting
        score = words.score_words(targeting.fit, targeting.fit.scores[0])
        head = Facts(
            [("Score", score), *words.population_facts(targeting.fit), *display.facts(targeting)]
        )
        notes = display.rule_notes(targeting)
        raised = words.analysis_warnings(targeting.fit, targeting.warnings)
        return EteSummary("Whom to treat", [head, *rule._tables()], notes, raised)

    def _tables(self) -> list[TextTable]:
        frame, budget = self.tidy().set_index("term"), self._choice.targeting.budget
        names = {
            "rule": "The rule",
            "random": "Same share at random",
            "everyone": "Everyone" if budget == 1 else "Everyone (over budget)",
            "no one": "No one",
            "rule - random": "Rule - same share at random",
            "rule - everyone": "Rule - everyone",
            "rule - budget": f"Rule - {display.percent(budget)} at random",
        }
        if display.percent(self.share) == display.percent(budget) and budget < 1:
            frame = frame.drop(index="rule - budget")
        spec = number_format(frame["std_err"])
        rows = [
            [
                names[str(term)],
                "" if pd.isna(row["share"]) else display.percent(row["share"]),
                *(number(value, spec) for value in row[["estimate", "std_err", "lower", "upper"]]),
            ]
            for term, row in frame.iterrows()
        ]
        header = ["", "share", "gain", "std err", *limits_header(self._choice.alpha)]
        return [TextTable(header, rows), Facts([("Rule", self.verdict)])]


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
        """
        fit = self._fit
        if not fit.has_rows and is_dask(newdata):
            return lazily(self.predict, newdata)
        if newdata is None:
            fit.need_rows("predict() without newdata")
            scores, index = self._targeting.priority.score, fit.sample.rows.index
        elif fit.training is None and not fit.is_given:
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


def targeting_of(results: TargetingResults) -> Targeting:
    return results._targeting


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
