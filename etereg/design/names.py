"""Find the variables that a formula mentions, and give each a safe alias.

The engines only ever see aliases such as ``_v3_``. So any column name works with either engine,
and the variables are known before any row is dropped or any matrix is built.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from etereg.design.table import Table
from etereg.exceptions import EteError

ALIAS = re.compile(r"_v\d+_")

_STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_LETTER = r"[^\s!-/:-@\[-^`{-~]"  # anything but ASCII punctuation: \w misses combining marks
_TOKEN = re.compile(
    rf"Q\(\s*(?P<quoted>{_STRING})\s*\)|`(?P<ticked>[^`]*)`|[rfb]?{_STRING}"
    rf"|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!{_LETTER})|\.{_LETTER}+"
    rf"|(?P<name>{_LETTER}(?:{_LETTER}|\.)*)(?P<item>\[(?:[^\[\]]|\[[^\[\]]*\])*\])?"
    r"|(?P<dot>\.)|(?P<bracket>[(\[{)\]}])|(?P<space>\s+)"
)
_LOCAL = re.compile(r"\b(?:lambda|for)\s+([\w\s,]+?)(?::|\s+in\b)")


class Names:
    """Rewrites formula text, collecting the variables and other objects that it refers to."""

    def __init__(
        self, table: Table, scope: Mapping[str, Any], reserved: Callable[[], Collection[str]]
    ) -> None:
        self._table, self._scope, self._reserved = table, scope, reserved
        self._aliases: dict[str, str] = {}
        self.labels: dict[str, str] = {}
        self.sources: dict[str, Any] = {}
        self.context: dict[str, Any] = {}

    def rewrite(self, text: str, dot: Collection[str] | None = None) -> str:
        """Replace variables by aliases, and ``.`` by the columns in ``dot``."""
        depth = 0
        code = re.sub(rf"`[^`]*`|{_STRING}", "", text)
        local = {name for found in _LOCAL.findall(code) for name in re.findall(r"\w+", found)}

        def replace(token: re.Match[str]) -> str:
            nonlocal depth
            if token["bracket"]:
                depth += 1 if token["bracket"] in "([{" else -1
            elif token["space"]:
                return " "
            elif token["quoted"]:
                return self._quoted(ast.literal_eval(token["quoted"]))
            elif token["ticked"] is not None:
                return self._quoted(token["ticked"])
            elif token["dot"]:
                if dot is None:
                    raise EteError("'.' can stand only among the covariates. Name the variable.")
                return "(" + (" + ".join(map(self._column, dot)) or "1") + ")"
            elif token["name"] and token["name"].partition(".")[0] not in local:
                return self._name(token, text[token.end() :].lstrip(), nested=depth > 0)
            return token[0]

        return _TOKEN.sub(replace, text)

    def restore(self, text: str) -> str:
        """Put the user's names back."""
        return restore(text, self.labels)

    def _quoted(self, name: str) -> str:
        if name not in self._table and _is_data(self._scope.get(name)):
            return self._bind(name, name, self._scope[name])
        return self._column(name)

    def _name(self, token: re.Match[str], after: str, nested: bool) -> str:
        name, item = token["name"], token["item"] or ""
        if re.match(r"=(?!=)", after):  # a keyword argument
            return token[0]
        called = after.startswith("(") and not item
        pieces = name.split(".")
        # The longest dotted prefix that is a column: "a.b" may be a name, "a.abs()" a method.
        for size in range(len(pieces) - called, 0, -1):
            prefix = ".".join(pieces[:size])
            if prefix in self._table and (nested or called or prefix == name):
                return self._column(prefix) + name[len(prefix) :] + self.rewrite(item)
        root = pieces[0]
        if root in self._scope:
            found = self._from_scope(pieces, item, called, nested)
            if found is not None:
                return found
        known = keyword.iskeyword(root) or hasattr(builtins, root) or root in self._reserved()
        if known and (nested or called):
            return name + self.rewrite(item)
        if called and len(pieces) == 1:
            raise EteError(f"The formula calls {name}(), which is not defined. Import it first.")
        raise self._table.unknown(name if len(pieces) == 1 or not called else root)

    def _from_scope(self, pieces: list[str], item: str, called: bool, nested: bool) -> str | None:
        root, value = pieces[0], self._scope[pieces[0]]
        rest = "".join("." + piece for piece in pieces[1:])
        if isinstance(value, pd.DataFrame) and rest and pieces[1] in value:
            tail = rest[len(pieces[1]) + 1 :]
            return self._bind(f"{root}.{pieces[1]}", pieces[1], value[pieces[1]]) + tail + item
        if item and not rest and (isinstance(value, Mapping) or _is_data(value)):
            try:
                part = eval(root + item, {}, self._scope)
            except Exception as error:
                raise EteError(f"Cannot evaluate {root + item} in the formula: {error}") from error
            if self._fits(part, nested):
                return self._bind(root + item, str(getattr(part, "name", root + item)), part)
        elif self._fits(value, nested):
            return self._bind(root, root, value) + rest + item
        # A number named C in a notebook must not hide the engine's C().
        if (called and (rest or callable(value))) or (nested and not called):
            self.context[root] = value
            return root + rest + self.rewrite(item)
        return None

    def _fits(self, value: Any, nested: bool) -> bool:
        """Whether an object is per-row data. Inside a call, a short list may be an argument."""
        if not _is_data(value):
            return False
        index = self._table.index
        return not nested or index is None or len(value) == len(index) or hasattr(value, "iloc")

    def _column(self, name: str) -> str:
        label = str(self._table.label(name))
        return self._bind(f"data:{label}", label, self._table[name])

    def _bind(self, key: str, label: str, values: Any) -> str:
        if getattr(values, "ndim", 1) == 2:
            frame = pd.DataFrame(values)
            named = isinstance(values, pd.DataFrame)
            aliases = [
                self._bind(f"{key}[{j}]", str(name), frame.iloc[:, j])
                if named
                else self._bind(f"{key}[{j}]", f"{label}[{j}]", values[:, j])
                for j, name in enumerate(frame.columns)
            ]
            return "(" + " + ".join(aliases) + ")"
        if key not in self._aliases:
            alias = self._aliases[key] = f"_v{len(self._aliases)}_"
            self.labels[alias] = label
            self.sources[alias] = self._table.vector(values, repr(label))
        return self._aliases[key]


def restore(text: str, labels: Mapping[str, str]) -> str:
    """Replace aliases by the user's names."""
    return ALIAS.sub(lambda alias: labels.get(alias[0], alias[0]), text)


def _is_data(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    foreign = type(value).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow")
    return isinstance(value, list | tuple) or (foreign and hasattr(value, "__len__"))
