"""From the four parts of a formula to aliased expressions and terms."""

import ast
import inspect
import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from keyword import iskeyword

from etereg.exceptions import DataWarning, EteError, EteWarning, excerpt, spelled
from etereg.inputs.formula import pitfalls, size_limits
from etereg.inputs.formula.aliases import Names
from etereg.inputs.formula.engines import ENGINES, Term
from etereg.inputs.formula.evaluate import Evaluator
from etereg.inputs.formula.resolve_names import parse_expression, resolve
from etereg.inputs.formula.split_parts import Parts, groups, is_numeral, is_word, operands, pieces
from etereg.inputs.formula.syntax_tree import ALIAS, aliases_in, called, restore, tree
from etereg.inputs.table.vectors import is_data

_EVENT_SIGNATURE = inspect.signature(lambda time, event, horizon, cause=None, censored=None: None)


@dataclass(frozen=True)
class EventCall:
    """The aliased arguments of ``risk()``, ``survival()`` or ``rmst()``."""

    measure: str
    time: str
    event: str
    horizon: str
    cause: str | None = None
    censored: str | None = None


@dataclass(frozen=True)
class Response:
    """An outcome or a post-treatment variable."""

    code: str
    event: EventCall | None = None

    @property
    def expressions(self) -> tuple[str, ...]:
        """What must be computed for each row."""
        return (self.code,) if self.event is None else (self.event.time, self.event.event)


@dataclass(frozen=True)
class Parsed:
    outcomes: list[Response]
    treatment: str
    pvs: list[Response]
    terms: list[Term]
    quotients: list[tuple[str, str]]  # the factors of each a / b among the covariates

    @cached_property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))


