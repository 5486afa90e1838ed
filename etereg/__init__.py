"""Empirical stratification: how a treatment's effect varies with a predicted response."""

from etereg import datasets
from etereg._version import __version__
from etereg.api import ETE, ete
from etereg.base import open_old_pickles as _migration
from etereg.base.storage import load
from etereg.estimation.working_model import WorkingModel
from etereg.exceptions import (
    DataWarning,
    EteError,
    EteWarning,
    ExtrapolationWarning,
    FitWarning,
    MissingDataWarning,
    MonotonicityWarning,
    OverlapWarning,
    WeakScoreWarning,
)
from etereg.planning.calls import expected_strength, solve_power
from etereg.results.ete import ETEResults
from etereg.results.joint import MultiArmResults, MultiOutcomeResults

__all__ = [
    "ETE",
    "DataWarning",
    "ETEResults",
    "EteError",
    "EteWarning",
    "ExtrapolationWarning",
    "FitWarning",
    "MissingDataWarning",
    "MonotonicityWarning",
    "MultiArmResults",
    "MultiOutcomeResults",
    "OverlapWarning",
    "WeakScoreWarning",
    "WorkingModel",
    "__version__",
    "datasets",
    "ete",
    "expected_strength",
    "load",
    "solve_power",
]

_migration.serve_former_modules()
