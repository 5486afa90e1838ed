"""The results of ``table()``."""

import re
from functools import partial
from typing import Any

import pandas as pd

from etereg._typing import Figure
from etereg.base.results import Results
from etereg.exceptions import EteError, EteWarning, check_between, emit
from etereg.fit.across_contrasts import Trends
from etereg.fit.breakdown import Breakdown
from etereg.fit.groups import DEFAULT_GROUPS
from etereg.reporting import words
from etereg.reporting.findings import pvalue_words
from etereg.reporting.number_tables import pvalue_text
from etereg.reporting.summary import EteSummary
from etereg.reporting.table_figure import table_figure
from etereg.reporting.table_layout import Panel, panel_notes, panel_table
from etereg.results.contrasts import ArmContrast, FittedStudy

# These say that the curve is in doubt, and send the reader to the groups.
_OF_THE_CURVE = (
    *("weak-score", "barely-strong", "model-too-rich", "bent-link", "risk-not-linked"),
    *("tautology", "in-sample-score", "unbalanced-nuisances", "unsettled-splits"),
)

_COEFFICIENT = re.compile(r"'(effect|treated|control):[^']*'")


class TableResults(Results):
    """The main table of a paper: M and the effect together, for everyone and by group.

    It displays as its `summary`, which has the exports.
    """

    def __init__(self, study: FittedStudy, q: Any, cuts: Any, score: str | None) -> None:
        self._study, self._position = study, study.fit.position(score)
        q = None if cuts is not None and isinstance(q, int) and q == DEFAULT_GROUPS else q
        self._each = [Breakdown.of(own.fit.only(score), q, cuts) for own in study.contrasts]
        emit(self._own_warnings)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The unrounded numbers, with risks as shares.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The terms are ``all``, ``group 1`` and so on, with the columns of ``groups().tidy()``.
            ``pv_treated``, ``pv_control`` and ``pv_effect`` are the same for M, and ``ratio`` is
            ``treated / control``. The last two have limits, as in ``ratio_lower``. An event also
            has ``events_treated`` and ``events_control``. What does not apply is NaN. Several
            outcomes or arms are stacked, under ``outcome`` and ``arm``.
        """
        frames = []
        for own, breakdown in zip(self._study.contrasts, self._each, strict=True):
            frame = breakdown.frame(alpha)
            if own.names_arm:
                frame.insert(0, "arm", own.fit.sample.arms[1])
            if own.names_outcome:
                frame.insert(0, "outcome", own.fit.sample.outcome.name)
            frames.append(frame)
        return pd.concat(frames, ignore_index=True)

    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> EteSummary:
        """The table as a journal prints it, with its notes and any warnings that concern it.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        title : str, optional
            In place of the usual one.

        Returns
        -------
        EteSummary
            It has ``as_text()``, ``as_html()``, ``as_csv()`` and ``as_latex()``. LaTeX needs the
            booktabs package.
        """
        check_between("alpha", alpha, 0, 1)
        study, panels = self._study, self._panels
        trends, notes = self._trends(alpha)
        tables = [panel_table(panel, alpha, trends, len(panels) > 1) for panel in panels]
        score = study.fit.only(self._score)
        title = (
            title or f"{words.capital(words.effect_words(score))}, by {words.scores_words(score)}"
        )
        silent = [
            own.lead * own.names_arm + words.no_signal(own.fit.only(self._score))
            for own in self._without_signal
        ]
        # A term that the models lack confounds nothing in a trial.
        idle = _OF_THE_CURVE + ("missed-term",) * (study.fit.sample.design.propensity is not None)
        raised = [note for note in study.warnings if note.code not in idle]
        texts = words.warning_texts(study.fit, raised + self._own_warnings)
        # Rows that decide a slope are likely to decide an outer group too.
        warnings = silent + [_COEFFICIENT.sub("the curve's slope", text) for text in texts]
        return EteSummary(title, tables, [*panel_notes(panels), *notes], warnings)

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> "Figure":
        """The figure of a paper: M by group above, and the effect below.

        A risk gets its difference and its ratio. Each further outcome adds rows, and each further
        arm a column. Where there is no M to show, the outcome in each arm takes its place.

        Parameters
        ----------
        ax : array of matplotlib Axes, optional
            One for each panel, row by row. By default a new figure.
        alpha : float
            One minus the confidence level.
        """
        return table_figure(self._panels, ax, alpha, {own.fit.arm for own in self._without_signal})

    @property
    def _score(self) -> str:
        return self._study.fit.score_names[self._position]

    @property
    def _without_signal(self) -> list[ArmContrast]:
        return [own for own in self._study.contrasts if self._score in own.unpredicted]

    @property
    def _panels(self) -> list[Panel]:
        """The outcomes of one arm share a panel, since they have the same groups."""
        found: dict[tuple[int, bytes], Panel] = {}
        for k, own in enumerate(self._each):
            found.setdefault((own.fit.arm, own.groups.partition.member.tobytes()), {})[k] = own
        return list(found.values())

    @property
    def _own_warnings(self) -> list[EteWarning]:
        pairs = zip(self._study.contrasts, self._each, strict=True)
        return [note.reworded(own.lead) for own, found in pairs for note in found.warnings]

    def _trends(self, alpha: float) -> tuple[list[str], list[str]]:
        """Each contrast's p-value in words, and the notes on them."""
        contrasts, shown = self._study.contrasts, partial(pvalue_words, alpha=alpha)
        try:
            both = Trends.of([own.fit for own in contrasts]).pvalues()
        except EteError as error:
            return [""] * len(contrasts), [f"There is no test of trend. {error}"]
        plain, adjusted = (pvalues[:, self._position] for pvalues in both)
        note = "The test of trend is for the outcome's difference, along the ungrouped score."
        if len(contrasts) == 1:
            return [shown(plain[0])], [note]
        note += (
            f" The p-value in brackets allows for the {len(contrasts)} tests, by Romano and Wolf's "
            "step-down method."
        )
        return [f"{shown(p)} ({pvalue_text(a)})" for p, a in zip(plain, adjusted, strict=True)], [
            note
        ]
