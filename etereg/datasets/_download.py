"""Fetch, check and read a study's table from one fixed version of an R package."""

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
