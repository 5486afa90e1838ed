"""The summary that fits one screen. It has nothing of the curve, so every row can be reported."""

from contextlib import suppress
from functools import reduce

import numpy as np

from etereg.checks.discrimination import discrimination
from etereg.checks.overlap_balance import ARMS, is_completed, nuisance_fit
from etereg.checks.score_strength import rounded_down
from etereg.exceptions import EteError, EteWarning
from etereg.fit.breakdown import Breakdown, missing_rows
from etereg.fit.fit import Fit
from etereg.fit.groups import DEFAULT_GROUPS
from etereg.fit.trend_test import trend_test
from etereg.reporting import findings, words
from etereg.reporting.findings import Amount
from etereg.reporting.summary import EteSummary, Facts, SectionTable, TextTable
from etereg.reporting.table_layout import header, outcome_section
from etereg.results.contrasts import ArmContrast, FittedStudy
from etereg.results.report_opening import joint_trend, trend_sentences
from etereg.results.summary import Fact, each_fact, shared_facts, split_facts
from etereg.thresholds import WEAK_STRENGTH


def slim_summary(study: FittedStudy, alpha: float, title: str | None) -> EteSummary:
    fit, contrasts, raised = study.fit, study.contrasts, list(study.warnings)
    tables: list[TextTable] = [Facts(_read(fit))]
    for arm in dict.fromkeys(own.fit.arm for own in contrasts):
        tables += _effects([own for own in contrasts if own.fit.arm == arm], alpha, raised)
    facts = each_fact(contrasts, lambda own: [("Trend", _trend(own, alpha))])
    facts += [("Trend", text) for text in joint_trend(study, alpha)]
    facts += shared_facts(contrasts, _prediction) + split_facts(study, with_curve=False)
    title = title or "Treatment effect by group of the score"
    return EteSummary(title, [*tables, Facts(facts)], (), words.warning_texts(fit, raised))


def _read(fit: Fit) -> list[Fact]:
    sample, design = fit.sample, fit.sample.design
    facts = [fact for fact in words.design_facts(fit) if fact[0] in ("Outcome", "Treatment")]
    for score in fit.scores:
        text, pv = words.score_words(fit, score, brief=True), sample.pvs[score.pv]
        is_coded = pv.coding and not (fit.is_outcome(score.pv) or pv.coding.startswith("1 = True"))
        facts.append(("Score", text + f" ({pv.coding})" * bool(is_coded)))
    rows, sizes = sample.rows, [words.size_words(sample)]
    each = [missing_rows(fit, coded) for coded in sample.responses]
    known = [own for own in each if own is not None]
    gaps = int(reduce(np.logical_or, known, np.zeros(1, dtype=bool)).sum())
    counts = {
        "clusters": design.n_clusters,
        "blocks": design.n_blocks,
        "strata": design.survey_counts and design.survey_counts[0],
        "with a missing response": gaps,
        "left out": rows.dropped
        + rows.unassigned
        + rows.in_dropped_blocks
        + rows.outside_subset
        + rows.zero_weight,
    }
    sizes += [f"{number:,} {what}" for what, number in counts.items() if number]
    sizes += ["some with a missing response"] * (len(known) < len(each))
    sizes += ["weighted"] * ("weights" in design.names)
    facts.append(("Rows", "; ".join(sizes)))
    return facts + words.population_facts(fit) + words.study_facts(fit)


def _effects(
    contrasts: list[ArmContrast], alpha: float, raised: list[EteWarning]
) -> list[TextTable]:
    """One arm's outcomes, as in the main table; or their averages, if there are no groups."""
    pairs = [(own, name) for own in contrasts for name in own.fit.score_names]
    try:
        each = [Breakdown.of(own.fit.only(name), DEFAULT_GROUPS, None) for own, name in pairs]
    except EteError as error:
        averages = (
            findings.average(own.fit, Amount.each(own.fit, own.average, alpha)[0])
            for own in contrasts
        )
        return [
            Facts(
                [*(("Average", text) for text in averages), ("Groups", f"Not available. {error}")]
            )
        ]
    rows: list[list[str]] = []
    for (own, _), found in zip(pairs, each, strict=True):
        (title,), *section = outcome_section(found, alpha)
        if len(own.fit.scores) > 1:
            title += f", by {words.scores_words(found.fit)}"
        rows += [[title], *(section if len(each) == 1 else section[:-1])]  # to save a line each
        raised += [note.reworded(own.lead) for note in found.warnings]
    return [SectionTable(header(each, alpha), rows)]


def _trend(own: ArmContrast, alpha: float) -> str:
    """Briefly, if it is one of several."""
    if own.brief and not own.unpredicted:
        with suppress(EteError):
            test = trend_test(own.fit)
            verdict = test.direction if test.pvalue < alpha else "left open"
            return f"{verdict} ({findings.pvalue_words(test.pvalue, alpha)})"
    found = trend_sentences(own, alpha, DEFAULT_GROUPS) if own.has_signal else []
    return " ".join(own.no_findings + found)


def _prediction(own: ArmContrast) -> list[Fact]:
    """How well each score predicts what it is meant to."""
    fit, facts = own.fit, []
    for j, score in enumerate(fit.scores):
        response = fit.sample.outcome if score.is_given else fit.sample.pvs[score.pv]
        parts = []
        with suppress(EteError):  # shards do not add these up
            if response.is_indicator or response.event:
                value = discrimination(fit).iloc[0, j]
                parts += [f"c-statistic {value:.2f}"] * (not np.isnan(value))
            elif not (score.is_given or is_completed(fit, response)):
                fits = nuisance_fit(fit).query("nuisance.str.startswith('h')", engine="python")
                fits = fits[
                    (fits["variable"] == response.name)
                    & fits["arm"].isin([ARMS[z] for z in score.arms])
                ]
                parts.append(f"R-squared {fits['r2'].mean():z.2f}")
        if own.strength is not None:
            strength = rounded_down(own.strength.strength[j])
            parts.append(f"score strength {strength} (weak below {WEAK_STRENGTH:g})")
        if parts:
            facts.append(("Prediction", ", ".join(parts) + ", out of fold" * (not score.is_given)))
    return facts
