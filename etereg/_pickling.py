"""Find our classes by name, so that a pickle outlives any move of their files.

Saved files name this module and `blank`, so neither may ever move.
"""

import importlib
import re
from contextlib import suppress
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any


class PickledByName:
    """For objects that users hold: their own ``pickle.load`` then asks `find` for the class."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        kind, usual = type(self), super().__reduce_ex__(max(protocol, 2))
        if not is_ours(kind.__module__):  # the user's subclass
            return usual
        return blank, (kind.__module__, kind.__qualname__), *usual[2:]


def is_ours(module: str) -> bool:
    return module.startswith("etereg.")


def blank(module: str, name: str) -> Any:
    """An instance that awaits its state."""
    kind = find(module, name)
    return kind.__new__(kind)


def find(module: str, name: str) -> Any:
    """The class or function ``name``: in ``module`` if still there, or else wherever it is."""
    outer = name.partition(".")[0]
    with suppress(ImportError):
        home = importlib.import_module(module)
        if outer in vars(home):  # a module that is gone would only forward the question to here
            return attrgetter(name)(home)
    homes = definitions().get(outer, [])
    if len(homes) != 1:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return attrgetter(name)(importlib.import_module(homes[0]))


@cache
def definitions() -> dict[str, list[str]]:
    """The modules that define each name. Importing them all instead would take seconds."""
    package = Path(__file__).parent
    homes: dict[str, list[str]] = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        for name in set(re.findall(r"^(?:class|def) (\w+)", path.read_text("utf-8"), re.MULTILINE)):
            homes.setdefault(name, []).append(".".join(parts).removesuffix(".__init__"))
    return homes
