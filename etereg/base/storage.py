"""Save and load results.

Results pickle as their format's number, their attributes and the version of Python. cloudpickle
packs the attributes, so that lambdas survive. Classes are found again by name, wherever their files
have moved. Older formats are brought up to date in `open_old_pickles`.
"""

import copyreg
import io
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, TypeAlias

import cloudpickle

from etereg._pickling import PickledByName, is_ours
from etereg._version import __version__
from etereg.base import open_old_pickles
from etereg.base.foreign_code import TYPE_GETTER, this_python, type_getter
from etereg.exceptions import EteError
from etereg.reporting.write_file import read_path, write_whole

FORMAT = 4  # raise it, and extend `open_old_pickles`, when a pickled class changes its fields

Destination: TypeAlias = str | os.PathLike[str] | IO[bytes]


def save(results: Any, path: Destination) -> None:
    data = pickle.dumps(results, pickle.HIGHEST_PROTOCOL)
    if hasattr(path, "write"):
        with _using_file("write", "wb"):
            path.write(data)
    else:
        write_whole(read_path(path), "the results", lambda file: file.write(data))


def load(path: Destination) -> Any:
    """Read results that ``save()`` or ``pickle`` wrote, in this or an earlier etereg.

    Opening a pickle can run any code, so load only files that you trust. The versions of numpy,
    pandas and the learners' libraries should be those that wrote the file.

    A lambda, or a function from a notebook, runs only under the minor version of Python that saved
    it. Under another, the estimates still open, and whatever needs the function raises `EteError`.

    Parameters
    ----------
    path : str, path or binary file

    Returns
    -------
    results
        Of the kind that was saved, with every analysis still available.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from etereg import datasets, ete, load
    >>> res = ete("Y ~ Z | M ~ X1 + X2 + X3", datasets.simulate(1000))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder, "fit.pickle"))
    ...     again = load(pathlib.Path(folder, "fit.pickle"))
    >>> again.groups().params.equals(res.groups().params)
    True
    """
    name, data = _read(path)
    try:
        return _unpickle(data)
    except (EteError, MemoryError):
        raise
    except Exception as error:
        raise EteError(
            f"Cannot load results from {name}: {type(error).__name__}: {error}. Either save() did "
            "not write it, it is damaged, or it needs packages or versions that are not installed."
        ) from error


def _read(path: Destination) -> tuple[str, bytes]:
    """The file's name for a message, and its content."""
    if hasattr(path, "read"):
        with _using_file("read", "rb"):
            return "the file", bytes(path.read())
    source = read_path(path)
    try:
        return repr(str(source)), source.read_bytes()
    except OSError as error:
        raise EteError(f"Cannot read {str(source)!r}: {error.strerror or error}.") from error


@contextmanager
def _using_file(verb: str, mode: str) -> Iterator[None]:
    """Explain why the user's own file object failed."""
    try:
        yield
    except (TypeError, ValueError) as error:  # io.UnsupportedOperation is a ValueError too
        raise EteError(
            f"Cannot {verb} the file: it is closed, in text mode, or not open to {verb}. "
            f"Pass its name, or open(name, {mode!r})."
        ) from error
    except OSError as error:
        raise EteError(f"Cannot {verb} the file: {error.strerror or error}.") from error


def pack(results: Any, base: type | tuple[()]) -> tuple[int, str, bytes, str]:
    """The state of ``results``. Instances of ``base`` within it share its one copy of the fit."""

    class Packer(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, base):
                return copyreg.__newobj__, (type(part),), vars(part)  # type: ignore[attr-defined]
            return super().reducer_override(part)

    packed = io.BytesIO()
    try:
        Packer(packed).dump(vars(results))
    except (pickle.PicklingError, TypeError) as error:
        raise EteError(
            f"These results cannot be pickled: {error}. A learner, a score or a function in the "
            "formula holds such an object. Keep the fit's nuisances, and refit with nuisances=."
        ) from error
    return FORMAT, __version__, packed.getvalue(), this_python()


def unpack(results: Any, state: Any, base: type) -> None:
    """Give ``results`` the state that any version up to this one packed."""
    if isinstance(state, dict):  # within other results
        vars(results).update(state)
    elif isinstance(state, bytes):  # the first format had no number, and packed each result apart
        vars(results).update(_unpickle(state))
        open_old_pickles.upgrade(results, 1, apart=base)
    else:
        number, version, packed, *python = state  # format 4 first says which Python wrote it
        if number > FORMAT:
            raise EteError(
                f"These results were saved by etereg {version}, in a newer format than etereg "
                f"{__version__} can read. Upgrade etereg."
            )
        vars(results).update(_unpickle(packed, *python[:1]))
        open_old_pickles.upgrade(results, number)


class _Reader(pickle.Unpickler):
    """Finds our classes and functions where they are now, and disarms foreign bytecode."""

    python: str | None

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == TYPE_GETTER:
            return type_getter(self.python)
        if is_ours(module):
            return open_old_pickles.find_former(module, name)
        return super().find_class(module, name)


def _unpickle(data: bytes, python: str | None = None) -> Any:
    reader = _Reader(io.BytesIO(data))
    reader.python = python
    return reader.load()


class StoredModel(PickledByName):
    """A model that has not been fitted holds a sample too, so it is packed as results are."""

    def __getstate__(self) -> Any:
        return pack(self, ())

    def __setstate__(self, state: Any) -> None:
        unpack(self, state, StoredModel)
        if isinstance(state, dict):  # up to format 2, a model was not packed
            open_old_pickles.upgrade(self, 2)

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
