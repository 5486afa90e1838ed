"""A ranking and its rule in words, and the figures of the TOC and the gain."""

import numpy as np
import pandas as pd

from etereg._typing import Axes, Figure
from etereg.analyses.targeting.estimate import Choice, Rival, Targeting
from etereg.reporting import drawing, words
from etereg.reporting.findings import Amount

REFITTED = (
    "The fit had no cross-fitting, and a score flatters the rows that trained it. So these "
    "results use a separate cross-fit of the same learners."
)
JUDGED_BY_FOLD = (
    "Many people share a score. They stay together, and each fold is judged in the order that the "
    "other folds' model gives."
)
_LEAST_SHARE = 0.05


def percent(share: float) -> str:
    """Never 0% or 100% for a share that is neither."""
    text = f"{100 * share:.3g}"
    return f"{100 * share:.6g}%" if text == "100" else f"{text}%"


def benefit_words(targeting: Targeting) -> str:
    change = "increase" if targeting.higher_is_better else "reduction"
    return f"{change} in {words.outcome(targeting.fit)}{words.among(targeting.fit)}"


def rival_words(targeting: Targeting, rival: Rival) -> str:
    if isinstance(rival.source, str):
        name = words.label(targeting.fit.sample, rival.source)
    else:
        name = words.score_words(rival.source, rival.source.scores[0])
    return f"{name}, {_end(rival.priority.highest_first)} first"


def facts(targeting: Targeting) -> list[tuple[str, str]]:
    """What the user chose."""
    found = [
        ("Treated first", f"the {_end(targeting.priority.highest_first)} scores"),
        ("Benefit", benefit_words(targeting)),
        ("Cost", f"{_cost_words(targeting)} per person treated, in the outcome's units"),
        ("Budget", "no limit" if targeting.budget == 1 else f"at most {percent(targeting.budget)}"),
    ]
    if targeting.rival is not None:
        found.append(("Other ranking", rival_words(targeting, targeting.rival)))
    return found


def threshold_words(choice: Choice) -> str:
    """Whom the rule treats, with as many digits as it takes to tell them from the others."""
    if not np.isfinite(choice.threshold):
        return "everyone" if choice.levels else "no one"
    priority, digits = choice.targeting.priority, 3
    misplaced = np.inf
    while misplaced > 0.0005 and digits < 17:
        digits += 1
        shown = float(f"{choice.threshold:.{digits}g}")
        misplaced = abs(priority.share_from(shown) - choice.share)
    side = "at least" if priority.highest_first else "at most"
    return f"the {percent(choice.share)} with a score of {side} {choice.threshold:.{digits}g}"


def verdict(choice: Choice) -> str:
    """The rule, its gain, and whether targeting has been shown to help."""
    targeting = choice.targeting
    limit = "" if targeting.budget == 1 else f" within a budget of {percent(targeting.budget)}"
    better = "higher" if targeting.higher_is_better else "lower"
    text = [
        f"With the {_end(targeting.priority.highest_first)} scores first and {better} "
        f"{words.outcome(targeting.fit)} as the aim, the best rule found{limit} treats "
        f"{threshold_words(choice)}."
    ]
    if choice.levels:
        net = ", net of cost," if np.any(targeting.cost) else ""
        text.append(
            f"Averaged {words.among(targeting.fit).strip() or 'over the whole population'}, its "
            f"gain{net} over treating no one is "
            f"{_advantage(choice, 'no one')}."
        )
    if choice.levels and not np.isfinite(choice.threshold):
        text.append(
            "That interval is wider than the average effect's, because it allows for the rule "
            "having been chosen from all the shares."
        )
    by_lot = float(targeting.net.tally.upto(np.array([targeting.budget]))[0])
    if choice.is_blocked_by_ties and by_lot > choice.gains["estimate"]["rule"]:
        text.append(
            f"The next {percent(targeting.priority.ranking.widths[choice.levels])} share one "
            "score, and do not all fit in the budget; filling it by lot among them has an "
            f"estimated gain of {Amount.of(targeting.fit, by_lot, by_lot, by_lot, choice.alpha)}."
        )
    return " ".join([*text, _comparison(choice)])


def notes(targeting: Targeting, is_reversed: bool) -> list[str]:
    found = [
        "TOC is the benefit among the first share, minus the average benefit. The AUTOC is its "
        "mean over all shares; the QINI weights each share by its size. Both are zero for a random "
        "order, and neither depends on the cost."
    ]
    if is_reversed:
        found.append(
            "The AUTOC is below zero beyond chance: those treated first benefit less than the "
            "others. Check first= and benefit=."
        )
    return found + rule_notes(targeting)


def rule_notes(targeting: Targeting) -> list[str]:
    found = [
        "Gains are per person in the population, net of cost. The rule's share was chosen "
        "on these data, which flatters its estimate. Its intervals come from uniform bands over "
        "all shares, and so stay valid."
    ]
    if targeting.was_refitted:
        found.append(REFITTED)
    if targeting.priority.is_judged_by_fold:
        found.append(JUDGED_BY_FOLD)
    return found


