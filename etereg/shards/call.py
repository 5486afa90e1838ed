"""The user's call without its table: all that a worker needs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.estimation.working_model import Models
from etereg.exceptions import EteError
from etereg.fit.fit import Fit
from etereg.fit_options import FitOptions
from etereg.inputs.build_sample import Builder
from etereg.inputs.data_options import DataOptions
from etereg.inputs.parse_call import ParsedCall
from etereg.inputs.sample import Sample
from etereg.inputs.table.read_table import Table
from etereg.memory_limit import Limit
from etereg.pipeline import contrast_fits
from etereg.warnings_and_threads import collected_warnings

_PER_ROW = ("cluster", "blocks", "strata", "weights", "subset", "propensity", "folds")


@dataclass(frozen=True)
class Call:
    formula: str
    scope: dict[str, Any]
    own_names: tuple[str, ...]  # by which the formula refers to the table itself
    data_options: DataOptions
    options: FitOptions
    limit: Limit  # of one shard

    @classmethod
    def of(
        cls, parsed: ParsedCall, scope: Mapping[str, Any], options: FitOptions, limit: Limit
    ) -> "Call":
        """With only those of the caller's objects that were read, and the labels that apply."""
        names, table, chosen = parsed.names, parsed.table, parsed.options
        found = {name: scope[name] for name in names.from_scope if name in scope}
        # ``table.x`` is a column. Anything else that starts from the table means the whole of it.
        others = " ".join([*names.sources.values(), *(names.labels[k] for k in names.context)])
        words = re.findall(r"\w+", others)
        own = tuple(k for k, value in found.items() if value is table.given and k not in words)
        if isinstance(chosen.labels, Mapping | pd.Series):
            used = used_columns(parsed)
            pairs = chosen.labels.items()
            kept = {k: v for k, v in pairs if k not in table or table.label(str(k)) in used}
            chosen = replace(chosen, labels=kept)
        sent = {name: value for name, value in found.items() if name not in own}
        return cls(parsed.formula, sent, own, chosen, options, limit)

    def builder(self, frame: pd.DataFrame) -> Builder:
        scope, options = self.scope | dict.fromkeys(self.own_names, frame), self.options
        parsed = ParsedCall(
            self.formula, Table(frame), scope, self.data_options, options.folds, options.is_given
        )
        return Builder(parsed, self.limit, in_shard=True)

    def in_subset(self, part: pd.DataFrame) -> Array:
        """All the rows, if that cannot be told. The shards will then say what is wrong."""
        try:
            if self.data_options.subset is not None:
                with collected_warnings():
                    return self.builder(part).chosen_rows()
        except EteError:
            pass
        return np.ones(len(part), dtype=bool)

    def fits(self, frame: pd.DataFrame, sample: Sample, number: int) -> list[tuple[Fit, Models]]:
        """The ordinary fit of one shard, with a seed of its own."""
        seed = int(
            np.random.SeedSequence(self.options.seed, spawn_key=[number]).generate_state(1)[0]
        )
        folds = self.options.folds
        folds = Table(frame)[folds] if isinstance(folds, str) else folds
        options = replace(self.options, seed=seed, folds=folds, n_jobs=1, progress=False)
        return contrast_fits(sample, options)


def used_columns(parsed: ParsedCall) -> list[Any]:
    """The table's own labels of the columns that the call reads, in the table's order."""
    table = parsed.table
    used = set(map(table.label, [*parsed.names.columns.values(), *parsed.option_names]))
    return [label for label in table.lazy.columns if label in used] or [table.label(table.names[0])]


def names_in(option: Any) -> list[str]:
    """The text within an option's value."""
    values = option.values() if isinstance(option, Mapping) else option
    many = isinstance(option, Mapping | list | tuple | pd.Index)
    return [value for value in (values if many else [option]) if isinstance(value, str)]


def outside_values(parsed: ParsedCall) -> list[str]:
    """The formula's variables that stand beside the table, and have no index to be matched by."""
    names = parsed.names
    found = names.sources.items()
    return [text for alias, text in found if not isinstance(names.variables[alias](), pd.Series)]


def check_shardable(chosen: DataOptions, options: FitOptions, outside: list[str]) -> None:
    """``outside`` are the `outside_values`."""
    faults = [f"{text!r} must be one of its columns" for text in outside]
    for name in _PER_ROW:
        value = getattr(chosen, name, options.folds)
        values = value.values() if isinstance(value, Mapping) else value
        is_short = isinstance(value, Mapping | list | tuple | pd.Index) and len(value) <= 20
        if not all(isinstance(v, str | Real | None) for v in (values if is_short else [value])):
            faults.append(f"{name}= must name a column")
    if faults:
        raise EteError(
            f"This table is fitted in shards, so {faults[0]}. Add the values to the table first, "
            "with assign()."
        )
    refused = {
        "estimator='moment', whose bootstrap needs all rows at once": options.estimator == "moment",
        "repeats='auto'; give a number": options.repeats == "auto",
        "nuisances=": options.nuisances is not None,
    }
    for what, is_asked in refused.items():
        if is_asked:
            raise EteError(f"This table is fitted in shards, which rules out {what}.")
