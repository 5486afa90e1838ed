"""Describe the whole table from its shards: its counts, its coding and its warnings."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from etereg.design.count_units import UnitCounts
from etereg.exceptions import EteError, EteWarning, OverlapWarning
from etereg.inputs.coding.outcome import Coded
from etereg.inputs.coding.treatment import stray_arm_warnings
from etereg.inputs.drop_rows import loss_warnings
from etereg.inputs.role_checks import few_unit_warnings
from etereg.inputs.sample import ArmFlow, Rows, Sample
from etereg.inputs.table.text_columns import lone_level_warnings
from etereg.rowless.fit import RowlessFit
from etereg.rowless.scorer import NO_FUNCTION, names_only
from etereg.shards.compare_shards import OWN_MODELS
from etereg.shards.one_shard import Part
from etereg.shards.whole_design import WholeDesign

Levels = dict[str, dict[Any, int]]

# The warnings that a shard can raise just because it has only a part of the rows.
_OF_COUNTS = ("heavy-loss", "unequal-loss", "lost-arm", "tiny-arm", "few-units", "lone-levels")
# Those that are true only if they are true of each.
_OF_ABSENCE = ("subset-absent-value", "absent-status", "constant-term", "two-codes")
# Those that a few of many shards raise by chance, beside the warnings of overlap.
_OF_TESTS = {"miscalibrated", "sample-ratio", "lost-events", "clusters-cross-strata"}
_OF_TESTS |= {"risk-not-linked", "undefined-outcome"}
_OF_THINNESS = ("few-rows", "pooled-levels", "pooled-confounder", "level-lacks-arm")


def codings(sample: Sample) -> dict[str, str]:
    """What the numbers of the treatment and of each response stand for."""
    found = {coded.name: coded.coding for coded in sample.responses}
    for pv in [] if sample.given_columns else sample.pvs:  # its kind decides the score's model
        if not (pv.coding or pv.event):
            found[pv.name] = "only 0 and 1" if pv.is_indicator else "more than 0 and 1"
    return {sample.treatment.name: "arms " + ", ".join(map(repr, sample.arms))} | found


def check_codings(own: dict[str, str], pilot: dict[str, str]) -> None:
    def meaning(text: str) -> list[set[str]]:
        """Each word or label, with its spellings. One shard may meet only some of those."""
        found = re.findall(r"'[^']*'(?: or '[^']*')*|\w+", text.casefold())
        return [set(item.replace("'", "").split(" or ")) for item in found]

    for name, coding in own.items():
        one, other = meaning(coding), meaning(pilot[name])
        if len(one) != len(other) or not all(map(set.intersection, one, other)):
            raise EteError(
                f"{name!r} reads as ({coding}), but elsewhere in the table as ({pilot[name]}). A "
                "value is too rare to reach every shard: recode it, or leave it out with subset=."
            )


def described(
    parts: Sequence[Part],
    seed: int,
    design: WholeDesign,
    notes: list[EteWarning],
    of_pilot: Sequence[EteWarning],
) -> RowlessFit:
    """The first shard's fit, with the counts and the warnings of all."""
    fits, first = [part.fit for part in parts], parts[0].fit
    text = (
        f"{len(parts):,}, dealt at random; each has its own nuisances, and their equations add up"
    )
    facts = [("Shards", text)]
    for label in dict.fromkeys(label for fit in fits for label, _ in fit.crossfit.facts):
        each = [[fact for own, fact in fit.crossfit.facts if own == label] for fit in fits]
        number = next(k for k, own in enumerate(each) if own)
        lead = f"in shard {number + 1}, " if number else "in the first shard, "
        facts += [(label, f if all(f in own for own in each) else lead + f) for f in each[number]]
    levels = {
        name: _added([part.levels.get(name, {}) for part in parts]) for name in parts[0].levels
    }
    sample = _sample([fit.sample for fit in fits], design, levels)
    causes = {note.cause for note in of_pilot}
    rest = (note for note in sample.warnings if note.cause not in causes)
    sample = replace(sample, warnings=(*rest, *of_pilot))
    crossfit = replace(
        first.crossfit,
        facts=tuple(facts),
        warnings=(*notes, *once([part.warnings for part in parts])),
    )
    others = {k: [v for v in own if v not in parts[0].levels[k]] for k, own in levels.items()}
    shareable = first.shareable
    if shareable and any(fit.no_predictions for fit in fits[1:]):
        shareable = names_only(shareable.covariates, NO_FUNCTION)
    return replace(
        first,
        shareable=shareable,
        sample=sample,
        study=first.study and _sample([fit.study for fit in fits], design, levels),
        settings=replace(first.settings, seed=seed, random_folds=False),
        crossfit=crossfit,
        held_out=crossfit,
        other_levels={name: own for name, own in others.items() if own},
    )


