"""Code the treatment: 0 for the control and 1, 2, ... for the other arms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import DataWarning, EteError, EteWarning, listing, plain, show, spelled
from etereg.inputs.coding.yes_no_labels import Spellings, find_key, means, obvious_one, spellings_of
from etereg.inputs.table.column_types import Column
from etereg.inputs.table.text_columns import date_error
from etereg.inputs.table.vectors import is_vector
from etereg.thresholds import MOST_ARMS, STRAY_ARM_ROWS

ARM_READ_AS_MISSING = (
    "If they are an arm, fill in its name: pandas reads 'None' and 'NA' as missing, unless the "
    "file is read with keep_default_na=False."
)


@dataclass(frozen=True)
class Arms:
    """The arms of the treatment ``name``, control first, each with its spellings."""

    name: str
    spellings: Spellings
    contrasts: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.spellings)

    @property
    def labels(self) -> tuple[str, ...]:
        if set(self.spellings) == {"0", "1"} and not isinstance(self.spellings["0"][0], str):
            return "control", "treated"
        return tuple(plain(levels[0]) for levels in self.spellings.values())

    @property
    def coding(self) -> str:
        control, *others = (" or ".join(map(show, found)) for found in self.spellings.values())
        return f"treated = {', '.join(others)}, control = {control}"

    def codes(self, column: Column) -> Array:
        """Each row's arm; -1 where it has none of these."""
        return _codes(column, self.spellings)

    def code_of(self, value: Any, option: str) -> int:
        return list(self.spellings).index(_key(value, option, self.name, self.spellings))


def find_arms(column: Column, treated: Any, control: Any, gaps: str) -> Arms:
    """Never guess which level is treated. ``gaps`` names the missing values that cost rows."""
    name, spellings = column.name, _levels(column, several_arms=control is not None)
    labels = [levels[0] for levels in spellings.values()]
    if len(spellings) == 1:
        cause = f"subset= and the missing values ({gaps})" if gaps else "subset= and its coding"
        raise EteError(
            f"The treatment {name!r} takes only the value {listing(labels)} in the rows used. "
            f"Both arms are needed: check {cause}."
        )
    if len(spellings) > 2 and control is None:
        raise EteError(
            f"The treatment {name!r} must be binary but has {len(labels)} values: "
            f"{listing(labels)}. If these are arms, name the control with control=, or choose two "
            "with subset=. Otherwise recode it."
        )
    if is_vector(control):
        raise EteError(f"control= takes one value of {name!r}. Merge the control arms first.")
    wanted = [] if treated is None else list(treated) if is_vector(treated) else [treated]
    if treated is not None and not wanted:
        raise EteError("treated= is empty. Name an arm, or leave it out for all of them.")
    chosen = list(dict.fromkeys(_key(value, "treated", name, spellings) for value in wanted))
    if control is not None:
        zero = _key(control, "control", name, spellings)
    else:
        one = chosen[0] if chosen else _treated_key(name, spellings)
        (zero,) = (key for key in spellings if key != one)
    if zero in chosen:
        raise EteError(f"{show(spellings[zero][0])} cannot be both treated and the control.")
    keys = [zero, *(key for key in spellings if key != zero)]
    contrasts = tuple(keys.index(key) for key in chosen or keys[1:])
    return Arms(name, {key: spellings[key] for key in keys}, contrasts)


def stray_arm_warnings(name: str, labels: tuple[str, ...], sizes: Array) -> list[EteWarning]:
    """Among several arms, a mistyped label would be one more."""
    if len(labels) == 2:
        return []
    size, label = int(sizes.min()), labels[sizes.argmin()]
    message = (
        f"The arm {label!r} of {name!r} has only {size} {'row' if size == 1 else 'rows'}. "
        "Correct it if it is a typing error, or leave it out with subset=."
    )
    if size == 1:
        raise EteError(message)
    if size < min(STRAY_ARM_ROWS, sizes.max() / STRAY_ARM_ROWS):
        return [DataWarning(message, code="tiny-arm")]
    return []


def lost_arm_warnings(column: Column, has_outcome: Array) -> list[EteWarning]:
    """Warn where a text treatment has no control's label, but an arm's worth of gaps."""
    codes = column.values.codes
    count = np.count_nonzero((codes < 0) & has_outcome)
    sizes = np.bincount(codes[codes >= 0], minlength=1)
    has_control = any(means(level, "0") or level == 0 for level in column.values.categories)
    if has_control or count < max(STRAY_ARM_ROWS, sizes.mean() / 4):
        return []
    return [
        DataWarning(
            f"{count:,} rows have an outcome but no value of {column.name!r}, and were left out. "
            f"{ARM_READ_AS_MISSING} If they were never assigned, leave them out with subset=.",
            code="unassigned-rows",
        )
    ]


def group_rows(column: Column, several_arms: bool) -> Array:
    """A code for each row's arm, before it is known which is the control; -1 if it has none."""
    return _codes(column, _levels(column, several_arms))


def _levels(column: Column, several_arms: bool) -> Spellings:
    if not (column.is_number or column.is_factor):
        raise date_error(column.name, column.example())
    if column.is_number:
        ones, zeros = np.count_nonzero(column.values == 1), np.count_nonzero(column.values == 0)
        if ones and zeros and ones + zeros == len(column.values):  # the usual case, at no cost
            return {"0": [False], "1": [True]} if column.boolean else {"0": [0], "1": [1]}
    count = len(column.values.categories if column.is_factor else pd.unique(column.values))
    # An arm may have a few spellings, but a measurement's values are not worth comparing.
    spellings = spellings_of(column, several_arms) if count <= 10 * MOST_ARMS else {}
    if not 0 < len(spellings) <= MOST_ARMS:
        raise EteError(
            f"The treatment {column.name!r} has {len(spellings) or count:,} values (for example "
            f"{show(column.example())}), so it looks like a dose. It must be binary, or have at "
            f"most {MOST_ARMS} arms and a control=. Group the doses, as in "
            f"I({spelled(column.name)} > 0)."
        )
    return spellings


def _codes(column: Column, spellings: Spellings) -> Array:
    levels = [level for found in spellings.values() for level in found]
    arms = [arm for arm, found in enumerate(spellings.values()) for _ in found]
    if not column.is_number or column.exact is not None:
        return np.array([*arms, -1])[column.codes(levels)]
    codes = np.full(len(column.values), -1, dtype=np.int8)
    for level, arm in zip(levels, arms, strict=True):
        codes += (column.values == level) * np.int8(arm + 1)
    return codes.astype(np.intp)


def _key(value: Any, option: str, name: str, spellings: Spellings) -> str:
    key = find_key(value, spellings)
    if key is None:
        labels = [levels[0] for levels in spellings.values()]
        raise EteError(
            f"{option}={value!r} is not a value of {name!r}, which has "
            f"{listing(labels, MOST_ARMS)} in the rows used."
        )
    return key


def _treated_key(name: str, spellings: Spellings) -> str:
    key = obvious_one(spellings)
    if key is not None:
        return key
    labels = [levels[0] for levels in spellings.values()]
    controls = [label for label in labels if means(label, "0") and len(label) > 1]
    example = f", as in control={show(controls[0])}" if len(controls) == 1 else ""
    raise EteError(
        f"It is not clear which value of the treatment {name!r} ({listing(labels)}) means "
        f"treated. Name it with treated=, or name the other with control={example}."
    )
