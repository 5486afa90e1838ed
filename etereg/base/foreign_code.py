"""Keep the bytecode of another Python from running, since it can crash the interpreter.

cloudpickle stores a lambda, or a function from a notebook, as bytecode. Where that is foreign, it
is replaced by code that raises, so that all else in the file still opens.
"""

import opcode
import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

# How cloudpickle asks for `types.CodeType`, and where it puts the code's parts in the call.
TYPE_GETTER = ("cloudpickle.cloudpickle", "_builtin_type")
_BYTECODE, _NAME, _FREE_NAMES = 6, 11, -2

_REFUSAL = """
def outer({free}):
    def refuse(*args, **kwargs):
        from etereg.exceptions import ForeignCodeError
        raise ForeignCodeError({message!r})
        return [{free}]
    return refuse
"""


def this_python() -> str:
    return "{}.{}".format(*sys.version_info[:2])


def type_getter(saved_by: str | None) -> Callable[[str], Any]:
    """In the place of cloudpickle's. ``saved_by`` is the file's Python, if it says."""
    return lambda name: partial(_code, saved_by) if name == "CodeType" else getattr(types, name)


def _code(saved_by: str | None, *parts: Any) -> types.CodeType:
    if saved_by == this_python() or (saved_by is None and _is_native(parts[_BYTECODE])):
        return types.CodeType(*parts)
    other = f"Python {saved_by}" if saved_by else "another version of Python"
    message = (
        f"This needs the function {parts[_NAME]!r}, which was saved under {other}, and Python "
        f"{this_python()} cannot run it. Load the file under that Python, or fit again here."
    )
    # It must close over as many names as the function did.
    free = ", ".join(f"_{k}" for k in range(len(parts[_FREE_NAMES])))
    namespace: dict[str, Any] = {}
    exec(_REFUSAL.format(free=free, message=message), namespace)
    return namespace["outer"](*parts[_FREE_NAMES]).__code__


def _is_native(bytecode: bytes) -> bool:
    """For files before format 4. Each Python has its own instructions and sizes of their caches."""
    caches = getattr(opcode, "_inline_cache_entries", None)
    if caches is None:  # so this Python is newer than any that wrote such a file
        return False
    names, met = {number: name for name, number in opcode.opmap.items()}, set()
    instructions = iter(bytecode[::2])
    for number in instructions:
        name = names.get(number, "CACHE")
        size = caches.get(name, 0) if isinstance(caches, dict) else caches[number]
        if name == "CACHE" or any(next(instructions, 1) for _ in range(size)):
            return False
        met.add(name)
    return "RESUME" in met
