"""Keep the user's text as text in HTML and in LaTeX."""

import html
import re

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK_END = "pi rho varsigma sigma tau upsilon phi chi psi omega"
# Characters that are common in labels, and that pdflatex has only as mathematics.
_MATHEMATICS = (
    {chr(0x3B1 + k): name for k, name in enumerate(_GREEK.split())}
    | {chr(0x3C0 + k): name for k, name in enumerate(_GREEK_END.split())}
    | {"Δ": "Delta", "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty"}
)
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}", '"': r"\texttt{\char34}"}
    | {"\N{MINUS SIGN}": r"\ensuremath{-}", "'": r"\textquotesingle{}"}
    | {char: rf"\ensuremath{{\{name}}}" for char, name in _MATHEMATICS.items()}
)


def to_latex(text: str) -> str:
    return text.translate(_LATEX).replace("--", "-{}-")


def to_latex_cell(text: str) -> str:
    """As `to_latex`, with a true minus sign before a number."""
    return re.sub(r"(?<!\S)-(?=[\d.]|inf)", "$-$", to_latex(text))


def to_html(text: str) -> str:
    # Notebooks would typeset the text between two dollar signs of one element.
    return html.escape(text).replace("$", "<span>$</span>")
