"""From the columns that the options name to the study's `Design`."""

from collections.abc import Mapping

import numpy as np

from etereg._typing import Array
from etereg.design.coding.treatment import Arms
from etereg.design.data_options import PerRow
from etereg.design.role_checks import check_effective_size
from etereg.design.study.block_cells import is_constant_within
from etereg.design.study.block_shares import block_shares
from etereg.design.study.design import RANDOMISED, Design
from etereg.design.study.identifiers import codes_of
from etereg.design.study.known_propensity import known_propensity
from etereg.design.study.survey_strata import read_strata
from etereg.design.table.column_types import Column
from etereg.exceptions import EteError, EteWarning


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
        strata, clusters = read_strata(
            [whole[k] for k in ("strata", "cluster") if k in whole], used, notes
        )
    elif "cluster" in columns:
        clusters = codes_of([columns["cluster"]])
    if names:
        check_effective_size(clusters, weights, [arm == a for a in (0, *arms.contrasts)], notes)
    propensity, shown = known_propensity(per_row, columns, arms, len(arm))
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
