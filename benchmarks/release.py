"""Time calls of release 0.3.0, which is taken from the git history and run in another process."""

import atexit
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

COMMIT = "d16cc6a"

# It reads a call to remember, or None to time the last one.
_WORKER = """
import pathlib, pickle, sys, time, warnings
import sklearn.linear_model, sklearn.tree, etereg

assert pathlib.Path.cwd() in pathlib.Path(etereg.__file__).resolve().parents, etereg.__file__
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek():
    call = pickle.load(sys.stdin.buffer)
    if call is not None:
        formula, frame, options, with_summary = call
        continue
    start = time.perf_counter()
    res = etereg.ete(formula, frame, **options)
    if with_summary:
        str(res.summary())
    print(time.perf_counter() - start, flush=True)
"""


def timer(formula: str, frame, options: dict, with_summary: bool) -> Callable[[], float]:
    """A function that gives the seconds of one call. It serves until the next is made."""
    _send((formula, frame, options, with_summary))

    def seconds() -> float:
        _send(None)
        answer = _worker().stdout.readline()
        if not answer:
            raise RuntimeError("The release failed; its error is above.")
        return float(answer)

    return seconds


def _send(message) -> None:
    pickle.dump(message, _worker().stdin)
    _worker().stdin.flush()


@cache
def _worker() -> subprocess.Popen:
    command = ["git", "archive", COMMIT, "etereg"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        sys.exit(f"This needs a clone with the commit {COMMIT}: {archive.stderr.decode()}")
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder.name)
    path = os.pathsep.join(filter(None, [folder.name, os.environ.get("PYTHONPATH")]))
    worker = subprocess.Popen(
        [sys.executable, "-c", _WORKER],
        cwd=folder.name,
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    atexit.register(folder.cleanup)
    atexit.register(worker.communicate)  # which ends its input, and runs first
    return worker
