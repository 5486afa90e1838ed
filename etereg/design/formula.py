"""Split ``outcome ~ treatment | post-treatment variables ~ covariates`` into its parts."""

from dataclasses import dataclass

from etereg.exceptions import EteError

_FORM = "Write it as 'outcome ~ treatment | post-treatment variable ~ covariates'."
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Parts:
    """The four parts of a formula, as typed."""

    outcome: str
    treatment: str
    pvs: str
    covariates: str


def split_formula(formula: str) -> Parts:
    """Split at the ``~`` and ``|`` that stand outside brackets, quotes and backticks."""
    if not isinstance(formula, str):
        raise EteError(f"The formula must be a string, not {type(formula).__name__}. {_FORM}")
    cuts = top_level(formula, "~|")
    found = " ".join(formula[i] for i in cuts)
    if found != "~ | ~":
        raise EteError(
            f"The formula {formula!r} needs the separators '~ | ~' but has "
            f"{repr(found) if found else 'none'}. {_FORM}"
        )
    edges = zip([-1, *cuts], [*cuts, len(formula)], strict=True)
    texts = [formula[start + 1 : stop].strip() for start, stop in edges]
    roles = ["outcome", "treatment", "post-treatment variable", "covariates"]
    for role, text in zip(roles, texts, strict=True):
        if not text:
            raise EteError(f"The formula {formula!r} has no {role}. {_FORM}")
    return Parts(*texts)


def top_level(text: str, characters: str) -> list[int]:
    """Positions of the given characters outside brackets, quotes and backticks."""
    found: list[int] = []
    closers: list[str] = []
    quote, escaped = "", False
    for position, char in enumerate(text):
        if escaped:
            escaped = False
        elif quote:
            escaped = char == "\\" and quote != "`"
            quote = "" if char == quote else quote
        elif char in "'\"`":
            quote = char
        elif char in _CLOSERS:
            closers.append(_CLOSERS[char])
        elif char in ")]}":
            if not closers or closers.pop() != char:
                raise EteError(f"The formula has an unmatched {char!r} in {text!r}.")
        elif char in characters and not closers:
            found.append(position)
    if quote or closers:
        raise EteError(f"The formula lacks a closing {quote or closers[-1]} in {text!r}.")
    return found
