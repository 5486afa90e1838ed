"""The propensity that the user knows by design."""

from collections.abc import Mapping

import numpy as np

from etereg._typing import Array
from etereg.design.coding.treatment import Arms
from etereg.design.data_options import PerRow, read_numbers
from etereg.design.table.column_types import Column
from etereg.exceptions import EteError, check_between, listing
from etereg.thresholds import PROPENSITY_SUM_ERROR


def known_propensity(
    per_row: PerRow, columns: Mapping[str, Column], arms: Arms, rows: int
) -> tuple[Array | None, str]:
    """The propensity, if any, and how it was given. With several arms, it has a row for each."""
    given = per_row.propensity
    if given is None:
        return None, ""
    if isinstance(given, dict):
        return _by_arm(given, columns, arms, rows)
    if len(arms) > 2:
        example = ", ".join(f"{label!r}: ..." for label in arms.labels[:3])
        raise EteError(
            f"With several arms, give each one's propensity, as in {{{example}}}, or pass "
            "propensity='randomised'."
        )
    if "propensity" in columns:
        column = columns["propensity"]
        return read_numbers(column, "propensity").copy(), column.name
    check_between("propensity", given, 0, 1)
    return np.full(rows, float(given)), f"{given:.4g}"


def _by_arm(
    given: dict[object, float], columns: Mapping[str, Column], arms: Arms, rows: int
) -> tuple[Array, str]:
    chances, shown = np.full((len(arms), rows), np.nan), []
    for j, (arm, value) in enumerate(given.items()):
        code = arms.code_of(arm, "propensity: the arm")
        column = columns.get(f"propensity[{j}]")
        if column is None:
            check_between(f"The propensity of {arm!r}", value, 0, 1)
            chances[code], text = value, f"{value:.4g}"
        else:
            chances[code], text = read_numbers(column, "propensity"), column.name
        shown.append(f"{arms.labels[code]}: {text}")
    chances = _normalised(chances, arms.labels)
    return chances[1] if len(arms) == 2 else chances, ", ".join(shown)


def _normalised(chances: Array, labels: tuple[str, ...]) -> Array:
    absent = np.isnan(chances[:, 0])
    if len(labels) == 2 and absent.sum() == 1:
        chances[absent] = 1 - chances[~absent]
    elif absent.any():
        lacking = [label for label, gap in zip(labels, absent, strict=True) if gap]
        raise EteError(f"propensity= lacks the arms {listing(lacking)}. Give one for every arm.")
    totals = chances.sum(axis=0)
    worst = totals[np.abs(totals - 1).argmax()]
    if abs(worst - 1) > PROPENSITY_SUM_ERROR:
        raise EteError(f"The arms' propensities must sum to one, but they sum to {worst:.4g}.")
    return chances / totals if abs(worst - 1) > 1e-12 else chances
