"""The two formula engines behind one small interface. Each is imported on first use."""

import ast
import re
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from etereg._typing import Array

Term = tuple[str, ...]  # the factors of one term, as Python expressions

_SIMPLE = r"(?:_v\d+_|C\(_v\d+_\))"
_SUM = re.compile(rf"{_SIMPLE}(?: ?\+ ?{_SIMPLE})*")


class Engine(Protocol):
    def namespace(self) -> Mapping[str, Any]:
        """The functions that the engine offers inside a formula."""

    def parse(self, text: str) -> list[Term]:
        """Expand the formula algebra. The intercept is left out."""

    def learn(self, text: str, frame: pd.DataFrame, context: dict[str, Any]) -> tuple[Any, Array]:
        """The fitted transforms, which have ``column_names``, and the design matrix."""

    def apply(self, spec: Any, frame: pd.DataFrame, context: dict[str, Any]) -> Array:
        """The design matrix of new rows under the fitted transforms."""


class Formulaic:
    def namespace(self) -> Mapping[str, Any]:
        from formulaic.transforms import TRANSFORMS

        return TRANSFORMS

    def parse(self, text: str) -> list[Term]:
        from formulaic import Formula

        parsed: Any = Formula(text, _ordering="none")
        terms = [
            tuple(_as_factor(f.expr) for f in term.factors if f.eval_method.value != "literal")
            for term in parsed
        ]
        return [term for term in terms if term]

    def learn(self, text: str, frame: pd.DataFrame, context: dict[str, Any]) -> tuple[Any, Array]:
        from formulaic import model_matrix

        matrix = model_matrix(text, frame, context=context, na_action="ignore", output="numpy")
        return matrix.model_spec, np.asarray(matrix, dtype=float)

    def apply(self, spec: Any, frame: pd.DataFrame, context: dict[str, Any]) -> Array:
        return np.asarray(spec.get_model_matrix(frame, context=context), dtype=float)


class Patsy:
    def namespace(self) -> Mapping[str, Any]:
        from patsy import builtins

        return {"np": np} | {name: getattr(builtins, name) for name in builtins.__all__}

    def parse(self, text: str) -> list[Term]:
        from patsy import ModelDesc

        terms = ModelDesc.from_formula(text).rhs_termlist
        return [tuple(factor.code for factor in term.factors) for term in terms if term.factors]

    def learn(self, text: str, frame: pd.DataFrame, context: dict[str, Any]) -> tuple[Any, Array]:
        from patsy import EvalEnvironment, NAAction, dmatrix

        environment = EvalEnvironment([context, {"np": np}])
        matrix = dmatrix(text, frame, environment, NAAction(NA_types=[]))
        return matrix.design_info, np.asarray(matrix)

    def apply(self, spec: Any, frame: pd.DataFrame, context: dict[str, Any]) -> Array:
        from patsy import NAAction, build_design_matrices

        return np.asarray(build_design_matrices([spec], frame, NAAction(NA_types=[]))[0])


ENGINES: dict[str, Engine] = {"formulaic": Formulaic(), "patsy": Patsy()}


def parse_terms(engine: Engine, text: str) -> list[Term]:
    """The terms of one part. A plain sum needs no parser, which would dominate a small fit."""
    plain = text[1:-1] if text.startswith("(") and text.endswith(")") else text
    if _SUM.fullmatch(plain):
        return [(factor,) for factor in dict.fromkeys(re.findall(_SIMPLE, plain))]
    return engine.parse(text)


def _as_factor(expression: str) -> str:
    """Protect what stood in braces, such as ``a * 2``, from being read as formula algebra."""
    node = ast.parse(expression, mode="eval").body
    is_call = isinstance(node, ast.Call) and re.match(r"[\w.]+\(", expression)
    return expression if is_call or isinstance(node, ast.Name) else f"I({expression})"
