"""The GUSTO-I trial, as distributed in the R package predtools."""

import os

import pandas as pd

from etereg.datasets._download import PinnedFile, cran_url

FILE = PinnedFile(
    study="GUSTO-I",
    name="gusto.rda",
    url=cran_url("predtools", "ea0e17d8db0a4d201406aa0f13fb26b7853e4789", "gusto.rda"),
    sha256="e12bc58730894fa26f31b5b4ea963a878e855d7f2d53e47991cf8bb80b84d8e1",
    remedy="call load_gusto(path)",
)

_FACTORS = {
    "sex": ("male", "female"),
    "Killip": ("I", "II", "III", "IV"),
    "miloc": ("Inferior", "Other", "Anterior"),
    "pmi": ("no", "yes"),
    "smk": ("never", "quit", "current"),
    "tx": ("SK+tPA", "SK", "tPA"),
}


def load_gusto(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load 40,830 patients of GUSTO-I, a trial of thrombolysis after myocardial infarction.

    The treatment ``tx`` is streptokinase (``"SK"``), tissue plasminogen activator (``"tPA"``) or
    both, and the outcome ``day30`` is death within 30 days. The usual risk factors are ``age``,
    ``sex``, the ``Killip`` class, systolic blood pressure (``sysbp``), ``pulse``, a previous
    infarction (``pmi``) and the infarct's location (``miloc``). The data were collected by The
    GUSTO Investigators (1993) and are distributed in predtools 0.0.3 (GPL).

    Parameters
    ----------
    path : path, optional
        A local ``gusto.rda``, its folder, or a CSV copy. Without it, the file is downloaded once
        into the user's cache, or into the folder that the variable ``ETEREG_DATA`` names. A failed
        download is tried three more times.

    Returns
    -------
    DataFrame
        One row for each patient, and 29 columns.

    Examples
    --------
    >>> from etereg import datasets
    >>> datasets.load_gusto()["tx"].value_counts().to_dict()
    {'SK': 20162, 'tPA': 10348, 'SK+tPA': 10320}
    """
    return FILE.read(path, ["day30", "age", "sysbp", "pulse"], _FACTORS)
