"""Cut each partition into pieces, and bring together the pieces that have the same number.

Pieces travel pickled, so that every type of column and of label arrives as it left. Dask's own
local shuffle is not used, since it holds a gigabyte and leaves its files behind.
"""

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from etereg._typing import Array
from etereg.exceptions import EteError
from etereg.inputs.table.read_table import stacked
from etereg.parallel import Runner
from etereg.shards.schedule import Task, current_client, delayed_results, each_part

Cut = Callable[[int, pd.DataFrame], Iterable[pd.DataFrame]]


def exchanged(
    parts: Sequence[Any],
    cut: Cut,
    count: int,
    task: Task,
    threads: tuple[int, int],
    runner: Runner | None = None,
) -> list[Any]:
    """``task(k, frame)``, where the frame stacks the k-th of the ``count`` pieces of each part.

    ``threads`` are for cutting and for the tasks, on this machine.
    """
    if current_client() is not None:
        return each_part(_shuffled(parts, cut, count), partial(_on_rows, task), 1, runner)
    with _temporary_folder() as folder:
        offsets = np.array(each_part(parts, partial(_write, folder, cut), threads[0]))
        spans = [offsets[:, k : k + 2] for k in range(count)]
        return each_part(spans, partial(_on_files, folder, task), threads[1], runner)


def pieces_by(numbers: Array, count: int, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The rows with each number, in their order. One piece is made at a time."""
    order = np.argsort(numbers.astype(np.min_scalar_type(count)), kind="stable")
    ends = np.cumsum(np.bincount(numbers, minlength=count))
    return (frame.take(rows) for rows in np.split(order, ends[:-1]))


def _pickled(piece: pd.DataFrame) -> bytes:
    return pickle.dumps(piece, pickle.HIGHEST_PROTOCOL)


# On this machine


@contextmanager
def _temporary_folder() -> Iterator[Path]:
    import dask

    root = dask.config.get("temporary_directory", None)
    with ExitStack() as stack:
        with _explaining_disk(root or tempfile.gettempdir()):
            name = stack.enter_context(tempfile.TemporaryDirectory(prefix="etereg-", dir=root))
        yield Path(name)


@contextmanager
def _explaining_disk(folder: Any) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise EteError(
            f"The shards cannot be written to the temporary folder {str(folder)!r}: "
            f"{error.strerror}. They need room for the columns that are used. Name another "
            "folder with dask.config.set(temporary_directory=...)."
        ) from error


def _write(folder: Path, cut: Cut, number: int, part: pd.DataFrame) -> Array:
    """Where each piece starts in the part's file, and where the last one ends."""
    pieces = cut(number, part)
    with _explaining_disk(folder.parent), (folder / str(number)).open("wb") as file:
        return np.cumsum([0, *(file.write(_pickled(piece)) for piece in pieces)])


def _on_files(folder: Path, task: Task, number: int, spans: Array) -> Any:
    def read(source: int) -> pd.DataFrame:
        with (folder / str(source)).open("rb") as file:
            file.seek(spans[source, 0])
            return pickle.load(file)

    return task(number, stacked(map(read, range(len(spans)))))


# On a cluster


def _shuffled(parts: Sequence[Any], cut: Cut, count: int) -> list[Any]:
    import dask.dataframe as dd

    frames = delayed_results(parts, partial(_as_rows, cut), pack=lambda frame: frame)
    table = dd.from_delayed(frames, _as_rows(lambda *_: [], 0, pd.DataFrame()), verify_meta=False)
    return list(table.set_index("number", divisions=[*range(count), count - 1]).to_delayed())


def _as_rows(cut: Cut, source: int, part: pd.DataFrame) -> pd.DataFrame:
    import pyarrow as pa

    pieces = pa.array(map(_pickled, cut(source, part)), pa.large_binary())
    columns = {"number": np.arange(len(pieces)), "piece": pd.arrays.ArrowExtensionArray(pieces)}
    return pd.DataFrame(columns).assign(source=source)


def _on_rows(task: Task, number: int, rows: pd.DataFrame) -> Any:
    pieces = rows["piece"].array
    return task(number, stacked(pickle.loads(pieces[j]) for j in rows["source"].argsort()))
