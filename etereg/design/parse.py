"""From the four parts of a formula to aliased expressions and terms."""

import re
from dataclasses import dataclass

from etereg.design.engines import ENGINES, Term, parse_terms
from etereg.design.expressions import Evaluator
from etereg.design.formula import Parts, top_level
from etereg.design.names import ALIAS, Names
from etereg.design.roles import check_roles
from etereg.design.table import Table
from etereg.exceptions import DataWarning, EteError, EteWarning


@dataclass(frozen=True)
class Parsed:
    outcome: str
    treatment: str
    pvs: list[str]
    terms: list[Term]


def parse_parts(
    parts: Parts,
    names: Names,
    evaluator: Evaluator,
    table: Table,
    taken: list[str],
    notes: list[EteWarning],
) -> Parsed:
    def terms_of(text: str, dot: list[str] | None = None) -> list[Term]:
        aliased = names.rewrite(text, dot)
        with evaluator.explaining(aliased):
            return parse_terms(ENGINES[evaluator.engine], aliased)

    def variables_of(text: str, role: str, several: bool = False) -> list[str]:
        terms = terms_of(text)
        single = all(len(term) == 1 and ALIAS.search(term[0]) for term in terms)
        if not (terms and single and (several or len(terms) == 1)) or _subtracts(text):
            raise EteError(
                f"The {role} must be {'variables joined by +' if several else 'one variable'}, "
                f"not {text!r}. Wrap arithmetic in I(), and put covariates after the second '~'."
            )
        if any(re.match(r"C\([^()]*,", term[0]) for term in terms):
            raise EteError(
                f"The {role} {text!r} cannot take a contrast. Name the treated level with "
                "treated=, or a response's level with I(x == 'level')."
            )
        return [re.sub(r"^C\((_v\d+_)\)$", r"\1", term[0]) for term in terms]

    (outcome,) = variables_of(parts.outcome, "outcome")
    (treatment,) = variables_of(parts.treatment, "treatment")
    pvs = variables_of(parts.pvs, "post-treatment part", several=True)
    others = [name for name in table.names if name not in {*names.labels.values(), *taken}]
    terms = terms_of(parts.covariates, others)
    check_roles(outcome, treatment, pvs, terms, evaluator)
    for alias in {factor for term in terms for factor in term} & names.labels.keys():
        label = names.labels[alias]
        if re.fullmatch(r"Unnamed: \d+|index|", label) and label not in parts.covariates.split():
            notes.append(
                DataWarning(
                    f"Column {label!r} is among the covariates, but it looks like a saved row "
                    "index. Drop it, or read the file again with index_col=0."
                )
            )
    return Parsed(outcome, treatment, pvs, terms)


def _subtracts(text: str) -> bool:
    """``Y - Y0`` is formula algebra for plain ``Y``, which nobody means."""
    return bool(top_level(text, "-"))
