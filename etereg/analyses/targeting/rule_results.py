"""The rule that ``targeting()`` arrives at."""

import pandas as pd

from etereg.analyses.targeting import display
from etereg.analyses.targeting.choose_rule import Choice, choose
from etereg.base.display_and_save import Results
from etereg.exceptions import check_between
from etereg.reporting import words
from etereg.reporting.number_tables import limits_header, number, number_format
from etereg.reporting.summary import EteSummary, Facts, TextTable


class Rule(Results):
    """Whom to treat, and what that gains beside the ways to treat without a ranking.

    Gains are per person in the whole population, net of cost, and in the outcome's units. The
    share maximises the estimated gain within the budget, so `gain` itself is a little too high.
    Its intervals come from uniform bands over all shares, and allow for that choice.

    Examples
    --------
    >>> from etereg import datasets, ete
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
    >>> rule = res.targeting(budget=0.3).rule
    >>> rule.share <= 0.3 and rule.lower <= rule.gain <= rule.upper
    True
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

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> rule = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)).targeting().rule
        >>> rule.with_alpha(0.1).lower > rule.lower
        True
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

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> rule = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)).targeting().rule
        >>> rule.tidy()["term"].tolist()
        ['rule', 'random', 'everyone', 'no one', 'rule - random', 'rule - everyone']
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

        Examples
        --------
        >>> from etereg import datasets, ete
        >>> rule = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000)).targeting().rule
        >>> "Same share at random" in rule.summary().as_text()
        True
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
