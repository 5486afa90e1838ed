"""The notes below a summary."""

import re
from collections.abc import Iterable

from etereg.analyses.fit import Fit
from etereg.analyses.projection import Projection
from etereg.reporting.words.variables import label


def warning_texts(fit: Fit, raised: Iterable[Warning]) -> list[str]:
    """Warnings for a summary or a report, with labels for the columns that they name.

    A name within suggested code, as in ``cluster='site'``, stays.
    """
    labels, texts = fit.sample.labels, list(dict.fromkeys(map(str, raised)))
    if not labels:
        return texts
    columns = "|".join(map(re.escape, labels))
    counted = rf"(?<=[( ])(?:{columns})(?=: \d)"
    levels = r"(?<=rows with ).+? = .+?(?= are \d)|(?<= levels \().+?(?=\) have few)"
    quoted = r"(?<![=(\[\w])'([^']+)'(?!\w)"

    def relabel(text: str) -> str:
        text = re.sub(counted, lambda found: labels[found[0]], text)
        text = re.sub(levels, lambda found: label(fit.sample, found[0]), text)
        return re.sub(quoted, lambda found: f"'{label(fit.sample, found[1])}'", text)

    return [relabel(text) for text in texts]


def projection_notes(projection: Projection, shows_arms: bool = True) -> list[str]:
    """``shows_arms`` is False for a table of the effect block alone."""
    fit, model, notes = projection.fit, projection.models[1], []
    if not projection.is_shared:
        notes.append("The arms have different models, so there is no effect block; see curve().")
    elif model.link != "identity":
        ratio = "log ratio of means" if model.link == "log" else "log odds ratio"
        notes.append(
            f"The effect block is a difference on the {model.link} scale (a {ratio}). "
            "curve() gives treated minus control on the outcome's own scale."
        )
    elif model.eta is not None:
        notes.append("The effect block is the difference of the arms' coefficients; see curve().")
    if any(m.knots is not None and m.degree is None for m in projection.models):
        notes.append(
            "A spline's intercept is its value at the first knot, and each other coefficient is "
            "the rise from there to its own knot."
        )
    errors = projection.params.std_err
    if not (errors if shows_arms else errors[: projection.curves[1].size]).all():
        notes.append(
            "Exact coefficients follow from the definition of the score, or from an outcome that "
            "is constant in one arm. They have no sampling error and no test."
        )
    if fit.settings.estimator == "eif-bc" and not (fit.is_corrected or fit.sample.given_columns):
        notes.append("The nuisances came without noise columns, so no correction was made.")
    if any(score.is_principal for score in fit.scores):
        notes.append("Principal scores assume monotonicity: M(1) >= M(0) for everyone.")
    return notes
