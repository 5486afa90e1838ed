"""Signs that a file was read with the wrong separator, header row or encoding."""

from typing import Any

import pandas as pd

_SEPARATORS = {
    ";": "sep=';', and decimal=',' if numbers look like 1,5",
    "\t": r"sep='\t'",
    "|": "sep='|'",
    ",": "sep=','",
}
_WRONGLY_DECODED = ("ï»¿", "ÿþ", "Ã", "\0")


def misreading_hint(name: str, columns: list[str], data: Any) -> str:
    """Why ``name`` may not be among a table's columns; nothing if there is no such sign."""
    if isinstance(data, pd.DataFrame):
        if name in data.index.names:
            return " It is in the index: call data.reset_index() first."
        if isinstance(data.columns, pd.MultiIndex):
            return " The header has several levels: flatten it to one name per column."
        cells = data.head(20).reset_index(allow_duplicates=True).to_numpy().ravel()
        if any(name in _fields(cell) for cell in cells if isinstance(cell, str)):
            return (
                " The name appears among the values, so the file has rows above its header: "
                "read it again with skiprows= (and sep=, if commas do not separate it)."
            )
    for column in columns:
        for separator, option in _SEPARATORS.items():
            if separator in column and name in _fields(column):
                return f" The file was not split into columns: read it again with {option}."
        if name in column.split() and len(columns) == 1:
            return r" The file was not split into columns: read it again with sep=r'\s+'."
        if name in column.split():
            return f" Put a name with spaces in backticks: `{column}`."
    if any(mark in column for column in columns for mark in _WRONGLY_DECODED):
        return " The names look wrongly decoded: read the file again with its own encoding=."
    if columns and all(column.lstrip("-")[:1].isdigit() for column in columns):
        return " The names look like data: if the file has no header row, pass names=."
    return ""


def _fields(text: str) -> list[str]:
    for separator in _SEPARATORS:
        text = text.replace(separator, "\n")
    return [field.strip(" \"'") for field in text.split("\n")]
