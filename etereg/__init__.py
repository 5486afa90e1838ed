"""Empirical stratification: how a treatment's effect varies with a predicted response."""

from etereg import datasets
from etereg._version import __version__
from etereg.api import ETE, ete
from etereg.estimation.models import WorkingModel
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
from etereg.results.arms import MultiArmResults
from etereg.results.ete import ETEResults
from etereg.results.storage import load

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
    "OverlapWarning",
    "WeakScoreWarning",
    "WorkingModel",
    "__version__",
    "datasets",
    "ete",
    "load",
]
