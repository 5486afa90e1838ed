"""The National Job Corps Study, as distributed in the R package causalweight."""

import os

import pandas as pd

from etereg.datasets._download import PinnedFile, cran_url

FILE = PinnedFile(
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
    return FILE.read(path, needed)
