"""Keep the user's text as text in HTML, LaTeX and CSV."""

import html
import re
import unicodedata

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK_END = "pi rho varsigma sigma tau upsilon phi chi psi omega"
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
# Characters that are common in labels, and that pdflatex has only as mathematics.
_MATHEMATICS = (
    {chr(0x3B1 + k): name for k, name in enumerate(_GREEK.split())}
    | {chr(0x3C0 + k): name for k, name in enumerate(_GREEK_END.split())}
    | dict(zip("ΓΔΘΛΞΠΣΦΨΩ", _GREEK_CAPITALS.split(), strict=True))
    | {"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "√": "surd"}
)
_SCRIPTS = {
    char: rf"\text{place}script{{{plain}}}"
    for place, chars in (("sub", "₀₁₂₃₄₅₆₇₈₉₊₋"), ("super", "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"))
    for char, plain in zip(chars, "0123456789+-", strict=True)
}
# Control characters and typographic spaces, at which pdflatex stops.
_BLANKS = map(chr, [*range(0x20), *range(0x7F, 0xA0), *range(0x2000, 0x200C), 0x202F])
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\`{}", '"': r"\texttt{\char34}"}
    | {"\N{MINUS SIGN}": r"\ensuremath{-}", "'": r"\textquotesingle{}"}
    | {char: rf"\ensuremath{{\{name}}}" for char, name in _MATHEMATICS.items()}
    | _SCRIPTS
    | dict.fromkeys(_BLANKS, " ")
)
_NEGATIVE_NUMBER = re.compile(r"-(\d[\d,]*\.?\d*|\.\d+|inf)([eE][-+]?\d+)?%?")


def to_latex(text: str) -> str:
    return text.translate(_LATEX).replace("--", "-{}-")


def to_latex_cell(text: str) -> str:
    """As `to_latex`, with a true minus sign before a number."""
    return re.sub(r"(?<!\S)-(?=[\d.]|inf)", "$-$", to_latex(text))


def to_html(text: str) -> str:
    # Notebooks would typeset the text between two dollar signs of one element.
    return html.escape(text).replace("$", "<span>$</span>")


def to_csv_cell(text: str) -> str:
    """With an apostrophe before text that a spreadsheet would run as a formula."""
    text = re.sub(r"\r\n?", "\n", text)  # the csv module may leave a lone return unquoted
    start = unicodedata.normalize("NFKC", text).strip()  # full-width signs count too
    is_formula = start.startswith(("=", "+", "-", "@")) and not _NEGATIVE_NUMBER.fullmatch(start)
    return "'" + text if is_formula or text.startswith(("\t", "\n")) else text