def once(shards: Sequence[Iterable[EteWarning]]) -> tuple[EteWarning, ...]:
    """Each cause once. If its figures differ by shard, it says whose they are."""
    causes: dict[tuple[str, str], dict[int, EteWarning]] = {}
    for k, warnings in enumerate(shards):
        for warning in warnings:
            causes.setdefault(warning.cause, {})[k] = warning
    notes = []
    for (code, _), found in causes.items():
        first, *others = found.values()
        is_general = len(found) == len(shards) and set(map(str, others)) == {str(first)}
        lead = f"In {len(found):,} of the {len(shards):,} shards, such as this one: "
        may_be_chance = isinstance(first, OverlapWarning) or code in _OF_TESTS
        if code in _OF_ABSENCE:
            if len(found) == len(shards):
                notes.append(min(found.values(), key=lambda own: len(str(own))))
        elif may_be_chance and 2 * len(found) < len(shards):
            continue  # chance, in a small shard
        elif code in _OF_THINNESS:
            notes.append(first.reworded(OWN_MODELS + lead))
        else:
            notes.append(first if is_general else first.reworded(lead))
    return tuple(notes)


def _sample(samples: Sequence[Any], design: WholeDesign, levels: Levels) -> Any:
    first, rows = samples[0], _rows([sample.rows for sample in samples])
    sizes = np.sum([sample.arm_sizes for sample in samples], axis=0)
    merged = once(
        [[note for note in own.warnings if note.code not in _OF_COUNTS] for own in samples]
    )
    # What the counts decide is judged again, from those of the whole table.
    anew = loss_warnings(rows, merged)
    anew += stray_arm_warnings(first.treatment.name, first.arms, sizes)
    if first.design.names.keys() & {"cluster", "weights", "strata"}:
        anew += few_unit_warnings(design.fewest_in_arm, design.counts.clusters > 0)
    causes = dict.fromkeys(note.cause for sample in samples for note in sample.warnings)
    for name in (name for code, name in causes if code == "lone-levels"):
        anew += lone_level_warnings(name, [k for k, n in levels.get(name, {}).items() if n == 1])
    return replace(
        first,
        outcome=_variable([sample.outcome for sample in samples]),
        pvs=tuple(map(_variable, zip(*(sample.pvs for sample in samples), strict=True))),
        design=_design([sample.design for sample in samples], design.counts),
        rows=rows,
        nobs=sum(sample.nobs for sample in samples),
        arm_sizes=sizes.tolist(),
        warnings=(*merged, *anew),
    )


def _variable(codeds: Sequence[Coded]) -> Coded:
    """The widest kind that any shard met, as when only one has a negative value."""
    widest = min(codeds, key=lambda coded: (coded.is_indicator, not coded.is_negative))
    if widest.event is None:
        return widest
    counted = np.sum([coded.event.counted for coded in codeds if coded.event], axis=0)  # type: ignore[arg-type]
    return replace(widest, event=replace(widest.event, counted=counted))


def _design(each: Sequence[Any], counts: UnitCounts) -> Any:
    emptied = sum(own.survey_counts[2] for own in each if own.survey_counts)
    return replace(
        each[0],
        df=counts.df,
        n_clusters=counts.clusters or None,
        n_blocks=counts.blocks or None,
        survey_counts=(counts.strata, counts.units, emptied) if counts.strata else None,
        shares=np.mean([own.shares for own in each], axis=0),
    )


def _rows(each: Sequence[Rows]) -> Rows:
    numbers = ("outside_subset", "zero_weight", "dropped", "unassigned", "in_dropped_blocks")
    totals: dict[str, Any] = {name: sum(getattr(rows, name) for rows in each) for name in numbers}
    for name in ("dropped_blocks", "filled_covariates", "lost_as"):
        totals[name] = tuple(dict.fromkeys(item for rows in each for item in getattr(rows, name)))
    return replace(
        each[0],
        missing=_added([rows.missing for rows in each]),
        flow=tuple(map(_flow, zip(*(rows.flow for rows in each), strict=True))),
        **totals,
    )


def _flow(each: Sequence[ArmFlow]) -> ArmFlow:
    numbers = ("assigned", "lost", "excluded", "analysed")
    totals = {name: sum(getattr(flow, name) for flow in each) for name in numbers}
    return ArmFlow(each[0].arm, gaps=_added([flow.gaps for flow in each]), **totals)


def _added(counts: Sequence[dict[Any, int]]) -> dict[Any, int]:
    names = dict.fromkeys(name for own in counts for name in own)
    return {name: sum(own.get(name, 0) for own in counts) for name in names}
