"""Warn of rows lost to missing values, with the remedy that fits what is missing."""

import numpy as np
from scipy.special import ndtr

from etereg.design.rows import ArmFlow, Rows, describe_missing
from etereg.design.selection import HandledGap
from etereg.exceptions import EteWarning, MissingDataWarning

HEAVY_LOSS = 0.10
UNEQUAL_LOSS = 0.02

_REMEDIES = {
    "covariate": "missing='adjust' keeps the rows that lack {}, by filling and flagging the gaps.",
    "response": (
        "Rows that lack {} are kept by missing='adjust', which assumes that the values are "
        "missing at random given what was recorded."
    ),
    "design": "Rows that lack {} cannot be kept: fill it in if you can.",
}


def loss_warnings(rows: Rows, losses: list[HandledGap]) -> list[EteWarning]:
    """Warn of heavy or unequal loss among the rows that were assigned."""
    if not rows.dropped:
        return []
    counts, remedy = describe_missing(rows.missing), _remedy(losses)
    messages = []
    share = rows.dropped / (rows.dropped + len(rows.index))
    if share > HEAVY_LOSS:
        messages.append(
            f"{rows.dropped:,} rows ({share:.0%}) were dropped for missing values ({counts}). "
            f"The results describe the complete cases. {remedy}"
        )
    control, *others = rows.flow
    unequal = [arm for arm in others if _differs(arm, control, 0.05 / len(others))]
    if unequal:
        arm = max(unequal, key=lambda arm: abs(_rate(arm) - _rate(control)))
        who = "the treated" if len(others) == 1 else f"the arm {arm.arm!r}"
        messages.append(
            f"The loss to missing values differs by arm: {_rate(arm):.1%} of {who} and "
            f"{_rate(control):.1%} of the controls ({counts}). The remaining arms may not be "
            f"comparable. {remedy}"
        )
    elsewhere = rows.dropped - sum(arm.lost for arm in rows.flow)
    if elsewhere > HEAVY_LOSS * min(arm.analysed for arm in rows.flow):
        messages.append(
            f"{elsewhere:,} rows belong to an arm that missing values ({counts}) have removed "
            "altogether, so it is not in the results."
        )
    return list(map(MissingDataWarning, messages))


def _remedy(losses: list[HandledGap]) -> str:
    sentences = []
    for role, sentence in _REMEDIES.items():
        gaps = [gap for gap in losses if gap.role == role]
        gaps.sort(key=lambda gap: -len(gap.positions))
        names = list(dict.fromkeys(gap.name for gap in gaps))
        if names:
            named = " or ".join(map(repr, names[:3])) + (" or others" if len(names) > 3 else "")
            sentences.append(sentence.format(named))
    return " ".join(sentences)


def _rate(arm: ArmFlow) -> float:
    return arm.lost / (arm.lost + arm.analysed)


def _differs(one: ArmFlow, other: ArmFlow, level: float) -> bool:
    gap = abs(_rate(one) - _rate(other))
    if gap <= UNEQUAL_LOSS:
        return False
    sizes = np.array([arm.lost + arm.analysed for arm in (one, other)])
    pooled = (one.lost + other.lost) / sizes.sum()
    return bool(2 * ndtr(-gap / np.sqrt(pooled * (1 - pooled) * (1 / sizes).sum())) < level)
