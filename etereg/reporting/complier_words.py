"""The complier effect in words."""

from etereg.analyses.compliers import Compliers
from etereg.reporting import words
from etereg.reporting.targeting_words import JUDGED_BY_FOLD, REFITTED


def takeup(compliers: Compliers) -> str:
    return words.variable(compliers.fit.sample, compliers.takeup.variable)


def effect_words(compliers: Compliers) -> str:
    unit = "" if compliers.takeup.variable.is_indicator else "a unit of "
    return f"effect of {unit}{takeup(compliers)} on {words.outcome(compliers.fit)}"


def takeup_fact(compliers: Compliers) -> tuple[str, str]:
    coding = compliers.takeup.variable.coding
    text = takeup(compliers) + (f" ({coding})" if coding else "")
    if compliers.takeup.is_one_sided:
        text += "; taken as zero among controls"
    return "Take-up", text


def notes(compliers: Compliers) -> list[str]:
    fit = compliers.fit
    z, m, y = words.contrast(fit), takeup(compliers), words.outcome(fit)
    found = [
        f"LATE is the effect of {z} on {y}, divided by its effect on {m}. It is the "
        f"{effect_words(compliers)} among compliers, whose {m} it changes, under two assumptions "
        f"that the curve does not need: {z} moves {m} in the same direction for everyone "
        f"(monotonicity), and affects {y} only through {m} (the exclusion restriction).",
        "AvgETE is another quantity. It needs no exclusion restriction, and averages the effect of "
        f"{z} over everyone, weighted by their chance of being a complier. Under the restriction "
        "only compliers gain, so AvgETE is LATE diluted by the others who resemble them.",
        "The robust (Anderson-Rubin) sets hold however low take-up is.",
    ]
    if compliers.groups is not None:
        found.append(
            f"A group's effect of {z} is its effect on {m} times its LATE. So it can rise with the "
            "score because more people comply, or because compliers gain more; the two tests "
            "look at these in turn. A test that does not reject is no proof of equality."
        )
    if compliers.was_refitted:
        found.append(REFITTED)
    if compliers.is_judged_by_fold:
        found.append(JUDGED_BY_FOLD)
    return found


def methods(compliers: Compliers) -> str:
    """A paragraph for a manuscript, true to the options used."""
    fit = compliers.fit
    z, m = words.contrast(fit), takeup(compliers)
    text = [
        f"We estimated the {effect_words(compliers)} among compliers, with {z} as the instrument, "
        "as the ratio of two doubly robust (AIPW) effects. This assumes monotonicity and the "
        "exclusion restriction."
    ]
    if compliers.takeup.is_one_sided:
        text.append(f"We took {m} to be zero among the controls.")
    text.append(
        "Standard errors come from the delta method, and confidence sets that allow for low "
        "take-up from inverting the Anderson-Rubin test."
    )
    if compliers.groups is not None:
        text.append(
            f"We did the same in {compliers.groups.count} groups of {words.scores_words(fit)}, "
            "and tested their equality by the least joint Anderson-Rubin statistic over all "
            "common effects."
        )
    return " ".join(text)