def methods(targeting: Targeting) -> str:
    """A paragraph for a manuscript, true to the options used."""
    fit, is_learned = targeting.fit, not targeting.fit.is_given
    limit = "" if targeting.budget == 1 else f", up to {percent(targeting.budget)},"
    cost = f", net of a cost of {_cost_words(targeting)}" if np.any(targeting.cost) else ""
    text = [
        f"To assess targeting, we ranked people by {words.scores_words(fit)}"
        f"{', cross-fitted' if is_learned else ''}, {_end(targeting.priority.highest_first)} "
        f"first, and took the {benefit_words(targeting)} as the benefit.",
        "From doubly robust (AIPW) contrasts we estimated the targeting operator characteristic "
        "and its rank-weighted averages, the AUTOC and the QINI (Yadlowsky, Fleming, Shah, "
        "Brunskill and Wager).",
        "Standard errors allow for the estimated ranks"
        + (", and for the dependence that cross-fitting creates." if is_learned else "."),
        f"We chose the share to treat{limit} that maximised the estimated gain{cost}, and took "
        "its interval from a uniform confidence band over all shares.",
    ]
    if targeting.rival is not None:
        other = rival_words(targeting, targeting.rival)
        text.append(f"We compared this ranking with another ({other}) on the same people.")
    return " ".join(text)


def _comparison(choice: Choice) -> str:
    budget = choice.targeting.budget
    unranked = "treating everyone" if budget == 1 else f"treating {percent(budget)} at random"
    not_shown = "Targeting has not been shown to help"
    if choice.share == budget == 1 and not np.any(choice.targeting.cost):
        return (
            f"{not_shown}. Without a budget or a cost, even a good ranking gains nothing if "
            "everyone benefits: give budget= or cost= to ask whom to treat first."
        )
    if not np.isfinite(choice.threshold):
        return f"{not_shown}, which does not rule out that it would."
    lead = f"its advantage over treating the same share at random is {_advantage(choice, 'random')}"
    if not choice.beats("random"):
        return f"{not_shown}: {lead}."
    if not choice.beats("no one"):
        return f"{not_shown}: {lead}, but treating no one may do as well."
    if not choice.beats("budget"):
        return f"{not_shown}: {lead}, but over {unranked} it is {_advantage(choice, 'budget')}."
    if percent(choice.share) == percent(budget):
        return f"Targeting helps: {lead}."
    return f"Targeting helps: {lead}, and over {unranked} it is {_advantage(choice, 'budget')}."


def _advantage(choice: Choice, policy: str) -> str:
    value, lower, upper = (
        choice.advantages[column][policy] for column in ("estimate", "lower", "upper")
    )
    gain = Amount.of(choice.targeting.fit, value, lower, upper, choice.alpha)
    return f"{gain} ({gain.interval})"


def _cost_words(targeting: Targeting) -> str:
    if targeting.cost_name is None:
        return f"{targeting.cost:,.6g}"
    mean = np.average(targeting.cost, weights=targeting.priority.weights)
    shown = f"{mean:z,.0f}" if 1000 <= abs(mean) < 1e12 else f"{mean:z.3g}"
    return f"{words.label(targeting.fit.sample, targeting.cost_name)} (mean {shown})"


def _end(highest_first: bool) -> str:
    return "highest" if highest_first else "lowest"


def toc_figure(ax: "Axes", targeting: Targeting, frame: pd.DataFrame, band: str) -> "Figure":
    # Nearer the front, the band is so wide that it would flatten the rest.
    frame = frame[frame["share"] >= min(_LEAST_SHARE, targeting.budget)]
    shares = frame["share"].to_numpy()
    drawing.draw_band(ax, shares, frame, "TOC", band)
    if targeting.rival is not None:
        tally = targeting.rival.priority.tally(targeting.effects)
        label = drawing.literal(rival_words(targeting, targeting.rival), 30)
        other = tally.upto(shares) / shares - tally.mean
        ax.plot(shares, other, color=drawing.GREEN, ls="-.", label=f"By {label}")
    drawing.draw_zero(ax)
    benefit = words.capital(benefit_words(targeting))
    return _finish(ax, targeting, f"{benefit} in that share, minus average")


def gain_figure(ax: "Axes", choice: Choice, frame: pd.DataFrame, band: str) -> "Figure":
    targeting, rule = choice.targeting, choice.gains.loc[["rule"]]
    frame = pd.concat([0 * frame.iloc[:1], frame])  # treating no one gains nothing
    drawing.draw_band(ax, frame["share"], frame, "By the score", band)
    everyone = choice.gains["estimate"]["everyone"]
    ax.plot([0, 1], [0, everyone], color="black", lw=1, ls=":", label="At random")
    drawing.draw_zero(ax)
    if targeting.budget < 1:
        ax.axvspan(targeting.budget, 1, color="#f0f0f0", lw=0, zorder=0, label="Over budget")
    drawing.draw_points(ax, rule["share"], rule, f"Rule: {percent(choice.share)}")
    net = ", net of cost" if np.any(targeting.cost) else ""
    benefit = benefit_words(targeting)
    return _finish(ax, targeting, f"Gain per person: {benefit}{net}")


def _finish(ax: "Axes", targeting: Targeting, ylabel: str) -> "Figure":
    from matplotlib.ticker import PercentFormatter

    ax.xaxis.set_major_formatter(PercentFormatter(1))
    end = "highest" if targeting.priority.highest_first else "lowest"
    score = words.score_words(targeting.fit, targeting.fit.scores[0])
    return drawing.finish(ax, f"Share treated, from the {end} {score}", ylabel, legend="above")
