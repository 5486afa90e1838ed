"""From the columns that the options name to the study's `Design`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.design.blocks import Cells, block_shares, is_constant_within, of_each
from etereg.design.design import RANDOMISED, Design
from etereg.design.survey_strata import Strata
from etereg.exceptions import DataWarning, EteError, EteWarning, check_between, listing, plain, show
from etereg.inputs.coding.treatment import Arms
from etereg.inputs.data_options import PerRow, read_numbers
from etereg.inputs.role_checks import check_effective_size
from etereg.inputs.table.column_types import Column
from etereg.inputs.table.text_columns import case_twins
from etereg.inputs.table.vectors import LONG
from etereg.thresholds import PROPENSITY_SUM_ERROR

_LONG_FLOAT32 = 2.0**24


def read_design(
    per_row: PerRow,
    columns: Mapping[str, Column],
    whole: Mapping[str, Column],
    used: Array,
    arms: Arms,
    arm: Array,
    notes: list[EteWarning],
) -> Design:
    """``columns`` hold the ``used`` rows of ``whole``, and ``arm`` is their code in ``arms``."""
    names = {k: columns[k].name for k in ("cluster", "weights", "strata") if k in columns}
    strata = None
    weights, clusters, blocks, shared_out = np.ones(len(arm)), None, None, "units"
    if "weights" in columns:
        weights = columns["weights"].values / columns["weights"].values.mean()
    if "strata" in columns:
        strata, clusters = _read_strata(
            [whole[k] for k in ("strata", "cluster") if k in whole], used, notes
        )
    elif "cluster" in columns:
        clusters = codes_of([columns["cluster"]])
    if names:
        check_effective_size(clusters, weights, [arm == a for a in (0, *arms.contrasts)], notes)
    propensity, shown = _known_propensity(per_row, columns, arms, len(arm))
    if per_row.blocks:
        blocks = codes_of([columns[key] for key in per_row.blocks])
        names["blocks"] = ", ".join(columns[key].name for key in per_row.blocks)
        propensity, shared_out = block_shares(blocks, arm, clusters, weights, notes)
        shown = "each block's share" if shared_out == "units" else "each block's weighted share"
    elif per_row.is_randomised:
        shares = np.tile(np.bincount(arm, weights)[:, None] / len(arm), len(arm))
        propensity, shown = shares[1] if len(shares) == 2 else shares, RANDOMISED
    if propensity is not None:
        names["propensity"] = shown
    if per_row.query is not None:
        names["subset"] = per_row.query
    is_weighted = shared_out == "weights"
    design = Design(
        arm.astype(np.int8), weights, clusters, blocks, propensity, names, is_weighted, strata
    )
    _check_matched_sets(design)
    return design


def codes_of(columns: list[Column]) -> Array:
    """A code for each combination of values, from zero in order of appearance."""
    codes = pd.factorize(columns[0].identities)[0]
    for column in columns[1:]:
        inner, found = pd.factorize(column.identities)
        codes = pd.factorize(codes * len(found) + inner)[0]
    return codes


def identifier_warnings(column: Column) -> list[EteWarning]:
    """Warn where the storage may have merged two groups, or the spelling split one."""
    if column.is_factor:
        if twins := case_twins(column.values.categories):
            return [
                DataWarning(
                    f"Column {column.name!r} has labels that differ only in letter case or in "
                    "being text (<labels>), which were kept apart. If they are the "
                    "same, apply .astype(str).str.lower() first.",
                    code="labels-differ-in-case",
                    about=column.name,
                    labels=listing(twins, 4),
                )
            ]
    elif column.is_number and not column.integer:
        largest = np.abs(column.values[np.isfinite(column.values)]).max(initial=0)
        if largest > (_LONG_FLOAT32 if column.is_float32 else LONG):
            return [
                DataWarning(
                    f"Column {column.name!r} holds long identifiers as floats (for example "
                    "<example>), whose last digits are lost, so different ones may have "
                    "merged. Read it again as text, or with dtype='Int64'.",
                    code="long-identifiers",
                    about=column.name,
                    example=show(largest),
                )
            ]
    return []


def complete_blocks(
    columns: list[Column], arms: Array, notes: list[EteWarning]
) -> tuple[Array, tuple[str, ...]]:
    """The rows of the blocks that have every arm, and the names of the other blocks."""
    blocks, name = codes_of(columns), ", ".join(column.name for column in columns)
    is_complete = Cells.of(blocks, arms, None).sizes.min(axis=1) > 0
    rows, what = is_complete[blocks], "both arms" if arms.max() == 1 else "every arm"
    if not rows.any():
        raise EteError(
            f"No block of {name!r} has {what}. blocks= names the groups within which treatment "
            "was randomised; if whole groups were assigned, pass them as cluster=, "
            "and a survey's sampling strata as strata=."
        )
    if rows.all():
        return rows, ()
    first = np.unique(blocks, return_index=True)[1][~is_complete]
    values = zip(*(column.identities[first] for column in columns), strict=True)
    labels = tuple(", ".join(map(plain, block)) for block in values)
    notes.append(
        DataWarning(
            f"{len(labels):,} of {len(is_complete):,} blocks of {name!r} lack an arm, so their "
            f"{(~rows).sum():,} rows were dropped: <labels>. The results describe the "
            "other blocks.",
            code="dropped-blocks",
            labels=listing(labels),
        )
    )
    return rows, labels


def _check_matched_sets(design: Design) -> None:
    """A matched set counts by its total, which must belong to one stratum."""
    cells, strata = design.cells, design.strata
    if cells is None or strata is None or len(cells.block) != len(strata.of_unit):
        return
    is_whole = cells.is_whole[cells.block]
    if is_whole.any() and not is_constant_within(strata.of_unit[is_whole], cells.block[is_whole]):
        raise EteError(
            "Some matched sets of blocks= have members in different strata=, so neither one's "
            "variance applies. Leave out strata=, which only widens the intervals."
        )


def _read_strata(
    whole: list[Column], used: Array, notes: list[EteWarning]
) -> tuple[Strata, Array | None]:
    """The strata, and the clusters within them of the ``used`` rows.

    ``whole`` has the strata of every row in the table, and then any clusters.
    """
    is_known = ~np.any([column.missing() for column in whole], axis=0)
    whole, used = [column.take(is_known) for column in whole], used[is_known]
    strata = codes_of(whole[:1])
    units = codes_of(whole) if len(whole) > 1 else np.arange(len(strata))
    own, touched = pd.factorize(strata[used])
    sizes = np.bincount(of_each(strata, units))[touched]
    name, unit = whole[0].name, "row" if len(whole) == 1 else "cluster"
    if sizes.max() == 1:
        raise EteError(
            f"Every stratum of {name!r} has a single {unit}, so there is no variance within them. "
            "strata= names the groups within which units were sampled, and cluster= the units."
        )
    if (sizes == 1).any():
        labels = of_each(np.asarray(whole[0].identities), strata)[touched[sizes == 1]]
        notes.append(
            DataWarning(
                f"{len(labels):,} of the {len(sizes):,} strata of {name!r} have a single {unit} "
                "(<labels>). Each is compared with the overall mean, which widens the intervals. "
                "If rows were removed before the call, pass the whole table and subset=.",
                code="lone-units",
                labels=listing(labels),
            )
        )
    if len(whole) == 1:
        return Strata(own, sizes), None
    clusters = pd.factorize(units[used])[0]
    return Strata(of_each(own, clusters), sizes), clusters


def _known_propensity(
    per_row: PerRow, columns: Mapping[str, Column], arms: Arms, rows: int
) -> tuple[Array | None, str]:
    """The propensity, if any, and how it was given. With several arms, it has a row for each."""
    given = per_row.propensity
    if given is None:
        return None, ""
    if isinstance(given, dict):
        return _propensity_by_arm(given, columns, arms, rows)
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


def _propensity_by_arm(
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
