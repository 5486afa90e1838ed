"""Open results that etereg 0.1.0 pickled. All knowledge of that format is here."""

import pickle
from typing import Any


def restore(results: Any, state: bytes) -> None:
    vars(results).update(pickle.loads(state))