class Parser:
    """Gives the engine each part's algebra, with a plain name in the place of every factor."""

    def __init__(self, names: Names, evaluator: Evaluator, notes: list[EteWarning]) -> None:
        self._names, self._evaluator, self._notes = names, evaluator, notes
        self._codes: dict[str, str] = {}  # of the factors that are not plain variables
        self._matrices: dict[str, list[str]] = {}  # one factor to the algebra, and then columns
        self._events: dict[str, EventCall] = {}

    def parse(self, parts: Parts, taken: list[str]) -> Parsed:
        """``taken`` are the columns that options use, which ``.`` leaves out."""
        outcomes = self._variables(parts.outcome, "outcome")
        size_limits.check_outcomes(len(outcomes))
        (treatment,) = self._variables(parts.treatment, "treatment")
        pvs = self._variables(parts.pvs, "post-treatment part")
        names = self._names
        names.taken = {*(names.labels[alias] for alias in names.variables), *taken}
        others = [name for name in names.table.names if name not in names.taken]
        algebra = self._algebra(parts.covariates, others)
        terms = self._covariates(algebra, parts.covariates)
        for code in (treatment.code, *(factor for term in terms for factor in term)):
            if code in self._events:
                raise pitfalls.unknown_function(self._events[code].measure)
        nested = [(self._code(a), self._code(b)) for a, b in pitfalls.quotients(algebra)]
        return Parsed(outcomes, treatment.code, pvs, terms, nested)

    def _variables(self, text: str, role: str) -> list[Response]:
        algebra = self._algebra(text, None)
        if role == "treatment":  # 1 + Z, as in a regression
            algebra = re.sub(r"^ [01] \+|\+ [01] $", "", algebra)
        several = role != "treatment"
        summands = _summands(algebra) or self._patsy_comparison(algebra, text)
        factors = [column for name in summands for column in self._matrices.get(name, [name])]
        factors = list(dict.fromkeys(factors))
        if not factors or not (several or len(factors) == 1):
            if role == "treatment":
                pitfalls.check_not_factorial(text)
            arithmetic = text.replace("^", "**").replace(":", " * ") if len(text) < 120 else "a * b"
            raise EteError(
                f"The {role} must be one variable{', or several joined by +' * several}, "
                f"not {excerpt(text)}. Wrap arithmetic in I(), as in I({arithmetic}), and put "
                "covariates after the second '~'."
            )
        codes = [_without_c(self._code(factor), role, text) for factor in factors]
        return [Response(code, self._events.get(code)) for code in codes]

    def _patsy_comparison(self, algebra: str, text: str) -> list[str]:
        """patsy takes ``a > 0`` as one factor, without I(). Nothing for any other algebra."""
        has_algebra = bool(set(algebra) & set("+-*/:^"))
        if self._evaluator.engine != "patsy" or has_algebra or not ALIAS.search(algebra):
            return []
        return [factor for term in self._expand(algebra, text) for factor in term]

    def _covariates(self, algebra: str, text: str) -> list[Term]:
        names, factors = self._names, _summands(algebra)
        if factors:  # a plain sum needs no engine, which would dominate a small fit
            terms: list[Term] = [(factor,) for factor in factors]
        else:
            has_dot = "." in pieces(text)
            sentences = pitfalls.misreadings(algebra, self._as_typed, has_dot)
            terms = self._expand(algebra, text, " ".join(sentences))
            self._notes += [DataWarning(s, code="formula-algebra", about=s) for s in sentences]
        terms = self._by_column(terms, text)
        for alias in aliases_in(" ".join(map(":".join, terms)), names.variables):
            label = names.labels[alias]
            if re.fullmatch(r"Unnamed: \d+|index|", label) and label not in text.split():
                self._notes.append(
                    DataWarning(
                        f"Column {label!r} is among the covariates, but it looks like a saved row "
                        "index. Drop it, or read the file again with index_col=0.",
                        code="saved-index",
                        about=label,
                    )
                )
        return [tuple(map(self._code, term)) for term in terms]

    def _as_typed(self, text: str) -> str:
        """With the user's names, quoted where need be, so that a suggestion can be pasted."""
        columns = {alias: spelled(name) for alias, name in self._names.columns.items()}
        return restore(text, self._names.labels | columns)

    def _by_column(self, terms: list[Term], text: str) -> list[Term]:
        """The distinct terms, with one for each column of a matrix."""
        choices = [[self._matrices.get(factor, [factor]) for factor in term] for term in terms]
        products = (math.prod(map(len, lists)) for lists in choices if len(lists) > 1)
        size_limits.check_terms(sum(products), text)
        return list(dict.fromkeys(term for lists in choices for term in product(*lists)))

    def _expand(self, algebra: str, text: str, hint: str = "") -> list[Term]:
        numbered = [word for word in algebra.split() if is_numeral(word)]
        columns = [word for word in numbered if word in self._names.table]
        if columns and not hint:
            hint = f"Put a name that is a number in backticks: `{columns[0]}`."
        hint = hint or "Join terms with +, and wrap arithmetic and comparisons in I()."
        engine = self._evaluator.engine
        with self._evaluator.explaining(text, f" {hint}"):
            size_limits.check_expansion(ENGINES[engine].steps(algebra), engine, text)
            terms = ENGINES[engine].parse(algebra)
            # patsy passes on whatever stands between its operators.
            return [tuple(ast.unparse(tree(factor)) for factor in term) for term in terms]

    def _algebra(self, text: str, dot: list[str] | None) -> str:
        found = operands(text)
        signs = "".join(item if _is_sign(item) else " " for item in found)
        size_limits.check_products(signs, text)
        if "|" in signs:
            raise EteError(
                f"Cannot read ({text}): there are no random effects. Write C(x) for a factor, or "
                "pass the column as cluster= or blocks=. Wrap a logical 'or' in I()."
            )
        if hint := pitfalls.sign_hint(signs):
            raise EteError(f"Cannot read {text!r}.{hint}")
        algebra = ""
        for item in found:
            if _is_sign(item) or (item == "in" and algebra.endswith("%")):
                algebra += item
            else:
                algebra += f" {self._operand(item, dot)} "
        return algebra

    def _operand(self, text: str, dot: list[str] | None) -> str:
        names = self._names
        if text == ".":
            if dot is None:
                raise EteError("'.' can stand only among the covariates. Name the variable.")
            aliases = [names.column(name, is_typed=False) for name in dot]
            return "(" + (" + ".join(aliases) or "1") + ")"
        if is_numeral(text) or text[0] in "'\"":
            return text
        if is_word(text) and text in names.table:
            return names.column(text)
        if iskeyword(text) and text not in ("True", "False", "None"):
            return text
        first, *trailers = groups(text)
        if first[0] in "([" and not trailers:
            return first[0] + self._algebra(first[1:-1], dot) + first[-1]
        size_limits.check_depth(text)
        if first[0] == "{":
            text = f"I({first[1:-1]})" + "".join(trailers)
        is_call = len(trailers) == 1 and trailers[0][0] == "("
        if is_call and first in pitfalls.MEASURES and not callable(names.scope.get(first)):
            return self._stand_in(self._event(text))
        codes = resolve(text, names, self._evaluator.namespace)
        for code in codes:
            size_limits.check_bases(code, self._names.variables, self._evaluator)
        if len(codes) == 1:
            return self._stand_in(self._with_rows(codes[0]))
        alias = self._stand_in(" + ".join(codes), label=text)
        self._matrices[alias] = list(map(self._stand_in, codes))
        return alias

    def _with_rows(self, code: str) -> str:
        """An expression of no variable, such as ``np.arange(n)``, is a variable itself."""
        if aliases_in(code, self._names.variables):
            return code
        label, value = self._evaluator.display(code), self._evaluator.constant(tree(code))
        if not is_data(value) or getattr(value, "ndim", 1) != 1:
            raise EteError(f"{label!r} must give one value per row, but it uses no column.")
        return self._names.vector(label, label, value)

    def _event(self, text: str) -> str:
        node, resolver = parse_expression(text, self._names, self._evaluator.namespace)
        assert isinstance(node, ast.Call)
        measure = called(node)
        try:
            given = _EVENT_SIGNATURE.bind(
                *node.args, **{str(k.arg): k.value for k in node.keywords}
            )
        except TypeError as error:
            raise EteError(
                f"Cannot read {text}: {error}. Write {measure}(time, event, horizon), "
                f"as in {measure}(days, died, 365)."
            ) from None
        resolver.must_align |= {given.arguments["time"], given.arguments["event"]}
        arguments = {k: ast.unparse(resolver.visit(v)) for k, v in given.arguments.items()}
        for name in ("time", "event"):
            if not aliases_in(arguments[name], self._names.variables):
                raise EteError(
                    f"In {text}, the {name} must have a value for each row. "
                    f"The order is {measure}(time, event, horizon)."
                )
        listed = [
            f"{name}={value}" if name in ("cause", "censored") else value
            for name, value in arguments.items()
        ]
        code = f"{measure}({', '.join(listed)})"
        self._events[code] = EventCall(measure, **arguments)
        return code

    def _stand_in(self, code: str, label: str = "") -> str:
        if code in self._names.variables:
            return code
        for alias, known in self._codes.items():
            if known == code:
                return alias
        alias = self._names.new(label or self._evaluator.display(code))
        self._codes[alias] = code
        return alias

    def _code(self, factor: str) -> str:
        """patsy also takes a comparison, such as ``a > 0``, as one factor."""
        return ALIAS.sub(lambda alias: self._codes.get(alias[0], alias[0]), factor)


def _is_sign(item: str) -> bool:
    return len(item) == 1 and not is_word(item)


def _summands(algebra: str) -> list[str]:
    """The names in a plain sum; nothing for any other algebra."""
    found = [item.strip(" ()") for item in algebra.split("+")]
    return found if all(map(ALIAS.fullmatch, found)) else []


def _without_c(code: str, role: str, text: str) -> str:
    if not code.startswith("C("):
        return code
    node = tree(code)
    if called(node) != "C" or not isinstance(node, ast.Call):
        return code
    if len(node.args) + len(node.keywords) > 1:
        raise EteError(
            f"The {role} {text!r} cannot take a contrast. Name the arms with treated= or "
            "control=, or a response's level with I(x == 'level')."
        )
    return ast.unparse(node.args[0]) if node.args else code
