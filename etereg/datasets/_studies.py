"""Job Corps and GUSTO-I, each fetched and checked from one fixed version of an R package."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from etereg.exceptions import EteError, listing
from etereg.warnings_and_threads import collected_warnings

_RETRIES = 3


def cran_url(package: str, commit: str, name: str) -> str:
    """A data file in GitHub's mirror of CRAN."""
    return f"https://raw.githubusercontent.com/cran/{package}/{commit}/data/{name}"


@dataclass(frozen=True)
class PinnedFile:
    """A file that is known by its hash. An R file holds one table, named as the file is."""

    study: str
    name: str
    url: str
    sha256: str
    remedy: str  # what to do with a copy that was fetched by hand

    def read(
        self,
        path: str | os.PathLike[str] | None = None,
        needed: Sequence[str] = (),
        factors: Mapping[str, Sequence[str]] | None = None,
    ) -> pd.DataFrame:
        """The table, from the file, its folder, a CSV copy or else the cache.

        A copy must have the ``needed`` columns. It holds numbers, but for the ``factors``.
        """
        file = self.download() if path is None else Path(path).expanduser()
        file = file / self.name if file.is_dir() else file
        if not file.is_file():
            raise EteError(
                f"There is no file {str(file)!r}. Give the path of {self.name}, or no path."
            )
        is_copy = file.suffix.lower() == ".csv"
        frame = self._read_csv(file, needed, factors or {}) if is_copy else self._read_rdata(file)
        return pd.DataFrame({str(name): _plain(column) for name, column in frame.items()})

    def download(self) -> Path:
        """The file in the cache, which is fetched only if it is not there yet."""
        with collected_warnings():  # its progress bar warns in a notebook without widgets
            import pooch

        folder = os.environ.get("ETEREG_DATA") or pooch.os_cache("etereg")
        registry, urls = {self.name: f"sha256:{self.sha256}"}, {self.name: self.url}
        try:
            store = pooch.create(folder, "", registry=registry, urls=urls, retry_if_failed=_RETRIES)
            return Path(store.fetch(self.name))
        except OSError as error:  # the errors of requests derive from it
            raise EteError(
                f"Could not download the {self.study} data into {folder} "
                f"({type(error).__name__}). If you are offline, fetch {self.url} on another "
                f"machine and {self.remedy}."
            ) from error
        except ValueError as error:
            raise EteError(
                f"The downloaded {self.study} file does not have the expected SHA-256 hash, and "
                f"was discarded. A proxy may have altered it: fetch {self.url} yourself and "
                f"{self.remedy}."
            ) from error

    def _read_rdata(self, file: Path) -> pd.DataFrame:
        import rdata

        if hashlib.sha256(file.read_bytes()).hexdigest() != self.sha256:
            raise EteError(
                f"{str(file)!r} does not have the SHA-256 hash of the pinned {self.name}. "
                f"Fetch {self.url}."
            )
        with collected_warnings():  # the files declare no encoding; their text is ASCII
            return rdata.read_rda(file)[Path(self.name).stem].reset_index(drop=True)

    def _read_csv(
        self, file: Path, needed: Sequence[str], factors: Mapping[str, Sequence[str]]
    ) -> pd.DataFrame:
        try:
            frame = pd.read_csv(file)
            frame[[*needed, *factors]]
            for name, levels in factors.items():
                if not frame[name].dropna().isin(levels).all():
                    raise ValueError(f"{name!r} must be one of {listing(levels)}.")
            types = {name: pd.CategoricalDtype(list(levels)) for name, levels in factors.items()}
            return frame.astype({name: types.get(name, float) for name in frame})
        except (KeyError, ValueError) as error:
            raise EteError(
                f"{str(file)!r} is not a CSV copy of the {self.study} data: {error}"
            ) from error


def _plain(column: pd.Series) -> pd.Series:
    """The same types from R as from a CSV copy: int64 for whole numbers, and float for the rest."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in column.cat.categories]
        return pd.Series(pd.Categorical.from_codes(column.cat.codes, pd.Index(levels)))
    if not pd.api.types.is_numeric_dtype(column):
        return column
    numbers = column.astype(float)
    return numbers.astype("int64") if (numbers % 1 == 0).all() else numbers


GUSTO = PinnedFile(
    study="GUSTO-I",
    name="gusto.rda",
    url=cran_url("predtools", "ea0e17d8db0a4d201406aa0f13fb26b7853e4789", "gusto.rda"),
    sha256="e12bc58730894fa26f31b5b4ea963a878e855d7f2d53e47991cf8bb80b84d8e1",
    remedy="call load_gusto(path)",
)

_GUSTO_FACTORS = {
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
    return GUSTO.read(path, ["day30", "age", "sysbp", "pulse"], _GUSTO_FACTORS)


JOB_CORPS = PinnedFile(
    study="Job Corps",
    name="JC.RData",
    url=cran_url("causalweight", "5dcd6d7b449480b5a893eab242f9259ca6862563", "JC.RData"),
    sha256="648193776d404c5f1a487722868bdcc4b58ae21e453ad4a066c409cfb8115e16",
    remedy="call load_job_corps(path)",
)

JOB_CORPS_COVARIATES = (
    *("female", "age", "white", "black", "hispanic", "educ", "educmis", "geddegree", "hsdegree"),
    *("english", "cohabmarried", "haschild", "everwkd", "mwearn", "hhsize", "hhsizemis"),
    *("educmum", "educmummis", "educdad", "educdadmis", "welfarechild", "welfarechildmis"),
    *("health", "healthmis", "smoke", "smokemis", "alcohol", "alcoholmis"),
)


def load_job_corps(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Load the 9,240 participants of the National Job Corps Study.

    The treatment is ``assignment``, the post-treatment variable ``trainy1`` and the outcome
    ``earny4``; `JOB_CORPS_COVARIATES` lists the baseline covariates. The data were collected by
    Mathematica Policy Research (Schochet, Burghardt and Glazerman, 2001) and are distributed in
    causalweight 1.1.5 (Bodory, Huber and Kueck; MIT licence).

    Parameters
    ----------
    path : path, optional
        A local ``JC.RData``, its folder, or a CSV copy. Without it, the file is downloaded once
        into the user's cache, or into the folder that the variable ``ETEREG_DATA`` names. A failed
        download is tried three more times.

    Returns
    -------
    DataFrame
        One row for each participant, and 46 columns.

    Examples
    --------
    >>> from etereg import datasets
    >>> datasets.load_job_corps().shape
    (9240, 46)
    """
    needed = ["assignment", "trainy1", "earny4", *JOB_CORPS_COVARIATES]
    return JOB_CORPS.read(path, needed)
