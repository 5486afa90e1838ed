"""The National Job Corps Study, as distributed in the R package causalweight."""

import hashlib
import os
from pathlib import Path

import pandas as pd

from etereg.exceptions import EteError
from etereg.isolation import collected_warnings

URL = (
    "https://raw.githubusercontent.com/cran/causalweight/"
    "5dcd6d7b449480b5a893eab242f9259ca6862563/data/JC.RData"
)
SHA256 = "648193776d404c5f1a487722868bdcc4b58ae21e453ad4a066c409cfb8115e16"

_FILE = "JC.RData"
_RETRIES = 3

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
    file = _download() if path is None else Path(path).expanduser()
    file = file / _FILE if file.is_dir() else file
    if not file.is_file():
        raise EteError(f"There is no file {str(file)!r}. Give the path of {_FILE}, or no path.")
    frame = _read_csv(file) if file.suffix.lower() == ".csv" else _read_rdata(file)
    whole = [name for name in frame if (frame[name] % 1 == 0).all()]
    return frame.astype(float).astype(dict.fromkeys(whole, "int64"))


def _download() -> Path:
    with collected_warnings():  # its progress bar warns in a notebook without widgets
        import pooch

    folder = os.environ.get("ETEREG_DATA") or pooch.os_cache("etereg")
    registry, urls = {_FILE: f"sha256:{SHA256}"}, {_FILE: URL}
    try:
        store = pooch.create(folder, "", registry=registry, urls=urls, retry_if_failed=_RETRIES)
        return Path(store.fetch(_FILE))
    except OSError as error:  # the errors of requests derive from it
        raise EteError(
            f"Could not download the Job Corps data into {folder} ({type(error).__name__}). "
            f"If you are offline, fetch {URL} on another machine and call load_job_corps(path)."
        ) from error
    except ValueError as error:
        raise EteError(
            "The downloaded Job Corps file does not have the expected SHA-256 hash, and was "
            f"discarded. A proxy may have altered it: fetch {URL} yourself and pass its path."
        ) from error


def _read_rdata(file: Path) -> pd.DataFrame:
    import rdata

    if hashlib.sha256(file.read_bytes()).hexdigest() != SHA256:
        raise EteError(
            f"{str(file)!r} does not have the SHA-256 hash of the pinned {_FILE}. Fetch {URL}."
        )
    with collected_warnings():  # the file declares no encoding; its text is ASCII
        frame = rdata.read_rda(file)["JC"]
    frame.columns = [str(name) for name in frame.columns]
    return frame.reset_index(drop=True)


def _read_csv(file: Path) -> pd.DataFrame:
    needed = ["assignment", "trainy1", "earny4", *JOB_CORPS_COVARIATES]
    try:
        frame = pd.read_csv(file, dtype=float)
        frame[needed]
    except (KeyError, ValueError) as error:
        raise EteError(f"{str(file)!r} is not a CSV copy of the Job Corps data: {error}") from error
    return frame
